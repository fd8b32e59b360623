//! An open volume, shared by the manager and the drivers.

use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xseg::{Flags, Header, ObjectName, Op};

use crate::Settings;
use crate::map::Map;
use crate::settings::Pacer;

/// What has gone through a volume since it was opened. A large request counts once for each piece.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Activity {
    /// Clients that have it open now.
    pub clients: u64,
    /// Reads completed.
    pub reads: u64,
    /// Their bytes.
    pub read_bytes: u64,
    /// The time that they took, added up.
    pub read_nanos: u64,
    /// Writes completed.
    pub writes: u64,
    /// Their bytes.
    pub write_bytes: u64,
    /// The time that they took, added up.
    pub write_nanos: u64,
    /// Flushes completed.
    pub flushes: u64,
    /// Requests that failed.
    pub errors: u64,
}

#[derive(Debug)]
pub(crate) struct Volume {
    pub(crate) id: u64,
    /// Of the lease. A snapshot needs none, and has 0.
    pub(crate) epoch: u64,
    pub(crate) object_bytes: u64,
    pub(crate) state: Mutex<State>,
}

#[derive(Debug)]
pub(crate) struct State {
    pub(crate) name: String,
    pub(crate) size_bytes: u64,
    pub(crate) map: Map,
    pub(crate) settings: Settings,
    pub(crate) pacer: Pacer,
    pub(crate) activity: Activity,
    /// Requests out at the cache or the store that were addressed with the map.
    pub(crate) in_flight: u32,
    /// The manager is changing the map; no request may start.
    pub(crate) paused: bool,
    /// A driver holds a job back until `paused` or a slot's `busy` clears.
    pub(crate) has_waiters: bool,
    /// A change failed, so the map may claim an object that the store lacks, or the reverse.
    pub(crate) map_in_doubt: bool,
    /// The lease is lost, and what is cached may be stale.
    pub(crate) fenced: bool,
    /// How many writes have ended that need a flush, and how many of those a flush has covered.
    pub(crate) written: u64,
    pub(crate) flushed: u64,
    pub(crate) closing: Closing,
}

/// How far the manager is with closing a volume that has no clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Closing {
    No,
    /// It has unflushed writes, which are given until then to drain by themselves.
    Lingering(Instant),
    /// A flush failed, and is tried again then.
    Retrying(Instant),
    Started,
}

impl Volume {
    pub(crate) fn is_read_only(&self) -> bool {
        self.epoch == 0
    }

    pub(crate) fn header(&self, op: Op) -> Header {
        Header::new(op).lease(self.id, self.epoch)
    }

    /// A read or prefetch of object `number` where it lies, so that clones share a cached copy.
    pub(crate) fn locate(&self, map: &Map, op: Op, number: u32) -> (Header, ObjectName) {
        let layer = map.layer(map.slot(number).level);
        let header = match layer.sealed_epoch {
            Some(epoch) => Header::new(op).lease(self.id, epoch).flags(Flags::FROZEN),
            None => self.header(op),
        };
        (header, layer.object(number))
    }

    /// The copy that brings inherited object `number` to the top layer, and its source.
    pub(crate) fn copy_up(&self, map: &Map, number: u32) -> (Header, ObjectName) {
        let (read, source) = self.locate(map, Op::Read, number);
        let header = self.header(Op::Copy).range(0, source.as_bytes().len() as u32);
        (header.flags(Flags::FROZEN).arg(read.epoch), source)
    }

    /// The object that `offset` falls in, and how far into it.
    #[inline]
    pub(crate) fn split(&self, offset: u64) -> (u32, u64) {
        ((offset >> self.object_bytes.trailing_zeros()) as u32, offset & (self.object_bytes - 1))
    }
}

impl State {
    pub(crate) fn new(name: &str, size_bytes: u64, map: Map, settings: Settings) -> Self {
        Self {
            name: name.to_owned(),
            size_bytes,
            map,
            settings,
            pacer: Pacer::default(),
            activity: Activity::default(),
            in_flight: 0,
            paused: false,
            has_waiters: false,
            map_in_doubt: false,
            fenced: false,
            written: 0,
            flushed: 0,
            closing: Closing::No,
        }
    }
}
