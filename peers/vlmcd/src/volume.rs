//! An open volume, shared by the manager and the drivers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xseg::view::{CopyMasked, CopyObject};
use xseg::{Data, Epoch, Flags, Header, ObjectName, Op, VolumeId};

use crate::Settings;
use crate::admission::AttachedClient;
use crate::context::Context;
use crate::hot_ranges::HotRanges;
use crate::map::{Layer, Map};
use crate::migration::{Migration, Tenure};
use crate::pool::PoolState;
use crate::reads::{MapVersion, ReadsInFlight};
use crate::settings::RateLimiter;
use crate::stall::StallDetector;
use crate::upkeep::NewlyHidden;

/// The I/O on a volume since it was opened. A large request counts once for each piece.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Activity {
    /// Clients that have the volume open now.
    pub clients: u64,
    /// Reads completed.
    pub reads: u64,
    /// The bytes of those reads.
    pub read_bytes: u64,
    /// The time that those reads took, added up.
    pub read_nanos: u64,
    /// Writes completed.
    pub writes: u64,
    /// The bytes of those writes.
    pub write_bytes: u64,
    /// The time that those writes took, added up.
    pub write_nanos: u64,
    /// Flushes completed.
    pub flushes: u64,
    /// Requests that failed.
    pub errors: u64,
    /// How much of the volume's hot ranges has been loaded into the cache.
    #[serde(default)]
    pub warmed_bytes: u64,
}

/// An open volume or snapshot. A server has at most one in use for each volume, however many
/// clients and threads there are.
#[derive(Debug)]
pub(crate) struct Volume {
    pub(crate) id: VolumeId,
    /// The [encoded](Epoch::encode) form of what [`epoch`](Self::epoch) returns.
    epoch: AtomicU64,
    /// The name that the lease is held under, or last was.
    holder: Mutex<String>,
    is_snapshot: bool,
    pub(crate) object_bytes: u64,
    pub(crate) state: Mutex<State>,
    /// The clients that gateways have attached, oldest first.
    pub(crate) attached: Mutex<Vec<Arc<AttachedClient>>>,
}

/// The part of an open volume that changes. A driver locks it to submit or complete a request.
#[derive(Debug)]
pub(crate) struct State {
    pub(crate) name: String,
    pub(crate) size_bytes: u64,
    pub(crate) map: Map,
    pub(crate) newly_hidden: NewlyHidden,
    pub(crate) masking: Masking,
    pub(crate) settings: Settings,
    pub(crate) rate_limiter: RateLimiter,
    /// The cache should be told of the volume's quota and dirty limit again.
    pub(crate) is_share_due: bool,
    pub(crate) activity: Activity,
    /// How many requests the drivers have in flight. The manager changes the map's layers or size
    /// only while they are all [current](ReadsInFlight::current) reads.
    pub(crate) in_flight: u32,
    pub(crate) reads: ReadsInFlight,
    /// The manager is about to change the map, so drivers must submit nothing but reads.
    pub(crate) is_paused: bool,
    /// A driver has a job that waits for a change in flight. The next change to complete clears
    /// this and wakes the drivers.
    pub(crate) has_blocked_jobs: bool,
    /// A change has failed, and may or may not have been made. So the map may list an object that
    /// the store lacks, or the reverse.
    pub(crate) map_in_doubt: bool,
    /// This server has stopped the volume's I/O itself: it has closed or removed the volume, or
    /// it does not know which layer is the top one.
    pub(crate) is_self_fenced: bool,
    /// The volume has left the catalog, so its lease's record can go too.
    pub(crate) is_removed: bool,
    /// Another writer has taken the lease, so cached data may be stale.
    pub(crate) lease_lost: bool,
    pub(crate) is_lease_loss_logged: bool,
    pub(crate) lease_check: LeaseCheck,
    pub(crate) tenure: Tenure,
    pub(crate) migration: Migration,
    pub(crate) hot_ranges: HotRanges,
    pub(crate) pool: PoolState,
    /// How many of `activity.clients` are gone, but still have a `Disk` that has not been dropped.
    pub(crate) abandoned_clients: u64,
    /// How many of the changes in flight belong to clients that are gone.
    pub(crate) orphaned_changes: u32,
    pub(crate) stalls: StallDetector,
    /// How many changes have completed that need a flush to be durable.
    pub(crate) writes_completed: u64,
    /// How many of `writes_completed`, from the first on, a flush has made durable.
    pub(crate) writes_flushed: u64,
    pub(crate) closing: Closing,
    /// The volume stays open until then, even with no client.
    pub(crate) keep_open_until: Option<Instant>,
}

