//! The requests that the cache has sent, and how it recognises their replies.

use std::ops::Range;
use std::time::Instant;

use xcache::Handle;

use crate::store_queue::{Charge, Flow};

/// A request that is at the store or the second copy on behalf of an object.
#[derive(Debug)]
pub(crate) struct InFlight {
    /// Keeps the object in the cache until the reply has come.
    pub(crate) object: Handle,
    pub(crate) purpose: Purpose,
    /// The bytes of the object that it concerns, in whole sectors.
    pub(crate) range: Range<u32>,
    pub(crate) sent: Instant,
    /// Its part of the store's queue, unless it goes to the second copy.
    pub(crate) charge: Option<Charge>,
    /// Its session has ended, and a job to stop waiting for it has been submitted.
    pub(crate) is_abandoned: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Reads sectors from the store.
    Load,
    /// A client's change, passed on to the store. With `keep`, its data is cached afterwards.
    Direct { keep: bool },
    /// Has the store make a pending copy-up, as the first step of a write-back.
    CopyUp,
    /// Stores dirty sectors.
    WriteBack,
    /// Stores dirty sectors in the `aside` namespace, because their lease is lost.
    SetAside,
    /// Gives a write's sectors to the second copy.
    Transfer,
    /// Has the second copy drop sectors that the store now has.
    Forget,
}

impl Purpose {
    pub(crate) fn is_direct(self) -> bool {
        matches!(self, Self::Direct { .. })
    }

    pub(crate) fn flow(self) -> Option<Flow> {
        match self {
            Self::Load => Some(Flow::Loads),
            Self::Direct { .. } => Some(Flow::DirectChanges),
            Self::CopyUp | Self::WriteBack | Self::SetAside => Some(Flow::WriteBacks),
            Self::Transfer | Self::Forget => None,
        }
    }

    pub(crate) fn is_for_second_copy(self) -> bool {
        matches!(self, Self::Transfer | Self::Forget)
    }
}

/// Why the cache sent a request. xseg gives the tag back with the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tag {
    /// A client's request that the cache only passes on.
    PassedOn,
    /// An object's [`InFlight`] request to the store.
    ObjectToStore,
    /// An object's [`InFlight`] request to the second copy, unless that was abandoned since.
    ObjectToCopy,
    /// The second copy's [`Call`](crate::Message::Call).
    CopyCall,
    /// The second copy's [`Register`](crate::Message::Register).
    CopyRegistration,
    /// The notice that the cache has drained.
    DrainNotice,
    /// Asks the store about a lease, for the flush with this request id.
    LeaseCheck(u32),
    /// A request of the commit log's, with the log's own tag.
    Log(u32),
}

impl Tag {
    #[inline]
    pub(crate) fn encode(self) -> u64 {
        match self {
            Self::PassedOn => 0,
            Self::ObjectToStore => 1,
            Self::ObjectToCopy => 2,
            Self::CopyCall => 3,
            Self::CopyRegistration => 4,
            Self::DrainNotice => 5,
            Self::LeaseCheck(flush) => 6 | u64::from(flush) << 32,
            Self::Log(tag) => 7 | u64::from(tag) << 32,
        }
    }

    pub(crate) fn decode(tag: u64) -> Self {
        match tag as u32 {
            0 => Self::PassedOn,
            1 => Self::ObjectToStore,
            2 => Self::ObjectToCopy,
            3 => Self::CopyCall,
            4 => Self::CopyRegistration,
            5 => Self::DrainNotice,
            6 => Self::LeaseCheck((tag >> 32) as u32),
            7 => Self::Log((tag >> 32) as u32),
            _ => unreachable!("xseg keeps tags in this process's own memory"),
        }
    }
}
