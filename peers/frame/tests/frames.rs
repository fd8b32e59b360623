//! The bytes of each layout, and the error for each kind of damage.

use frame::{Error, Format};

const MAGIC: [u8; 8] = *b"ARCHTEST";

/// The three layouts, in the README's order.
fn formats(version: u16) -> [Format; 3] {
    [
        Format::new(MAGIC, version.into()),
        Format::with_short_version(MAGIC, version),
        Format::with_leading_checksum(MAGIC, version.into()),
    ]
}

#[test]
fn each_layout_has_its_documented_bytes() {
    // The checksums were computed with zlib.
    let expected: [&[u8]; 3] = [
        b"ARCHTEST\x01\0\0\0body\xae\xc4\x5d\x43",
        b"ARCHTEST\x01\0body\x20\x2e\xd4\x56",
        b"ARCHTEST\x01\0\0\0\xb2\x0b\xa8\xdbbody",
    ];
    for (format, expected) in formats(1).into_iter().zip(expected) {
        assert_eq!(format.encode(b"body"), expected);
        assert_eq!(format.decode(expected), Ok(&b"body"[..]));
        assert_eq!(format.decode(&format.encode(b"")), Ok(&b""[..]));
    }
}

#[test]
fn a_flipped_bit_is_damage_unless_it_is_in_a_version_that_no_checksum_covers() {
    for (format, covers_version) in formats(1).into_iter().zip([true, true, false]) {
        let stored = format.encode(b"body");
        for bit in 0..8 * stored.len() {
            let mut frame = stored.clone();
            frame[bit / 8] ^= 1 << (bit % 8);
            let expected = match bit {
                ..64 => Error::WrongMagic,
                64 if !covers_version => Error::OlderVersion(0),
                65..96 if !covers_version => Error::NewerVersion(1 | 1 << (bit - 64)),
                _ => Error::WrongChecksum,
            };
            assert_eq!(format.decode(&frame), Err(expected), "bit {bit} of {format:?}");
        }
    }
}

#[test]
fn a_frame_of_the_wrong_length_is_damage() {
    for format in formats(1) {
        let stored = format.encode(b"body");
        for len in 0..stored.len() {
            let expected =
                if len < format.frame_len(0) { Error::CutShort } else { Error::WrongChecksum };
            assert_eq!(format.decode(&stored[..len]), Err(expected), "{len} bytes of {format:?}");
        }
        assert_eq!(format.decode(&[&stored[..], &[0]].concat()), Err(Error::WrongChecksum));
    }
}

#[test]
fn an_intact_frame_of_another_version_is_told_from_damage() {
    for (old, new) in formats(1).into_iter().zip(formats(0x101)) {
        assert_eq!(old.decode(&new.encode(b"body")), Err(Error::NewerVersion(0x101)));
        assert_eq!(new.decode(&old.encode(b"body")), Err(Error::OlderVersion(1)));
    }
}

#[test]
fn a_newer_version_need_not_keep_a_leading_checksum() {
    let format = Format::with_leading_checksum(MAGIC, 1);
    assert_eq!(format.decode(b"ARCHTEST\x02\0\0\0anything"), Err(Error::NewerVersion(2)));
}

#[test]
fn peeking_needs_only_the_start_of_a_frame() {
    for (format, newer) in formats(1).into_iter().zip(formats(2)) {
        let (stored, offset) = (format.encode(b"body"), format.body_offset());
        assert_eq!(format.peek(&stored[..offset + 2]), Ok(&b"bo"[..]));
        assert_eq!(format.peek(&stored[..offset - 1]), Err(Error::CutShort));
        assert_eq!(format.peek(&[0; 32]), Err(Error::WrongMagic));
        assert_eq!(format.peek(&newer.encode(b"body")), Err(Error::NewerVersion(2)));
    }
}

#[test]
fn sealing_in_place_and_decoding_do_not_allocate() {
    for format in formats(1) {
        let mut frame = [7; 64];
        let allocations = allocation_counter::measure(|| {
            format.seal(&mut frame);
            assert_eq!(format.decode(&frame), Ok(&[7; 64][format.frame_len(0)..]));
        });
        assert_eq!(allocations.count_total, 0);
    }
}
