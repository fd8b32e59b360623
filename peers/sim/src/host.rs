//! One machine: a run directory and the processes that meet in it.

use std::time::Duration;

use tempfile::TempDir;
use vlmcd::{Driver, Manager, Volumes};
use xseg::{Peer, PortId, Segment};

use crate::blocker::{self, Blocker};
use crate::cache::{self, Cache, Fate};
use crate::env::{Env, Layout};
use crate::remote::Remote;
use crate::store::Store;

/// The real volume manager and its drivers.
#[derive(Debug)]
pub(crate) struct Server {
    pub(crate) volumes: Volumes,
    pub(crate) drivers: Vec<Driver>,
    manager: Manager,
}

impl Server {
    pub(crate) fn poll_manager(&mut self, env: &Env) {
        self.manager.poll(env.now);
        self.manager.endpoint().flush();
    }

    /// Silences its ports. Whatever is dropped afterwards goes as in a kill.
    pub(crate) fn abandon(&mut self) {
        self.manager.endpoint().port().abandon();
        self.drivers.iter_mut().for_each(|driver| driver.endpoint().port().abandon());
    }
}

#[derive(Debug)]
pub(crate) struct Host {
    name: &'static str,
    /// How often it has changed its name, and so has had to force its own leases.
    pub(crate) renames: u32,
    blocker: Option<Blocker>,
    pub(crate) cache: Option<Cache>,
    pub(crate) remote: Option<Remote>,
    pub(crate) segment: Segment,
    run_dir: TempDir,
}

impl Host {
    pub(crate) fn new(env: &mut Env, name: &'static str) -> Self {
        let remote = (env.plan.layout != Layout::Local).then(|| Remote::boot(env));
        Self::boot(env, name, remote)
    }

    fn boot(env: &mut Env, name: &'static str, mut remote: Option<Remote>) -> Self {
        let (segment, run_dir) = env.new_segment();
        let blocker = (env.plan.layout != Layout::Bridged).then(|| Blocker::start(&segment));
        remote.iter_mut().for_each(|remote| remote.start_connector(env, &segment));
        let mut host = Self { name, renames: 0, blocker, cache: None, remote, segment, run_dir };
        if !env.plan.plugs {
            host.start_cache(env);
        }
        host
    }

    /// All processes die, and the run directory is gone.
    pub(crate) fn cut_power(&mut self, env: &mut Env) {
        self.kill_cache(env);
        let remote = self.remote.take();
        *self = Self::boot(env, self.name, remote);
    }

    /// The blocker that its requests reach.
    pub(crate) fn blocker(&mut self, env: &Env) -> &mut Option<Blocker> {
        match &mut self.remote {
            Some(remote) if env.plan.layout == Layout::Bridged => &mut remote.blocker,
            _ => &mut self.blocker,
        }
    }

    fn port(&self, name: &str) -> PortId {
        self.segment.find(name).expect("the port was bound at boot")
    }

    pub(crate) fn is_manager_quiet(&self) -> bool {
        self.segment.ports().iter().all(|port| port.name != "vlmcd" || port.sent == 0)
    }

    fn start_cache(&mut self, env: &mut Env) {
        trace!(env, "{}: the cache starts", self.name);
        self.cache =
            Some(Cache::start(env, &self.segment, self.run_dir.path(), self.port(blocker::PORT)));
    }

    pub(crate) fn kill_cache(&mut self, env: &mut Env) {
        self.cache.take().into_iter().for_each(|cache| cache.bury(env));
    }

    pub(crate) fn start_server(&self, env: &mut Env) -> Server {
        let mut config = vlmcd::Config::new(format!("{}{}", self.name, self.renames));
        config.force = env.plan.two_hosts || env.plan.standby_may_be_lost;
        config.object_bytes = env.plan.cache.object_size;
        config.linger = Duration::from_millis(env.pick(&[0, 50]));
        config.seed = Some(env.rng.u64(..));
        let target = self.port(if env.plan.plugs { blocker::PORT } else { cache::PORT });
        let (volumes, manager) =
            Volumes::new(&self.segment, target, config).expect("the manager's port is free");
        // A successor with fewer drivers must still wait for all that its predecessor sent.
        let count = env.rng.usize(1..=env.plan.drivers);
        let drivers = (0..count).map(|_| Driver::new(&volumes).expect("a driver")).collect();
        Server { volumes, drivers, manager }
    }

    /// Gives some of the processes a turn, or restarts them. Returns whether the cache was killed.
    pub(crate) fn poll(&mut self, env: &mut Env, store: &mut Store) -> bool {
        if env.plan.layout != Layout::Bridged {
            Blocker::tend(&mut self.blocker, &self.segment, env, store);
        }
        self.remote.iter_mut().for_each(|remote| remote.poll(env, store, &self.segment));
        if env.one_in(20) {
            self.segment.reap();
        }
        let Some(cache) = &mut self.cache else {
            if env.one_in(if env.plan.plugs { 60 } else { 10 }) {
                self.start_cache(env);
            }
            return false;
        };
        let fate = if env.rng.bool() { cache.poll(env) } else { Fate::Alive };
        match fate {
            Fate::Alive => return false,
            Fate::Killed => env.note("the cache is killed between two stores"),
            Fate::Stopped if env.plan.plugs => env.note("the cache unplugs"),
            Fate::Stopped => env.note("the cache drains and stops"),
        }
        self.kill_cache(env);
        fate == Fate::Killed
    }
}
