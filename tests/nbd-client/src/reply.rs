//! Replies, put together from their chunks and checked against their requests.

use std::ops::Range;

use crate::error::require;
use crate::proto::*;
use crate::wire::Fields;
use crate::{Error, Request, Result, Wire};

/// A run of bytes in one state of `base:allocation`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    /// How long it is. It starts where the one before it ends.
    pub len: u32,
    /// It takes no space.
    pub hole: bool,
    /// It reads as zeros.
    pub zero: bool,
}

/// The whole answer to one request.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reply {
    /// What [`Client::send`](crate::Client::send) returned for the request.
    pub cookie: u64,
    /// The error value, or 0.
    pub errno: u32,
    /// The words that came with the error.
    pub message: String,
    /// What a read returned.
    pub data: Vec<u8>,
    /// How many bytes of that came as hole chunks.
    pub hole_bytes: usize,
    /// What a block status request returned.
    pub extents: Vec<Extent>,
}

impl Reply {
    /// Turns an error value into an [`Error::Failed`].
    pub fn ok(self) -> Result<Self> {
        match self.errno {
            0 => Ok(self),
            errno => Err(Error::Failed { errno, message: self.message }),
        }
    }
}

/// A request in flight, and as much of its reply as has come.
#[derive(Debug)]
pub(crate) struct InFlightRequest {
    request: Request<'static>,
    reply: Reply,
    /// The parts of the data that chunks have brought.
    covered: Vec<Range<usize>>,
}

impl InFlightRequest {
    pub(crate) fn new(request: Request<'_>, cookie: u64) -> Self {
        let reply = Reply { cookie, ..Reply::default() };
        Self { request: Request { payload: &[], ..request }, reply, covered: Vec::new() }
    }

    pub(crate) fn simple(&mut self, errno: u32, structured: bool, wire: &mut Wire) -> Result<()> {
        self.reply.errno = errno;
        if self.request.command == CMD_READ {
            require(!structured, "a read has a simple reply, though structured ones were agreed")?;
            if errno == 0 {
                self.reply.data = wire.receive(self.request.len as usize)?;
                self.covered.push(0..self.reply.data.len());
            }
        }
        Ok(())
    }

    pub(crate) fn chunk(&mut self, kind: u16, payload: &[u8], context: Option<u32>) -> Result<()> {
        let mut fields = Fields(payload);
        match (kind, self.request.command) {
            (REPLY_TYPE_NONE, _) => require(payload.is_empty(), "an empty chunk has a payload")?,
            (REPLY_TYPE_OFFSET_DATA, CMD_READ) => {
                self.cover(fields.u64()?, fields.0.len())?.copy_from_slice(fields.0);
            }
            (REPLY_TYPE_OFFSET_HOLE, CMD_READ) => {
                let (offset, len) = (fields.u64()?, fields.u32()? as usize);
                self.cover(offset, len)?.fill(0);
                self.reply.hole_bytes += len;
            }
            (REPLY_TYPE_BLOCK_STATUS, CMD_BLOCK_STATUS) => {
                if Some(fields.u32()?) == context {
                    self.take_extents(fields)?;
                }
            }
            (REPLY_TYPE_ERROR.., _) => {
                self.reply.errno = fields.u32()?;
                self.reply.message = fields.u16().and_then(|len| fields.text(len.into()))?;
                require(self.reply.errno != 0, "an error chunk has no error value")?;
            }
            _ => return Err(Error::Protocol("a chunk's type does not suit its request")),
        }
        Ok(())
    }

    fn cover(&mut self, offset: u64, len: usize) -> Result<&mut [u8]> {
        self.reply.data.resize(self.request.len as usize, 0);
        let start = offset.wrapping_sub(self.request.offset) as usize;
        let range = start..start.saturating_add(len);
        self.covered.push(range.clone());
        let part = self.reply.data.get_mut(range).filter(|part| !part.is_empty());
        part.ok_or(Error::Protocol("a chunk is empty, or outside its request"))
    }

    fn take_extents(&mut self, mut fields: Fields<'_>) -> Result<()> {
        require(self.reply.extents.is_empty(), "a context is reported twice")?;
        let (asked, mut covered) = (u64::from(self.request.len), 0);
        while !fields.0.is_empty() {
            let (len, state) = (fields.u32()?, fields.u32()?);
            require(len > 0 && covered < asked, "an extent is empty, or outside its request")?;
            covered += u64::from(len);
            let (hole, zero) = (state & STATE_HOLE != 0, state & STATE_ZERO != 0);
            self.reply.extents.push(Extent { len, hole, zero });
        }
        let one = self.reply.extents.len() == 1 && covered <= asked;
        require(one || self.request.flags & CMD_FLAG_REQ_ONE == 0, "more than the one extent")
    }

    pub(crate) fn finish(mut self) -> Result<Reply> {
        match self.request.command {
            _ if self.reply.errno != 0 => self.reply.data.clear(),
            CMD_READ => {
                self.covered.sort_by_key(|part| part.start);
                let mut parts = self.covered.iter();
                let end = parts.try_fold(0, |end, part| (part.start == end).then_some(part.end));
                require(end == Some(self.request.len as usize), "chunks overlap or leave a gap")?;
                let may_fragment = self.request.flags & CMD_FLAG_DF == 0;
                require(may_fragment || self.covered.len() <= 1, "a read with DF is fragmented")?;
            }
            CMD_BLOCK_STATUS => require(!self.reply.extents.is_empty(), "a status has no extent")?,
            _ => {}
        }
        Ok(self.reply)
    }
}
