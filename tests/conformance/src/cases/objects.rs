//! Operations on whole objects.

use xseg::{Fault, Flags, Namespace, ObjectName, Op};

use super::{KIB, MIB, Rig, patch, record};
use crate::{Call, name, noise};

pub fn info_gives_the_size(rig: &mut Rig<'_>) {
    let object = name("object");
    assert_eq!(rig.size(&object), Err(Fault::NotFound));
    for (offset, len, size) in [(0, 700, 700), (MIB, 512, MIB + 512), (5, 5, MIB + 512)] {
        rig.ok(Call::write(&object, offset, &noise(1, len)));
        rig.expect_size(&object, size);
    }
}

pub fn delete_leaves_nothing(rig: &mut Rig<'_>) {
    let (object, neighbour) = (name("object"), name("object2"));
    rig.ok(Call::write(&neighbour, 0, b"kept"));
    for flags in [Flags::NONE, Flags::FUA] {
        rig.ok(Call::write(&object, 0, &noise(1, 6000)).flags(flags));
        rig.ok(Call::new(Op::Delete, &object));
        rig.ok(Call::new(Op::Delete, &object));
        rig.expect_whole(&object, &[]);
        assert_eq!(rig.size(&object), Err(Fault::NotFound));
    }
    rig.ok(Call::write(&object, 2, b"new"));
    rig.expect_whole(&object, b"\0\0new");
    rig.expect_whole(&neighbour, b"kept");
}

pub fn copy_replaces_the_whole_object(rig: &mut Rig<'_>) {
    let (source, target, mut model) = (name("source"), name("target"), Vec::new());
    for offset in [100, MIB] {
        rig.ok(Call::write(&source, offset, &noise(1, 5000)));
        patch(&mut model, offset, &noise(1, 5000));
    }
    rig.ok(Call::write(&target, 0, &noise(2, MIB + 12 * KIB)));
    rig.ok(Call::copy(&target, &source));
    rig.expect_whole(&source, &model);
    rig.ok(Call::write(&source, 0, &noise(3, 8 * KIB)));
    rig.expect_whole(&target, &model);
    rig.expect_size(&target, model.len());
}

pub fn copy_of_nothing_is_empty(rig: &mut Rig<'_>) {
    // A length of 0 names no source, even though the empty name is a name.
    rig.ok(Call::write(&name(""), 0, b"not this"));
    for (target, source) in [(name("a"), name("missing")), (name("b"), name(""))] {
        rig.ok(Call::copy(&target, &source));
        assert_eq!(rig.size(&target), Ok(0));
        rig.ok(Call::write(&target, 0, &noise(1, 5000)));
        rig.ok(Call::copy(&target, &source));
        rig.expect_whole(&target, &[]);
        assert_eq!(rig.size(&target), Ok(0));
    }
}

pub fn copy_onto_itself_changes_nothing(rig: &mut Rig<'_>) {
    let (object, bytes) = (name("object"), noise(1, 5000));
    rig.ok(Call::write(&object, 0, &bytes));
    rig.ok(Call::copy(&object, &object));
    rig.expect_whole(&object, &bytes);
}

/// A clone's first write, as vlmcd makes it.
pub fn frozen_copy_is_independent(rig: &mut Rig<'_>) {
    let (source, target, inherited) = (name("parent"), name("clone"), noise(1, 64 * KIB));
    let parent = rig.acquire(1, "writer");
    rig.ok(Call::write(&source, 0, &inherited).under(parent));
    rig.ok(Call::release(1, "writer"));
    let (clone, mut model) = (rig.acquire(2, "writer"), inherited.clone());
    rig.ok(Call::copy(&target, &source).under(clone).flags(Flags::FROZEN).arg(parent.epoch));
    rig.ok(Call::write(&target, 5000, b"changed").under(clone));
    patch(&mut model, 5000, b"changed");
    rig.expect_read(Call::read(&target, 0, model.len()).under(clone), &model);
    rig.expect_whole(&target, &model);
    rig.expect_whole(&source, &inherited);
    rig.ok(Call::new(Op::Delete, &source));
    rig.expect_whole(&target, &model);
}

