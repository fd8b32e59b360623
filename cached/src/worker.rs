//! One thread of a cache, and how the last one stops it.

use std::time::{Duration, Instant};

use engine::Engine;
use xseg::{Endpoint, Peer};

use crate::error::Error;
use crate::start::POLL_INTERVAL;

/// How often a stop that cannot give up says so.
const REMINDER_INTERVAL: Duration = Duration::from_secs(30);

/// The [`Peer`] that one thread runs for a [`Cached`](crate::Cached).
#[derive(Debug)]
pub struct Worker {
    engine: Engine,
    worker: engine::Worker,
}

impl Worker {
    pub(crate) fn new(engine: &Engine) -> Result<Self, Error> {
        Ok(Self { engine: engine.clone(), worker: engine.worker(Instant::now())? })
    }

    /// Takes one step towards stopping, and returns whether the cache has stopped. Call it between
    /// polls, once this is the cache's only worker.
    ///
    /// Writes go to the store from now on, so the dirty data runs out however many come. A cache
    /// that is plugged in then removes its pool, lets traffic flow around it, and sees the requests
    /// that it still has through. Any other keeps its pool, clean, for a successor.
    pub fn wind_down(&mut self) -> Result<bool, Error> {
        Ok(self.worker.wind_down()?)
    }

    /// Runs this worker, the cache's only one, until it has [wound down](Self::wind_down). It gives
    /// up if the store takes no dirty data for `patience`, unless the pool has been removed and the data
    /// would go with the process.
    pub fn drain(&mut self, patience: Duration) -> Result<(), Error> {
        let dirty = |engine: &Engine| (engine.pool().counts().unstored(), engine.dirty_objects());
        let (mut last_dirty, mut deadline) = (dirty(&self.engine), Instant::now() + patience);
        while !self.wind_down()? {
            let now = Instant::now();
            if !self.poll(now) {
                self.endpoint().wait(POLL_INTERVAL);
                self.engine.port().segment().reap();
            }
            self.endpoint().flush();
            let has_progressed =
                std::mem::replace(&mut last_dirty, dirty(&self.engine)) != last_dirty;
            if has_progressed {
                deadline = now + patience;
            } else if now >= deadline {
                if self.engine.dirty_objects() == 0 || !self.engine.pool_file().is_gone() {
                    return self.give_up(now);
                }
                tracing::warn!(
                    "the pool has been removed, so this process stays until the store takes its dirty \
                     data; mend the store, or send SIGKILL and lose that data"
                );
                deadline = now + REMINDER_INTERVAL;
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
        let path = self.engine.pool_file().path().to_owned();
        Err(Error::Undrained { path, dirty_bytes: report.dirty_bytes, why })
    }
}

impl Peer for Worker {
    fn endpoint(&mut self) -> &mut Endpoint {
        self.worker.endpoint()
    }

    #[inline]
    fn poll(&mut self, now: Instant) -> bool {
        self.worker.poll(now)
    }

    fn deadline(&self) -> Option<Instant> {
        self.worker.deadline()
    }
}
