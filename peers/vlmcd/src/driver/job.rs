//! The state of one read, write or command, and the tags that tie its requests to it.

use std::ops::Range;
use std::time::Instant;

use xseg::Request;

use crate::IoError;
use crate::migration::ReadId;
use crate::reads::MapVersion;
use crate::stall::Period;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// With `copy_first`, an inherited object is copied to the top layer before it is read.
    Read {
        copy_first: bool,
    },
    Write {
        fua: bool,
    },
    Flush,
    /// With `allocate`, every object of the range is left with data in the top layer.
    Zero {
        allocate: bool,
    },
    Prefetch,
}

impl Kind {
    /// Whether the job submits nothing but reads and prefetches.
    #[inline]
    pub(super) fn only_reads(self) -> bool {
        matches!(self, Self::Read { copy_first: false } | Self::Prefetch)
    }
}

/// The work on one piece or one command. A job covers a range of a volume, and submits requests for
/// each object in that range.
#[derive(Debug)]
pub(super) struct Job {
    pub(super) kind: Kind,
    pub(super) start: u64,
    /// The requests for the bytes from `start` to here have been submitted.
    pub(super) cursor: u64,
    pub(super) end: u64,
    /// The request that holds a piece's data. It is `None` while that request is in flight, and
    /// always for a command.
    pub(super) buffer: Option<Request>,
    /// For a read of an object that has a mask: the part of the mask that covers the piece, from when
    /// that has been read until the data has.
    pub(super) mask: Option<Request>,
    /// How many of the job's requests are in flight.
    pub(super) in_flight: u32,
    /// For a flush: the volume's count of completed writes when the flush was submitted.
    pub(super) writes_covered: u64,
    /// The first error, if there has been one.
    pub(super) result: Result<(), IoError>,
    pub(super) started_at: Instant,
    /// The earliest time at which the volume's rate limits let the job submit. It is `None` until
    /// the job has been charged to those limits, which happens once unless they change.
    pub(super) not_before: Option<Instant>,
    /// The [version](crate::settings::RateLimiter::version) of the limits that gave `not_before`.
    pub(super) limits_version: u64,
    /// For a read: its object was a hole, so the buffer has been filled with zeros.
    pub(super) is_hole: bool,
    /// How often the job has gone back to `start`.
    pub(super) restarts: u8,
    /// The read that the manager is making for the job, while the volume has no lease here.
    pub(super) stored_read: Option<ReadId>,
    /// While the job waits: the stall detector's period in which it last made progress.
    pub(super) waiting_since: Option<Period>,
}

impl Job {
    #[inline]
    pub(super) fn new(
        kind: Kind,
        range: Range<u64>,
        buffer: Option<Request>,
        now: Instant,
    ) -> Self {
        Self {
            kind,
            start: range.start,
            cursor: range.start,
            end: range.end,
            buffer,
            mask: None,
            in_flight: 0,
            writes_covered: 0,
            result: Ok(()),
            started_at: now,
            not_before: None,
            limits_version: 0,
            is_hole: false,
            restarts: 0,
            stored_read: None,
            waiting_since: None,
        }
    }

    /// Whether the volume's rate limits still delay the job.
    #[inline]
    pub(super) fn is_throttled(&self, now: Instant) -> bool {
        self.not_before.is_some_and(|time| time > now)
    }
}

/// Why a request was submitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    Read,
    Prefetch,
    Flush,
    Write,
    /// To zero a range within an object, or to mark it in the object's mask.
    Zero,
    /// To copy an inherited object to the top layer.
    CopyUp,
    /// To put an empty object in the top layer, which hides the lower layers' object.
    Hide,
    Delete,
    ReadMask,
    /// To give the top layer a mask, by its first write or as a copy of an inherited one.
    MakeMask,
}

impl Purpose {
    /// In the order of declaration, so that a variant's number is its index.
    const ALL: [Self; 10] = {
        use Purpose::*;
        [Read, Prefetch, Flush, Write, Zero, CopyUp, Hide, Delete, ReadMask, MakeMask]
    };

    #[inline]
    pub(super) fn is_read(self) -> bool {
        matches!(self, Self::Read | Self::Prefetch | Self::ReadMask)
    }

    /// Whether the request modifies an object.
    #[inline]
    pub(super) fn is_change(self) -> bool {
        !self.is_read() && self != Self::Flush
    }
}

/// What the driver needs to know when a reply arrives. It is packed into the request's 64-bit tag.
#[derive(Clone, Copy, Debug)]
pub(super) struct RequestTag {
    pub(super) purpose: Purpose,
    /// The job's index in the driver's table.
    pub(super) job: u16,
    /// The object's number in the volume.
    pub(super) object: u32,
    pub(super) map_version: MapVersion,
}

impl RequestTag {
    #[inline]
    pub(super) fn pack(self) -> u64 {
        u64::from(self.map_version.0) << 56
            | (self.purpose as u64) << 48
            | u64::from(self.job) << 32
            | u64::from(self.object)
    }

    #[inline]
    pub(super) fn unpack(bits: u64) -> Self {
        let purpose = Purpose::ALL[usize::from((bits >> 48) as u8)];
        Self {
            purpose,
            job: (bits >> 32) as u16,
            object: bits as u32,
            map_version: MapVersion(bits >> 56 == 1),
        }
    }
}
