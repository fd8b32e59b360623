//! The lowest layer of a connection: the bytes as they are on the network.

use std::io;

use runtime::Buffer;
use xseg::Data;

use crate::disconnect::Disconnect;
use crate::transport::Stream;

/// In which directions bytes have moved.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Traffic {
    pub(crate) sent: bool,
    pub(crate) received: bool,
}

/// A [`Stream`] that records its [`Traffic`]. A call that would block returns 0 here, and the end
/// of the stream is an error.
#[derive(Debug)]
pub(crate) struct Wire<S> {
    stream: S,
    traffic: Traffic,
}

impl<S: Stream> Wire<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self { stream, traffic: Traffic::default() }
    }

    pub(crate) fn stream(&self) -> &S {
        &self.stream
    }

    /// The traffic since the last call of this method.
    pub(crate) fn take_traffic(&mut self) -> Traffic {
        std::mem::take(&mut self.traffic)
    }

    /// Returns how many bytes of `pieces` were sent.
    pub(crate) fn send(&mut self, pieces: &[Data<'_>]) -> Result<usize, Disconnect> {
        let count = bytes_moved(self.stream.send(pieces))?;
        self.traffic.sent |= count > 0;
        Ok(count)
    }

    /// Sends what it can of `buffer`, and returns whether the buffer is now empty.
    pub(crate) fn flush(&mut self, buffer: &mut Buffer) -> Result<bool, Disconnect> {
        if !buffer.is_empty() {
            let count = self.send(&[Data::from_slice(buffer.bytes_mut())])?;
            buffer.consume(count);
        }
        Ok(buffer.is_empty())
    }

    /// Fills `first`, and then adds up to `limit` bytes to `buffer`. Returns how many bytes were
    /// received into both together.
    pub(crate) fn receive(
        &mut self,
        first: Data<'_>,
        buffer: &mut Buffer,
        limit: usize,
    ) -> Result<usize, Disconnect> {
        let room = Data::from_slice(buffer.all_room());
        let pieces = [first, room.slice(..limit.min(room.len()))];
        let count = bytes_moved(self.stream.receive(pieces))?;
        self.traffic.received |= count > 0;
        buffer.commit(count.saturating_sub(first.len()));
        Ok(count)
    }
}

/// An empty view.
pub(crate) fn no_data() -> Data<'static> {
    Data::from_slice(&mut [])
}

fn bytes_moved(result: io::Result<usize>) -> Result<usize, Disconnect> {
    match result {
        Ok(0) => Err(Disconnect::Closed),
        Ok(count) => Ok(count),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(0),
        Err(error) => Err(error.into()),
    }
}
