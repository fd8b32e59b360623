//! A store in memory, and a cache and a standby that one thread steps in virtual time.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use cached::{Cached, Config, Error, Report, Standby, Worker};
use conformance::{Call, Grant};
use fastrand::Rng;
use tempfile::TempDir;
use xseg::{
    Endpoint, Event, Fault, Geometry, Outcome, Peer, Port, PortId, PortOptions, Request, Segment,
};

use crate::store::{IDENTITY, Store};

const PORT_BYTES: usize = 512 << 10;
/// Far less than the dirty age, so that no timer hides a lost wake-up.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

pub(crate) fn segment() -> (TempDir, Segment) {
    let run_dir = TempDir::new().unwrap();
    let segment = Segment::open_with(&run_dir, Geometry::new(12, 32, PORT_BYTES).unwrap());
    (run_dir, segment.unwrap())
}

pub(crate) fn bind(segment: &Segment, name: &str) -> Port {
    segment.bind(name, &Cached::port_options(segment)).unwrap()
}

pub(crate) fn send(from: &mut Endpoint, to: PortId, call: &Call, tag: usize) {
    let mut request = from.alloc(call.buffer.len()).expect("room for the request");
    request.set(call.header, &call.object);
    request.data().write(&call.buffer);
    from.submit(request, to, tag as u64);
    from.flush();
}

/// A cache of a few buckets, whose dirty data never comes of age.
pub(crate) fn tiny(rng: &mut Rng, mirrored: bool) -> Config {
    let mut config = Config::default();
    config.bucket_size = [512, 4096, 4096, 16384][rng.usize(..4)];
    config.cache_size = config.bucket_size << rng.u32(..6);
    (config.max_objects, config.object_size) = (Some(rng.u32(1..12)), 32 << 10);
    (config.dirty_limit, config.dirty_age) = (rng.u8(30..=100), 1000 * PATIENCE);
    (config.mirror, config.seed) = (mirrored.then(|| "standby".into()), Some(rng.u64(..)));
    config
}

/// Serves one request a poll, in any order.
pub(crate) struct Blocker {
    endpoint: Endpoint,
    store: Store,
    held: Vec<(Request, Option<Fault>)>,
    rng: Rng,
    /// It takes requests, and answers none.
    pub(crate) is_paused: bool,
    /// The answer to the requests that it takes now, whenever that is given.
    pub(crate) refusal: Option<Fault>,
}

impl Blocker {
    pub(crate) fn new(segment: &Segment, rng: Rng) -> Self {
        let port = segment.bind("blocker", &PortOptions::default()).unwrap();
        Self {
            endpoint: port.endpoint().unwrap(),
            store: Store::default(),
            held: Vec::new(),
            rng,
            is_paused: false,
            refusal: None,
        }
    }

    pub(crate) fn port(&self) -> PortId {
        self.endpoint.port().id()
    }

    pub(crate) fn holds_a_request(&self) -> bool {
        !self.held.is_empty()
    }
}

impl Peer for Blocker {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, _: Instant) -> bool {
        while let Some(Event::Request(request)) = self.endpoint.receive() {
            self.held.push((request, self.refusal));
        }
        let Some(at) = self.rng.choice(0..self.held.len()).filter(|_| !self.is_paused) else {
            return false;
        };
        let (request, refusal) = self.held.swap_remove(at);
        let outcome = refusal.map_or_else(|| self.store.execute(&request, usize::MAX), Err);
        self.endpoint.reply(request, outcome);
        true
    }
}

pub(crate) struct Rig {
    pub(crate) cache: Option<(Cached, Worker)>,
    pub(crate) standby: Option<Standby>,
    /// How often those two have allocated while they were polled.
    pub(crate) allocations: u64,
    pub(crate) now: Instant,
    pub(crate) blocker: Blocker,
    client: Endpoint,
    pub(crate) segment: Segment,
    run_dir: TempDir,
}

impl Rig {
    pub(crate) fn new(rng: &mut Rng) -> Self {
        let (run_dir, segment) = segment();
        let client = segment.bind("client", &PortOptions::default().buffers(PORT_BYTES)).unwrap();
        let (client, blocker) = (client.endpoint().unwrap(), Blocker::new(&segment, rng.fork()));
        let now = Instant::now();
        Self { cache: None, standby: None, allocations: 0, now, blocker, client, segment, run_dir }
    }

