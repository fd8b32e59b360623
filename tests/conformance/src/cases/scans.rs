//! Finding numbered objects.

use xseg::payload::{Presence, PresenceMap};
use xseg::{Data, ExtendedFlags, Namespace, ObjectName, Op};

use super::Rig;
use crate::{Call, name};

const PREFIX: &str = "00c0ffee00c0ffee.";

fn numbered(number: u32) -> ObjectName {
    ObjectName::numbered(Namespace::DATA, PREFIX.as_bytes(), number).unwrap()
}

/// The objects that `call` finds, by number.
fn found(rig: &mut Rig<'_>, call: Call) -> Vec<(u32, Presence)> {
    let (first, count) = (call.header.offset as u32, call.header.len);
    let mut buffer = rig.ok(call);
    let presence_map = PresenceMap(Data::from_slice(&mut buffer));
    let entries = (0..count).map(|index| (first + index, presence_map.get(index as usize)));
    entries.filter(|&(_, presence)| presence != Presence::Absent).collect()
}

fn scan(rig: &mut Rig<'_>, first: u32, count: usize) -> Vec<(u32, Presence)> {
    found(rig, Call::scan(&name(PREFIX), first, count))
}

pub fn scan_reports_its_range(rig: &mut Rig<'_>) {
    assert_eq!(scan(rig, 0, 1000), []);
    let strangers = ["00000004x", "0000004", "0000000A", "000000004", ""];
    let strangers = strangers.map(|rest| name(format!("{PREFIX}{rest}")));
    let elsewhere = ObjectName::numbered(Namespace::MAPS, PREFIX.as_bytes(), 4).unwrap();
    let numbers = [0, 3, 6, 0xabc, (1 << 20) - 1, 1 << 20];
    for object in numbers.map(numbered).iter().chain(&strangers).chain([&elsewhere]) {
        rig.ok(Call::write(object, 0, &[1; 512]));
    }
    rig.ok(Call::new(Op::Delete, &numbered(6)));
    rig.expect(&numbered(7), 0, &[0; 512]);
    let data = |number| (number, Presence::Data);
    assert_eq!(scan(rig, 0, 1 << 20), [0, 3, 0xabc, (1 << 20) - 1].map(data));
    assert_eq!(scan(rig, 1, 0xabb), [data(3)]);
    assert_eq!(scan(rig, 3, 0), []);
    for reach in [1, 1000] {
        let across = scan(rig, (1 << 20) - reach, 2 * reach as usize);
        assert_eq!(across, [(1 << 20) - 1, 1 << 20].map(data));
    }
    rig.ok(Call::copy(&numbered(3), &name("")));
    if rig.is_write_back() {
        assert!(matches!(scan(rig, 3, 1)[..], [(3, _)]));
        rig.ok(Call::bare(Op::Flush));
    }
    assert_eq!(scan(rig, 0, 5), [data(0), (3, Presence::Empty)]);
}

pub fn scan_reaches_the_last_number(rig: &mut Rig<'_>) {
    rig.ok(Call::write(&numbered(u32::MAX), 0, &[1; 512]));
    assert_eq!(scan(rig, u32::MAX - 999, 1000), [(u32::MAX, Presence::Data)]);
    for prefix in [&[][..], b"../", &[0xff; 247]] {
        let object = ObjectName::numbered(Namespace::DATA, prefix, 9).unwrap();
        rig.ok(Call::write(&object, 0, &[1; 512]));
        assert_eq!(found(rig, Call::scan(&name(prefix), 0, 1000)), [(9, Presence::Data)]);
    }
    // This prefix leaves no room for a number.
    assert_eq!(found(rig, Call::scan(&name([0xff; 248]), 0, 1000)), []);
}

pub fn scan_adds_to_the_census(rig: &mut Rig<'_>) {
    rig.ok(Call::copy(&numbered(1), &name("")));
    rig.ok(Call::write(&numbered(2), 0, &[1; 512]));
    let mut call = Call::scan(&name(PREFIX), 0, 4);
    let presence_map = PresenceMap(Data::from_slice(&mut call.buffer));
    (0..2).for_each(|index| presence_map.mark(index, Presence::Data));
    assert_eq!(found(rig, call), [0, 1, 2].map(|number| (number, Presence::Data)));
}

pub fn deletes_that_end_a_series_leave_the_others(rig: &mut Rig<'_>) {
    let delete = |number| {
        let mut call = Call::new(Op::Delete, &numbered(number));
        call.header.extended_flags = ExtendedFlags::ENDS_SERIES;
        call
    };
    (0..40).for_each(|number| drop(rig.ok(Call::write(&numbered(number), 0, &[1; 512]))));
    let answers = rig.call_all((0..45).filter(|number| number % 20 != 7).map(delete));
    assert!(answers.iter().all(|answer| answer.outcome.is_ok()));
    assert_eq!(scan(rig, 0, 1000), [7, 27].map(|number| (number, Presence::Data)));
    for number in [7, 27, 27] {
        rig.ok(delete(number));
    }
    assert_eq!(scan(rig, 0, 1000), []);
}
