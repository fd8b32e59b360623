//! Records and heads read back as written, and nothing else passes for one.

use commitlog::{Cancels, Change, Head, Record};
use xseg::{Epoch, Fault, SessionId, VolumeId};

const VOLUME: VolumeId = VolumeId::new(7).unwrap();
const SESSION: SessionId = SessionId::new(9).unwrap();

fn record<'a>(offset: u64, object: &'a [u8], change: Change<'a>) -> Record<'a> {
    Record { volume: VOLUME, session: SESSION, offset, object, change }
}

fn encode(record: &Record<'_>) -> Vec<u8> {
    let mut bytes = vec![0; record.bytes()];
    record.encode(&mut bytes);
    bytes
}

#[test]
fn a_record_with_any_bit_flipped_or_any_end_cut_off_is_refused() {
    for change in [
        Change::Write { offset: (64 << 20) - 512, data: &[3; 512] },
        Change::CopyUp { source: &[b's'; 255], epoch: Epoch::new(5) },
        Change::Cancel { before: 11, shipped: 4 },
    ] {
        let record = record(1 << 40, b"object", change);
        let mut bytes = encode(&record);
        assert_eq!(Record::decode(&bytes), Some(record));
        for bit in 0..8 * bytes.len() {
            assert_eq!(Record::decode(&bytes[..bit / 8]), None);
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert_eq!(Record::decode(&bytes), None, "bit {bit} of {change:?}");
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
    }
}

#[test]
fn the_longest_record_has_the_promised_length() {
    let change = Change::Write { offset: 0, data: &[0; Record::MAX_DATA_BYTES] };
    assert_eq!(record(0, &[b'n'; 255], change).bytes(), Record::MAX_BYTES);
}

#[test]
fn a_write_must_be_whole_sectors_of_an_object() {
    for (offset, len) in [(0, 0), (0, 100), (100, 512), (64 << 20, 512)] {
        let bytes = encode(&record(0, b"a", Change::Write { offset, data: &vec![1; len] }));
        assert_eq!(Record::decode(&bytes), None, "{len} bytes at {offset}");
    }
}

#[test]
fn whatever_parses_lies_within_its_bytes() {
    let mut rng = fastrand::Rng::with_seed(1);
    let sound = encode(&record(0, b"object", Change::Write { offset: 0, data: &[1; 1024] }));
    let mut parsed = 0;
    for _ in 0..100_000 {
        let mut bytes = sound.clone();
        (0..rng.usize(1..4)).for_each(|_| bytes[rng.usize(..40)] = rng.u8(..));
        if let Some(record) = Record::parse(&bytes) {
            assert!(record.bytes() <= bytes.len() && record.end() > record.offset);
            parsed += 1;
        }
    }
    assert!((1..100_000).contains(&parsed));
}

#[test]
fn a_cancel_voids_earlier_writes_and_every_earlier_copy_up() {
    let write =
        |offset, object| record(offset, object, Change::Write { offset: 0, data: &[0; 512] });
    let copy_up = |offset| record(offset, b"a", Change::CopyUp { source: b"s", epoch: None });
    let cancel = |offset, before| record(offset, b"a", Change::Cancel { before, shipped: 0 });
    let mut cancels = Cancels::default();
    cancels.note(&cancel(500, 200));
    // A later cancel that covers less takes nothing back.
    cancels.note(&cancel(600, 100));
    let live = |record| cancels.is_live(&record);
    assert_eq!([write(199, b"a"), write(200, b"a"), write(0, b"b")].map(live), [false, true, true]);
    assert_eq!([copy_up(300), copy_up(700), cancel(800, 0)].map(live), [false, true, false]);
}

#[test]
fn a_head_reads_back_unless_it_is_absent_or_damaged() {
    let mut head = Head::new(SESSION, 3, &"é".repeat(300), 4096);
    (head.first, head.tail, head.end, head.is_mirrored) = (4096, 5000, 9000, true);
    assert_eq!(head.place(), "é".repeat(221));
    assert_eq!(head.sections(), 1..2 + Head::MAX_SECTIONS_AHEAD);
    let mut bytes = head.encode();
    assert_eq!(Head::decode(&bytes), Ok(Some(head)));
    assert_eq!(Head::decode(&[0; _]), Ok(None));
    for index in 0..bytes.len() {
        bytes[index] ^= 4;
        assert_eq!(Head::decode(&bytes), Err(Fault::Damaged));
        bytes[index] ^= 4;
    }
}

#[test]
fn a_head_whose_offsets_make_no_sense_is_damaged() {
    for (first, tail, end) in
        [(1, 0, 1), (0, 2, 1), (0, 0, 1 << 50), (u64::MAX, u64::MAX, u64::MAX)]
    {
        let mut head = Head::new(SESSION, 3, "", 4096);
        (head.first, head.tail, head.end) = (first, tail, end);
        assert_eq!(Head::decode(&head.encode()), Err(Fault::Damaged));
    }
}
