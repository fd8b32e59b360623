//! Buffers, their layouts, and names.
#![cfg(not(archip_loom))]

mod common;

use std::io::Read;
use std::os::unix::net::UnixStream;

use common::PAGE;
use proptest::collection::vec;
use proptest::prelude::*;
use xseg::payload::{Extents, Lease, Presence, PresenceMap};
use xseg::{Data, Fault, Gather, MAX_OBJECT_BYTES, Namespace, ObjectName, Op};

fn bytes_of(data: Data<'_>) -> Vec<u8> {
    let mut bytes = vec![0; data.len()];
    data.read(&mut bytes);
    bytes
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..Default::default() })]

    #[test]
    fn extents_read_back_as_written(runs in vec((0..999u32, vec(any::<u8>(), 0..9)), 0..600)) {
        let mut buffer = vec![0; Extents::table_bytes(runs.len())];
        buffer.extend(runs.iter().flat_map(|(_, bytes)| bytes));
        let data = Data::from_slice(&mut buffer);
        let (mut expected, mut end) = (Vec::new(), 0);
        for (index, (gap, bytes)) in runs.into_iter().enumerate() {
            let offset = end + gap;
            end = offset + bytes.len() as u32;
            Extents::describe(data, index, offset, bytes.len() as u32);
            expected.push((u64::from(offset), bytes));
        }
        let read = Extents::new(data, expected.len()).map(Result::unwrap);
        let read: Vec<_> = read.map(|(offset, data)| (offset, bytes_of(data))).collect();
        prop_assert_eq!(read, expected);
    }

    #[test]
    fn a_census_keeps_the_highest_mark(marks in vec((0..23usize, 0..3usize), 0..60)) {
        let mut buffer = [0; PresenceMap::bytes(23)];
        let (presence_map, mut expected) = (PresenceMap(Data::from_slice(&mut buffer)), [Presence::Absent; 23]);
        for (index, level) in marks {
            let presence = [Presence::Absent, Presence::Empty, Presence::Data][level];
            presence_map.mark(index, presence);
            expected[index] = expected[index].max(presence);
        }
        prop_assert_eq!(std::array::from_fn(|index| presence_map.get(index)), expected);
    }

    #[test]
    fn a_lease_keeps_its_fields_apart(
        epoch: u64,
        holder in vec(any::<u8>(), 0..300),
        current_holder in vec(any::<u8>(), 0..300),
    ) {
        let mut buffer = [0xff; Lease::BYTES];
        let lease = Lease(Data::from_slice(&mut buffer));
        lease.set_current_holder(&current_holder);
        lease.set_holder(&holder);
        lease.set_previous_epoch(epoch);
        let mut text = [0; _];
        prop_assert_eq!(lease.holder(&mut text), &holder[..holder.len().min(255)]);
        prop_assert_eq!(lease.current_holder(&mut text), &current_holder[..current_holder.len().min(255)]);
        prop_assert_eq!(lease.previous_epoch(), epoch);
    }

    #[test]
    fn names_fit_or_are_refused(space: u8, prefix in vec(any::<u8>(), 0..270), number: u32) {
        let plain = ObjectName::new(Namespace(space), &prefix);
        prop_assert_eq!(plain.is_ok(), prefix.len() <= 255);
        let numbered = ObjectName::numbered(Namespace(space), &prefix, number);
        prop_assert_eq!(numbered.is_ok(), prefix.len() <= 247);
        if let Ok(name) = numbered {
            let expected = [&prefix, format!("{number:08x}").as_bytes()].concat();
            prop_assert_eq!((name.namespace(), name.as_bytes()), (Namespace(space), &expected[..]));
            prop_assert_eq!(ObjectName::number_of(&expected, &prefix), Some(number));
            prop_assert!(name.to_string().bytes().all(|byte| (b' '..=b'~').contains(&byte)));
            prop_assert_ne!(name, ObjectName::new(Namespace(!space), &expected).unwrap());
        }
    }
}

#[test]
fn only_eight_lower_case_digits_are_a_number() {
    for name in ["v0000001", "v000000001", "v0000000A", "v+0000001", "w00000001"] {
        assert_eq!(ObjectName::number_of(name.as_bytes(), b"v"), None, "{name}");
    }
}

#[test]
fn a_bad_extent_ends_the_table() {
    let last = MAX_OBJECT_BYTES as u32 - 1;
    for (offset, len) in [(11, 1), (last, 2), (u32::MAX, u32::MAX), (12, 7)] {
        let mut buffer = [0; PAGE + 8];
        let data = Data::from_slice(&mut buffer);
        for (index, (offset, len)) in [(10, 2), (offset, len), (last, 1)].into_iter().enumerate() {
            Extents::describe(data, index, offset, len);
        }
        let offsets = Extents::new(data, 3).map(|extent| extent.map(|(offset, _)| offset));
        assert_eq!(offsets.collect::<Vec<_>>(), [Ok(10), Err(Fault::Invalid)]);
    }
}

#[test]
fn codes_stand_for_one_thing_each() {
    assert_eq!((Op::from_code(0), Fault::from_code(0)), (None, None));
    for code in 1..=u8::MAX {
        assert!(Op::from_code(code).is_none_or(|op| op.code() == code));
        let fault = Fault::from_code(code).unwrap();
        assert!(fault.code() == code || fault == Fault::Io);
    }
}

#[test]
#[should_panic = "range outside the buffer"]
fn a_view_cannot_be_overrun() {
    Data::from_slice(&mut [0; 8]).slice(..4).write(&[1; 5]);
}

#[test]
fn views_reach_files_and_sockets() {
    let (mut source, mut target) = (*b"shared", [b'.'; 8]);
    let (source, target) = (Data::from_slice(&mut source), Data::from_slice(&mut target));
    let file = tempfile::tempfile().unwrap();
    assert_eq!(source.pwrite(&file, 2).unwrap(), 6);
    assert_eq!(target.slice(1..).pread(&file, 4).unwrap(), 4);
    assert_eq!(&target.read_array(), b".ared...");
    assert!(target.pread(&file, u64::MAX).is_err());

    let (near, mut far) = UnixStream::pair().unwrap();
    let mut gather = Gather::<2>::default();
    assert!(gather.push_bytes(b"un") && gather.push_data(source) && !gather.push_bytes(b"!"));
    assert_eq!(gather.send(&near).unwrap(), 8);
    far.read_exact(&mut [0]).unwrap();
    assert_eq!(target.fill_from(&far).unwrap(), 7);
    assert_eq!(&target.read_array(), b"nshared.");
    assert_eq!(gather.send(&near).unwrap(), 8);
    assert_eq!(source.slice(..3).scatter_from(target, &far).unwrap(), 8);
    assert_eq!((&source.read_array(), &target.read_array()), (b"unsred", b"hareded."));
    drop(far);
    assert!(gather.send(&near).is_err());
}
