//! What a header says about its buffer, and the numbers that released peers rely on.
#![cfg(not(archip_loom))]

use std::hash::{BuildHasher, RandomState};

use xseg::payload::{CacheToken, Extents, Lease, PresenceMap};
use xseg::view::{Configure, CopyMasked, CopyObject, Scan, Unstored};
use xseg::{
    Data, Epoch, ExtendedFlags, Fault, Flags, Geometry, Header, MAX_DATA_BYTES, MAX_OBJECT_BYTES,
    Namespace, ObjectName, Op, Segment, VolumeId,
};

fn ops() -> impl Iterator<Item = Op> {
    (1..=u8::MAX).filter_map(Op::from_code)
}

#[test]
fn limits_and_the_segments_size_are_the_released_ones() {
    assert_eq!((MAX_DATA_BYTES, MAX_OBJECT_BYTES), (4_259_840, 67_108_864));
    assert_eq!((Lease::BYTES, PresenceMap::bytes(9)), (536, 3));
    assert_eq!([0, 1, 512, 513].map(Extents::table_bytes), [0, 4096, 4096, 8192]);

    let (dir, geometry) = (tempfile::tempdir().unwrap(), Geometry::new(64, 8, 8192).unwrap());
    assert_eq!(Segment::open_with(&dir, geometry).unwrap().geometry(), geometry);
    assert_eq!((geometry.requests_per_port(), geometry.total_requests()), (8, 512));
    assert_eq!(dir.path().join("segment").metadata().unwrap().len(), 806_912);
    assert_eq!(Geometry::default(), Geometry::new(64, 256, 32 << 20).unwrap());
    assert!(Geometry::new(1, 4096, 1 << 30).is_ok());
}

#[test]
fn flags_combine_and_have_the_released_bits() {
    assert_eq!([Flags::FROZEN, Flags::WRITE_AROUND], [Flags(130), Flags(9)]);
    let mut flags = Flags(0b011);
    flags |= Flags(0b110);
    assert_eq!(flags, Flags(0b111));
    assert_eq!(ExtendedFlags(0b011) | ExtendedFlags(0b110), ExtendedFlags(0b111));
    for (asked, is_contained) in [(0, true), (1, true), (3, true), (4, false), (6, false)] {
        assert_eq!(Flags(3).contains(Flags(asked)), is_contained);
        assert_eq!(ExtendedFlags(3).contains(ExtendedFlags(asked.into())), is_contained);
    }
}

#[test]
fn each_builder_sets_its_own_fields_and_keeps_the_others() {
    let header = Header::new(Op::Write).range(1, 2).under(VolumeId::new(3), Epoch::new(4));
    let header = header.arg(5).flags(Flags(6)).extended_flags(ExtendedFlags(7));
    let Header { offset, len, volume, epoch, arg, flags, extended_flags, .. } = header;
    assert_eq!((offset, len, volume, epoch, arg, flags.0, extended_flags.0), (1, 2, 3, 4, 5, 6, 7));
    assert_eq!((header.volume_id(), header.lease_epoch()), (VolumeId::new(3), Epoch::new(4)));
}

#[test]
fn a_header_is_valid_up_to_each_limit_and_not_past_it() {
    let range = |op, offset, len| Header::new(op).range(offset, len);
    let lease = |op, volume| Header::new(op).lease(volume, 0);
    let extents = |count| Header::new(Op::WriteExtents).arg(count);
    let last = MAX_OBJECT_BYTES - 1;
    // The last header and buffer that pass, and the first that do not.
    let edges = [
        [(range(Op::Read, 0, 9), 9), (range(Op::Read, 0, 10), 9)],
        [(range(Op::Write, last, 1), 9), (range(Op::Write, last, 2), 9)],
        [(range(Op::Zero, last, 1), 0), (range(Op::Zero, last, 2), 0)],
        [(extents(8192), 1 << 20), (extents(8193), 1 << 20)],
        [(extents(512), 4096), (extents(513), 4096)],
        [(range(Op::Copy, 0, 255), 999), (range(Op::Copy, 0, 256), 999)],
        [(range(Op::CopyMasked, 0, 510), 999), (range(Op::CopyMasked, 0, 512), 999)],
        [(range(Op::CopyMasked, 0, 2), 9), (range(Op::CopyMasked, 0, 0), 9)],
        [(range(Op::CopyMasked, 0, 8), 9), (range(Op::CopyMasked, 0, 9), 9)],
        [(lease(Op::Acquire, 1), Lease::BYTES), (lease(Op::Acquire, 1), Lease::BYTES - 1)],
        [(lease(Op::Release, 1), 999), (lease(Op::Release, 0), 999)],
        [(range(Op::Scan, 0, 36), 9), (range(Op::Scan, 0, 37), 9)],
        [(range(Op::Scan, u32::MAX.into(), 1), 9), (range(Op::Scan, u32::MAX.into(), 2), 9)],
        [(range(Op::Swap, 0, 9), 9), (range(Op::Swap, 0, 10), 9)],
        [(range(Op::Swap, 1, 9), 9), (range(Op::Swap, 2, 9), 9)],
        [(range(Op::Forget, 0, 9), 9), (range(Op::Forget, 0, 10), 9)],
    ];
    for edge in edges {
        assert_eq!(edge.map(|(header, bytes)| header.is_valid(bytes)), [true, false], "{edge:?}");
    }
}

