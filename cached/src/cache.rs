//! A cache: the engine with a mirror and a journal as its second copy, and how it starts.

use std::path::Path;
use std::time::{Duration, Instant};

use bucketpool::Pool;
use engine::{Engine, Report, SecondCopy};
use journal::{DeviceIo, Journal, Opened};
use replication::Mirror;
use runtime::Shutdown;
use xseg::{Port, PortId, PortOptions, Segment};

use crate::config::Config;
use crate::error::Error;
use crate::pool::{discard_pool, inspect_pool};
use crate::start::{POLL_INTERVAL, identify_store, prefault};
use crate::worker::Worker;

/// How often a cache looks whether its pool's file is still there.
const POOL_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// A cache. Each of its threads runs a [`Worker`]. Clones are handles on the same cache.
#[derive(Clone, Debug)]
pub struct Cached(Engine);

impl Cached {
    /// What a cache's port must be bound with.
    pub fn port_options(segment: &Segment) -> PortOptions {
        engine::port_options(segment)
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
        let path =
            config.journal.clone().unwrap_or_else(|| pool.as_ref().with_extension("journal"));
        let open_journal = |options| Opened::at(&path, options);
        let (cached, io) =
            Self::open_with(port, (blocker, store), pool.as_ref(), config, open_journal, now)?;
        io.map(DeviceIo::spawn).transpose()?;
        Ok(cached)
    }

    /// The same, for a simulation: `open_journal` may use any device, and the caller does its I/O.
    #[doc(hidden)]
    pub fn open_with(
        port: Port,
        store: (PortId, u64),
        pool: &Path,
        config: Config,
        open_journal: impl FnOnce(journal::Options) -> Result<(Opened, DeviceIo), journal::Error>,
        now: Instant,
    ) -> Result<(Self, Option<DeviceIo>), Error> {
        let (options, mirror_options) = (config.engine_options()?, config.mirror_options(store.1)?);
        let journal_options = config.journal_options(store.1, port.segment())?;
        let (journal, mut io) = journal_options.map(open_journal).transpose()?.unzip();
        let second_copy = |pool: &Pool, token, leftover_sessions| {
            let mirror =
                |leftover| Some(Box::new(Mirror::new(mirror_options, pool, token, leftover)?) as _);
            let Some(journal) = journal else { return mirror(leftover_sessions) };
            Some(Box::new(Journal::new(journal, pool, leftover_sessions, mirror)?)
                as Box<dyn SecondCopy>)
        };
        let engine = Engine::open(port, store, pool, options, second_copy, now)?;
        io.iter_mut().for_each(|io| io.set_waker(engine.log_waker()));
        Ok((Self(engine), io))
    }

    /// [Opens](Self::open) a cache once `blocker` has said which store it serves, and maps its pool
    /// in. With `plug`, everybody's requests for `blocker` come through the cache from then on.
    ///
    /// This blocks. It returns `None` if `shutdown` comes first.
    pub fn start(
        port: Port,
        blocker: PortId,
        pool: &Path,
        config: Config,
        plug: bool,
        shutdown: &Shutdown,
    ) -> Result<Option<Self>, Error> {
        let Some((store, early)) = identify_store(&port, blocker, shutdown)? else {
            return Ok(None);
        };
        let open = || {
            // Traffic has been flowing around this pool, so what is clean in it may be stale.
            let was_bypassed = plug && !port.is_plugged(blocker);
            if was_bypassed && inspect_pool(pool)?.is_some_and(|found| found.dirty_objects == 0) {
                discard_pool(pool)?;
            }
            let cached = Self::open(port.clone(), blocker, store, pool, config, Instant::now())?;
            let journal = cached.report(Instant::now()).journal;
            prefault(cached.pool(), journal.is_some_and(|it| !it.unrecovered_volumes.is_empty()));
            if plug {
                port.plug(blocker)?;
            }
            Ok::<_, Error>(cached)
        };
        let cached = open().inspect_err(|_| port.abandon())?;
        // A write that went around the cache must complete before the cache may load what it covers.
        while port.is_plugged(blocker) && !port.is_sole_sender(blocker) {
            port.segment().reap();
            std::thread::sleep(POLL_INTERVAL / 10);
            if shutdown.is_requested() {
                port.abandon();
                // With nothing to write back, traffic need not wait for a successor.
                if cached.0.is_drained() {
                    cached.0.pool_file().remove()?;
                    port.unplug();
                }
                return Ok(None);
            }
        }
        cached.0.add_early_requests(early);
        let watch = cached.0.pool_watch(POOL_CHECK_INTERVAL);
        if let Err(error) = runtime::spawn("pool-watch", watch) {
            tracing::warn!("a removal of the pool would go unnoticed: {error}");
        }
        Ok(Some(cached))
    }

    /// Looks whether the pool's file has been removed. If so, a kill would lose dirty data, so the
    /// cache stores all of it and makes no more. [`start`](Self::start) has a thread do this.
    pub fn check_pool_file(&self) {
        self.0.check_pool_file();
    }

    /// The peer for one more thread.
    pub fn worker(&self) -> Result<Worker, Error> {
        Worker::new(&self.0)
    }

    /// The cache's port.
    pub fn port(&self) -> &Port {
        self.0.port()
    }

    /// The pool, for [prefaulting](Pool::prefault) or [observing](Pool::observe) it.
    pub fn pool(&self) -> &Pool {
        self.0.pool()
    }

    /// The cache's state at `now`.
    pub fn report(&self, now: Instant) -> Report {
        self.0.report(now)
    }
}
