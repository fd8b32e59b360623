//! One life: a stormy part with faults, then a calm one in which everything must come right.

use std::time::Duration;

use vlmcd::Pending;
use xseg::{Fault, Namespace};

use crate::admin::Admin;
use crate::clients::Clients;
use crate::env::{Coverage, Env, Layout};
use crate::host::{Host, Server};
use crate::leftovers::MANIFESTS;
use crate::remote::Remote;
use crate::store::Store;
use crate::wal::WalWriter;

/// Far more steps than any wait in the calm takes; reaching it is a deadlock.
const PATIENCE: u64 = 200_000;

pub(crate) struct World {
    pub(crate) env: Env,
    pub(crate) store: Store,
    pub(crate) admin: Admin,
    pub(crate) clients: Clients,
    wal: WalWriter,
    /// It runs on `hosts[0]`.
    pub(crate) server: Option<Server>,
    /// During a migration, it runs on `hosts[1]`.
    pub(crate) other_server: Option<Server>,
    pub(crate) hosts: Vec<Host>,
    /// How many power cuts and lost pools there have been.
    pub(crate) memory_losses: u64,
    /// A clean stop of the server, once it has been ordered.
    pub(crate) stopping: Option<Option<Pending<()>>>,
    /// The server dies with the cache, as when they are one process.
    pub(crate) shared_fate: bool,
    /// No server starts, as until the standby has been promoted.
    pub(crate) is_held_down: bool,
    /// The store's count of reads of signs of life, when time last leapt for a roll call.
    sign_reads: u64,
    /// A second server is at work, so time must not leap.
    pub(crate) has_twin: bool,
    /// No new work starts until the other host has taken over.
    taking_over: bool,
}

impl World {
    pub(crate) fn new(seed: u64, tracing: bool) -> Self {
        let mut env = Env::new(seed, tracing);
        trace!(env, "{:#?}", env.plan);
        let names = &["first", "second"][..1 + usize::from(env.plan.two_hosts)];
        let hosts = names.iter().map(|name| Host::new(&mut env, name)).collect();
        let (mut store, admin, clients) = <(Store, _, _)>::default();
        // Epochs are microseconds, and may be about to set the last bit that they can have.
        store.grants = env.pick(&[0, 0, (1 << 62) / 1000 - 2]);
        Self {
            env,
            store,
            wal: WalWriter::default(),
            admin,
            clients,
            server: None,
            other_server: None,
            memory_losses: 0,
            hosts,
            stopping: None,
            shared_fate: false,
            is_held_down: false,
            sign_reads: 0,
            has_twin: false,
            taking_over: false,
        }
    }

    pub(crate) fn live(mut self) -> Coverage {
        let part = self.env.plan.steps / (self.env.plan.migrations + 1);
        self.storm(part);
        for _ in 0..self.env.plan.migrations {
            self.hosts[0].device.heal();
            self.until("the operator", |world| world.stopping.is_none() && world.admin.is_idle());
            self.migrate();
            self.storm(part);
        }
        self.hosts.iter().for_each(|host| host.device.heal());
        self.env.calm = true;
        self.until("the storm's work to end", |world| {
            world.stopping.is_none() && world.admin.is_idle() && world.clients.is_idle(None)
        });
        self.until("the link", |world| world.hosts[0].remote.iter().all(Remote::is_connected));
        // What the store failed during the storm may still be on its way back.
        let quiet = self.env.step + 30 * self.env.plan.store_delay + 200;
        self.until("the last faults", |world| world.env.step > quiet);
        self.clients.flawless_from = Some(self.env.step);
        self.audit();
        self.live_an_episode();
        self.cut_power();
        self.audit();
        self.check_the_last_volume();
        self.until("the removals", |world| {
            world.admin.remove_all(&mut world.env, &mut world.clients)
        });
        self.check_for_leaks();
        for host in &mut self.hosts {
            host.kill_cache(&mut self.env);
        }
        self.env.coverage
    }

    fn storm(&mut self, steps: u64) {
        let end = self.env.step + steps;
        while self.env.step < end {
            self.step();
            self.start_work_or_fault();
            // The disk's fuse may have blown while a disaster was being dealt with.
            while self.hosts[0].device.has_lost_power() {
                self.cut_power_of_cache();
            }
        }
    }

