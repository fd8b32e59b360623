//! Starting in front of a blocker, and stopping without losing anything.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bucketpool::Pool;
use runtime::Shutdown;
use xseg::{Event, Peer, Port, PortId, Request};

use crate::engine::Mode;
use crate::worker::Turn;
use crate::{Cached, Config, Error, Worker, pool_file};

/// How often a wait looks at what no wake-up announces.
const GLANCE: Duration = Duration::from_millis(10);
/// How often a stop that cannot give up says so.
const REMINDER: Duration = Duration::from_secs(30);
/// How often a cache looks whether its pool's file is still there.
const POOL_CHECK: Duration = Duration::from_millis(250);

/// Pings the blocker from the cache's own port, the one that no route diverts. Returns the store's
/// identity and the requests that came meanwhile, or `None` at shutdown.
pub(crate) fn identify(
    port: &Port,
    blocker: PortId,
    shutdown: &Shutdown,
) -> Result<Option<(u64, Vec<Request>)>, Error> {
    let (mut endpoint, mut early, mut sent) = (port.endpoint()?, Vec::new(), false);
    while !shutdown.is_requested() {
        if let Some(ping) = (!sent).then(|| endpoint.alloc(0)).flatten() {
            endpoint.submit(ping, blocker, 0);
            sent = true;
        }
        match endpoint.receive() {
            Some(Event::Request(request)) => early.push(request),
            Some(Event::Reply(reply)) => {
                let store =
                    reply.outcome.inspect_err(|_| port.abandon()).map_err(Error::Blocker)?;
                return Ok(Some((store, early)));
            }
            None => {
                endpoint.wait(GLANCE);
                port.segment().reap();
            }
        }
    }
    port.abandon();
    Ok(None)
}

/// A new pool is mapped in first, so that first writes are as fast as later ones. One with data has
/// clients waiting, and is mapped in beside them.
pub(crate) fn map_in(pool: &Pool) {
    let pool = pool.clone();
    if pool.counts().claimed() == 0 {
        pool.prefault();
    } else if let Err(error) = runtime::spawn("prefault", move || pool.prefault()) {
        tracing::warn!("the pool is mapped in as it is used: {error}");
    }
}

impl Cached {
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
        let Some((store, early)) = identify(&port, blocker, shutdown)? else { return Ok(None) };
        let open = || {
            // Traffic has been flowing around this pool, so what is clean in it may be stale.
            let is_clean = || {
                Ok::<_, Error>(
                    pool_file::inspect_pool(pool)?.is_some_and(|found| found.dirty_objects == 0),
                )
            };
            if plug && !port.is_plugged(blocker) && is_clean()? {
                pool_file::remove(pool)?;
            }
            let cached = Self::open(port.clone(), blocker, store, pool, config, Instant::now())?;
            map_in(cached.pool());
            if plug {
                port.plug(blocker)?;
            }
            Ok::<_, Error>(cached)
        };
        let cached = open().inspect_err(|_| port.abandon())?;
        // A write that went around the cache must land before the cache can load what it covers.
        while port.is_plugged(blocker) && !port.is_sole_sender(blocker) {
            port.segment().reap();
            std::thread::sleep(GLANCE / 10);
            if shutdown.is_requested() {
                port.abandon();
                // With nothing to write back, traffic need not wait for a successor.
                if cached.0.shared().ledger.lock().len() == 0 && !cached.0.mirror.has_sessions() {
                    pool_file::remove(pool)?;
                    port.unplug();
                }
                return Ok(None);
            }
        }
        *cached.0.early.lock() = early;
        cached.watch_pool_file();
        Ok(Some(cached))
    }

    /// Looks whether the pool's file has been removed. If so, a kill would lose dirty data, so the
    /// cache stores all of it and makes no more. [`start`](Self::start) has a thread do this.
    pub fn check_pool_file(&self) {
        let engine = &self.0;
        if engine.mode() == Mode::Serving && engine.pool_file.is_gone() {
            tracing::warn!(
                "{} has been removed; storing all dirty data, and writing through until this \
                 process ({}) is restarted",
                engine.pool_path.display(),
                std::process::id()
            );
            engine.is_pool_removed.store(true, Relaxed);
            engine.set_mode(Mode::Draining);
        }
    }

    /// The thread ends with the cache, and does not keep it alive.
    fn watch_pool_file(&self) {
        let (engine, file) = (Arc::downgrade(&self.0), self.0.pool_file.clone());
        let watch = move || {
            while engine.strong_count() > 0 && !file.is_gone() {
                std::thread::sleep(POOL_CHECK);
            }
            engine.upgrade().into_iter().for_each(|engine| Self(engine).check_pool_file());
        };
        if let Err(error) = runtime::spawn("pool-watch", watch) {
            tracing::warn!("a removal of the pool would go unnoticed: {error}");
        }
    }
}