pub fn frozen_copy_of_nothing_changes_nothing(rig: &mut Rig<'_>) {
    let (old, new, grant) = (name("old"), name("new"), rig.acquire(1, "writer"));
    let copy = |to| Call::copy(to, &name("missing")).under(grant).arg(1);
    let bytes = noise(1, 5000);
    rig.ok(Call::write(&old, 0, &bytes).under(grant).flags(Flags::FUA));
    rig.ok(copy(&old).flags(Flags::FROZEN));
    rig.expect_whole(&old, &bytes);
    assert_eq!(rig.ask(copy(&new).flags(Flags::FROZEN | Flags::FUA)), Err(Fault::NotFound));
    let outcome = rig.ask(copy(&new).flags(Flags::FROZEN));
    if outcome.is_ok() && rig.is_write_back() {
        assert!(rig.ask(Call::read(&new, 0, 512).under(grant)).is_err(), "lost data reads well");
    } else {
        assert_eq!(outcome, Err(Fault::NotFound));
    }
    assert_eq!(rig.in_store(|store| store.size(&new)), Err(Fault::NotFound));
}

pub fn masked_copy_zeroes_the_marked_sectors(rig: &mut Rig<'_>) {
    let (object, source, mask) = (name("object"), name("from"), name("mask"));
    let copy = |names: &str| Call::new(Op::CopyMasked, &object).range(0, 8).buffer(names.into());
    // It is longer than a blocker copies at once, and ends within a sector.
    let mut bytes = noise(1, 4 * MIB + 1000);
    rig.ok(Call::write(&source, 0, &bytes[..MIB]).flags(Flags::FUA));
    rig.ok(Call::write(&source, MIB, &bytes[MIB..]).flags(Flags::FUA));
    for (first, count) in [(0, 1), (7, 300), (8191, 2), (8200, 5)] {
        rig.ok(Call::write(&mask, first, &vec![1; count]).flags(Flags::FUA));
        bytes.iter_mut().skip(512 * first).take(512 * count).for_each(|byte| *byte = 0);
    }
    for names in ["fromnone", "nonemask"] {
        assert_eq!(rig.ask(copy(names)), Err(Fault::NotFound));
    }
    for names in ["frommask", "fromnone", "nonemask", "frommask"] {
        rig.ok(copy(names));
        rig.expect(&object, 0, &bytes[..MIB]);
        rig.expect(&object, MIB, &bytes[MIB..]);
    }
}

pub fn swap_needs_the_token(rig: &mut Rig<'_>) {
    for namespace in [Namespace::MAPS, Namespace::DATA] {
        let object = ObjectName::new(namespace, b"catalog").unwrap();
        let (long, short) = (record(11, 16, 6000), record(12, 16, 24));
        assert_eq!(rig.ask(Call::swap(&object, 16, 5, &long)), Err(Fault::Conflict));
        assert_eq!(rig.size(&object), Err(Fault::NotFound));
        rig.ok(Call::swap(&object, 16, 0, &long));
        for wrong in [0, 12, 11 << 56] {
            assert_eq!(rig.ask(Call::swap(&object, 16, wrong, &short)), Err(Fault::Conflict));
        }
        rig.expect_whole(&object, &long);
        rig.ok(Call::swap(&object, 16, 11, &short));
        rig.expect_whole(&object, &short);
        assert_eq!(rig.size(&object), Ok(24));
        // A token past the end reads as 0.
        rig.ok(Call::swap(&object, 100, 0, &long));
        rig.expect_whole(&object, &long);
    }
}

pub fn swap_can_be_repeated(rig: &mut Rig<'_>) {
    let object = ObjectName::new(Namespace::MAPS, b"catalog").unwrap();
    let first = Call::swap(&object, 0, 0, &record(1, 0, 100));
    rig.ok(first.clone());
    rig.ok(first.clone());
    rig.ok(Call::swap(&object, 0, 1, &record(2, 0, 100)));
    assert_eq!(rig.ask(first), Err(Fault::Conflict));
    rig.expect_whole(&object, &record(2, 0, 100));
}