    pub(crate) fn until(&mut self, what: &str, mut done: impl FnMut(&mut Self) -> bool) {
        let limit = self.env.step + PATIENCE;
        while !done(self) {
            self.step();
            if self.env.step > limit {
                let (host, env) = (&self.hosts[0], &self.env);
                let report = host.cache.as_ref().map(|cache| cache.report(env));
                panic!("stuck waiting for {what}: {:#?} {report:#?}", host.segment.ports());
            }
        }
    }

    /// Lets time pass, and gives some of the peers a turn.
    fn step(&mut self) {
        let env = &mut self.env;
        env.step += 1;
        // In the calm, no pause is long enough to pass for a dead link.
        let (odds, pause) = if env.calm { (20, 20_000) } else { (300, 700_000) };
        let micros = if env.one_in(odds) { pause } else { env.rng.u64(..500) };
        env.now += Duration::from_micros(micros);
        // A roll call takes seconds, which would otherwise be most of a life's steps.
        if self.sign_reads != self.store.sign_reads
            && !self.has_twin
            && self.hosts[0].is_manager_quiet()
        {
            self.sign_reads = self.store.sign_reads;
            env.now +=
                Duration::from_millis(if env.plan.layout == Layout::Local { 900 } else { 250 });
        }
        let mut killed = self.hosts.iter_mut().map(|host| host.poll(env, &mut self.store));
        let cache_died = killed.next() == Some(true);
        killed.for_each(drop);
        if cache_died && self.shared_fate && !env.calm {
            self.kill_server();
        }
        let env = &mut self.env;
        if let Some(server) = &mut self.other_server
            && env.rng.bool()
        {
            server.poll_manager(env);
        }
        let Some(server) = &mut self.server else {
            if env.one_in(10) && !self.is_held_down {
                self.server = Some(self.hosts[0].start_server(env));
            }
            return;
        };
        if env.rng.bool() {
            server.poll_manager(env);
            self.admin.poll(env, &mut self.clients, &server.volumes, &self.store);
        }
        if env.rng.bool() {
            self.clients.collect(env, server);
        }
        self.continue_stop();
    }

    /// Starts new work, and perhaps a disaster.
    fn start_work_or_fault(&mut self) {
        if self.hosts[0].device.has_lost_power() {
            return;
        }
        if self.taking_over {
            return self.take_over();
        }
        let env = &mut self.env;
        if let Some(server) =
            self.server.as_mut().filter(|_| !self.admin.after_restart && self.stopping.is_none())
        {
            if self.clients.volumes.is_empty() || env.one_in(env.plan.commands) {
                self.admin.act(env, &mut self.clients);
            }
            if env.plan.has_database && !env.one_in(64) {
                self.wal.act(&mut self.clients, env, server);
            } else if env.rng.bool() {
                self.clients.act(env, server);
            }
        }
        if env.one_in(env.plan.disasters) {
            self.disaster();
        }
    }

    pub(crate) fn disaster(&mut self) {
        let (env, host) = (&mut self.env, &mut self.hosts[0]);
        let until = env.step + env.rng.u64(20..400);
        if let Some(remote) = host.remote.as_mut().filter(|_| env.one_in(3)) {
            return remote.disaster(env);
        }
        if env.plan.commits_often && env.one_in(4) {
            // What a kill leaves half done often matters only at the next power cut.
            env.note("the cache is killed");
            return host.kill_cache(env);
        }
        if env.plan.has_log() && env.one_in(3) {
            return self.journal_disaster(until);
        }
        host.device.heal();
        // Until a cache has plugged in again, its server could not recover from the journal.
        let may_lose_pool = !(env.plan.plugs && env.plan.has_journal());
        match env.rng.u8(..18) {
            0..4 => {
                host.cache.iter().for_each(|cache| cache.fuse.light(env.rng.u64(1..40)));
                self.shared_fate = env.rng.bool();
            }
            4 => {
                env.note("the cache is killed");
                host.kill_cache(env);
            }
            5 => self.kill_server(),
            6 => {
                env.note("the blocker is killed");
                *host.blocker(env) = None;
            }
            7 => {
                env.note("every process is killed");
                *host.blocker(env) = None;
                host.kill_cache(env);
                self.kill_server();
            }
            8 => self.cut_power(),
            9 => host.blocker(env).iter_mut().for_each(|blocker| blocker.full_until = until),
            10 => host.blocker(env).iter_mut().for_each(|blocker| blocker.hung_until = until),
            11 => host.stop_cache(&self.store),
            14 if may_lose_pool && !env.plan.two_hosts && env.plan.layout != Layout::Mirrored => {
                self.lose_pool()
            }
            15.. if env.plan.layout == Layout::RemoteCache => self.lose_pool(),
            12 | 14.. if env.plan.two_hosts => self.taking_over = true,
            14.. if env.plan.layout == Layout::Mirrored => self.cut_power(),
            _ if self.server.is_some() => drop(self.stopping.get_or_insert(None)),
            _ => {}
        }
    }

