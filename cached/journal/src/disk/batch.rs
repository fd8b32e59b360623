//! A batch: the records that one sync makes durable, padded to whole blocks.

use commitlog::Record;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::blocks::BLOCK_BYTES;

const MAGIC: [u8; 8] = *b"ARCHBTCH";
pub(super) const HEADER_BYTES: usize = size_of::<Header>();
const CHECKED_FROM: usize = MAGIC.len() + size_of::<u32>();

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    /// The CRC-32 of the rest of the header, and of the records.
    checksum: U32,
    /// The length of the header and the records.
    filled: U32,
    /// No guest knows this, so none can write data that passes for a batch.
    journal: U64,
    /// Tells the batch from those of earlier laps of the ring.
    position: U64,
}

/// The length on the device of a batch whose header and records take `filled` bytes.
pub(super) fn padded(filled: usize) -> usize {
    filled.next_multiple_of(BLOCK_BYTES)
}

/// Gives the batch in `buffer`, whose records end at `filled`, its header and its padding.
pub(super) fn seal(buffer: &mut [u8], filled: usize, journal: u64, position: u64) {
    let (journal, position) = (journal.into(), position.into());
    let header = Header {
        magic: MAGIC,
        checksum: 0.into(),
        filled: (filled as u32).into(),
        journal,
        position,
    };
    buffer[..HEADER_BYTES].copy_from_slice(header.as_bytes());
    let checksum = crc32fast::hash(&buffer[CHECKED_FROM..filled]);
    buffer[MAGIC.len()..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
    buffer[filled..padded(filled)].fill(0);
}

/// The position of the batch of `journal` that `block` begins, if it begins one.
pub(super) fn position_in(block: &[u8], journal: u64) -> Option<u64> {
    let (header, _) = Header::ref_from_prefix(block).ok()?;
    (header.magic == MAGIC && header.journal == journal).then(|| header.position.get())
}

/// The header and the records of one batch, with no padding.
#[derive(Clone, Copy)]
pub(super) struct Batch<'a>(&'a [u8]);

impl<'a> Batch<'a> {
    /// The batch at the start of `bytes`, if it is whole and sound, and is at `position` of `journal`.
    pub(super) fn verify(bytes: &'a [u8], journal: u64, position: u64) -> Option<Self> {
        (position_in(bytes, journal)? == position).then_some(())?;
        let (header, _) = Header::ref_from_prefix(bytes).ok()?;
        let filled =
            bytes.get(..header.filled.get() as usize).filter(|it| it.len() > HEADER_BYTES)?;
        (crc32fast::hash(&filled[CHECKED_FROM..]) == header.checksum.get()).then_some(Self(filled))
    }

    /// The batch at the start of `bytes`, which has been [verified](Self::verify).
    pub(super) fn trusted(bytes: &'a [u8]) -> Self {
        let (header, _) = Header::ref_from_prefix(bytes).expect("the batch has been verified");
        Self(&bytes[..header.filled.get() as usize])
    }

    /// Its length on the device.
    pub(super) fn bytes(self) -> usize {
        padded(self.0.len())
    }

    /// Each record, with where it begins in the batch. The last is `None` if the rest makes no sense.
    pub(super) fn records(self) -> impl Iterator<Item = (usize, Option<Record<'a>>)> {
        let mut start = HEADER_BYTES;
        std::iter::from_fn(move || {
            let rest = Some(&self.0[start..]).filter(|rest| !rest.is_empty())?;
            let (at, record) = (start, Record::parse(rest));
            start += record.map_or(rest.len(), |record| record.bytes());
            Some((at, record))
        })
    }
}
