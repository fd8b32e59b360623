//! How connections use the shared volume driver: the ids on their jobs, and where I/O is cut.

use gateway::SharedDriver;

/// The unit of segment memory, and the size of the smallest object that a volume can have.
pub(crate) const PAGE_BYTES: u64 = 4096;

/// A connection's index in its gateway's table. It is also the connection's epoll token and its
/// client number at the driver. A new connection may get the id of one that has closed.
pub(crate) type ConnectionId = usize;

/// The request, within its connection, that a job belongs to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RequestId {
    pub(crate) slot: usize,
    /// The slot's serial number when the job was submitted. It tells a stale job from a current one
    /// after the slot has been reused, or its read has been restarted.
    pub(crate) serial: u64,
}

pub(crate) type Driver = SharedDriver<RequestId>;
pub(crate) type Completion = gateway::Completion<RequestId>;

/// The length of the next piece, of at most `max` bytes, of the `remaining` bytes at `offset`.
///
/// A range is cut only at page boundaries, so that no sector is torn and no cut makes the cache
/// read from the store.
pub(crate) fn piece_len(offset: u64, remaining: u64, max: u64) -> u64 {
    if remaining <= max { remaining } else { max - (offset + max) % PAGE_BYTES }
}
