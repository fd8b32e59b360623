//! One machine: a run directory and the processes that meet in it.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use vlmcd::{Driver, Manager, Volumes};
use xseg::{Peer, PortId, Segment};

use crate::blocker::{self, Blocker};
use crate::cache::{self, Cache, Fate};
use crate::device::Device;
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
    pub(crate) fn new(volumes: Volumes, manager: Manager, drivers: Vec<Driver>) -> Self {
        Self { volumes, drivers, manager }
    }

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
    /// Differs with each boot.
    instance: u64,
    /// How many notices of a drained cache the store had when this one's began to stop.
    notices_before_stop: u64,
    blocker: Option<Blocker>,
    pub(crate) cache: Option<Cache>,
    pub(crate) remote: Option<Remote>,
    /// The disk of the cache's journal.
    pub(crate) device: Arc<Device>,
    pub(crate) segment: Segment,
    run_dir: TempDir,
}

impl Host {
    pub(crate) fn new(env: &mut Env, name: &'static str) -> Self {
        let remote = (env.plan.layout != Layout::Local).then(|| Remote::boot(env));
        let device = Arc::new(Device::blank(env.rng.u64(..)));
        Self::boot(env, name, remote, device)
    }

    fn boot(
        env: &mut Env,
        name: &'static str,
        mut remote: Option<Remote>,
        device: Arc<Device>,
    ) -> Self {
        let (segment, run_dir) = env.new_segment();
        let blocker = (!env.plan.layout.is_store_remote()).then(|| Blocker::start(&segment));
        remote.iter_mut().for_each(|remote| remote.start_connector(env, &segment));
        let mut host = Self {
            name,
            renames: 0,
            instance: env.rng.u64(..),
            notices_before_stop: 0,
            blocker,
            cache: None,
            remote,
            device,
            segment,
            run_dir,
        };
        if !env.plan.plugs {
            host.start_cache(env);
        }
        host
    }

    /// All processes die, and the run directory is gone.
    pub(crate) fn cut_power(&mut self, env: &mut Env) {
        self.kill_cache(env);
        if env.plan.layout != Layout::RemoteCache {
            self.cut_power_of_disk(env);
        }
        let remote = self.remote.take();
        *self = Self::boot(env, self.name, remote, self.device.clone());
    }

    /// The same, and the journal's disk is gone too.
    pub(crate) fn replace(&mut self, env: &mut Env) {
        self.device = Arc::new(Device::blank(env.rng.u64(..)));
        self.cut_power(env);
    }

    fn cut_power_of_disk(&mut self, env: &mut Env) {
        if !env.plan.has_journal() {
            // That of `--mirror-flush` is in the run directory.
            self.device = Arc::new(Device::blank(env.rng.u64(..)));
        } else if self.device.cut_power() {
            env.note("a power cut tears a write to the journal");
        }
    }

    /// The cache dies, and its pool with it: with its machine, if that is another. The server and
    /// its clients run on.
    pub(crate) fn lose_pool(&mut self, env: &mut Env) {
        self.kill_cache(env);
        match &mut self.remote {
            Some(remote) if env.plan.layout == Layout::RemoteCache => {
                remote.reboot(env);
                self.cut_power_of_disk(env);
                self.start_cache(env);
            }
            _ => drop(fs::remove_file(self.pool(env))),
        }
    }

    /// The segment and the run directory of the cache's machine.
    fn cache_site(&self, env: &Env) -> (&Segment, &TempDir) {
        match &self.remote {
            Some(far) if env.plan.layout == Layout::RemoteCache => (&far.segment, &far.run_dir),
            _ => (&self.segment, &self.run_dir),
        }
    }

    pub(crate) fn pool(&self, env: &Env) -> PathBuf {
        cached::pool_path(self.cache_site(env).1, cache::PORT)
    }

    /// As on SIGTERM.
    pub(crate) fn stop_cache(&mut self, store: &Store) {
        if let Some(cache) = self.cache.as_mut().filter(|cache| cache.is_serving()) {
            self.notices_before_stop = store.drain_notices;
            cache.stop();
        }
    }

    /// Where its server runs, which a twin has in common with it.
    pub(crate) fn site(&self) -> String {
        format!("{}{}", self.name, self.renames)
    }

    /// The blocker that its requests reach.
    pub(crate) fn blocker(&mut self, env: &Env) -> &mut Option<Blocker> {
        match &mut self.remote {
            Some(remote) if env.plan.layout.is_store_remote() => &mut remote.blocker,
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
        let (segment, run_dir) = self.cache_site(env);
        let blocker = segment.find(blocker::PORT).expect("the port was bound at boot");
        self.cache = Some(Cache::start(env, segment, run_dir.path(), blocker, &self.device));
    }

    pub(crate) fn kill_cache(&mut self, env: &mut Env) {
        self.cache.take().into_iter().for_each(|cache| cache.bury(env));
    }

    pub(crate) fn start_server(&self, env: &mut Env) -> Server {
        let mut config = vlmcd::Config::new(self.site());
        if env.plan.has_instances {
            config.holder = format!("{}@{:016x}", self.site(), self.instance);
            config.site = Some(self.site());
        }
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
        Server::new(volumes, manager, drivers)
    }

    /// Gives some of the processes a turn, or restarts them. Returns whether the cache was killed.
    pub(crate) fn poll(&mut self, env: &mut Env, store: &mut Store) -> bool {
        if !env.plan.layout.is_store_remote() {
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
        cache.poll_disk(env);
        if self.device.has_lost_power() {
            return false;
        }
        // An operator restarts a cache whose journal has failed in the middle of a replay.
        if env.order_was_lost
            && env.one_in(500)
            && let report = cache.report(env)
            && report.journal.is_some_and(|it| it.error.is_some() && !report.pool_removed)
        {
            self.kill_cache(env);
            return false;
        }
        let fate = if env.rng.bool() { cache.poll(env) } else { Fate::Alive };
        match fate {
            Fate::Alive => return false,
            Fate::Killed => env.note("the cache is killed between two stores"),
            Fate::Stopped if env.plan.plugs => env.note("the cache unplugs"),
            Fate::Stopped => env.note("the cache drains and stops"),
        }
        self.kill_cache(env);
        if fate == Fate::Stopped {
            // A store that fails may have kept the cache from saying that it had drained.
            env.pool_was_lost |= store.drain_notices == self.notices_before_stop;
            if env.plan.layout == Layout::RemoteCache && env.rng.bool() {
                env.note("the cache's machine reboots in good order");
                self.lose_pool(env);
            }
        }
        fate == Fate::Killed
    }
}
