//! The real cache, as a process.

use std::path::Path;

use cached::{Cached, Worker};
use xseg::{Peer, PortId, Segment};

use crate::env::Env;
use crate::fuse::Fuse;
use crate::store::IDENTITY;

pub(crate) const PORT: &str = "cached";

/// Dropping it is a kill.
#[derive(Debug)]
pub(crate) struct Cache {
    cached: Cached,
    workers: Vec<Worker>,
    pub(crate) fuse: Fuse,
    /// It has plugged in, and waits for the requests that went around it.
    joining: Option<PortId>,
    stopping: bool,
}

/// How a cache's step ended.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Alive,
    Killed,
    Stopped,
}

impl Cache {
    pub(crate) fn start(env: &mut Env, segment: &Segment, run_dir: &Path, blocker: PortId) -> Self {
        let port =
            segment.bind(PORT, &Cached::port_options(segment)).expect("the cache's port is free");
        let (pool, config) = (cached::pool_path(run_dir, PORT), env.cache_config());
        let cached = Cached::open(port.clone(), blocker, IDENTITY, &pool, config, env.now)
            .expect("the pool opens");
        let workers =
            (0..env.plan.cache.threads).map(|_| cached.worker().expect("a worker")).collect();
        if env.plan.plugs {
            port.plug(blocker).expect("nobody else plugs in");
        }
        let fuse = Fuse::new(cached.pool(), pool, port);
        Self { cached, workers, fuse, joining: env.plan.plugs.then_some(blocker), stopping: false }
    }

    /// As on SIGTERM.
    pub(crate) fn stop(&mut self) {
        if !self.stopping && self.joining.is_none() {
            self.stopping = true;
            self.workers = vec![self.cached.worker().expect("a worker")];
        }
    }

    pub(crate) fn poll(&mut self, env: &mut Env) -> Fate {
        self.joining.take_if(|blocker| self.cached.port().is_sole_sender(*blocker));
        if self.joining.is_some() {
            return Fate::Alive;
        }
        let index = env.rng.usize(..self.workers.len());
        let worker = &mut self.workers[index];
        worker.poll(env.now);
        if self.fuse.is_blown() {
            return Fate::Killed;
        }
        worker.endpoint().flush();
        let stopped = self.stopping && worker.wind_down().expect("the pool can be removed");
        if self.fuse.is_blown() {
            Fate::Killed
        } else if stopped {
            Fate::Stopped
        } else {
            Fate::Alive
        }
    }

    pub(crate) fn is_serving(&self) -> bool {
        !self.stopping && self.joining.is_none()
    }

    pub(crate) fn check_pool_file(&self) {
        self.cached.check_pool_file();
    }

    pub(crate) fn report(&self, env: &Env) -> cached::Report {
        self.cached.report(env.now)
    }

    /// Ends the process, and keeps count of what it did.
    pub(crate) fn bury(self, env: &mut Env) {
        let traffic = self.report(env).traffic;
        env.add("bytes read from the cache", traffic.read_hit_bytes);
        env.add("bytes missed", traffic.read_miss_bytes);
        env.add("bytes set aside", traffic.set_aside_bytes);
        self.cached.port().abandon();
    }
}
