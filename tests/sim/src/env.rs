//! Chance, time, and the dimensions that a seed gives its life.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, Instant};

use cached::Policy;
use fastrand::Rng;
use tempfile::TempDir;
use xseg::{Geometry, Segment};

/// How often each kind of event happened, so that a test can tell that its seeds reach them.
pub type Coverage = BTreeMap<&'static str, u64>;

#[derive(Debug)]
pub(crate) struct Env {
    pub(crate) rng: Rng,
    /// The checker's clock.
    pub(crate) step: u64,
    /// The peers' clock.
    pub(crate) now: Instant,
    pub(crate) tracing: bool,
    /// No new fault is injected.
    pub(crate) calm: bool,
    /// A pool has gone behind a running server, or may seem to have, so a flush may fail for it.
    pub(crate) pool_was_lost: bool,
    /// The journal could not be read, so the store may have been left out of order.
    pub(crate) order_was_lost: bool,
    /// The store fails nothing for now.
    pub(crate) spares_store: bool,
    /// A migration is under way, and whether a host has rebooted since it began.
    pub(crate) is_migrating: bool,
    pub(crate) has_rebooted: bool,
    /// The migrating guest has resumed on its source, which ends the agreement.
    pub(crate) has_gone_back: bool,
    pub(crate) plan: Plan,
    pub(crate) coverage: Coverage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layout {
    Local,
    /// The blocker is on another machine.
    Bridged,
    /// The cache is on that machine too.
    RemoteCache,
    /// The cache has a standby on another machine.
    Mirrored,
}

impl Layout {
    pub(crate) fn is_store_remote(self) -> bool {
        matches!(self, Self::Bridged | Self::RemoteCache)
    }
}

#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) layout: Layout,
    pub(crate) give_up: Duration,
    pub(crate) standby_bytes: u64,
    pub(crate) standby_may_be_lost: bool,
    pub(crate) cache: cached::Config,
    pub(crate) requests_per_port: usize,
    pub(crate) buffer_bytes: usize,
    pub(crate) drivers: usize,
    pub(crate) depth: usize,
    pub(crate) steps: u64,
    /// The share of flushes among the clients' operations, in percent.
    pub(crate) flushes: u8,
    pub(crate) commits_often: bool,
    /// Most operations come from a [`WalWriter`](crate::wal::WalWriter).
    pub(crate) has_database: bool,
    /// Snapshots come and go all the time, over volumes of more objects, and guests trim more.
    pub(crate) is_backed_up: bool,
    /// How often the guest migrates, and one in how many steps brings a read on the other side.
    pub(crate) migrations: u64,
    pub(crate) other_reads: u32,
    /// The cache plugs in and out, rather than being the server's target.
    pub(crate) plugs: bool,
    pub(crate) two_hosts: bool,
    /// Each boot of a host holds leases under a name of its own, as `archip serve` does.
    pub(crate) has_instances: bool,
    /// One in this many: steps bring a disaster or a command; store requests fail.
    pub(crate) disasters: u32,
    pub(crate) commands: u32,
    pub(crate) store_faults: u32,
    /// The most steps that a store request usually takes.
    pub(crate) store_delay: u64,
}

impl Env {
    pub(crate) fn new(seed: u64, tracing: bool) -> Self {
        let mut rng = Rng::with_seed(seed);
        // No number is drawn for this choice, so that other seeds keep the faults that they have found.
        let mut plan = Plan { has_database: seed % 8 == 6, ..Plan::new(&mut rng) };
        if seed % 8 == 3 {
            (plan.is_backed_up, plan.commands) = (true, 10);
        }
        if seed % 16 == 5 {
            plan.favour_migrations(&mut rng);
        }
        // Later than any real clock that a peer reads while it is built.
        let now = Instant::now() + Duration::from_secs(1 << 20);
        Self {
            rng,
            step: 0,
            now,
            tracing,
            calm: false,
            pool_was_lost: false,
            order_was_lost: false,
            spares_store: false,
            is_migrating: false,
            has_rebooted: false,
            has_gone_back: false,
            plan,
            coverage: Coverage::new(),
        }
    }

    /// For one more start of a cache.
    pub(crate) fn cache_config(&mut self) -> cached::Config {
        let mut config = self.plan.cache.clone();
        config.seed = Some(self.rng.u64(..));
        config
    }

    /// Whether `error` only says that a cache has yet to plug in with its journal.
    pub(crate) fn awaits_journal(&self, error: &vlmcd::Error) -> bool {
        matches!(error, vlmcd::Error::NeedsJournal { .. }) && self.plan.plugs
    }

    pub(crate) fn new_segment(&self) -> (Segment, TempDir) {
        let memory = Some(Path::new("/dev/shm")).filter(|path| path.is_dir());
        let run_dir = memory.map_or_else(TempDir::new, TempDir::new_in).expect("a run directory");
        let geometry = Geometry::new(6, self.plan.requests_per_port, self.plan.buffer_bytes);
        let segment = Segment::open_with(&run_dir, geometry.expect("a geometry"));
        (segment.expect("a segment"), run_dir)
    }

