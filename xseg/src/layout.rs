//! Where everything lies in the segment.
//!
//! The control area is an array of 64-bit words, only ever touched atomically: a header, the
//! ports, then the request descriptors. The ports' buffers follow it.

use static_assertions::{const_assert, const_assert_eq};

use crate::Error;

pub(crate) const MAGIC: u64 = u64::from_le_bytes(*b"ARCHXSEG");
pub(crate) const VERSION: u64 = 1;
pub(crate) const PAGE_BYTES: usize = 4096;
pub(crate) const MAX_PORTS: usize = 64;
const MAX_REQUESTS_PER_PORT: usize = 4096;
const MAX_BUFFER_BYTES: usize = 1 << 30;
/// Two cache lines, which processors tend to fetch together.
const LINE_PAIR_WORDS: usize = 16;

/// The words of the segment's header.
pub(crate) mod header {
    pub(crate) const MAGIC: usize = 0;
    pub(crate) const VERSION: usize = 1;
    pub(crate) const PORTS: usize = 2;
    pub(crate) const REQUESTS: usize = 3;
    pub(crate) const BUFFER_BYTES: usize = 4;
    pub(crate) const WORDS: usize = 16;
}

/// The words of a port. Its request queue and its reply queue follow them.
pub(crate) mod port {
    pub(crate) const FLAGS: usize = 0;
    /// One more than the port that requests for this one are diverted to, or 0.
    pub(crate) const ROUTE: usize = 1;
    /// One more than the port that gets this one's late requests after an unplug, or 0.
    pub(crate) const FALLBACK: usize = 2;
    pub(crate) const IDENTITY: usize = 3;
    /// Non-zero when the queues may lack an entry, so the descriptors have to be searched.
    pub(crate) const RESCAN: usize = 4;
    /// How much of the port's buffer area is backed by memory.
    pub(crate) const RESERVED_BYTES: usize = 5;
    pub(crate) const NAME: usize = 8;
    pub(crate) const NAME_WORDS: usize = 4;
    /// How many of the peer's threads are polling. It changes often, so it has its own lines.
    pub(crate) const AWAKE: usize = 16;
    pub(crate) const WORDS: usize = 32;

    /// The name is complete.
    pub(crate) const NAMED: u64 = 1;
    /// A peer bound the port, and its death has not been noticed. On a dead port it thus means
    /// that a request may have been handed over with nobody told.
    pub(crate) const BOUND: u64 = 2;
    /// Requests sent by a dead holder of the port may still be out.
    pub(crate) const UNSETTLED: u64 = 4;
    /// See [`PortOptions::finish_writes`](crate::PortOptions::finish_writes).
    pub(crate) const FINISHES_WRITES: u64 = 8;
    /// The peer locks the addresses that it keeps. Those of the first release do not.
    pub(crate) const LOCKS_ADDRESSES: u64 = 16;
}

/// The words of a request's descriptor.
pub(crate) mod request {
    pub(crate) const STATE: usize = 0;
    /// The five words of an encoded [`Header`](crate::Header).
    pub(crate) const HEADER: usize = 1;
    /// The buffer's first page in the sender's area, and its length in bytes.
    pub(crate) const BUFFER: usize = 6;
    pub(crate) const VALUE: usize = 7;
    /// The namespace and the length, one byte each, then the name.
    pub(crate) const NAME: usize = 8;
    pub(crate) const NAME_WORDS: usize = 33;
    pub(crate) const WORDS: usize = 48;
}

const_assert_eq!(header::WORDS % LINE_PAIR_WORDS, 0);
const_assert_eq!(port::WORDS % LINE_PAIR_WORDS, 0);
const_assert_eq!(request::WORDS % LINE_PAIR_WORDS, 0);
const_assert_eq!(request::HEADER + crate::message::HEADER_WORDS, request::BUFFER);
const_assert!(request::NAME + request::NAME_WORDS <= request::WORDS);
const_assert!(request::NAME_WORDS * 8 >= 2 + crate::ObjectName::MAX_BYTES);
const_assert!(port::NAME + port::NAME_WORDS <= port::AWAKE);
// A set of ports is one word. A request's id, a buffer's page and its length have 32 bits each.
const_assert!(MAX_PORTS <= u64::BITS as usize);
const_assert!(MAX_PORTS * MAX_REQUESTS_PER_PORT <= u32::MAX as usize);
const_assert!(MAX_BUFFER_BYTES <= u32::MAX as usize);
const_assert!(crate::MAX_DATA_BYTES <= u32::MAX as usize);

/// The fixed dimensions of a segment, chosen by the peer that creates it.
///
/// [`new`](Self::new) has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Geometry {
    pub(crate) ports: usize,
    /// Per port, a power of two.
    pub(crate) requests: usize,
    /// Per port, a whole number of pages.
    pub(crate) buffer_bytes: usize,
}

impl Default for Geometry {
    /// 64 ports, each with 256 requests and room for 32 MiB of buffers.
    fn default() -> Self {
        Self { ports: MAX_PORTS, requests: 256, buffer_bytes: 32 << 20 }
    }
}

impl Geometry {
    /// Up to 64 `ports`. Each owns `requests` (a power of two, up to 4096) and may reserve
    /// `buffer_bytes` (whole 4 KiB pages, up to 1 GiB).
    ///
    /// # Errors
    /// [`Error::Limit`], which says which of them is out of range.
    ///
    /// # Examples
    /// ```
    /// let geometry = xseg::Geometry::new(8, 64, 1 << 20)?;
    /// assert_eq!(geometry.total_requests(), 512);
    /// assert!(xseg::Geometry::new(8, 60, 1 << 20).is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn new(ports: usize, requests: usize, buffer_bytes: usize) -> Result<Self, Error> {
        if !(1..=MAX_PORTS).contains(&ports) {
            return Err(Error::Limit("a segment has 1 to 64 ports"));
        }
        if !requests.is_power_of_two() || requests > MAX_REQUESTS_PER_PORT {
            return Err(Error::Limit("a port's requests are a power of two, up to 4096"));
        }
        if !buffer_bytes.is_multiple_of(PAGE_BYTES) || buffer_bytes > MAX_BUFFER_BYTES {
            return Err(Error::Limit("a port's buffers are whole 4 KiB pages, up to 1 GiB"));
        }
        Ok(Self { ports, requests, buffer_bytes })
    }

    /// How many requests one port can have out at once.
    pub fn requests_per_port(&self) -> usize {
        self.requests
    }

    /// The most buffer memory that one port can reserve.
    pub fn buffer_bytes_per_port(&self) -> usize {
        self.buffer_bytes
    }

    /// How many requests the segment has. Every [`Request::id`](crate::Request::id) is below it.
    pub fn total_requests(&self) -> usize {
        self.ports * self.requests
    }

    /// A queue that overflows costs a search and loses nothing, so it need not fit every request.
    pub(crate) fn queue_words(&self) -> usize {
        xq::queue_words(self.requests * 4)
    }

    pub(crate) fn port_words(&self) -> usize {
        (port::WORDS + 2 * self.queue_words()).next_multiple_of(LINE_PAIR_WORDS)
    }

    pub(crate) fn requests_start(&self) -> usize {
        header::WORDS + self.ports * self.port_words()
    }

    pub(crate) fn control_words(&self) -> usize {
        self.requests_start() + self.total_requests() * request::WORDS
    }

    /// The byte offset of a port's buffer area; that of port `self.ports` is the segment's end.
    pub(crate) fn buffers_start(&self, port: usize) -> usize {
        (self.control_words() * 8).next_multiple_of(PAGE_BYTES) + port * self.buffer_bytes
    }
}
