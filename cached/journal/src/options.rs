//! A journal's settings.

use std::time::Duration;

use commitlog::Record;
use records::Capacity;
use xseg::Segment;

/// What a [`Journal`](crate::Journal) needs to know.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The size of the file, or of the part of the device that is used.
    pub size_bytes: u64,
    /// How far the store's copy of the log may fall behind.
    pub lag: Duration,
    /// Whether the device outlasts a power cut.
    pub is_durable: bool,
    /// Whether the cache has a standby. The mirror then begins and ends the sessions.
    pub is_mirrored: bool,
    /// The size of the objects that the store's copy is cut into.
    pub section_bytes: u32,
    /// Where a new journal's identity and the sessions' numbers come from. It must differ from one
    /// process to the next.
    pub random: u64,
    pub(crate) store: u64,
    pub(crate) capacity: Capacity,
    /// The most that one request ships.
    pub(crate) chunk_bytes: usize,
    /// The most requests at the store. Their buffers hold four chunks at most. That is half of what the
    /// port has beside write-back's, so a store that hangs leaves the rest to loads and the mirror.
    pub(crate) max_requests: usize,
}

impl Options {
    /// The least [`size_bytes`](Self::size_bytes).
    pub const MIN_BYTES: u64 = 72 << 10;

    /// A durable journal of 1 GiB, for a cache of `capacity` in `segment`, in front of `store`.
    pub fn new(segment: &Segment, store: u64, capacity: Capacity, random: u64) -> Self {
        let chunk_bytes = segment.geometry().buffer_bytes_per_port() / 32;
        Self {
            size_bytes: 1 << 30,
            lag: Duration::from_secs(1),
            is_durable: true,
            is_mirrored: false,
            section_bytes: 4 << 20,
            random,
            store,
            capacity,
            chunk_bytes: chunk_bytes.clamp(Record::MAX_BYTES, 1 << 20),
            max_requests: segment.geometry().requests_per_port().div_ceil(4),
        }
    }
}
