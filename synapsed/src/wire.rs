//! Raw bytes on their way to and from a stream.

use std::io;

use xseg::Data;

use crate::Stream;
use crate::error::Break;

/// A fixed run of memory that is written at its end and read from its start.
#[derive(Debug)]
pub(crate) struct Buffer {
    bytes: Box<[u8]>,
    start: usize,
    end: usize,
}

impl Buffer {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { bytes: vec![0; capacity].into(), start: 0, end: 0 }
    }

    pub(crate) fn filled(&self) -> &[u8] {
        &self.bytes[self.start..self.end]
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.start == self.end
    }

    pub(crate) fn consume(&mut self, count: usize) {
        self.start += count;
    }

    /// All the free space, in one piece.
    pub(crate) fn room(&mut self) -> &mut [u8] {
        if self.start > 0 {
            self.bytes.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        &mut self.bytes[self.end..]
    }

    /// Counts the first `count` bytes of the [`room`](Self::room) as filled.
    pub(crate) fn commit(&mut self, count: usize) {
        self.end += count;
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        self.room()[..bytes.len()].copy_from_slice(bytes);
        self.commit(bytes.len());
    }
}

/// Which ways bytes have moved.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) sent: bool,
    pub(crate) received: bool,
}

/// A stream on which a count of 0 means "not now", and the end is an error.
#[derive(Debug)]
pub(crate) struct Wire<S> {
    pub(crate) stream: S,
    pub(crate) traffic: Traffic,
}

impl<S: Stream> Wire<S> {
    pub(crate) fn send(&mut self, pieces: &[Data<'_>]) -> Result<usize, Break> {
        moved(self.stream.send(pieces), &mut self.traffic.sent)
    }

    /// Sends what it can of `buffer`, and returns whether that was all.
    pub(crate) fn drain(&mut self, buffer: &mut Buffer) -> Result<bool, Break> {
        if !buffer.is_empty() {
            let piece = Data::from_slice(&mut buffer.bytes[buffer.start..buffer.end]);
            buffer.start += self.send(&[piece])?;
        }
        Ok(buffer.is_empty())
    }

    /// Fills `first`, and then up to `limit` bytes of `buffer`. Returns how many came in all.
    pub(crate) fn receive(
        &mut self,
        first: Data<'_>,
        buffer: &mut Buffer,
        limit: usize,
    ) -> Result<usize, Break> {
        let room = Data::from_slice(buffer.room());
        let pieces = [first, room.slice(..limit.min(room.len()))];
        let count = moved(self.stream.receive(pieces), &mut self.traffic.received)?;
        buffer.commit(count.saturating_sub(first.len()));
        Ok(count)
    }
}

/// A view of no bytes.
pub(crate) fn nothing() -> Data<'static> {
    Data::from_slice(&mut [])
}

fn moved(result: io::Result<usize>, mark: &mut bool) -> Result<usize, Break> {
    match result {
        Ok(0) => Err(Break::Closed),
        Ok(count) => {
            *mark = true;
            Ok(count)
        }
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(0),
        Err(error) => Err(error.into()),
    }
}
