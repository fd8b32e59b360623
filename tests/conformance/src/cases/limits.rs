//! The edges of names and ranges.

use xseg::payload::Extents;
use xseg::{Fault, MAX_OBJECT_BYTES, Namespace, ObjectName, Op};

use super::Rig;
use crate::{Call, name, noise};

const END: usize = MAX_OBJECT_BYTES as usize;

pub fn ping_and_status_answer(rig: &mut Rig<'_>) {
    let identity = rig.ask(Call::bare(Op::Ping)).expect("an identity");
    assert_ne!(identity, 0);
    assert_eq!(rig.in_store(|store| store.ask(Call::bare(Op::Ping))), Ok(identity));
    assert!(rig.status().is_object());
    assert!(rig.ask(Call::bare(Op::Status).buffer(vec![0])).is_err());
}

pub fn odd_names_are_distinct_objects(rig: &mut Rig<'_>) {
    let short = "|.|..|../x|../../header|/|//|a|A|a/|a/b|a\0|a\0b|\0|%|%2F|%00|a+|a+/b| |\n|é|\\";
    let mut names: Vec<_> = short.split('|').map(name).collect();
    for byte in [b'a', b'.', b'/', 0, 0xff] {
        names.extend([name([byte; 255]), name([byte; 254])]);
    }
    let contents = |index: usize| noise(index as u64, 512);
    for (index, object) in names.iter().enumerate() {
        assert_eq!(rig.size(object), Err(Fault::NotFound), "{object:?}");
        rig.ok(Call::write(object, 0, &contents(index)));
    }
    for (index, object) in names.iter().enumerate() {
        rig.expect_whole(object, &contents(index));
        if !object.as_bytes().is_empty() {
            rig.ok(Call::copy(&name("copy"), object));
            rig.expect(&name("copy"), 0, &contents(index));
        }
        rig.ok(Call::new(Op::Delete, object));
        assert_eq!(rig.size(object), Err(Fault::NotFound), "{object:?}");
    }
}

pub fn namespaces_are_distinct(rig: &mut Rig<'_>) {
    let named = |space, text: &[u8]| ObjectName::new(Namespace(space), text).unwrap();
    for space in [0, 1, 2, 255] {
        rig.ok(Call::write(&named(space, b"same"), 0, &noise(space.into(), 512)));
    }
    for space in [0, 1, 2, 255] {
        rig.ok(Call::copy(&named(space, b"copy"), &name("same")));
        rig.expect_whole(&named(space, b"copy"), &noise(space.into(), 512));
        rig.ok(Call::new(Op::Delete, &named(space, b"same")));
    }
}

pub fn last_byte_can_be_used(rig: &mut Rig<'_>) {
    let object = name("object");
    rig.ok(Call::write(&object, END - 3, b"end"));
    rig.ok(Call::write_extents(&object, &[(END - 1, b"D".to_vec())]));
    rig.expect(&object, END - 4, b"\0enD");
    assert_eq!(rig.size(&object), Ok(MAX_OBJECT_BYTES));
    rig.ok(Call::zero(&object, END - 1, 1));
    rig.expect(&object, END - 4, b"\0en\0");
}

pub fn out_of_range_is_refused(rig: &mut Rig<'_>) {
    let object = name("object");
    let mut calls = vec![
        Call::read(&object, 0, 512).range(0, 513),
        Call::write(&object, 0, b"short").range(0, 6),
        Call::write_extents(&object, &[]).arg(1),
        Call::write_extents(&object, &[]).arg(Extents::MAX_COUNT as u64 + 1),
        Call::copy(&object, &object).range(0, 256).buffer(vec![b'a'; 256]),
        Call::swap(&object, 1, 0, &[1; 8]),
        Call::scan(&object, u32::MAX, 2),
        Call::scan(&object, 0, 4).range(0, 5),
        Call::acquire(0, "no volume"),
        Call::acquire(1, "no room").buffer(vec![0; 8]),
    ];
    for offset in [END - 1, 1 << 32, usize::MAX] {
        calls.extend([
            Call::read(&object, offset, 2),
            Call::write(&object, offset, b"ab"),
            Call::zero(&object, offset, 2),
        ]);
    }
    for call in calls {
        let header = call.header;
        assert_eq!(rig.ask(call), Err(Fault::Invalid), "{header:?}");
    }
    assert_eq!(rig.size(&object), Err(Fault::NotFound));
}
