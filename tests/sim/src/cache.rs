//! The real cache, as a process.

use std::path::Path;
use std::sync::Arc;

use cached::{Cached, Worker};
use journal::{DeviceIo, Opened};
use xseg::{Peer, PortId, Segment};

use crate::device::Device;
use crate::env::Env;
use crate::fuse::Fuse;
use crate::store::IDENTITY;

pub(crate) const PORT: &str = "cached";

/// Dropping it is a kill.
#[derive(Debug)]
pub(crate) struct Cache {
    cached: Cached,
    workers: Vec<Worker>,
    journal_io: Option<DeviceIo>,
    /// Until this step, the journal's disk does nothing.
    pub(crate) disk_stalled_until: u64,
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
    pub(crate) fn start(
        env: &mut Env,
        segment: &Segment,
        run_dir: &Path,
        blocker: PortId,
        device: &Arc<Device>,
    ) -> Self {
        let port =
            segment.bind(PORT, &Cached::port_options(segment)).expect("the cache's port is free");
        let (pool, config) = (cached::pool_path(run_dir, PORT), env.cache_config());
        device.heal();
        let open_journal = |options| Opened::on(device.clone(), "the model disk", options);
        let (cached, journal_io) = Cached::open_with(
            port.clone(),
            (blocker, IDENTITY),
            &pool,
            config,
            open_journal,
            env.now,
        )
        .expect("the pool and the journal open");
        let workers =
            (0..env.plan.cache.threads).map(|_| cached.worker().expect("a worker")).collect();
        if env.plan.plugs {
            port.plug(blocker).expect("nobody else plugs in");
        }
        let fuse = Fuse::new(cached.pool(), pool, port);
        Self {
            cached,
            workers,
            journal_io,
            disk_stalled_until: 0,
            fuse,
            joining: env.plan.plugs.then_some(blocker),
            stopping: false,
        }
    }

    /// As on SIGTERM.
    pub(crate) fn stop(&mut self) {
        if !self.stopping && self.joining.is_none() {
            self.stopping = true;
            self.workers = vec![self.cached.worker().expect("a worker")];
        }
    }

    /// Gives the journal's threads a turn.
    pub(crate) fn poll_disk(&mut self, env: &mut Env) {
        let is_running = env.calm || env.step >= self.disk_stalled_until;
        let Some(io) = self.journal_io.as_mut().filter(|_| is_running) else { return };
        if env.rng.bool() {
            io.write();
        }
        if env.rng.bool() {
            io.read();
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
        let cached::Report { traffic, journal, .. } = self.report(env);
        if let Some(journal) = journal {
            env.add("syncs of a journal", journal.syncs);
            env.add("laps of a journal", journal.written_bytes / journal.size_bytes);
            env.add("journals that fail", journal.error.is_some().into());
        }
        env.add("bytes read from the cache", traffic.read_hit_bytes);
        env.add("bytes missed", traffic.read_miss_bytes);
        env.add("bytes set aside", traffic.set_aside_bytes);
        self.cached.port().abandon();
    }
}