    fn journal_disaster(&mut self, until: u64) {
        let (env, host) = (&mut self.env, &mut self.hosts[0]);
        let plan = &env.plan;
        let may_lose_host =
            plan.layout != Layout::RemoteCache && !env.order_was_lost && !env.is_migrating;
        let (is_durable, may_lose_order) = (plan.has_journal(), !plan.two_hosts);
        match env.rng.u8(..12) {
            0..4 if may_lose_host => self.lose_host(),
            0..8 if is_durable => host.device.doom(env.rng.u32(1..6)),
            8 => host.device.fail_a_write(),
            9 if may_lose_order && env.one_in(2) => {
                env.order_was_lost = true;
                host.device.fail_a_read();
            }
            _ => host.cache.iter_mut().for_each(|cache| cache.disk_stalled_until = until),
        }
    }

    pub(crate) fn cut_power_of_cache(&mut self) {
        self.env.note("the power goes while the journal is written");
        if self.env.plan.layout == Layout::RemoteCache {
            self.lose_pool()
        } else {
            self.cut_power()
        }
    }

    pub(crate) fn kill_server(&mut self) {
        if let Some(mut server) = self.server.take() {
            self.env.note("the server is killed");
            server.abandon();
        }
        self.admin.lose_server(&self.clients);
        self.clients.lose_server();
        self.stopping = None;
    }

    pub(crate) fn cut_power(&mut self) {
        self.env.note("the power is cut");
        (self.memory_losses, self.env.has_rebooted) = (self.memory_losses + 1, true);
        self.kill_server();
        self.hosts[0].cut_power(&mut self.env);
        self.lose_cache();
    }

    pub(crate) fn lose_pool(&mut self) {
        self.env.note("the pool is lost behind the server");
        self.hosts[0].lose_pool(&mut self.env);
        (self.memory_losses, self.env.pool_was_lost) = (self.memory_losses + 1, true);
        self.clients.lose_pool();
    }

    /// A host that has crashed boots, and its server is stopped again before anything else is done.
    fn start_and_stop(&mut self) {
        self.env.note("a server stops cleanly after a crash");
        let mut server = self.hosts[0].start_server(&mut self.env);
        let stop = server.volumes.shut_down();
        self.until("the stop", |world| {
            server.poll_manager(&world.env);
            stop.try_take().is_some()
        });
        server.abandon();
    }

    /// What the first host's cache had is gone, except for what its standby can bring back.
    fn lose_cache(&mut self) {
        let plan = &self.env.plan;
        let is_safe = plan.layout == Layout::Mirrored && !plan.standby_may_be_lost;
        if plan.layout == Layout::Mirrored {
            self.is_held_down = true;
            if self.env.one_in(3) {
                self.start_and_stop();
            }
            self.store.leased_volumes().into_iter().for_each(|volume| self.promote(volume));
            self.is_held_down = false;
        }
        if !is_safe {
            self.clients.volumes.values_mut().for_each(|volume| volume.checker.cut_power());
        }
    }

