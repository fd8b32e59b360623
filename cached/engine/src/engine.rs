//! Opening a cache on its pool, and the handle to it.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bucketpool::Pool;
use records::{PoolFile, Recovered, Role, SessionPhase, SessionRecord, TokenRecord};
use xseg::payload::CacheToken;
use xseg::{Port, PortId, Request};

use crate::error::Error;
use crate::options::{Limits, Options};
use crate::replay::Replay;
use crate::report::{self, Report};
use crate::restore::{restore_object, restore_session};
use crate::second_copy::SecondCopy;
use crate::shared::{Parts, Shared};
use crate::token::Token;
use crate::volumes::Volumes;
use crate::worker::Worker;

/// A cache. Each of its threads runs a [`Worker`]. Clones are handles on the same cache.
///
/// When the last handle and the last worker are gone, the requests that the cache still has are left
/// for its successor, as after a kill.
#[derive(Clone)]
pub struct Engine {
    // Dropped first, for the same reason as in a worker.
    shared: Arc<Shared>,
    replay: Arc<Replay>,
}

impl Engine {
    /// A cache at `port`, in front of the blocker at `blocker`, whose store has the identity `store`.
    ///
    /// It takes up the pool at `path` where the last process left it. `second_copy` is given the pool,
    /// its token, and the sessions that the last process left open. Their volumes are
    /// [`Draining`](crate::CopyState::Draining), and the second copy has to end them. If it has a log,
    /// a journal's sessions are [`Recovering`](crate::CopyState::Recovering) instead. If it returns
    /// `None`, the pool is reported as damaged.
    pub fn open(
        port: Port,
        (blocker, store): (PortId, u64),
        path: &Path,
        options: Options,
        second_copy: impl FnOnce(&Pool, CacheToken, Vec<SessionRecord>) -> Option<Box<dyn SecondCopy>>,
        now: Instant,
    ) -> Result<Self, Error> {
        let limits = Limits::new(&options, port.segment())?;
        let recovered = Recovered::open(path, options.capacity, store, Role::Cache)?;
        let options =
            Options { capacity: recovered.earlier_capacity.unwrap_or(options.capacity), ..options };
        let volumes = Volumes::new(options.capacity.volumes(), recovered.has_records())?;
        let Recovered { pool, file, token, leases, sessions, objects, .. } = recovered;
        let damaged = || file.damaged("its records disagree, or exceed its limits");

        let token = Token::new(token.unwrap_or_else(|| TokenRecord::create(&pool, options.seed)));
        let session_volumes: Vec<_> =
            sessions.iter().map(|it| (it.volume(), !it.is(SessionPhase::Following))).collect();
        let second_copy = second_copy(&pool, token.current(), sessions).ok_or_else(damaged)?;
        let pool_file = file.clone();
        let parts = Parts {
            options,
            limits,
            port,
            blocker,
            pool,
            pool_file,
            token,
            volumes,
            second_copy,
            opened: now,
        };
        let shared = Shared::new(parts)?;

        let restore = || {
            leases.into_iter().try_for_each(|it| shared.volumes().restore_leases(it))?;
            session_volumes
                .into_iter()
                .try_for_each(|(id, is_logs)| restore_session(&shared, id, is_logs))?;
            objects.into_iter().try_for_each(|it| restore_object(&shared, it, now))
        };
        restore().ok_or_else(damaged)?;
        shared.volumes().find_former_sole_user();
        Ok(Self { shared: Arc::new(shared), replay: Arc::default() })
    }

    /// Hands over requests that were taken from the port before the engine was opened.
    ///
    /// # Panics
    /// If a worker has served a request already.
    pub fn add_early_requests(&self, requests: Vec<Request>) {
        self.replay.add(requests);
    }

    /// The peer for one more thread. It takes the time to be `now` until its first poll.
    pub fn worker(&self, now: Instant) -> Result<Worker, Error> {
        Worker::new(self.shared.clone(), self.replay.clone(), now)
    }

    /// What the threads that do a [`CommitLog`](crate::CommitLog)'s I/O call when they have completed
    /// some. It does not keep the cache alive.
    pub fn log_waker(&self) -> impl Fn() + Send + Sync + use<> {
        let signal = self.shared.log().map(|link| link.signal().clone());
        move || signal.iter().for_each(|signal| signal.raise_and_wake())
    }

    /// The cache's port.
    pub fn port(&self) -> &Port {
        self.shared.port()
    }

    /// The pool.
    pub fn pool(&self) -> &Pool {
        self.shared.pool()
    }

    /// The pool's file.
    pub fn pool_file(&self) -> &PoolFile {
        self.shared.pool_file()
    }

    /// How many objects have changes that the store may lack.
    pub fn dirty_objects(&self) -> usize {
        self.shared.dirty().health().dirty_objects
    }

    /// Whether nothing is dirty and no session is open, so that nobody needs the pool.
    pub fn is_drained(&self) -> bool {
        self.shared.is_drained()
    }

    /// Looks whether the pool's file has been removed. If so, a kill would lose dirty data, so the
    /// cache stores all of it and makes no more.
    pub fn check_pool_file(&self) {
        self.shared.check_pool_file();
    }

    /// The work for a thread that [checks the pool's file](Self::check_pool_file) every `interval`. It
    /// ends when the file or the cache is gone, and does not keep the cache alive.
    pub fn pool_watch(&self, interval: Duration) -> impl FnOnce() + Send + use<> {
        let (shared, file) = (Arc::downgrade(&self.shared), self.pool_file().clone());
        move || {
            while shared.strong_count() > 0 && !file.is_gone() {
                std::thread::sleep(interval);
            }
            shared.upgrade().inspect(|shared| shared.check_pool_file());
        }
    }

    /// The cache's state at `now`. This allocates.
    pub fn report(&self, now: Instant) -> Report {
        report::gather(&self.shared, now)
    }
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Engine").field("options", self.shared.options()).finish_non_exhaustive()
    }
}
