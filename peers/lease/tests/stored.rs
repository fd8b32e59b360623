//! The stored bytes of leases and notices, which other builds must be able to read.

use std::time::{Duration, SystemTime};

use frame::Format;
use lease::{LeaseRecord, Notice};
use xseg::payload::Lease;
use xseg::{Data, Fault, Flags};

/// A stored lease with epoch 5 and no session. `rest` begins at the byte that says if it is held.
fn stored_lease(version: u32, rest: &[u8]) -> Vec<u8> {
    let mut body = [&5u64.to_le_bytes(), &[0; 8], rest].concat();
    body.resize(273, 0);
    Format::new(*b"ARCHLEAS", version).encode(&body)
}

#[test]
fn a_lease_has_its_documented_bytes() {
    let mut buffer = [0; Lease::BYTES];
    let request = Lease(Data::from_slice(&mut buffer));
    request.set_holder(b"host");
    let now = SystemTime::UNIX_EPOCH + Duration::from_micros(5);
    let granted = LeaseRecord::vacant().acquire(request, Flags::NONE, now).unwrap();
    assert_eq!(granted.encode(), stored_lease(1, b"\x01\x04host"));
    assert_eq!(granted.release(request).unwrap().encode(), stored_lease(1, b""));
    assert_eq!(LeaseRecord::decode(granted.encode()), Ok(granted));
}

#[test]
fn a_lease_that_this_build_would_not_have_written_is_damaged() {
    let mut flipped = stored_lease(1, b"\x01\x04host");
    flipped[12] ^= 1;
    for (what, bytes) in [
        ("a flipped bit", flipped),
        ("a newer version", stored_lease(2, b"\x01\x04host")),
        ("a held flag of 2", stored_lease(1, b"\x02\x04host")),
        ("a holder of a free lease", stored_lease(1, b"\x00\x04host")),
        ("a length but no holder", stored_lease(1, b"\x00\x04")),
        ("bytes after the holder", stored_lease(1, b"\x01\x03host")),
        ("a short body", Format::new(*b"ARCHLEAS", 1).encode(&[0; 272])),
    ] {
        assert_eq!(LeaseRecord::decode(&bytes), Err(Fault::Damaged), "{what}");
    }
}

/// A stored notice whose body begins with `start`, and is zeros from there on.
fn stored_notice(version: u16, start: &[u8]) -> [u8; Notice::BYTES] {
    let mut body = start.to_vec();
    body.resize(50, 0);
    Format::with_short_version(*b"ARCHNOTE", version).encode(&body).try_into().unwrap()
}

#[test]
fn a_notice_has_its_documented_bytes_and_any_others_count_as_absent() {
    assert_eq!(Notice::RollCall(7).encode(), stored_notice(1, &[2, 0, 7]));
    for (what, bytes) in [
        ("a newer version", stored_notice(2, &[2, 0, 7])),
        ("an unknown kind", stored_notice(1, &[2, 1, 7])),
        ("an unused number", stored_notice(1, &[2, 0, 7, 0, 0, 0, 0, 0, 0, 0, 1])),
    ] {
        assert_eq!(Notice::decode(&bytes), None, "{what}");
    }
}
