//! Holders' names, the notices that they leave, and leases at their limits.

use std::fs;
use std::time::{Duration, SystemTime};

use lease::{LeaseRecord, Notice, holder_name, instance_name};
use tempfile::TempDir;
use xseg::payload::{CacheToken, Lease};
use xseg::{Data, Fault, Flags};

#[test]
fn an_instances_name_is_its_directorys_alone() {
    let (original, copy) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let names = std::thread::scope(|scope| {
        let threads = [(); 8].map(|()| scope.spawn(|| instance_name(&original).unwrap()));
        threads.map(|thread| thread.join().unwrap())
    });
    assert!(names.iter().all(|name| *name == names[0]));
    assert!(names[0].starts_with(&(holder_name(&original).unwrap() + "@")));
    fs::copy(original.path().join("holder"), copy.path().join("holder")).unwrap();
    assert_ne!(instance_name(&copy).unwrap(), names[0]);
    fs::write(original.path().join("holder"), b"\xff junk").unwrap();
    assert_ne!(instance_name(&original).unwrap(), names[0]);
}

#[test]
fn a_long_path_leaves_room_for_the_instance() {
    let parent = TempDir::new().unwrap();
    let path = parent.path().join("é".repeat(120)).join("with space");
    fs::create_dir_all(&path).unwrap();
    let name = instance_name(&path).unwrap();
    assert!(name.len() <= Lease::MAX_HOLDER_BYTES && name.rsplit_once('@').unwrap().1.len() == 16);
    assert_eq!(instance_name(&path).unwrap(), name);
}

#[test]
fn a_damaged_notice_is_none() {
    let server = Notice::Server { holder: 1, site: 2, machine: 3, nonce: u64::MAX };
    let drained = Notice::Drained(CacheToken::new(u64::MAX, u16::MAX));
    for notice in [Notice::Takeover(1), Notice::RollCall(1), drained, server] {
        assert_eq!(Notice::decode(&notice.encode()), Some(notice));
        for bit in 0..8 * Notice::BYTES {
            let mut bytes = notice.encode();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Notice::decode(&bytes), None, "bit {bit} of {notice:?}");
        }
    }
}

#[test]
fn no_epoch_reaches_the_bit_that_marks_it_fenced() {
    let mut buffer = [0; Lease::BYTES];
    let request = Lease(Data::from_slice(&mut buffer));
    let broken_clock = SystemTime::UNIX_EPOCH + Duration::from_micros(u64::MAX - 1);
    let last = LeaseRecord::vacant().acquire(request, Flags::NONE, broken_clock).unwrap();
    assert_eq!(last.epoch(), u64::MAX >> 1);
    request.set_holder(b"other");
    assert_eq!(last.acquire(request, Flags::FORCE, broken_clock), Err(Fault::Damaged));
}

#[test]
fn a_lease_with_a_registered_standby_is_freed_only_by_name_of_the_session() {
    let mut buffer = [0; Lease::BYTES];
    let (request, now) = (Lease(Data::from_slice(&mut buffer)), SystemTime::now());
    let held = LeaseRecord::vacant().acquire(request, Flags::NONE, now).unwrap();
    request.set_session(held.epoch(), 7);
    let mirrored = held.acquire(request, Flags::REGISTER_STANDBY, now).unwrap();
    assert_eq!(mirrored.release(request).unwrap().holder(), None);
    request.set_session(0, 0);
    assert_eq!(mirrored.release(request), None);
}
