//! Reading what is not there.

use xseg::{Fault, Flags, Op};

use super::{KIB, MIB, Rig};
use crate::{Call, name, noise};

pub fn missing_object_reads_as_zeros(rig: &mut Rig<'_>) {
    let object = name("missing");
    for (offset, len) in [(0, 4 * KIB), (777, 13), (5 * MIB, MIB), (0, 0)] {
        rig.expect(&object, offset, &vec![0; len]);
    }
    assert_eq!(rig.size(&object), Err(Fault::NotFound));
}

pub fn short_object_reads_as_zeros_past_its_end(rig: &mut Rig<'_>) {
    let (object, bytes) = (name("short"), noise(1, 1000));
    rig.ok(Call::write(&object, 0, &bytes));
    rig.expect(&object, 990, &[&bytes[990..], &[0; 5000]].concat());
    rig.expect(&object, 1000, &[0; 100]);
    rig.expect(&object, MIB, &[0; 4 * KIB]);
    rig.expect_size(&object, 1000);
}

pub fn frozen_read_needs_the_object(rig: &mut Rig<'_>) {
    let (object, bytes) = (name("frozen"), noise(1, 5000));
    let grant = rig.acquire(1, "writer");
    let read = |object, at, len| Call::read(object, at, len).under(grant).flags(Flags::FROZEN);
    rig.ok(Call::write(&object, 0, &bytes).under(grant));
    rig.ok(Call::release(1, "writer"));
    rig.expect_read(read(&object, 0, 5000), &bytes);
    rig.expect_read(read(&object, MIB, 512), &[0; 512]);
    assert_eq!(rig.ask(read(&name("missing"), 0, 512)), Err(Fault::NotFound));
}

pub fn stored_read_needs_no_lease(rig: &mut Rig<'_>) {
    let (object, grant) = (name("stored"), rig.acquire(1, "writer"));
    let read = |at, len| Call::new(Op::ReadStored, &object).range(at, len).buffer(vec![0xee; len]);
    rig.expect_read(read(0, 512), &[0; 512]);
    for seed in 1..3 {
        let bytes = noise(seed, 5000);
        rig.ok(Call::write(&object, 0, &bytes).under(grant).flags(Flags::FUA));
        rig.expect_read(read(1000, 8000), &[&bytes[1000..], &[0; 4000]].concat());
    }
}

pub fn prefetch_and_configure_change_nothing(rig: &mut Rig<'_>) {
    let (object, missing, bytes) = (name("object"), name("missing"), noise(1, 64 * KIB));
    let grant = rig.acquire(1, "writer");
    rig.ok(Call::write(&object, 0, &bytes).under(grant));
    rig.ok(Call::bare(Op::Configure).under(grant).range(MIB, 0).arg(256 << 10));
    rig.ok(Call::new(Op::Prefetch, &object).under(grant).range(0, 128 * KIB));
    rig.ok(Call::new(Op::Prefetch, &missing).under(grant).range(0, 128 * KIB));
    rig.expect_whole(&object, &bytes);
    assert_eq!(rig.size(&missing), Err(Fault::NotFound));
}
