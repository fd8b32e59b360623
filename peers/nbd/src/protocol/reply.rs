//! Replies of the transmission phase, encoded.

use super::MetaContext;

const SIMPLE_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_MAGIC: u32 = 0x668e_33ef;
const FLAG_DONE: u16 = 1;

const TYPE_NONE: u16 = 0;
const TYPE_OFFSET_DATA: u16 = 1;
const TYPE_OFFSET_HOLE: u16 = 2;
const TYPE_BLOCK_STATUS: u16 = 5;
const TYPE_ERROR: u16 = (1 << 15) + 1;

const STATE_HOLE: u32 = 1 << 0;
const STATE_ZERO: u32 = 1 << 1;

pub(crate) const EXTENT_BYTES: usize = 8;

/// The protocol's error values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Code {
    Permission = 1,
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
    NotSupported = 95,
}

/// An error value, and the message that goes with it in a structured reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Failure(pub(crate) Code, pub(crate) &'static str);

impl Failure {
    pub(crate) const READ_ONLY: Self = Self(Code::Permission, "the export is read-only");
}

/// The fixed-length part of a simple reply or of a structured reply's chunk. Data, extents or a
/// message may follow it. The default header is empty.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ReplyHeader {
    bytes: [u8; 32],
    len: u8,
}

impl ReplyHeader {
    pub(crate) fn simple(cookie: u64, error: Option<Code>) -> Self {
        let error = error.map_or(0, |code| code as u32);
        let header = Self::default().with(SIMPLE_MAGIC.to_be_bytes());
        header.with(error.to_be_bytes()).with(cookie.to_be_bytes())
    }

    /// A final chunk with no content.
    pub(crate) fn none(cookie: u64) -> Self {
        Self::chunk(cookie, TYPE_NONE, true, 0)
    }

    pub(crate) fn data(cookie: u64, offset: u64, len: usize, is_last: bool) -> Self {
        Self::chunk(cookie, TYPE_OFFSET_DATA, is_last, 8 + len).with(offset.to_be_bytes())
    }

    pub(crate) fn hole(cookie: u64, offset: u64, len: usize, is_last: bool) -> Self {
        let header = Self::chunk(cookie, TYPE_OFFSET_HOLE, is_last, 12).with(offset.to_be_bytes());
        header.with(u32::try_from(len).expect("a hole lies within its request").to_be_bytes())
    }

    pub(crate) fn block_status(
        cookie: u64,
        context: MetaContext,
        extent_bytes: usize,
        is_last: bool,
    ) -> Self {
        let header = Self::chunk(cookie, TYPE_BLOCK_STATUS, is_last, 4 + extent_bytes);
        header.with((context as u32).to_be_bytes())
    }

    pub(crate) fn error(cookie: u64, Failure(code, message): Failure) -> Self {
        let header = Self::chunk(cookie, TYPE_ERROR, true, 6 + message.len());
        let len = u16::try_from(message.len()).expect("a message is a short phrase");
        header.with((code as u32).to_be_bytes()).with(len.to_be_bytes())
    }

    fn chunk(cookie: u64, kind: u16, is_last: bool, len: usize) -> Self {
        let len = u32::try_from(len).expect("a chunk holds one read at most");
        Self::default()
            .with(STRUCTURED_MAGIC.to_be_bytes())
            .with(if is_last { FLAG_DONE } else { 0 }.to_be_bytes())
            .with(kind.to_be_bytes())
            .with(cookie.to_be_bytes())
            .with(len.to_be_bytes())
    }

    fn with<const N: usize>(mut self, field: [u8; N]) -> Self {
        self.bytes[self.len.into()..][..N].copy_from_slice(&field);
        self.len += N as u8;
        self
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

/// One descriptor of a `base:allocation` chunk.
pub(crate) fn extent(len: u64, allocated: bool) -> [u8; EXTENT_BYTES] {
    descriptor(len, if allocated { 0 } else { STATE_HOLE | STATE_ZERO })
}

/// One descriptor of a chunk of changes, whose lowest bit is QEMU's `NBD_STATE_DIRTY`.
pub(crate) fn change(len: u64, may_differ: bool) -> [u8; EXTENT_BYTES] {
    descriptor(len, may_differ.into())
}

fn descriptor(len: u64, state: u32) -> [u8; EXTENT_BYTES] {
    let len = u32::try_from(len).expect("an extent ends within its request");
    (u64::from(len) << 32 | u64::from(state)).to_be_bytes()
}
