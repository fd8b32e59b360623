//! Requests of the transmission phase, decoded and checked.

use super::reply::{Code, Failure};
use super::{Fields, Negotiated};
use crate::limits;

pub(crate) const HEADER_BYTES: usize = 28;
pub(super) const MAGIC: u32 = 0x2560_9513;

const CMD_READ: u16 = 0;
const CMD_WRITE: u16 = 1;
const CMD_DISC: u16 = 2;
const CMD_FLUSH: u16 = 3;
const CMD_TRIM: u16 = 4;
const CMD_CACHE: u16 = 5;
const CMD_WRITE_ZEROES: u16 = 6;
const CMD_BLOCK_STATUS: u16 = 7;

const FLAG_FUA: u16 = 1 << 0;
const FLAG_NO_HOLE: u16 = 1 << 1;
const FLAG_DF: u16 = 1 << 2;
const FLAG_REQ_ONE: u16 = 1 << 3;
const FLAG_FAST_ZERO: u16 = 1 << 4;

/// What a valid request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Read,
    Write {
        fua: bool,
    },
    /// `NBD_CMD_WRITE_ZEROES` with `NO_HOLE`.
    WriteZeroes {
        fua: bool,
    },
    /// `NBD_CMD_TRIM`, or `NBD_CMD_WRITE_ZEROES` without `NO_HOLE`.
    PunchHole,
    Flush,
    Cache,
    BlockStatus {
        max_extents: usize,
    },
}

/// What requests are checked against.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Export {
    pub(crate) size_bytes: u64,
    pub(crate) read_only: bool,
}

/// A summary of the requests in a client's unconsumed input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct QueuedRequests {
    /// How many of the requests are writes, trims or zeroes.
    pub(crate) changes: usize,
    /// Whether the last of them is `NBD_CMD_DISC`.
    pub(crate) disconnects: bool,
}

impl QueuedRequests {
    /// Scans `input`, which starts with a header, up to the first header that is incomplete or
    /// invalid.
    pub(crate) fn scan(mut input: &[u8]) -> Self {
        let mut changes = 0;
        while let Some(request) = input.first_chunk().and_then(Request::decode) {
            if request.is_disconnect() {
                return Self { changes, disconnects: true };
            }
            changes += usize::from(request.is_change());
            input = input[HEADER_BYTES..].get(request.payload_bytes() as usize..).unwrap_or(&[]);
        }
        Self { changes, disconnects: false }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Request {
    flags: u16,
    command: u16,
    pub(crate) cookie: u64,
    pub(crate) offset: u64,
    pub(crate) len: u32,
}

impl Request {
    /// Returns `None` if the magic number is wrong. There is then no way to find the next request.
    pub(crate) fn decode(header: &[u8; HEADER_BYTES]) -> Option<Self> {
        let mut fields = Fields(header);
        fields.u32().filter(|&magic| magic == MAGIC)?;
        let (flags, command) = (fields.u16()?, fields.u16()?);
        let (cookie, offset, len) = (fields.u64()?, fields.u64()?, fields.u32()?);
        Some(Self { flags, command, cookie, offset, len })
    }

    /// Whether this is `NBD_CMD_DISC`. That has no reply, so it is never refused, whatever its
    /// other fields hold.
    pub(crate) fn is_disconnect(&self) -> bool {
        self.command == CMD_DISC
    }

    pub(crate) fn is_read(&self) -> bool {
        self.command == CMD_READ
    }

    /// Whether a read must be answered in one chunk.
    pub(crate) fn forbids_fragments(&self) -> bool {
        self.flags & FLAG_DF != 0
    }

    /// Whether zeroes must fail unless they are quicker than a write.
    pub(crate) fn must_be_fast(&self) -> bool {
        self.flags & FLAG_FAST_ZERO != 0
    }

    /// Whether it would change the export's data.
    pub(crate) fn is_change(&self) -> bool {
        matches!(self.command, CMD_WRITE | CMD_TRIM | CMD_WRITE_ZEROES)
    }

    /// How many bytes follow the header, even if the request is refused.
    pub(crate) fn payload_bytes(&self) -> u32 {
        if self.command == CMD_WRITE { self.len } else { 0 }
    }

    /// The error for reaching past the export's end.
    pub(crate) fn out_of_range(&self) -> Failure {
        let writes = matches!(self.command, CMD_WRITE | CMD_WRITE_ZEROES);
        let code = if writes { Code::NoSpace } else { Code::Invalid };
        Failure(code, "the request reaches past the end of the export")
    }

    pub(crate) fn check(&self, export: Export, negotiated: Negotiated) -> Result<Action, Failure> {
        let invalid = |message| Err(Failure(Code::Invalid, message));
        let action = self.action()?;
        let changes =
            matches!(action, Action::Write { .. } | Action::WriteZeroes { .. } | Action::PunchHole);
        let end = self.offset.checked_add(self.len.into());
        match action {
            _ if changes && export.read_only => Err(Failure::READ_ONLY),
            Action::Flush if end != Some(0) => invalid("a flush's offset and length must be 0"),
            Action::Read | Action::Write { .. } if self.len > limits::PAYLOAD_BYTES => {
                invalid("a read or write moves at most 32 MiB")
            }
            Action::Read if self.forbids_fragments() && !negotiated.structured_replies => {
                invalid("DF needs structured replies")
            }
            Action::BlockStatus { .. } if !negotiated.base_allocation && !negotiated.changes => {
                invalid("no metadata context was selected for this export")
            }
            Action::BlockStatus { .. } if self.len == 0 => invalid("an empty range has no status"),
            _ if end.is_none_or(|end| end > export.size_bytes) => Err(self.out_of_range()),
            _ => Ok(action),
        }
    }

    fn action(&self) -> Result<Action, Failure> {
        let fua = self.flags & FLAG_FUA != 0;
        // Every command accepts FUA. The other flags here do not change the action.
        let accepted = match self.command {
            CMD_READ => FLAG_FUA | FLAG_DF,
            CMD_WRITE_ZEROES => FLAG_FUA | FLAG_FAST_ZERO,
            _ => FLAG_FUA,
        };
        Ok(match (self.command, self.flags & !accepted) {
            (CMD_READ, 0) => Action::Read,
            (CMD_WRITE, 0) => Action::Write { fua },
            (CMD_FLUSH, 0) => Action::Flush,
            (CMD_TRIM | CMD_WRITE_ZEROES, 0) => Action::PunchHole,
            (CMD_WRITE_ZEROES, FLAG_NO_HOLE) => Action::WriteZeroes { fua },
            (CMD_CACHE, 0) => Action::Cache,
            (CMD_BLOCK_STATUS, 0) => Action::BlockStatus { max_extents: limits::EXTENTS },
            (CMD_BLOCK_STATUS, FLAG_REQ_ONE) => Action::BlockStatus { max_extents: 1 },
            (..=CMD_BLOCK_STATUS, _) => {
                return Err(Failure(Code::Invalid, "a flag is not supported with this command"));
            }
            _ => return Err(Failure(Code::Invalid, "unknown command")),
        })
    }
}
