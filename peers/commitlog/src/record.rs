//! One record of a commit log. Its bytes are the same in a journal and in the store.

use xseg::{Epoch, MAX_OBJECT_BYTES, ObjectName, SessionId, VolumeId};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

const WRITE: u8 = 1;
const COPY_UP: u8 = 2;
const CANCEL: u8 = 3;
const CHECKSUM_BYTES: usize = size_of::<u32>();
const SECTOR_BYTES: u64 = 512;

/// The object's name follows this, and then the payload.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Prefix {
    /// The CRC-32 of the rest of the record.
    checksum: U32,
    kind: u8,
    name_bytes: u8,
    payload_bytes: U16,
    volume: U64,
    session: U64,
    offset: U64,
    operand: U64,
}

/// What a record says of its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change<'a> {
    /// Whole sectors were written, [`Record::MAX_DATA_BYTES`] at most.
    Write {
        /// Where in the object.
        offset: u32,
        /// Their new bytes.
        data: &'a [u8],
    },
    /// The object began as a copy of a frozen one.
    CopyUp {
        /// The frozen object's name.
        source: &'a [u8],
        /// The epoch under which that was last written.
        epoch: Option<Epoch>,
    },
    /// The object has been written back. The store has its copy-up, if it had one.
    Cancel {
        /// The store has the object's writes before this offset of the log, or later ones.
        before: u64,
        /// How much of the log the store had by then. A store that has less has been restored.
        shipped: u64,
    },
}

/// One change to one object of the data namespace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Record<'a> {
    /// The volume that the log belongs to.
    pub volume: VolumeId,
    /// The session that the log belongs to. Each session has a log of its own.
    pub session: SessionId,
    /// Where the record begins in that log.
    pub offset: u64,
    /// The object's name.
    pub object: &'a [u8],
    /// What has happened to it.
    pub change: Change<'a>,
}

impl<'a> Record<'a> {
    /// The most data in one write.
    pub const MAX_DATA_BYTES: usize = 4096;
    /// The length of the longest record.
    pub const MAX_BYTES: usize = size_of::<Prefix>() + ObjectName::MAX_BYTES + Self::MAX_DATA_BYTES;

    /// The length of the encoded record.
    #[inline]
    pub fn bytes(&self) -> usize {
        let payload_bytes = match self.change {
            Change::Write { data, .. } => data.len(),
            Change::CopyUp { source, .. } => source.len(),
            Change::Cancel { .. } => size_of::<u64>(),
        };
        size_of::<Prefix>() + self.object.len() + payload_bytes
    }

    /// The offset of the log's next record.
    #[inline]
    pub fn end(&self) -> u64 {
        self.offset + self.bytes() as u64
    }

    /// Writes the record to the start of `into`.
    ///
    /// # Panics
    /// If it does not fit, or a name or the data is too long for a record.
    pub fn encode(&self, into: &mut [u8]) {
        let shipped_bytes;
        let (kind, operand, payload) = match self.change {
            Change::Write { offset, data } => (WRITE, offset.into(), data),
            Change::CopyUp { source, epoch } => (COPY_UP, Epoch::encode(epoch), source),
            Change::Cancel { before, shipped } => {
                shipped_bytes = shipped.to_le_bytes();
                (CANCEL, before, &shipped_bytes[..])
            }
        };
        assert!(payload.len() <= Self::MAX_DATA_BYTES, "the payload is too long for a record");
        let prefix = Prefix {
            checksum: 0.into(),
            kind,
            name_bytes: self.object.len().try_into().expect("a name has 255 bytes at most"),
            payload_bytes: (payload.len() as u16).into(),
            volume: self.volume.get().into(),
            session: self.session.get().into(),
            offset: self.offset.into(),
            operand: operand.into(),
        };
        let mut filled = 0;
        for part in [prefix.as_bytes(), self.object, payload] {
            into[filled..filled + part.len()].copy_from_slice(part);
            filled += part.len();
        }
        let checksum = crc32fast::hash(&into[CHECKSUM_BYTES..filled]);
        into[..CHECKSUM_BYTES].copy_from_slice(&checksum.to_le_bytes());
    }

    /// The record at the start of `bytes`, if there is a whole and sound one.
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        let record = Self::parse(bytes)?;
        let (checksum, rest) = bytes[..record.bytes()].split_first_chunk()?;
        (crc32fast::hash(rest) == u32::from_le_bytes(*checksum)).then_some(record)
    }

    /// Like [`decode`](Self::decode), for bytes that another checksum has vouched for.
    #[inline]
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (prefix, rest) = Prefix::ref_from_prefix(bytes).ok()?;
        let (object, rest) = rest.split_at_checked(prefix.name_bytes.into())?;
        let payload = rest.get(..prefix.payload_bytes.get().into())?;
        let (operand, offset) = (prefix.operand.get(), prefix.offset.get());
        let change = match prefix.kind {
            WRITE if are_sectors(operand, payload) => {
                Change::Write { offset: operand as u32, data: payload }
            }
            COPY_UP if (1..=ObjectName::MAX_BYTES).contains(&payload.len()) => {
                Change::CopyUp { source: payload, epoch: Epoch::new(operand) }
            }
            CANCEL => Change::Cancel {
                before: operand,
                shipped: u64::from_le_bytes(payload.try_into().ok()?),
            },
            _ => return None,
        };
        let (volume, session) =
            (VolumeId::new(prefix.volume.get())?, SessionId::new(prefix.session.get())?);
        (offset < 1 << 63).then_some(Self { volume, session, offset, object, change })
    }
}

/// Whether `data` at `offset` is whole sectors of an object, and few enough for a record.
fn are_sectors(offset: u64, data: &[u8]) -> bool {
    let len = data.len() as u64;
    (1..=Record::MAX_DATA_BYTES).contains(&data.len())
        && (offset | len).is_multiple_of(SECTOR_BYTES)
        && offset <= MAX_OBJECT_BYTES - len
}
