//! An open volume, shared by the manager and the drivers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xseg::payload::CacheToken;
use xseg::{Fault, Flags, Header, ObjectName, Op};

use crate::Settings;
use crate::attachment::Entry;
use crate::map::Map;
use crate::progress::Progress;
use crate::settings::Pacer;
use crate::watch::LeaseCheck;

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
    /// Of the lease. A snapshot needs none, and has 0. It changes only when a pool is lost, with the
    /// state locked and no request in flight.
    pub(crate) epoch: AtomicU64,
    /// The name that the lease is held under.
    pub(crate) holder: String,
    pub(crate) object_bytes: u64,
    pub(crate) state: Mutex<State>,
    /// The gateways' clients.
    pub(crate) attached: Mutex<Vec<Arc<Entry>>>,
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
    /// This host has closed or removed the volume, or does not know which layer to write to.
    pub(crate) fenced: bool,
    /// Another writer has taken the lease, so what is cached may be stale.
    pub(crate) lease_lost: bool,
    pub(crate) is_lease_loss_logged: bool,
    pub(crate) check: LeaseCheck,
    pub(crate) pool: Pool,
    /// How many of its clients are gone, and still have disks.
    pub(crate) abandoned: u64,
    /// The changes in flight whose clients are gone.
    pub(crate) orphans: u32,
    pub(crate) progress: Progress,
    /// How many writes have ended that need a flush, and how many of those a flush has covered.
    pub(crate) written: u64,
    pub(crate) flushed: u64,
    pub(crate) closing: Closing,
    /// It stays open until then, even with no client.
    pub(crate) kept_until: Option<Instant>,
}

/// What a volume relies on in the cache's pool, and how it stands if that pool has gone.
#[derive(Debug)]
pub(crate) struct Pool {
    /// Of the pool that has acknowledged the volume's changes.
    pub(crate) token: CacheToken,
    /// The count of writes, as in [`State::written`], at the last that only the pool had.
    pub(crate) written: u64,
    /// Another pool has answered, or none. This is its token, if known. No request may start
    /// until the manager has [recovered](crate::ops::recover).
    pub(crate) successor: Option<CacheToken>,
    pub(crate) is_recovering: bool,
    /// The recovery may have given the lease up, and has yet to note the next one's epoch.
    pub(crate) is_renewing: bool,
    /// When the last recovery that failed began, and why it did.
    pub(crate) failed_recovery: Option<(Instant, Fault)>,
    /// How often unflushed writes have gone with a pool, and how many of those times some client's
    /// flush has been told of.
    pub(crate) losses: u64,
    pub(crate) losses_told: u64,
}

impl Pool {
    /// Notes that `token`'s pool has acknowledged write number `written`.
    #[inline]
    pub(crate) fn acknowledged(&mut self, token: CacheToken, written: u64) {
        self.written = written;
        if self.token.pool() != 0 && self.token.pool() != token.pool() {
            self.successor = Some(token);
        } else if self.token.pool() == 0 || token.generation() > self.token.generation() {
            self.token = token;
        }
    }

    /// Notes that a request was refused for its token.
    pub(crate) fn refused(&mut self) {
        self.successor.get_or_insert(CacheToken::UNKNOWN);
    }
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
    #[inline]
    pub(crate) fn epoch(&self) -> u64 {
        self.epoch.load(Relaxed)
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.epoch() == 0
    }

    pub(crate) fn header(&self, op: Op) -> Header {
        Header::new(op).lease(self.id, self.epoch())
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
    #[inline]
    pub(crate) fn is_fenced(&self) -> bool {
        self.fenced || self.lease_lost
    }

    pub(crate) fn describe_lease_loss(&self) -> String {
        let name = &self.name;
        format!("another writer has taken volume {name:?}; its clients here get only errors")
    }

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
            lease_lost: false,
            is_lease_loss_logged: false,
            check: LeaseCheck::default(),
            pool: Pool {
                token: CacheToken::UNKNOWN,
                written: 0,
                successor: None,
                is_recovering: false,
                is_renewing: false,
                failed_recovery: None,
                losses: 0,
                losses_told: 0,
            },
            abandoned: 0,
            orphans: 0,
            progress: Progress::default(),
            written: 0,
            flushed: 0,
            closing: Closing::No,
            kept_until: None,
        }
    }
}
