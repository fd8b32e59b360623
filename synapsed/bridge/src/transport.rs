//! What the bridge needs of a network. TCP provides it in production, and a pipe in a simulation.

use std::fmt::{Debug, Display};
use std::io;
use std::os::fd::BorrowedFd;

use xseg::Data;

/// The most pieces that the bridge passes to one [`Stream::send`].
pub const MAX_SEND_PIECES: usize = 128;

/// A connection: bytes in order, both ways. Dropping it closes it, and `Display` names its far end.
///
/// Neither call blocks. Each may move fewer bytes than it is given, and fails with
/// [`WouldBlock`](io::ErrorKind::WouldBlock) if it can move none for now. Any other error, or a
/// count of 0, ends the connection.
pub trait Stream: Debug + Display {
    /// Sends the pieces one after the other, and returns how many bytes were sent.
    fn send(&mut self, pieces: &[Data<'_>]) -> io::Result<usize>;

    /// Fills the first piece and then the second, and returns how many bytes were received. One of
    /// the pieces may be empty.
    fn receive(&mut self, pieces: [Data<'_>; 2]) -> io::Result<usize>;
}

/// Where an end gets its connections from.
pub trait Network {
    /// A connection.
    type Stream: Stream;

    /// A connector's new connection to its listener, or the next one that a listener accepts.
    /// While there is none yet, it fails with [`WouldBlock`](io::ErrorKind::WouldBlock).
    fn open(&mut self) -> io::Result<Self::Stream>;

    /// Called first in each poll of the end, to gather what has become ready.
    fn poll(&mut self) {}

    /// A descriptor that becomes readable when a call that would have blocked is worth repeating.
    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}
