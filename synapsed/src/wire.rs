//! Raw bytes on their way to and from a stream.

use std::io;

use runtime::Buffer;
use xseg::Data;

use crate::Stream;
use crate::error::Break;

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
            let count = self.send(&[Data::from_slice(buffer.bytes_mut())])?;
            buffer.consume(count);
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
        let room = Data::from_slice(buffer.all_room());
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