    /// With a cache of `bytes` that is otherwise the default.
    pub(crate) fn with_cache(bytes: u64) -> Self {
        let (mut rig, mut config) = (Self::new(&mut Rng::with_seed(0)), Config::default());
        (config.cache_size, config.dirty_age) = (bytes, 1000 * PATIENCE);
        rig.open_cache(&config).unwrap();
        rig
    }

    pub(crate) fn pool(&self, port: &str) -> PathBuf {
        cached::pool_path(&self.run_dir, port)
    }

    pub(crate) fn open_cache(&mut self, config: &Config) -> Result<(), Error> {
        let (port, pool) = (bind(&self.segment, "cached"), self.pool("cached"));
        let cache =
            Cached::open(port, self.blocker.port(), IDENTITY, pool, config.clone(), self.now)?;
        self.cache = Some((cache.clone(), cache.worker()?));
        Ok(())
    }

    pub(crate) fn open_standby(&mut self, config: &Config) -> Result<(), Error> {
        let pool = self.pool("standby");
        self.standby = Some(open_standby(&self.segment, &pool, config)?);
        Ok(())
    }

    pub(crate) fn report(&self) -> Report {
        self.cache.as_ref().unwrap().0.report(self.now)
    }

    /// Polls each peer once. If none has work, time moves on to the next deadline.
    pub(crate) fn step(&mut self) {
        let now = self.now;
        let turn = |peer: &mut dyn Peer| {
            let worked = peer.poll(now);
            peer.endpoint().flush();
            if worked { Some(now) } else { peer.deadline() }
        };
        let mut due = [None; 3];
        let counted = allocation_counter::measure(|| {
            due[0] = self.cache.as_mut().and_then(|(_, worker)| turn(worker));
            due[1] = self.standby.as_mut().and_then(|standby| turn(standby));
        });
        self.allocations += counted.count_total;
        due[2] = turn(&mut self.blocker);
        let due = due.into_iter().flatten().min().unwrap_or(now);
        self.now = due.clamp(now + PATIENCE / 200_000, now + PATIENCE / 100);
    }

    /// Steps until `is_done`, and returns false if that takes too long.
    pub(crate) fn step_until(&mut self, mut is_done: impl FnMut(&mut Self) -> bool) -> bool {
        let deadline = self.now + PATIENCE;
        while self.now < deadline {
            if is_done(self) {
                return true;
            }
            self.step();
        }
        false
    }

    pub(crate) fn send(&mut self, port: &str, call: &Call, tag: usize) {
        send(&mut self.client, self.segment.find(port).unwrap(), call, tag);
    }

    /// The outcomes of the calls tagged 0 to `count`, but for those that take too long.
    pub(crate) fn collect(&mut self, count: usize) -> Vec<Option<Outcome>> {
        let mut outcomes = vec![None; count];
        self.step_until(|rig| {
            while let Some(Event::Reply(reply)) = rig.client.receive() {
                outcomes[reply.tag as usize] = Some(reply.outcome);
            }
            outcomes.iter().all(Option::is_some)
        });
        outcomes
    }

    /// Sends all of `calls` at once, each to its port. Every one must be answered.
    pub(crate) fn call_all(&mut self, calls: &[(&str, Call)]) -> Vec<Outcome> {
        calls.iter().enumerate().for_each(|(tag, (port, call))| self.send(port, call, tag));
        let outcomes = self.collect(calls.len());
        let answered = |(outcome, (_, call)): (Option<_>, &(_, Call))| {
            outcome.unwrap_or_else(|| {
                let report = self.cache.as_ref().map(|(cache, _)| cache.report(self.now));
                panic!("no answer to {:?} of {}: {report:?}", call.header, call.object)
            })
        };
        outcomes.into_iter().zip(calls).map(answered).collect()
    }

    pub(crate) fn call(&mut self, port: &str, call: Call) -> Outcome {
        self.call_all(&[(port, call)])[0]
    }

    pub(crate) fn acquire(&mut self, volume: u64) -> Grant {
        Grant { volume, epoch: self.call("cached", Call::acquire(volume, "host")).unwrap() }
    }

    pub(crate) fn drains(&mut self) -> bool {
        self.step_until(|rig| rig.cache.as_mut().unwrap().1.wind_down().unwrap())
    }
}

pub(crate) fn open_standby(
    segment: &Segment,
    pool: &Path,
    config: &Config,
) -> Result<Standby, Error> {
    let (port, store) = (bind(segment, "standby"), (segment.find("blocker").unwrap(), IDENTITY));
    Standby::open(&port, store, pool, config, "other host", Instant::now())
}