/// Whether trims may put masks in the top layer. The catalog has to allow that first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Masking {
    NotAsked,
    /// A trim waits for the manager to ask.
    Wanted,
    Asked,
    Allowed,
    /// Until this time, a trim copies its object instead.
    Refused(Instant),
}

/// A request that copies an inherited object or mask to the top layer.
pub(crate) struct CopyUp {
    pub(crate) header: Header,
    source: ObjectName,
    /// The mask to apply to the source.
    mask: Option<ObjectName>,
}

impl CopyUp {
    /// The length of the request's buffer.
    pub(crate) fn len(&self) -> usize {
        self.header.len as usize
    }

    pub(crate) fn fill(&self, buffer: Data<'_>) {
        let source = self.source.as_bytes();
        buffer.write(source);
        self.mask.iter().for_each(|mask| buffer.slice(source.len()..).write(mask.as_bytes()));
    }
}

/// The monitor's record of its last check that the volume still has its lease.
#[derive(Debug, Default)]
pub(crate) struct LeaseCheck {
    /// Another check should be submitted as soon as there is a request for it.
    pub(crate) is_due: bool,
    pub(crate) submitted_at: Option<Instant>,
    /// How many reads and writes the volume had completed by then.
    pub(crate) io_count: u64,
}

/// How far the manager is with closing a volume that has no clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Closing {
    No,
    /// The volume has unflushed writes. The cache has until this time to write them back by itself.
    Lingering(Instant),
    /// Closing failed, and is tried again at this time.
    Retrying(Instant),
    Started,
}

impl Volume {
    /// It has no lease yet.
    pub(crate) fn new(id: VolumeId, is_snapshot: bool, object_bytes: u64, state: State) -> Self {
        let (epoch, holder, attached) = Default::default();
        Self { id, epoch, holder, is_snapshot, object_bytes, state: Mutex::new(state), attached }
    }

    /// The epoch of the volume's lease, or `None` for a snapshot or a [visitor](Tenure::Visitor).
    #[inline]
    pub(crate) fn epoch(&self) -> Option<Epoch> {
        Epoch::new(self.epoch.load(Relaxed))
    }

    /// Switches to another lease, or to none. Drivers address requests with the state locked, so
    /// none can be using the old epoch meanwhile.
    pub(crate) fn set_epoch(&self, epoch: Option<Epoch>, locked: &State) {
        assert_eq!(locked.in_flight, 0, "the epoch changes under requests in flight");
        self.epoch.store(Epoch::encode(epoch), Relaxed);
    }

    pub(crate) fn holder(&self) -> String {
        self.holder.lock().clone()
    }

    pub(crate) fn set_holder(&self, holder: &str) {
        holder.clone_into(&mut self.holder.lock());
    }

    #[inline]
    pub(crate) fn is_read_only(&self) -> bool {
        self.is_snapshot
    }

    /// A header for `op` under the volume's lease.
    pub(crate) fn header(&self, op: Op) -> Header {
        self.under_lease(Header::new(op))
    }

    /// `header` with the volume's id and the epoch of its lease.
    pub(crate) fn under_lease(&self, header: Header) -> Header {
        header.under(Some(self.id), self.epoch())
    }

    /// The header and the object's name for a read or prefetch of object `number`, which must not
    /// be a hole. The name is that of the layer that has the object, so all clones of a snapshot
    /// share one cached copy.
    pub(crate) fn locate(&self, map: &Map, op: Op, number: u32) -> (Header, ObjectName) {
        let layer = map.layer(map.slot(number).level);
        (self.read_header(layer, op), layer.object(number))
    }

    /// The header for a read or prefetch of an object or a mask in `layer`.
    #[inline]
    pub(crate) fn read_header(&self, layer: &Layer, op: Op) -> Header {
        match layer.seal {
            Some(seal) => Header::new(op).under(Some(self.id), seal.epoch).flags(Flags::FROZEN),
            None => self.header(op),
        }
    }