    pub(crate) fn one_in(&mut self, odds: u32) -> bool {
        self.rng.u32(..odds) == 0
    }

    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        pick(&mut self.rng, choices)
    }

    pub(crate) fn note(&mut self, event: &'static str) {
        trace!(self, "{event}");
        self.add(event, 1);
    }

    pub(crate) fn add(&mut self, event: &'static str, count: u64) {
        *self.coverage.entry(event).or_default() += count;
    }
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Plan {
    /// Whether a flush is answered from a journal that outlasts a power cut.
    pub(crate) fn has_journal(&self) -> bool {
        self.cache.journal.is_some()
    }

    /// Whether a flush may be answered before the store has its data.
    pub(crate) fn has_log(&self) -> bool {
        self.has_journal() || self.cache.mirror_flush
    }

    fn new(rng: &mut Rng) -> Self {
        const NEVER: u32 = u32::MAX;
        let mut cache = cached::Config::default();
        cache.object_size = pick(rng, &[4096, 8192, 16384, 32768]);
        cache.bucket_size = pick(rng, &[512, 1024, 4096, 4096, 32768]).min(cache.object_size);
        cache.cache_size = cache.bucket_size * pick(rng, &[1, 2, 5, 16, 16, 64, 256]);
        cache.cache_size = cache.cache_size.min(256 << 10);
        cache.max_objects = Some(pick(rng, &[1, 2, 4, 64]));
        cache.threads = rng.u16(1..=3);
        let policies = [Policy::WriteThrough, Policy::WriteAround, Policy::WriteBack];
        cache.policy = policies[rng.usize(..8).min(2)];
        cache.dirty_limit = pick(rng, &[10, 50, 75, 100]);
        cache.dirty_age = Duration::from_millis(pick(rng, &[0, 20, 3_600_000, 3_600_000]));
        let layout = pick(
            rng,
            &[
                Layout::Local,
                Layout::Local,
                Layout::Local,
                Layout::Bridged,
                Layout::RemoteCache,
                Layout::Mirrored,
                Layout::Mirrored,
            ],
        );
        let two_hosts = !layout.is_store_remote() && rng.u8(..4) == 0;
        let standby_may_be_lost = layout == Layout::Mirrored && rng.u8(..4) == 0;
        if layout == Layout::Mirrored {
            cache.mirror = Some(crate::remote::STANDBY_PORT.to_owned());
            cache.mirror_timeout = Duration::from_millis(pick(rng, &[300, 1000, 3000]));
            // The promise holds as long as one of the two machines does.
            cache.mirror_flush = !two_hosts && !standby_may_be_lost && rng.bool();
        }
        let plugs = layout != Layout::RemoteCache && rng.u8(..5) == 0;
        // A server that forces leases would not wait for a cache that has yet to plug in.
        if rng.bool() && !(plugs && (two_hosts || standby_may_be_lost)) {
            cache.journal = Some("the model disk".into());
        }
        cache.journal_size = pick(rng, &[72 << 10, 72 << 10, 128 << 10, 512 << 10]);
        cache.journal_lag = Duration::from_millis(pick(rng, &[20, 1000, 1000, 3_600_000]));
        let mut plan = Self {
            layout,
            give_up: Duration::from_secs(pick(rng, &[2, 60])),
            standby_bytes: cache.cache_size / pick(rng, &[1, 1, 1, 4]),
            standby_may_be_lost,
            buffer_bytes: pick(rng, &[48 << 10, 256 << 10]).max(cache.object_size as usize * 5),
            cache,
            requests_per_port: pick(rng, &[8, 16, 64]),
            drivers: rng.usize(1..=2),
            depth: pick(rng, &[1, 4, 12]),
            // A session takes a while to begin.
            steps: rng.u64(300..3000) * if layout == Layout::Mirrored { 2 } else { 1 },
            plugs,
            flushes: pick(rng, &[5, 5, 20]),
            has_instances: rng.bool(),
            two_hosts,
            disasters: pick(rng, &[NEVER, 600, 150]),
            commands: pick(rng, &[NEVER, 200, 30]),
            store_faults: pick(rng, &[NEVER, NEVER, 50, 8]),
            store_delay: pick(rng, &[1, 10, 60]),
            commits_often: false,
            has_database: false,
            is_backed_up: false,
            migrations: 0,
            other_reads: NEVER,
        };
        if plan.has_log() && rng.u8(..3) > 0 {
            plan.favour_commits(rng);
        }
        plan
    }

    /// Makes it a life with migrations, in which no server uses force.
    fn favour_migrations(&mut self, rng: &mut Rng) {
        (self.two_hosts, self.standby_may_be_lost, self.has_instances) = (false, false, true);
        (self.migrations, self.other_reads) =
            (pick(rng, &[1, 1, 2]), pick(rng, &[u32::MAX, 200, 10]));
        (self.steps, self.store_delay) = (self.steps / 2, self.store_delay.min(15));
        self.is_backed_up = rng.bool();
    }

    /// Makes it a life in which the journal fills and wraps, and most disasters meet live records.
    fn favour_commits(&mut self, rng: &mut Rng) {
        let cache = &mut self.cache;
        (cache.policy, cache.max_objects) = (Policy::WriteBack, Some(pick(rng, &[4, 64, 64])));
        cache.cache_size = (cache.bucket_size * pick(rng, &[16, 64, 256])).min(256 << 10);
        cache.dirty_limit = pick(rng, &[50, 75, 100]);
        self.standby_bytes = cache.cache_size;
        (self.commits_often, self.flushes) = (true, 20);
        self.store_delay = pick(rng, &[1, 4, 15]);
        self.store_faults = pick(rng, &[u32::MAX, u32::MAX, 50]);
        self.disasters = pick(rng, &[100, 250]);
        self.commands = pick(rng, &[u32::MAX, 400, 100]);
        self.steps = rng.u64(1500..4000);
    }
}
