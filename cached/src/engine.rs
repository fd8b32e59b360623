//! What a cache's threads share, and how it is put together from the pool.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64, AtomicUsize};
use std::time::Instant;

use bucketpool::{Owner, Pool, PrefetchHint};
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use xcache::{Cache, Handle, Hooks, NodeIndex};
use xseg::{Port, PortId, PortOptions, Request, Segment};
use xwaitq::WaitQueue;
use xworkq::{JobPool, WorkQueue};

use crate::accounts::{AccountId, Accounts};
use crate::config::SPARE_NODES;
use crate::label::Label;
use crate::ledger::{Ledger, MAX_ROUNDS};
use crate::mirror::Mirror;
use crate::object::{Base, Object};
use crate::pool_file::FileIdentity;
use crate::report::Meter;
use crate::slots::{Flight, Slots, Task};
use crate::throttle::{Level, Throttle};
use crate::token::Token;
use crate::visit::Job;
use crate::{Config, Error, Report, Worker, pool_file};

/// Evictions queued on busy objects: one an object at most, and a thread keeps few objects busy.
const SHED_JOBS: usize = 1024;
const NO_ACCOUNT: u16 = u16::MAX;

pub(crate) type Entry<'a> = xcache::Ref<'a, Shared>;

#[derive(Default)]
pub(crate) struct Node {
    pub(crate) queue: WorkQueue<Object>,
    pub(crate) shed_queued: AtomicBool,
    pub(crate) signpost: PrefetchHint,
}

/// What the index's hooks need.
pub(crate) struct Shared {
    pub(crate) pool: Pool,
    pub(crate) accounts: Accounts,
    pub(crate) ledger: CachePadded<Mutex<Ledger>>,
    /// The ledger may have a round to start.
    pub(crate) ledger_changed: CachePadded<AtomicBool>,
    /// A round has failed since the waiters for an entry were last tried.
    pub(crate) round_failed: AtomicBool,
    /// Counts the events that may end a shortage.
    pub(crate) reliefs: CachePadded<AtomicU64>,
    /// Each node's account, for choosing a victim without entering its work queue.
    charged_to: Box<[AtomicU16]>,
    /// Likewise, whether the last record that each node took has a long label.
    long_labels: Box<[AtomicBool]>,
}

impl Shared {
    pub(crate) fn relieve(&self) {
        self.reliefs.fetch_add(1, SeqCst);
    }

    pub(crate) fn poke_ledger(&self) {
        self.ledger_changed.store(true, SeqCst);
    }

    pub(crate) fn urge(&self, node: NodeIndex, insists: bool) {
        self.ledger.lock().urge(node.get(), insists);
        self.poke_ledger();
    }

    pub(crate) fn account_of(&self, node: NodeIndex) -> Option<AccountId> {
        Some(self.charged_to[node.get()].load(Relaxed))
            .filter(|&id| id != NO_ACCOUNT)
            .map(AccountId)
    }

    pub(crate) fn set_account_of(&self, node: NodeIndex, account: Option<AccountId>) {
        self.charged_to[node.get()].store(account.map_or(NO_ACCOUNT, |id| id.0), Relaxed);
    }

    pub(crate) fn has_long_label(&self, node: NodeIndex) -> bool {
        self.long_labels[node.get()].load(Relaxed)
    }

    pub(crate) fn note_label(&self, node: NodeIndex, owner: &Owner) {
        self.long_labels[node.get()].store(owner.has_long_label(), Relaxed);
    }
}

impl Hooks for Shared {
    type Value = Node;

    fn node_init(&self, _: NodeIndex) -> Node {
        Node::default()
    }

    /// The ledger keeps a dirty object until it is written back.
    fn evict(&self, entry: &Entry<'_>) {
        self.urge(entry.index(), false);
    }

