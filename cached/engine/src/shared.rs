//! What all of a cache's threads share.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize};
use std::time::Instant;

use bucketpool::Pool;
use crossbeam_utils::CachePadded;
use records::{Capacity, Grid, LeaseEvent, PoolFile};
use waiting::{Resource, Waits};
use writeback::{DirtyLevel, DirtyList, MAX_WRITE_BACKS};
use xseg::{Epoch, Port, PortId, Request, VolumeId};
use xworkq::JobPool;

use crate::copy_link::CopyLink;
use crate::dirty::SharedDirtyList;
use crate::error::Error;
use crate::in_flight::InFlight;
use crate::index::{Accounts, Entry, Index, evictable};
use crate::job::{Job, Waiter};
use crate::log_link::LogLink;
use crate::options::{Limits, Options};
use crate::second_copy::{CacheView, CopyState, SecondCopy};
use crate::slots::Slots;
use crate::store_queue::StoreQueue;
use crate::task::Task;
use crate::token::Token;
use crate::traffic::Meter;
use crate::volumes::{DirtyTotals, FairShares, VolumeSlot, Volumes};

/// Room for the jobs of evictions and of logging. Each busy object has few, and few are busy at a time.
const EVICTION_JOBS: usize = 1024;

/// A cache goes through these in order, and never back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Serving,
    /// Nothing more becomes dirty, and all that is dirty is due.
    Stopping,
    /// The pool is gone, and new requests pass straight through.
    Bypassing,
}

/// What [`Shared`] is made from.
pub(crate) struct Parts {
    pub(crate) options: Options,
    pub(crate) limits: Limits,
    pub(crate) port: Port,
    pub(crate) blocker: PortId,
    pub(crate) pool: Pool,
    pub(crate) pool_file: PoolFile,
    pub(crate) token: Token,
    pub(crate) volumes: Volumes,
    pub(crate) second_copy: Box<dyn SecondCopy>,
    pub(crate) opened: Instant,
}

/// The parts of a cache. Each guards its own state, with its own lock or atomics, and this type only
/// hands them out. `docs/cache.md` gives the order in which the locks may be taken.
pub(crate) struct Shared {
    options: Options,
    limits: Limits,
    port: Port,
    blocker: PortId,
    pool: Pool,
    pool_file: PoolFile,
    grid: Grid,
    token: Token,
    index: Index,
    jobs: JobPool<Job>,
    waiting_tasks: Slots<Task>,
    in_flight: Slots<InFlight>,
    copy_link: CopyLink,
    log: Option<LogLink>,
    store_queue: StoreQueue,
    fair_shares: FairShares,
    opened: Instant,
    meter: CachePadded<Meter>,
    log_throttle: runtime::Throttle,
    read_aheads: CachePadded<AtomicUsize>,
    mode: AtomicU8,
    is_pool_removed: AtomicBool,
}

fn build_index(options: &Options, limits: &Limits, volumes: Volumes) -> Result<Index, Error> {
    let (objects, nodes) = (options.capacity.max_objects(), options.capacity.object_records());
    let dirty =
        DirtyList::new(nodes, options.capacity.volumes(), limits.all_requests, options.dirty_age);
    let waits = Waits::new(limits.all_requests + MAX_WRITE_BACKS);
    let accounts = Accounts::new(volumes, SharedDirtyList::new(dirty), waits, nodes);
    // One thread gets one LRU order. More threads get enough shards that they rarely meet.
    let shards = if options.threads > 1 { objects.div_ceil(4).min(256) } else { 1 };
    // The hasher stays SipHash with a secret seed, since clients choose the names.
    let mut builder = Index::builder(objects)
        .spare_nodes(Capacity::SPARE_OBJECTS)
        .shards(shards)
        .order(xcache::Order::SecondChance);
    if let Some(seed) = options.seed {
        builder = builder.seed(seed);
    }
    builder.build(accounts).map_err(|error| Error::Index(error.to_string()))
}

impl Shared {
    pub(crate) fn new(parts: Parts) -> Result<Self, Error> {
        let Parts {
            options,
            limits,
            port,
            blocker,
            pool,
            pool_file,
            token,
            volumes,
            mut second_copy,
            opened,
        } = parts;
        // Each request may have one job. One at the second copy may have another, that abandons it.
        let jobs = limits.all_requests + limits.own_requests + MAX_WRITE_BACKS + EVICTION_JOBS;
        let log = second_copy.log().map(|log| LogLink::new(log.is_durable(), &options, &limits));
        Ok(Self {
            index: build_index(&options, &limits, volumes)?,
            jobs: JobPool::new(jobs),
            waiting_tasks: Slots::new(limits.all_requests),
            in_flight: Slots::new(limits.all_requests),
            copy_link: CopyLink::new(second_copy, &options, &limits),
            log,
            store_queue: StoreQueue::new(&limits),
            fair_shares: FairShares::default(),
            opened,
            meter: CachePadded::default(),
            log_throttle: runtime::Throttle::default(),
            read_aheads: CachePadded::default(),
            mode: AtomicU8::new(Mode::Serving as u8),
            is_pool_removed: AtomicBool::new(false),
            grid: Grid::of(&pool),
            options,
            limits,
            port,
            blocker,
            pool,
            pool_file,
            token,
        })
    }

