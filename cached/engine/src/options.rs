//! An engine's settings, and the limits that follow from them and from the segment.

use std::time::Duration;

use records::Capacity;
use runtime::WritePolicy;
use writeback::MAX_WRITE_BACKS;
use xseg::{PortOptions, Segment};

use crate::error::Error;

pub(crate) const PAGE_BYTES: usize = 4096;

/// How an engine is sized, and how it behaves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The dimensions of the pool.
    pub capacity: Capacity,
    /// The size of the objects that read-ahead expects.
    pub object_bytes: u32,
    /// How many workers will run at once.
    pub threads: usize,
    /// The policy of writes that carry none of their own.
    pub policy: WritePolicy,
    /// The share of the buckets that may be dirty.
    pub dirty_limit_percent: u8,
    /// How long data may stay dirty when nobody waits for it.
    pub dirty_age: Duration,
    /// The most that is read ahead of a sequential stream.
    pub read_ahead_bytes: u64,
    /// The port of the second copy. If there is one, no write is acknowledged from the pool alone.
    pub copy_port: Option<String>,
    /// A flush is complete once the second copy has the data.
    pub copy_completes_flushes: bool,
    /// Fixes the index's hash and the pool's token, so that a simulation repeats.
    pub seed: Option<u64>,
}

impl Options {
    /// A write-back cache with one thread, no read-ahead and no second copy.
    pub fn new(capacity: Capacity) -> Self {
        Self {
            capacity,
            object_bytes: 4 << 20,
            threads: 1,
            policy: WritePolicy::WriteBack,
            dirty_limit_percent: 75,
            dirty_age: Duration::from_secs(30),
            read_ahead_bytes: 0,
            copy_port: None,
            copy_completes_flushes: false,
            seed: None,
        }
    }
}

/// What an engine's port must be bound with.
pub fn port_options(segment: &Segment) -> PortOptions {
    let (ordinary_bytes, reserved_bytes) = split_buffers(segment);
    let reserved_requests = MAX_WRITE_BACKS.min(segment.geometry().requests_per_port() / 4);
    let options = PortOptions::default().buffers(ordinary_bytes);
    options.reserve(reserved_requests, reserved_bytes).finish_writes()
}

/// A quarter of the port's memory is for loads and the second copy. The rest is reserved for
/// write-back, which must be able to run however many requests wait for it.
fn split_buffers(segment: &Segment) -> (usize, usize) {
    let pages = segment.geometry().buffer_bytes_per_port() / PAGE_BYTES;
    (pages / 4 * PAGE_BYTES, (pages - pages / 4) * PAGE_BYTES)
}

/// Sizes that are worked out once, at the start.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    /// The most buckets that may be dirty.
    pub(crate) dirty_buckets: usize,
    /// The port's memory that is not reserved for write-back.
    pub(crate) ordinary_buffer_bytes: usize,
    /// The rest of the port's memory.
    pub(crate) reserved_buffer_bytes: usize,
    /// The largest buffer of one load.
    pub(crate) load_bytes: usize,
    /// The largest buffer of one request of a write-back.
    pub(crate) write_back_bytes: usize,
    /// The requests of the cache's own port.
    pub(crate) own_requests: usize,
    /// The requests of the whole segment. Every request's id is below this.
    pub(crate) all_requests: usize,
}

impl Limits {
    pub(crate) fn new(options: &Options, segment: &Segment) -> Result<Self, Error> {
        let geometry = options.capacity.geometry();
        let (ordinary_buffer_bytes, reserved_bytes) = split_buffers(segment);
        if ordinary_buffer_bytes < geometry.bucket_bytes() {
            return Err(Error::PortTooSmall);
        }
        let dirty_buckets = geometry.buckets() * usize::from(options.dirty_limit_percent) / 100;
        Ok(Self {
            dirty_buckets: dirty_buckets.max(1),
            ordinary_buffer_bytes,
            reserved_buffer_bytes: reserved_bytes,
            load_bytes: (ordinary_buffer_bytes / 8).clamp(geometry.bucket_bytes(), 1 << 20),
            write_back_bytes: reserved_bytes.min(xseg::MAX_DATA_BYTES),
            own_requests: segment.geometry().requests_per_port(),
            all_requests: segment.geometry().total_requests(),
        })
    }
}
