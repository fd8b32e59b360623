//! The transmission phase.

use std::collections::{HashMap, VecDeque};

use crate::error::require;
use crate::proto::*;
use crate::reply::InFlightRequest;
use crate::wire::Fields;
use crate::{Error, Export, Extent, Handshake, Reply, Request, Result, Wire, uri};

/// An open export. Dropping it cuts the connection, as a client's death would.
#[derive(Debug)]
pub struct Client {
    wire: Wire,
    export: Export,
    structured: bool,
    context: Option<u32>,
    cookies: u64,
    in_flight: HashMap<u64, InFlightRequest>,
    /// Replies that came while [`call`](Self::call) waited for another.
    early: VecDeque<Reply>,
}

impl Client {
    /// Opens the export of `uri`, with structured replies and `base:allocation`.
    pub fn connect(uri: &str) -> Result<Self> {
        let (_, export) = uri::parse(uri)?;
        let mut handshake = Handshake::connect(uri)?;
        handshake.structured_replies()?;
        handshake.set_contexts(&export, &["base:allocation"])?;
        handshake.go(&export)
    }

    /// Opens the export of `uri` with simple replies, as the Linux kernel's client does.
    pub fn connect_simple(uri: &str) -> Result<Self> {
        Handshake::connect(uri)?.go(&uri::parse(uri)?.1)
    }

    pub(crate) fn new(wire: Wire, export: Export, structured: bool, context: Option<u32>) -> Self {
        let (in_flight, early) = Default::default();
        Self { wire, export, structured, context, cookies: 0, in_flight, early }
    }

    /// What the server said of the export when it was opened.
    pub fn export(&self) -> &Export {
        &self.export
    }

    /// The connection itself, for its timeout or for raw bytes.
    pub fn wire(&mut self) -> &mut Wire {
        &mut self.wire
    }

    /// Reads `len` bytes.
    pub fn read(&mut self, offset: u64, len: u32) -> Result<Vec<u8>> {
        Ok(self.call(Request::read(offset, len))?.data)
    }

    /// Writes `data`.
    pub fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        self.call(Request::write(offset, data)).map(drop)
    }

    /// Makes every acknowledged write durable.
    pub fn flush(&mut self) -> Result<()> {
        self.call(Request::flush()).map(drop)
    }

    /// Discards a range.
    pub fn trim(&mut self, offset: u64, len: u32) -> Result<()> {
        self.call(Request::trim(offset, len)).map(drop)
    }

    /// Makes a range read as zeros.
    pub fn zero(&mut self, offset: u64, len: u32) -> Result<()> {
        self.call(Request::zero(offset, len)).map(drop)
    }

    /// The extents from `offset` on. They may cover less than `len`.
    pub fn block_status(&mut self, offset: u64, len: u32) -> Result<Vec<Extent>> {
        Ok(self.call(Request::block_status(offset, len))?.extents)
    }

    /// Sends a request and waits for its reply. Others are kept for [`receive`](Self::receive).
    pub fn call(&mut self, request: Request<'_>) -> Result<Reply> {
        let cookie = self.send(request)?;
        loop {
            match self.next_reply()? {
                reply if reply.cookie == cookie => return reply.ok(),
                reply => self.early.push_back(reply),
            }
        }
    }

    /// Sends a request without waiting for its reply, and returns its cookie: 1, 2, 3 and so on.
    pub fn send(&mut self, request: Request<'_>) -> Result<u64> {
        let bytes = self.register(request);
        self.wire.send(&bytes).map(|()| self.cookies)
    }

    /// Sends requests in one write, so that they reach the server together. Returns their cookies.
    pub fn send_all<'a>(&mut self, all: impl IntoIterator<Item = Request<'a>>) -> Result<Vec<u64>> {
        let first = self.cookies + 1;
        let bytes: Vec<_> = all.into_iter().map(|request| self.register(request)).collect();
        self.wire.send(&bytes.concat()).map(|()| (first..=self.cookies).collect())
    }

    fn register(&mut self, request: Request<'_>) -> Vec<u8> {
        self.cookies += 1;
        self.in_flight.insert(self.cookies, InFlightRequest::new(request, self.cookies));
        request.encode(self.cookies)
    }

    /// How many requests have been sent whose replies have not been returned.
    pub fn in_flight(&self) -> usize {
        self.in_flight.len() + self.early.len()
    }

    /// The next reply to be complete. A request's failure is in the [`Reply`].
    pub fn receive(&mut self) -> Result<Reply> {
        self.early.pop_front().map_or_else(|| self.next_reply(), Ok)
    }

    /// The replies to all requests in flight, in the order of the requests.
    pub fn receive_all(&mut self) -> Result<Vec<Reply>> {
        let replies = (0..self.in_flight()).map(|_| self.receive());
        let mut replies = replies.collect::<Result<Vec<_>>>()?;
        replies.sort_by_key(|reply| reply.cookie);
        Ok(replies)
    }

    fn next_reply(&mut self) -> Result<Reply> {
        loop {
            let mut header = Fields(&self.wire.array::<16>()?);
            let (magic, word, cookie) = (header.u32()?, header.u32()?, header.u64()?);
            let agreed = self.structured && magic == STRUCTURED_REPLY_MAGIC;
            require(agreed || magic == SIMPLE_REPLY_MAGIC, "a reply has a bad magic")?;
            let sent = self.in_flight.remove(&cookie);
            let mut sent = sent.ok_or(Error::Protocol("a reply is for no request"))?;
            if magic == SIMPLE_REPLY_MAGIC {
                sent.simple(word, self.structured, &mut self.wire)?;
                return sent.finish();
            }
            let (flags, kind) = ((word >> 16) as u16, word as u16);
            let len = u32::from_be_bytes(self.wire.array()?);
            sent.chunk(kind, &self.wire.receive(len as usize)?, self.context)?;
            if flags & REPLY_FLAG_DONE != 0 {
                return sent.finish();
            }
            self.in_flight.insert(cookie, sent);
        }
    }

    /// Ends the session and waits for the server to close the connection. Returns the replies to
    /// the requests that were in flight.
    pub fn disconnect(mut self) -> Result<Vec<Reply>> {
        self.wire.send(&Request::new(CMD_DISC, 0, 0).encode(0))?;
        let replies = self.receive_all()?;
        require(self.wire.receive_to_end()?.is_empty(), "a disconnect has a reply")?;
        Ok(replies)
    }
}