#[test]
fn each_operation_sends_and_returns_its_own_part_of_the_buffer() {
    for op in ops() {
        // The bytes that are sent, and that come back after `Ok(7)` and after a fault.
        let (sent, answered, after_fault) = match op {
            Op::Read | Op::ReadStored => (0, 100, 0),
            Op::Write | Op::Copy | Op::CopyMasked | Op::Swap => (100, 0, 0),
            Op::Forget | Op::Recover => (100, 0, 0),
            Op::WriteExtents => (1000, 0, 0),
            Op::Acquire => (536, 536, 536),
            Op::Release => (536, 0, 0),
            Op::Scan => (25, 25, 25),
            Op::Status => (0, 7, 0),
            _ => (0, 0, 0),
        };
        let header = Header::new(op).range(0, 100);
        assert_eq!((op.sends_data(), op.returns_data()), (sent > 0, answered > 0), "{op:?}");
        let used = if op == Op::Status { 1000 } else { sent.max(answered) };
        assert_eq!(header.used_bytes(1000), used, "{op:?}");
        let found = [Ok(7), Err(Fault::Io)].map(|outcome| header.answered_bytes(1000, outcome));
        assert_eq!(found, [answered, after_fault], "{op:?}");
    }
    assert_eq!(Header::new(Op::Status).answered_bytes(1000, Ok(u64::MAX)), 1000);
}

#[test]
fn a_cache_token_has_a_tag_a_pool_and_a_generation() {
    let token = CacheToken::new(0xffff_ff12_3456_789a, 0xbcde);
    assert_eq!((token.bits(), CacheToken::UNKNOWN.bits()), (0xca12_3456_789a_bcde, 0xca << 56));
    assert_eq!((token.pool(), token.generation()), (0x12_3456_789a, 0xbcde));
    assert_eq!([token.bits(), 0, 0xcb << 56].map(CacheToken::from_bits), [Some(token), None, None]);
}

#[test]
fn a_cache_token_travels_in_a_field_that_its_operation_does_not_use() {
    let token = CacheToken::new(1, 2);
    for op in ops() {
        let plain = Header::new(op);
        let expected = match op {
            Op::Read | Op::Write | Op::Zero | Op::Delete | Op::Flush => plain.arg(token.bits()),
            Op::Copy | Op::CopyMasked | Op::Recover => plain.range(token.bits(), 0),
            _ => plain,
        };
        assert_eq!(plain.with_cache_token(token), expected);
        assert_eq!(expected.cache_token(), (expected != plain).then_some(token));
    }
}

#[test]
#[expect(deprecated, reason = "these names were released")]
fn a_lease_has_the_released_layout() {
    let (mut buffer, token) = ([0; Lease::BYTES], CacheToken::new(3, 4));
    let lease = Lease(Data::from_slice(&mut buffer));
    assert_eq!(lease.cache(), None);
    lease.set_previous_epoch(9);
    lease.set_holder(b"ab");
    lease.set_rival(b"cd");
    lease.set_cache(token, 5);
    assert_eq!(lease.rival(&mut [0; _]), b"cd");
    assert_eq!((lease.cache(), lease.session()), (Some((token, 5)), (token.bits(), 5)));

    let mut expected = [0; Lease::BYTES];
    let token = token.bits().to_le_bytes();
    for (at, bytes) in [(0, &[9][..]), (8, b"\x02ab"), (264, b"\x02cd"), (520, &token), (528, &[5])]
    {
        expected[at..][..bytes.len()].copy_from_slice(bytes);
    }
    assert_eq!(buffer, expected);
}

#[test]
fn a_table_lists_its_ranges_and_an_extent_may_end_with_its_object() {
    let ranges = [(5, 0), (5, 2), (7, 3), (MAX_OBJECT_BYTES as u32 - 4, 4)];
    let mut buffer = [0; 4096 + 9];
    let data = Data::from_slice(&mut buffer);
    for (index, (offset, len)) in ranges.into_iter().enumerate() {
        Extents::describe(data, index, offset, len);
    }
    assert_eq!(Vec::from_iter(Extents::ranges(data.slice(..39))), ranges);
    let read = Extents::new(data, 4).map(Result::unwrap);
    assert_eq!(Vec::from_iter(read.map(|(at, data)| (at as u32, data.len() as u32))), ranges);
}

#[test]
fn views_tell_none_from_some_and_refuse_other_operations() {
    for limits in [(None, Some(2)), (Some(3), None)] {
        let view = Configure::of(Configure::new(None, limits.0, limits.1).header()).unwrap();
        assert_eq!((view.quota_bytes(), view.dirty_limit_bytes()), limits);
    }
    assert!(!CopyObject::new(3).is_frozen() && Configure::of(Header::new(Op::Read)).is_none());
    let scan = Scan::new(2, 8, Unstored::Included);
    assert_eq!((scan.first(), scan.count()), (2, 8));

    let copy = CopyMasked::new(3);
    assert_eq!(copy.header(), Header::new(Op::CopyMasked).range(0, 6));
    let names = copy.names(Namespace::MAPS, Data::from_slice(&mut b"onetwo...".to_owned()));
    assert_eq!(format!("{names:?}"), r#"[1:"one", 1:"two"]"#);
}

#[test]
fn names_compare_and_hash_by_namespace_and_then_by_bytes() {
    let names = [(0, "a"), (0, "ab"), (0, "b\n"), (1, "a")]
        .map(|(space, name)| ObjectName::new(Namespace(space), name.as_bytes()).unwrap());
    let hasher = RandomState::new();
    for (at, name) in names.iter().enumerate() {
        for (other_at, other) in names.iter().enumerate() {
            assert_eq!(name.partial_cmp(other), Some(at.cmp(&other_at)));
            assert_eq!(name == other, at == other_at);
            assert_eq!(hasher.hash_one(name) == hasher.hash_one(other), at == other_at);
        }
    }
    assert_eq!(names[2].to_string(), r"b\n");
}