impl Worker {
    /// Takes one step towards stopping, and returns whether the cache is there. Call it between
    /// polls, once this is the cache's only worker.
    ///
    /// Writes go to the store from now on, so the dirty data runs out however many come. A cache
    /// that is plugged in then removes its pool, lets traffic flow around it, and sees the requests
    /// that it still has through. Any other keeps its pool, clean, for a successor.
    pub fn wind_down(&mut self) -> Result<bool, Error> {
        let (engine, port) = (&self.engine, &self.engine.port);
        let mut turn = Turn { engine, local: &mut self.local };
        match engine.mode() {
            Mode::Serving => engine.set_mode(Mode::Draining),
            Mode::Draining if engine.shared().ledger.lock().len() > 0 => {}
            Mode::Draining if engine.mirror.has_sessions() => {}
            Mode::Draining if !turn.announce_drain() => {}
            Mode::Draining if !port.is_plugged(engine.blocker) => return Ok(true),
            Mode::Draining => {
                if !engine.pool_file.is_gone() {
                    pool_file::remove(&engine.pool_path)?;
                }
                engine.set_mode(Mode::Bypassing);
                port.unplug();
            }
            Mode::Bypassing => return Ok(port.is_clear()),
        }
        Ok(false)
    }

    /// Runs this worker, the cache's only one, until it has [wound down](Self::wind_down). It gives
    /// up if the store takes no dirty data for `patience`, unless the pool has been removed and the data
    /// would go with the process.
    pub fn drain(&mut self, patience: Duration) -> Result<(), Error> {
        let progress = |worker: &Self| {
            let shared = worker.engine.shared();
            (shared.pool.counts().unstored(), shared.ledger.lock().len())
        };
        let (mut last, mut deadline) = (progress(self), Instant::now() + patience);
        while !self.wind_down()? {
            let now = Instant::now();
            if !self.poll(now) {
                self.endpoint().wait(GLANCE);
                self.engine.port.segment().reap();
            }
            self.endpoint().flush();
            if std::mem::replace(&mut last, progress(self)) != last {
                deadline = now + patience;
            } else if now >= deadline && last.1 > 0 && self.engine.pool_file.is_gone() {
                tracing::warn!(
                    "the pool has been removed, so this process stays until the store takes its dirty \
                     data; mend the store, or send SIGKILL and lose that data"
                );
                deadline = now + REMINDER;
            } else if now >= deadline {
                return self.give_up(now);
            }
        }
        Ok(())
    }

    fn give_up(&self, now: Instant) -> Result<(), Error> {
        let report = self.engine.report(now);
        if report.dirty_objects == 0 {
            // Only requests in flight are left, and the segment delivers those again.
            return Ok(());
        }
        let why = report.store_error.unwrap_or_else(|| "the store does not answer".to_owned());
        Err(Error::Undrained {
            path: self.engine.pool_path.clone(),
            dirty_bytes: report.dirty_bytes,
            why,
        })
    }
}