    fn promote(&mut self, volume: u64) {
        fn remote(world: &mut World) -> &mut Remote {
            world.hosts[0].remote.as_mut().expect("it has a standby")
        }
        if self.env.one_in(4) {
            self.hosts[0].remote.iter().for_each(|remote| remote.doom_standby(&mut self.env));
        }
        remote(self).order_promotion(volume);
        self.until("the promotion", |world| {
            let outcome = remote(world).promotion_outcome();
            match outcome {
                None => {}
                Some(Err(Fault::Io | Fault::NoSpace)) => remote(world).order_promotion(volume),
                Some(Ok(bytes)) => world.env.add("bytes promoted", bytes),
                Some(Err(Fault::Conflict)) => world.env.note("a stale standby refuses promotion"),
                Some(Err(fault)) => assert_eq!(fault, Fault::NotFound),
            }
            !matches!(outcome, None | Some(Err(Fault::Io | Fault::NoSpace)))
        });
    }

    /// The other host takes the volumes by force, while this one's cache lives on with dirty data.
    fn take_over(&mut self) {
        // Only leases are fenced, so an operator does not do this under a command. Nor can two hosts
        // both be forcing a lease: the later would win.
        if self.admin.is_idle() && self.clients.is_idle(None) && self.hosts[0].is_manager_quiet() {
            self.env.note("the other host takes over");
            self.taking_over = false;
            self.hosts[0].device.heal();
            self.kill_server();
            self.lose_cache();
            // The other host's power may have gone just as it handed the volumes over.
            if self.env.one_in(4) || self.hosts[1].device.has_lost_power() {
                self.hosts[0].renames += 1
            } else {
                self.hosts.reverse()
            }
            if self.env.plan.has_journal() {
                self.take_over_in_order();
            }
        }
    }

    /// After a clean stop, the other host must see every write.
    fn continue_stop(&mut self) {
        let (Some(stopping), Some(server)) = (&mut self.stopping, &self.server) else { return };
        if stopping.is_none() && self.admin.is_idle() && self.clients.is_idle(None) {
            if self.env.is_migrating {
                server.volumes.prepare_to_stop();
            }
            self.clients.lose_server();
            *stopping = Some(server.volumes.shut_down());
        }
        let Some(result) = stopping.as_ref().and_then(Pending::try_take) else { return };
        self.kill_server();
        if result.is_ok() {
            self.env.note("the server stops cleanly");
            self.hosts[0].device.heal();
            if !self.env.is_migrating {
                self.hosts.reverse();
            }
        }
    }

    pub(crate) fn audit(&mut self) {
        self.clients.order_audit();
        self.until("the audit", |world| {
            let server = world.server.as_mut().filter(|_| world.admin.is_idle());
            server.is_some_and(|server| world.clients.audit(&mut world.env, server))
        });
    }

    fn check_for_leaks(&mut self) {
        self.reclaim();
        self.until("every request to come home, and every bucket to be clean", |world| {
            // Dirty data of a host that was taken over goes aside only when it is old.
            if world.env.plan.two_hosts && world.env.one_in(50) {
                world.env.now += Duration::from_secs(600);
            }
            let is_clean = |host: &Host| {
                let report = host.cache.as_ref().map(|cache| cache.report(&world.env));
                let far = host.remote.iter().flat_map(|remote| remote.segment.ports());
                host.segment
                    .ports()
                    .into_iter()
                    .chain(far)
                    .all(|port| port.sent == 0 && port.settled)
                    && report.is_none_or(|report| {
                        let charged: u64 =
                            report.volumes.iter().map(|volume| volume.used_bytes).sum();
                        assert_eq!(charged, report.used_bytes, "buckets and accounts disagree");
                        report.dirty_objects + report.dirty_bytes + report.waiting_requests == 0
                    })
            };
            world.hosts.iter().all(is_clean)
        });
        self.until("the standby to let go", |world| {
            world.env.now += Duration::from_millis(200);
            world.hosts.iter().flat_map(|host| &host.remote).all(|it| it.standby_bytes() == 0)
        });
        assert_eq!(self.store.count(Namespace::DATA), 0, "objects are left with no volume");
        assert_eq!(self.store.count(MANIFESTS), 0, "manifests are left with no layer");
        self.until("the journal to be empty", |world| {
            world.env.now += Duration::from_millis(200);
            let journal =
                world.hosts[0].cache.as_ref().and_then(|it| it.report(&world.env).journal);
            // A failed journal is written no more, and only a server's start finds removed volumes.
            journal.is_none_or(|it| {
                it.used_bytes == 0 || it.error.is_some() || !it.unrecovered_volumes.is_empty()
            })
        });
    }
}
