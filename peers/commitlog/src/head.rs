//! The head of a volume's log in the store, and the objects that the log is cut into.

use std::io::Write;
use std::ops::Range;

use arrayvec::{ArrayString, ArrayVec};
use frame::Format;
use xseg::{Fault, Namespace, ObjectName, SessionId, VolumeId};
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

/// Where the store keeps commit logs.
pub const NAMESPACE: Namespace = Namespace(4);

const FORMAT: Format = Format::new(*b"ARCHHEAD", 1);
const PLACE_BYTES: usize = 442;
const SECTION_SIZES: Range<u32> = 4096..(32 << 20) + 1;
/// No journal holds this much, so no log is as long.
const MAX_LOG_BYTES: u64 = 1 << 44;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Body {
    session: U64,
    journal: U64,
    journal_position: U64,
    first: U64,
    tail: U64,
    end: U64,
    section_bytes: U32,
    is_mirrored: u8,
    reserved: u8,
    /// UTF-8, padded with zeros.
    place: [u8; PLACE_BYTES],
}

const _: () = assert!(FORMAT.frame_len(size_of::<Body>()) == Head::BYTES);

/// Says which part of a session's log the store has. It counts only while the volume's lease names
/// that session.
///
/// The log is cut into *sections*, one object each. A record lies wholly in the section in which it
/// begins, so a section's object can be one record longer than `section_bytes`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Head {
    /// The session.
    pub session: SessionId,
    /// The identity of the journal that has the whole log. It is 0 once a replay of the store's part
    /// has begun, since the rest may not be replayed after that.
    pub journal: u64,
    /// How much had been written to that journal. One with less is an old copy.
    pub journal_position: u64,
    /// The sections before the one with this offset have been deleted.
    pub first: u64,
    /// The offset of the first record that may have to be replayed.
    pub tail: u64,
    /// Where the last record that the store has ends.
    pub end: u64,
    /// The size of a section.
    pub section_bytes: u32,
    /// The session also has a standby, which has more than the journal.
    pub is_mirrored: bool,
    place: ArrayString<PLACE_BYTES>,
}

impl Head {
    /// The length of a stored head. It is one sector, so a plain write replaces it whole.
    pub const BYTES: usize = 512;
    /// The most that a cache may have shipped beyond [`end`](Self::end), in sections.
    pub const MAX_SECTIONS_AHEAD: u64 = 8;

    /// The head of an empty log. `place` tells an operator where `journal` is, and is cut to fit.
    pub fn new(session: SessionId, journal: u64, place: &str, section_bytes: u32) -> Self {
        assert!(SECTION_SIZES.contains(&section_bytes), "a section has 4 KiB to 32 MiB");
        let place = &place[..place.floor_char_boundary(PLACE_BYTES)];
        Self {
            session,
            journal,
            journal_position: 0,
            first: 0,
            tail: 0,
            end: 0,
            section_bytes,
            is_mirrored: false,
            place: ArrayString::from(place).expect("it was cut to fit"),
        }
    }

    /// Where the journal is: its host and its path.
    pub fn place(&self) -> &str {
        &self.place
    }

    /// The object that holds the head of `volume`'s log.
    pub fn object(volume: VolumeId) -> ObjectName {
        name(format_args!("{:016x}.head", volume.get()))
    }

    /// The section in which the record at `offset` lies, and where in that section it begins.
    pub fn locate(&self, offset: u64) -> (u64, u64) {
        (offset / u64::from(self.section_bytes), offset % u64::from(self.section_bytes))
    }

    /// The object that holds section `number` of this log of `volume`.
    pub fn section(&self, volume: VolumeId, number: u64) -> ObjectName {
        name(format_args!("{:016x}.{:016x}.{number}.log", volume.get(), self.session.get()))
    }

    /// The numbers of all sections that may exist.
    pub fn sections(&self) -> Range<u64> {
        self.locate(self.first).0..self.locate(self.end).0 + Self::MAX_SECTIONS_AHEAD
    }

    /// The bytes to store.
    pub fn encode(&self) -> [u8; Self::BYTES] {
        let mut body = Body {
            session: self.session.get().into(),
            journal: self.journal.into(),
            journal_position: self.journal_position.into(),
            first: self.first.into(),
            tail: self.tail.into(),
            end: self.end.into(),
            section_bytes: self.section_bytes.into(),
            is_mirrored: self.is_mirrored.into(),
            reserved: 0,
            place: [0; _],
        };
        body.place[..self.place.len()].copy_from_slice(self.place.as_bytes());
        let mut bytes = [0; Self::BYTES];
        bytes[FORMAT.body_offset()..][..size_of::<Body>()].copy_from_slice(body.as_bytes());
        FORMAT.seal(&mut bytes);
        bytes
    }

    /// Reads a stored head. An object that does not exist reads as zeros, and is `None`. Anything else
    /// but a sound head of this version is [`Fault::Damaged`].
    pub fn decode(bytes: &[u8; Self::BYTES]) -> Result<Option<Self>, Fault> {
        if *bytes == [0; Self::BYTES] {
            return Ok(None);
        }
        FORMAT.decode(bytes).ok().and_then(Self::from_body).map(Some).ok_or(Fault::Damaged)
    }

    fn from_body(body: &[u8]) -> Option<Self> {
        let body = Body::ref_from_bytes(body).ok()?;
        let place = str::from_utf8(&body.place).ok()?.trim_end_matches('\0');
        let [first, tail, end] = [body.first, body.tail, body.end].map(U64::get);
        let is_sound = [first, tail, end, 1 << 63].is_sorted()
            && end - first < MAX_LOG_BYTES
            && SECTION_SIZES.contains(&body.section_bytes.get());
        is_sound.then_some(Self {
            session: SessionId::new(body.session.get())?,
            journal: body.journal.get(),
            journal_position: body.journal_position.get(),
            first,
            tail,
            end,
            section_bytes: body.section_bytes.get(),
            is_mirrored: body.is_mirrored != 0,
            place: ArrayString::from(place).ok()?,
        })
    }
}

fn name(text: std::fmt::Arguments<'_>) -> ObjectName {
    let mut bytes = ArrayVec::<u8, 64>::new();
    bytes.write_fmt(text).expect("three numbers fit");
    ObjectName::new(NAMESPACE, &bytes).expect("the name is short")
}