    fn put(&self, _: &[u8], node: &mut Node) {
        let object = std::mem::take(node.queue.get_mut());
        let (buckets, was_long) =
            (object.counts().claimed(), object.owner.iter().any(Owner::has_long_label));
        object.owner.into_iter().for_each(Owner::release);
        if let Some(id) = object.account {
            self.accounts.get(id).used.fetch_sub(buckets as u32, Relaxed);
            self.accounts.leave(id);
        }
        // A waiter's own empty entry must not count, or two waiters would keep each other busy.
        if buckets > 0 || was_long {
            self.relieve();
        }
    }
}

/// What a task or a round can be short of.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Shortage {
    Entry,
    /// A delete may take the entries that are kept from other requests.
    EntryToDelete,
    Buckets,
    DirtyRoom,
    Request,
}

#[derive(Debug)]
pub(crate) enum Waiter {
    /// By request id.
    Task(u32),
    Round(Handle),
}

pub(crate) struct Waits([WaitQueue<Waiter>; 5]);

impl Waits {
    pub(crate) fn of(&self, shortage: Shortage) -> &WaitQueue<Waiter> {
        &self.0[shortage as usize]
    }

    pub(crate) fn len(&self) -> usize {
        self.0.iter().map(WaitQueue::len).sum()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    Serving,
    /// Nothing more becomes dirty, and all that is dirty is due.
    Draining,
    /// The pool is gone, and new requests pass straight through.
    Bypassing,
}

pub(crate) struct Engine {
    pub(crate) config: Config,
    pub(crate) pool_path: PathBuf,
    pub(crate) pool_file: FileIdentity,
    /// Somebody has removed the pool's file, so no successor would find dirty data.
    pub(crate) is_pool_removed: AtomicBool,
    pub(crate) token: Token,
    pub(crate) port: Port,
    pub(crate) blocker: PortId,
    /// The identity of the blocker's store.
    pub(crate) store: u64,
    pub(crate) objects: Cache<Shared>,
    pub(crate) jobs: JobPool<Job>,
    pub(crate) tasks: Slots<Task>,
    pub(crate) flights: Slots<Flight>,
    pub(crate) waits: Waits,
    /// In buckets.
    pub(crate) dirty_limit: usize,
    pub(crate) throttle: Throttle,
    pub(crate) mirror: Mirror,
    pub(crate) meter: CachePadded<Meter>,
    pub(crate) read_aheads: CachePadded<AtomicUsize>,
    pub(crate) complaints: runtime::Throttle,
    /// The largest buffers of a load and of a round.
    pub(crate) load_bytes: usize,
    pub(crate) round_bytes: usize,
    pub(crate) bucket_shift: u32,
    /// The requests that came before the cache [was open](crate::reopen).
    pub(crate) early: Mutex<Vec<Request>>,
    pub(crate) is_open: AtomicBool,
    mode: AtomicU8,
}

impl Engine {
    #[inline]
    pub(crate) fn shared(&self) -> &Shared {
        self.objects.hooks()
    }

    #[inline]
    pub(crate) fn bucket_bytes(&self) -> usize {
        1 << self.bucket_shift
    }

    pub(crate) fn level(&self) -> Level {
        Level { dirty: self.shared().pool.counts().unstored(), limit: self.dirty_limit }
    }

    #[inline]
    pub(crate) fn mode(&self) -> Mode {
        [Mode::Serving, Mode::Draining, Mode::Bypassing][usize::from(self.mode.load(Relaxed))]
    }

    pub(crate) fn set_mode(&self, mode: Mode) {
        // A cache never returns to an earlier mode.
        self.mode.fetch_max(mode as u8, SeqCst);
        self.mirror.poke();
        self.shared().poke_ledger();
        self.shared().relieve();
    }

