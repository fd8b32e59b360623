//! A request that the cache is serving, and how far it has got.

use std::num::NonZeroU32;
use std::ops::Range;

use xseg::view::CopyObject;
use xseg::{Epoch, Header, Namespace, ObjectName, Request};

/// A client's request with its progress. Some tasks have a request of the cache's own instead.
///
/// A task that waits for a resource holds nothing, not even its object. It later starts again from
/// the index, at its cursor. So no shortage can deadlock, and a request may be larger than the cache.
#[derive(Debug)]
pub(crate) struct Task {
    pub(crate) request: Request,
    /// The offset in the object up to which the task has been served.
    pub(crate) cursor: u32,
    /// For a write: the offset up to which it has been sent to the second copy.
    pub(crate) transferred_to: u32,
    /// For a read: how many of its bytes had to be asked of the store.
    pub(crate) missed_bytes: u32,
    pub(crate) parent_read: Option<ParentRead>,
    pub(crate) awaits: Awaits,
    /// Read-ahead has taken note of this read, and must not count it again when it is resumed.
    pub(crate) is_in_stream: bool,
    pub(crate) origin: Origin,
    /// The task has asked for a write-back at a moment when its object had none under way. Every
    /// later write-back began after the task, so its failure fails the task.
    pub(crate) precedes_write_backs: bool,
    /// For a read-ahead: it has asked the store whether its object exists.
    pub(crate) has_probed: bool,
    /// The store no longer has the source of its object's copy.
    pub(crate) is_source_gone: bool,
}

/// Who wants a task done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Origin {
    Client,
    ReadAhead,
    /// It is a record of a commit log.
    Replay,
}

/// The part of a clone's read that is being served from the frozen object that the clone copied.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ParentRead {
    /// Where the clone's own sectors begin again.
    pub(crate) end: NonZeroU32,
    /// The epoch under which the frozen object was last written.
    pub(crate) epoch: Option<Epoch>,
}

/// What a parked task depends on. If that fails, so does the task.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Awaits {
    Nothing,
    /// The load that the task sent, by request id.
    Load(u32),
    WriteBack,
}

impl Task {
    #[inline]
    pub(crate) fn new(request: Request) -> Self {
        Self {
            cursor: request.header().offset as u32,
            request,
            transferred_to: 0,
            missed_bytes: 0,
            parent_read: None,
            awaits: Awaits::Nothing,
            is_in_stream: false,
            origin: Origin::Client,
            precedes_write_backs: false,
            has_probed: false,
            is_source_gone: false,
        }
    }

    #[inline]
    pub(crate) fn is_read_ahead(&self) -> bool {
        self.origin == Origin::ReadAhead
    }

    #[inline]
    pub(crate) fn id(&self) -> u32 {
        self.request.id() as u32
    }

    #[inline]
    pub(crate) fn header(&self) -> &Header {
        self.request.header()
    }

    #[inline]
    pub(crate) fn range(&self) -> Range<u32> {
        bytes_of(&self.request)
    }
}

/// The bytes of a read, write, zero or prefetch. xseg has checked that they fit in an object.
#[inline]
pub(crate) fn bytes_of(request: &Request) -> Range<u32> {
    let header = request.header();
    header.offset as u32..header.offset as u32 + header.len
}

/// The source that a copy names in its buffer.
pub(crate) fn copy_source(copy: CopyObject, request: &Request) -> ObjectName {
    let name = &mut [0; ObjectName::MAX_BYTES][..copy.source_name_bytes()];
    request.data().read(name);
    data_name(name)
}

/// The full name of a cached object. Only the data namespace is cached.
pub(crate) fn data_name(name: &[u8]) -> ObjectName {
    ObjectName::new(Namespace::DATA, name).expect("the index keeps names to 255 bytes")
}