    /// The request that copies inherited object `number` to the top layer, less what is trimmed.
    pub(crate) fn copy_up(&self, map: &Map, number: u32) -> CopyUp {
        let layer = map.layer(map.slot(number).level);
        let source = layer.object(number);
        let Some(mask) = map.mask_layer(number) else { return self.plain_copy(layer, source) };
        let header = self.under_lease(CopyMasked::new(source.as_bytes().len()).header());
        CopyUp { header, source, mask: Some(mask.mask(number)) }
    }

    /// The request that copies `source` from the sealed `layer`.
    pub(crate) fn plain_copy(&self, layer: &Layer, source: ObjectName) -> CopyUp {
        let copy =
            CopyObject::frozen(source.as_bytes().len(), layer.seal.and_then(|seal| seal.epoch));
        CopyUp { header: self.under_lease(copy.header()), source, mask: None }
    }

    /// The number of the object that `offset` falls in, and the offset within that object.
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
            newly_hidden: NewlyHidden::new(),
            masking: Masking::NotAsked,
            is_removed: false,
            settings,
            rate_limiter: RateLimiter::default(),
            is_share_due: false,
            activity: Activity::default(),
            in_flight: 0,
            reads: ReadsInFlight::default(),
            is_paused: false,
            has_blocked_jobs: false,
            map_in_doubt: false,
            is_self_fenced: false,
            lease_lost: false,
            is_lease_loss_logged: false,
            lease_check: LeaseCheck::default(),
            tenure: Tenure::Holder,
            migration: Migration::default(),
            hot_ranges: HotRanges::default(),
            pool: PoolState::new(),
            abandoned_clients: 0,
            orphaned_changes: 0,
            stalls: StallDetector::default(),
            writes_completed: 0,
            writes_flushed: 0,
            closing: Closing::No,
            keep_open_until: None,
        }
    }

    /// Records that the top layer has object `number`.
    #[inline]
    pub(crate) fn move_to_top(&mut self, number: u32, empty: bool) {
        let slot = self.map.slot(number);
        if self.map.is_inherited(slot) {
            if slot.level != 0 {
                self.newly_hidden.note(number);
            }
            self.map.forget_mask(number);
        }
        self.map.set(number, slot.moved_to(self.map.top_level(), empty));
    }

    /// Whether all I/O on the volume must fail.
    #[inline]
    pub(crate) fn is_fenced(&self) -> bool {
        self.is_self_fenced || self.lease_lost
    }

    /// Whether the map may lack what a journal has yet to bring back, or what another host has written.
    pub(crate) fn may_have_stale_map(&self) -> bool {
        self.pool.needs_recovery() || self.is_fenced() || self.tenure == Tenure::Visitor
    }

    /// Whether any client is connected that has not hung up.
    pub(crate) fn has_live_clients(&self) -> bool {
        self.activity.clients > self.abandoned_clients
    }

    /// Whether a live client is a gateway's, and not a `receive` that waits.
    pub(crate) fn has_guest(&self) -> bool {
        let others = self.abandoned_clients + self.migration.waiting_receives;
        self.migration.has_had_client && self.activity.clients > others
    }

    /// Counts the end of a read or prefetch that began under `version` of the map, and returns whether it
    /// was [outdated](crate::reads).
    #[inline]
    pub(crate) fn end_read(&mut self, context: &Context, version: MapVersion) -> bool {
        let is_outdated = self.reads.end(version);
        if is_outdated && !self.reads.has_outdated() {
            context.wake_drivers();
        }
        is_outdated
    }

    /// Whether the manager may change the map's layers or size.
    pub(crate) fn has_only_current_reads(&self) -> bool {
        self.in_flight == self.reads.current()
    }

    /// Notes that a flush has succeeded which was submitted when `writes_completed` was `count`.
    pub(crate) fn note_flushed(&mut self, count: u64) {
        self.writes_flushed = self.writes_flushed.max(count);
    }

    /// Whether a write may exist only in the cache's pool.
    pub(crate) fn has_writes_only_in_pool(&self) -> bool {
        self.pool.last_cached_write > self.writes_flushed
    }

    pub(crate) fn describe_lease_loss(&self) -> String {
        let name = &self.name;
        format!("another writer has taken volume {name:?}; its clients here get only errors")
    }
}