    /// Puts the pool's owners back in the index: volumes first, since objects refer to them, and
    /// dirty objects last, so that it is clean ones that give way if there are too many.
    fn restore(&self, mut owners: Vec<Owner>, now: Instant) -> Option<()> {
        let shared = self.shared();
        let is_dirty = |owner: &Owner| {
            owner.counts().unstored() > 0 || owner.note() == Base::CopyPending as u64
        };
        owners.sort_by_cached_key(|owner| match Label::decode(owner.label(&mut [0; _])) {
            Some(Label::Volume { .. }) => 0,
            Some(Label::Session { .. }) => 1,
            _ => 2 + u8::from(is_dirty(owner)),
        });
        for owner in owners {
            let (volume, stamp, entry) = match Label::decode(owner.label(&mut [0; _]))? {
                Label::Volume { volume, since, released } => {
                    shared.accounts.restore(volume, since, released, owner).then_some(())?;
                    continue;
                }
                // The pool's one token has been taken out.
                Label::Token { .. } => return None,
                Label::Session { volume, epoch, .. } => {
                    self.mirror.restore(&shared.accounts, volume, epoch, owner)?;
                    continue;
                }
                Label::Object { name, .. } if self.objects.peek(name).is_some() => return None,
                Label::Object { volume, stamp, name, .. } => {
                    (volume, stamp, self.objects.insert(name).ok()?)
                }
            };
            let (id, run) = shared.accounts.join(volume)?;
            let account = shared.accounts.get(id);
            account.used.fetch_add(owner.counts().claimed() as u32, Relaxed);
            account.unstored.fetch_add(owner.counts().unstored() as u32, Relaxed);
            shared.set_account_of(entry.index(), Some(id));
            shared.note_label(entry.index(), &owner);
            entry.signpost.point_at(&owner);
            let (ticketed, epoch) = (is_dirty(&owner), run.last_epoch(stamp));
            if ticketed {
                // The store would refuse it for ever.
                (epoch != 0 || volume == 0).then_some(())?;
                shared
                    .ledger
                    .lock()
                    .enter(entry.index().get(), (id, epoch), now, || entry.clone().detach());
            }
            let (owner, account) = (Some(owner), Some(id));
            let mut restored =
                Some(Object { owner, account, epoch, stamp, ticketed, ..Object::default() });
            // Nothing else runs yet, so the job runs here, and only serves to reach the object.
            let place = |object: &mut Object, _| *object = restored.take().unwrap_or_default();
            entry.queue.submit(&self.jobs, Job::Shed, place).ok()?;
        }
        Some(())
    }
}

/// A cache. Each of its threads runs a [`Worker`]. Clones are handles on the same cache.
#[derive(Clone)]
pub struct Cached(pub(crate) Arc<Engine>);

/// Loads get a quarter of the port's memory. The rest is write-back's reserve.
fn buffer_split(segment: &Segment) -> (usize, usize) {
    let pages = segment.geometry().buffer_bytes_per_port() / 4096;
    (pages / 4 * 4096, (pages - pages / 4) * 4096)
}

impl Cached {
    /// What a cache's port must be bound with.
    pub fn port_options(segment: &Segment) -> PortOptions {
        let (loads, rounds) = buffer_split(segment);
        let requests = MAX_ROUNDS.min(segment.geometry().requests_per_port() / 4);
        PortOptions::default().buffers(loads).reserve(requests, rounds).finish_writes()
    }

