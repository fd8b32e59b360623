//! Changing part of an object.

use xseg::payload::Extents;
use xseg::{Fault, Flags, MAX_OBJECT_BYTES, Op};

use super::{KIB, MIB, Rig, erase, patch};
use crate::{Call, name, noise, wait_until};

/// Offsets and lengths that are whole, and cut, sectors and pages.
const RANGES: [(usize, usize); 7] =
    [(8192, 4096), (512, 512), (1, 1), (4095, 2), (20_000, 9999), (12_288, 100), (70_000, 300)];

pub fn write_changes_only_its_range(rig: &mut Rig<'_>) {
    let (object, mut model) = (name("object"), Vec::new());
    for (seed, (offset, len)) in (0..).zip([RANGES, RANGES].concat()) {
        let bytes = noise(seed, len);
        // The buffer may be longer than the write.
        rig.ok(Call::write(&object, offset, &bytes).buffer([&bytes[..], &[7; 600]].concat()));
        patch(&mut model, offset, &bytes);
        rig.expect(&object, 0, &model);
    }
    rig.expect_whole(&object, &model);
}

pub fn empty_write_creates_the_object(rig: &mut Rig<'_>) {
    let object = name("object");
    rig.ok(Call::write(&object, 0, &[]));
    assert_eq!(rig.size(&object), Ok(0));
    rig.ok(Call::write(&object, 0, b"kept"));
    rig.ok(Call::write(&object, 0, &[]));
    rig.expect_whole(&object, b"kept");
}

pub fn largest_write_reads_back(rig: &mut Rig<'_>) {
    let (object, bytes) = (name("object"), noise(1, xseg::MAX_DATA_BYTES));
    rig.ok(Call::write(&object, 513, &bytes));
    rig.expect(&object, 513, &bytes);
    rig.ok(Call::bare(Op::Flush));
    rig.in_store(|store| store.expect(&object, 513, &bytes));
}

pub fn extents_change_only_their_ranges(rig: &mut Rig<'_>) {
    let mut ranges = RANGES;
    ranges.sort();
    let extents = ranges.map(|(offset, len)| (offset, noise(offset as u64, len)));
    for (object, mut model) in [(name("new"), Vec::new()), (name("old"), noise(0, 32 * KIB))] {
        if !model.is_empty() {
            rig.ok(Call::write(&object, 0, &model));
        }
        rig.ok(Call::write_extents(&object, &extents));
        rig.ok(Call::write_extents(&object, &[]));
        extents.iter().for_each(|(offset, bytes)| patch(&mut model, *offset, bytes));
        rig.expect_whole(&object, &model);
    }
}

pub fn most_extents_read_back(rig: &mut Rig<'_>) {
    let (object, mut model) = (name("object"), Vec::new());
    let extent = |index| (index * 384, noise(index as u64, 256));
    let extents: Vec<_> = (0..Extents::MAX_COUNT).map(extent).collect();
    rig.ok(Call::write_extents(&object, &extents));
    extents.iter().for_each(|(offset, bytes)| patch(&mut model, *offset, bytes));
    rig.expect_whole(&object, &model);
}

pub fn malformed_extents_are_refused(rig: &mut Rig<'_>) {
    let (object, bytes) = (name("object"), noise(0, 16 * KIB));
    rig.ok(Call::write(&object, 0, &bytes));
    // A change that fails may be made in part, so the sound extents write what is there already.
    let same = |offset: usize| (offset, bytes[offset..][..1024].to_vec());
    let other = |offset| (offset, noise(1, 1024));
    let mut cut_short = Call::write_extents(&object, &[same(0), other(4096)]);
    cut_short.buffer.pop();
    for call in [
        Call::write_extents(&object, &[same(4096), other(0)]),
        Call::write_extents(&object, &[same(0), other(512)]),
        Call::write_extents(&object, &[same(0), other(MAX_OBJECT_BYTES as usize - 1023)]),
        Call::write_extents(&object, &[other(u32::MAX as usize)]),
        cut_short,
    ] {
        assert_eq!(rig.ask(call), Err(Fault::Invalid));
        rig.expect_whole(&object, &bytes);
    }
}

pub fn zero_changes_only_its_range(rig: &mut Rig<'_>) {
    let (object, mut model) = (name("object"), noise(1, 64 * KIB));
    rig.ok(Call::write(&object, 0, &model));
    for (offset, len) in RANGES.into_iter().chain([(100, 0), (60_000, MIB)]) {
        rig.ok(Call::zero(&object, offset, len));
        erase(&mut model, offset, len);
        rig.expect(&object, 0, &model);
    }
    rig.expect_whole(&object, &model);
}

pub fn zero_creates_no_object(rig: &mut Rig<'_>) {
    let (missing, object) = (name("missing"), name("object"));
    rig.ok(Call::zero(&missing, 100, 4 * MIB));
    assert_eq!(rig.size(&missing), Err(Fault::NotFound));
    // Nor does it remove one, which would uncover the layer below.
    rig.ok(Call::write(&object, 0, &noise(1, 8 * KIB)));
    rig.ok(Call::zero(&object, 0, MAX_OBJECT_BYTES as usize));
    rig.expect_whole(&object, &[]);
    assert!(rig.size(&object).is_ok_and(|size| size <= 8 << 10));
}

pub fn zero_and_delete_give_space_back(rig: &mut Rig<'_>) {
    let (object, mut model) = (name("object"), noise(1, 3 * MIB));
    let fixture = rig.fixture;
    let comes_to = |mib: u64| {
        let is_near = |bytes: u64| bytes.abs_diff(mib << 20) < 512 << 10;
        wait_until(&format!("{mib} MiB are stored"), || fixture.stored_bytes().is_none_or(is_near));
    };
    rig.ok(Call::write(&object, 0, &model));
    rig.expect_whole(&object, &model);
    comes_to(3);
    rig.ok(Call::zero(&object, MIB / 2, 2 * MIB));
    erase(&mut model, MIB / 2, 2 * MIB);
    rig.expect_whole(&object, &model);
    comes_to(1);
    rig.ok(Call::new(Op::Delete, &object));
    rig.expect_whole(&object, &[]);
    comes_to(0);
}

pub fn flushed_and_fua_writes_are_in_the_store(rig: &mut Rig<'_>) {
    let (grant, object) = (rig.acquire(1, "writer"), name("object"));
    let flush = Call::bare(Op::Flush);
    let ways = [
        (Flags::FUA, None),
        (Flags::WRITE_AROUND, None),
        (Flags::OWN_POLICY | Flags::FUA, None),
        (Flags::NONE, Some(flush.clone().under(grant))),
        (Flags::OWN_POLICY, Some(flush)),
    ];
    for (seed, (flags, flush)) in (0..).zip(ways) {
        let bytes = noise(seed, 10_000);
        rig.ok(Call::write(&object, 300, &bytes).under(grant).flags(flags));
        if let Some(flush) = flush {
            rig.ok(flush);
        }
        rig.in_store(|store| store.expect(&object, 300, &bytes));
        rig.expect_read(Call::read(&object, 300, bytes.len()).under(grant), &bytes);
    }
}