    #[inline]
    pub(crate) fn options(&self) -> &Options {
        &self.options
    }

    #[inline]
    pub(crate) fn limits(&self) -> &Limits {
        &self.limits
    }

    pub(crate) fn port(&self) -> &Port {
        &self.port
    }

    /// The port of the store.
    pub(crate) fn blocker(&self) -> PortId {
        self.blocker
    }

    #[inline]
    pub(crate) fn pool(&self) -> &Pool {
        &self.pool
    }

    pub(crate) fn pool_file(&self) -> &PoolFile {
        &self.pool_file
    }

    #[inline]
    pub(crate) fn grid(&self) -> Grid {
        self.grid
    }

    #[inline]
    pub(crate) fn token(&self) -> &Token {
        &self.token
    }

    #[inline]
    pub(crate) fn index(&self) -> &Index {
        &self.index
    }

    #[inline]
    pub(crate) fn accounts(&self) -> &Accounts {
        self.index.hooks()
    }

    #[inline]
    pub(crate) fn volumes(&self) -> &Volumes {
        self.accounts().volumes()
    }

    #[inline]
    pub(crate) fn dirty(&self) -> &SharedDirtyList {
        self.accounts().dirty()
    }

    #[inline]
    pub(crate) fn waits(&self) -> &Waits<Waiter> {
        self.accounts().waits()
    }

    /// Where a job waits while another thread is at its object.
    #[inline]
    pub(crate) fn jobs(&self) -> &JobPool<Job> {
        &self.jobs
    }

    /// The tasks that are parked on an object, wait for a resource, or are flushes.
    pub(crate) fn waiting_tasks(&self) -> &Slots<Task> {
        &self.waiting_tasks
    }

    pub(crate) fn in_flight(&self) -> &Slots<InFlight> {
        &self.in_flight
    }

    #[inline]
    pub(crate) fn copy_link(&self) -> &CopyLink {
        &self.copy_link
    }

    /// The way to the second copy's log, if that has one.
    #[inline]
    pub(crate) fn log(&self) -> Option<&LogLink> {
        self.log.as_ref()
    }

    /// Has some worker poll the log, if there is one.
    pub(crate) fn signal_log(&self) {
        self.log.iter().for_each(|link| link.signal().raise());
    }

    pub(crate) fn copy_state(&self, volume: VolumeId) -> CopyState {
        let slot = self.volumes().find(Some(volume));
        slot.map_or(CopyState::Absent, |slot| self.volumes().get(slot).copy_state())
    }

    /// See [`CommitLog::lasting_session`](crate::CommitLog::lasting_session).
    pub(crate) fn lasting_session(&self, volume: VolumeId) -> Option<Epoch> {
        self.log.as_ref().and_then(|_| self.copy_link.with_log(|log| log.lasting_session(volume)))
    }