    /// A cache at `port`, in front of `blocker`, whose answer to a ping is `store`.
    ///
    /// It takes up the pool at `pool` where the last process left it. If that pool is for other
    /// dimensions or another store, it is replaced if it is clean, and is an error if not.
    pub fn open(
        port: Port,
        blocker: PortId,
        store: u64,
        pool: impl AsRef<Path>,
        config: Config,
        now: Instant,
    ) -> Result<Self, Error> {
        let (pool_path, geometry) = (pool.as_ref().to_owned(), config.geometry()?);
        let (loads, rounds) = buffer_split(port.segment());
        if loads < geometry.bucket_bytes() {
            return Err(Error::Config("the segment's ports have too little memory for a cache"));
        }
        let (pool, mut owners) =
            pool_file::open(&pool_path, geometry, config.objects(), store, None)?;
        let resumes = !owners.is_empty();
        let token = Token::restore(&pool, &mut owners, &config);
        let (nodes, tasks) =
            (config.objects() + SPARE_NODES, port.segment().geometry().total_requests());
        let shared = Shared {
            pool,
            accounts: Accounts::new(config.accounts(), resumes)?,
            ledger: Mutex::new(Ledger::new(nodes, config.accounts(), tasks)).into(),
            ledger_changed: AtomicBool::new(true).into(),
            round_failed: AtomicBool::new(false),
            reliefs: CachePadded::default(),
            charged_to: (0..nodes).map(|_| AtomicU16::new(NO_ACCOUNT)).collect(),
            long_labels: (0..nodes).map(|_| AtomicBool::new(false)).collect(),
        };
        let index = Cache::builder(config.objects()).spare_nodes(SPARE_NODES);
        // One thread gets an exact LRU order; more get enough shards to rarely meet.
        let index = index.shards(if config.threads > 1 {
            256.min(config.objects().div_ceil(4))
        } else {
            1
        });
        let index = config.seed.into_iter().fold(index, |index, seed| index.seed(seed));
        let dirty_limit = (geometry.buckets() * usize::from(config.dirty_limit) / 100).max(1);
        // A flight to the standby can have two jobs: one that gives it up, and its landing.
        let own_requests = port.segment().geometry().requests_per_port();
        let engine = Engine {
            objects: index.build(shared).map_err(|error| Error::Index(error.to_string()))?,
            jobs: JobPool::new(tasks + own_requests + MAX_ROUNDS + SHED_JOBS),
            tasks: Slots::new(tasks),
            flights: Slots::new(tasks),
            waits: Waits(std::array::from_fn(|_| WaitQueue::new(tasks + MAX_ROUNDS))),
            dirty_limit,
            throttle: Throttle::default(),
            mirror: Mirror::new(&config, port.segment(), loads, token.current()),
            meter: CachePadded::default(),
            read_aheads: CachePadded::default(),
            complaints: runtime::Throttle::default(),
            load_bytes: (loads / 8).clamp(geometry.bucket_bytes(), 1 << 20),
            round_bytes: rounds.min(xseg::MAX_DATA_BYTES),
            bucket_shift: geometry.bucket_bytes().ilog2(),
            early: Mutex::default(),
            is_open: AtomicBool::new(false),
            mode: AtomicU8::new(Mode::Serving as u8),
            pool_file: FileIdentity::of(&pool_path)?,
            is_pool_removed: AtomicBool::new(false),
            token,
            config,
            pool_path,
            port,
            blocker,
            store,
        };
        let damaged = bucketpool::Error::Damaged("its records disagree, or exceed its limits");
        engine
            .restore(owners, now)
            .ok_or_else(|| pool_file::pool_error(&engine.pool_path)(damaged))?;
        Ok(Self(Arc::new(engine)))
    }

    /// The peer for one more thread.
    pub fn worker(&self) -> Result<Worker, Error> {
        Worker::new(self.0.clone())
    }

    /// The cache's port.
    pub fn port(&self) -> &Port {
        &self.0.port
    }

    /// The pool, for [prefaulting](Pool::prefault) or [observing](Pool::observe) it.
    pub fn pool(&self) -> &Pool {
        &self.0.shared().pool
    }

    /// The cache's state at `now`.
    pub fn report(&self, now: Instant) -> Report {
        self.0.report(now)
    }
}

/// Requests that the cache still has are left for its successor, as after a kill.
impl Drop for Engine {
    fn drop(&mut self) {
        self.port.abandon();
    }
}

impl fmt::Debug for Cached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cached").field("config", &self.0.config).finish_non_exhaustive()
    }
}