    /// The object that sent `request`, unless it has stopped waiting for the reply.
    pub(crate) fn object_of(&self, request: &Request) -> Option<Entry<'_>> {
        self.in_flight.with(request.id() as u32, |in_flight| self.index.get(&in_flight.object))
    }

    pub(crate) fn store_queue(&self) -> &StoreQueue {
        &self.store_queue
    }

    pub(crate) fn fair_shares(&self) -> &FairShares {
        &self.fair_shares
    }

    /// When the cache was opened.
    pub(crate) fn opened(&self) -> Instant {
        self.opened
    }

    pub(crate) fn meter(&self) -> &Meter {
        &self.meter
    }

    /// Keeps the store's failures from flooding the log.
    pub(crate) fn log_throttle(&self) -> &runtime::Throttle {
        &self.log_throttle
    }

    #[inline]
    pub(crate) fn mode(&self) -> Mode {
        [Mode::Serving, Mode::Stopping, Mode::Bypassing][usize::from(self.mode.load(Relaxed))]
    }

    pub(crate) fn advance_mode(&self, mode: Mode) {
        self.mode.fetch_max(mode as u8, SeqCst);
        self.copy_link.note_cache_changed();
        self.rules_changed();
    }

    /// Whether somebody has removed the pool's file, so that no successor would find dirty data.
    pub(crate) fn is_pool_removed(&self) -> bool {
        self.is_pool_removed.load(Relaxed)
    }

    pub(crate) fn check_pool_file(&self) {
        if self.mode() == Mode::Serving && self.pool_file.is_gone() {
            tracing::warn!(
                "{} has been removed; storing all dirty data, and writing through until this \
                 process ({}) is restarted",
                self.pool_file.path().display(),
                std::process::id()
            );
            self.is_pool_removed.store(true, Relaxed);
            self.advance_mode(Mode::Stopping);
        }
    }

    /// Has every waiter retried and the dirty list polled, after a change to the mode, to a volume's
    /// limits or to its copy state.
    pub(crate) fn rules_changed(&self) {
        self.dirty().request_poll();
        self.waits().rules_changed();
    }

    /// Records that the store has refused a lease, so that no flush under it can succeed.
    pub(crate) fn fence(&self, volume: Option<VolumeId>, epoch: Epoch) {
        self.volumes().lease_event(&self.pool, volume, LeaseEvent::Fenced(epoch));
    }

    /// Counts one more read-ahead, unless there are too many. Most of the port's requests must be
    /// left for the loads that read-aheads lead to.
    pub(crate) fn begin_read_ahead(&self) -> bool {
        let one_more = |count| (count < self.limits.own_requests / 4).then_some(count + 1);
        self.read_aheads.fetch_update(Relaxed, Relaxed, one_more).is_ok()
    }

    pub(crate) fn end_read_ahead(&self) {
        self.read_aheads.fetch_sub(1, Relaxed);
    }

    /// Whether nothing is dirty and no session is open.
    pub(crate) fn is_drained(&self) -> bool {
        let is_log_busy = || self.log.is_some() && self.copy_link.with_log(|log| log.is_busy());
        self.dirty().health().dirty_objects == 0 && !self.copy_link.has_sessions() && !is_log_busy()
    }

    /// How much of the whole cache is dirty.
    ///
    /// A volume that was alone may have filled the limit with data that the store refuses. Whatever it
    /// has beyond a share is added to the limit, so that the volumes that came later can write.
    pub(crate) fn dirty_level(&self) -> DirtyLevel {
        let limit = self.limits.dirty_buckets;
        let excess =
            self.volumes().former_sole_user().map_or(0, |it| it.quota().excess_over_share(limit));
        let limit = (limit + excess).min(self.pool.geometry().buckets());
        DirtyLevel { dirty: self.pool.counts().unstored(), limit }
    }

    /// How many objects are dirty, and how many the index can hold, evicted ones included.
    pub(crate) fn dirty_object_level(&self) -> DirtyLevel {
        DirtyLevel { dirty: self.accounts().dirty_objects(), limit: self.index.nodes() }
    }

    /// How much of the cache is dirty now, for [`is_volume_under_pressure`](Self::is_volume_under_pressure).
    pub(crate) fn dirty_totals(&self) -> DirtyTotals {
        DirtyTotals {
            buckets: self.dirty_level(),
            objects: self.dirty_object_level(),
            volumes: self.accounts().dirty_volumes(),
        }
    }

    /// Whether a volume has to be written back, whatever its data's age.
    pub(crate) fn is_volume_under_pressure(&self, slot: VolumeSlot, totals: DirtyTotals) -> bool {
        let volume = self.volumes().get(slot);
        let lacks_second_copy = match volume.copy_state() {
            CopyState::Absent | CopyState::Starting => self.copy_link.is_required(),
            CopyState::Active { .. } | CopyState::Recovering => false,
            CopyState::Draining => true,
        };
        lacks_second_copy || volume.quota().is_under_pressure(totals)
    }

    /// Whether any of `resource` is to be had now. These are the conditions of the wait queues.
    #[inline]
    pub(crate) fn is_available(&self, resource: Resource) -> bool {
        match resource {
            Resource::EntryForDelete => self.index.free_nodes() > 0,
            // On a full store, dirty objects come to hold every entry, and deleting is the way out.
            // So entries are reserved for deletes: one for each thread, since all may look at once.
            Resource::Entry => self.index.free_nodes() > self.options.threads,
            Resource::Buckets => self.pool.free_buckets() + evictable(self.pool.counts()) > 0,
            Resource::DirtyRoom => self.dirty_level().room() > 0,
            // Only a retry can tell whether xseg has a large enough buffer, or whose session ended.
            Resource::Request | Resource::SessionEnd => true,
        }
    }
}

impl CacheView for Shared {
    fn is_stopping(&self) -> bool {
        self.mode() != Mode::Serving
    }

    fn is_clean(&self, volume: VolumeId) -> bool {
        self.volumes().find(Some(volume)).is_none_or(|slot| self.dirty().is_clean(slot))
    }

    fn is_fenced(&self, volume: VolumeId, epoch: Epoch) -> bool {
        let slot = self.volumes().find(Some(volume));
        slot.is_some_and(|slot| self.volumes().get(slot).is_fenced(Some(epoch)))
    }
}

/// The requests that the cache still has are left for its successor, as after a kill.
impl Drop for Shared {
    fn drop(&mut self) {
        self.port.abandon();
    }
}
