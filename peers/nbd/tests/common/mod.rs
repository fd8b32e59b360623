//! A real server in this process: gateways, vlmcd, cached and filed.
#![allow(dead_code, unreachable_pub, unused_imports, reason = "each test program uses a part")]

mod clock;
mod fault_injector;

use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use cached::Cached;
pub use conformance::wait_until;
use filed::{Filed, Store};
use nbd::{Address, Control, Listener};
use nbd_client::Client;
use runtime::Shutdown;
use tempfile::TempDir;
use vlmcd::{Activity, Volumes};
use xseg::{Geometry, Peer, PortId, PortOptions, Runner, Segment, Waker};

use self::clock::{Clock, Clocked};
use self::fault_injector::FaultInjector;
pub use self::fault_injector::Flow;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
/// Every server starts with one volume of this size, called `disk`.
pub const SIZE: u64 = 64 * MIB;
/// The usual size of a volume's objects.
pub const OBJECT: u64 = 4 * MIB;
/// Who holds the leases.
pub const HOST: &str = "first-host";

#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// 0 leaves the cache out.
    pub cache_bytes: u64,
    pub object_bytes: u64,
    pub threads: usize,
    pub tcp: bool,
    /// The requests and the buffer memory of a port.
    pub port: (usize, u64),
}

pub const USUAL: Setup = Setup {
    cache_bytes: 64 * MIB,
    object_bytes: OBJECT,
    threads: 1,
    tcp: false,
    port: (256, 32 * MIB),
};
pub const TCP: Setup = Setup { tcp: true, threads: 2, ..USUAL };
pub const UNCACHED: Setup = Setup { cache_bytes: 0, ..USUAL };
/// So small that every request of some size runs out of everything.
pub const CRAMPED: Setup = Setup { cache_bytes: 4 * MIB, port: (32, 8 * MIB), ..USUAL };

/// The peers of one thread.
pub struct PeerList(Vec<Box<dyn Peer + Send>>);

impl PeerList {
    pub fn peers(&mut self) -> Vec<&mut dyn Peer> {
        self.0.iter_mut().map(|peer| &mut **peer as &mut dyn Peer).collect()
    }
}

/// Dropping it is like a crash: nothing is flushed.
pub struct Server {
    pub volumes: Volumes,
    pub control: Control,
    pub cache: Option<Cached>,
    pub address: Address,
    /// The URI of the export `EXPORT`.
    uri: String,
    fault_injector: Arc<Mutex<fault_injector::State>>,
    clock: Arc<Clock>,
    stop: Shutdown,
    wakers: Vec<Waker>,
    threads: Vec<JoinHandle<()>>,
    _filed: Filed,
    pub run_dir: TempDir,
    store_dir: Arc<TempDir>,
}

impl Server {
    pub fn start(setup: Setup) -> Self {
        let (mut server, peer_lists) = Self::prepare(setup);
        peer_lists.into_iter().for_each(|list| server.spawn(list));
        server
    }

    /// A server whose gateways, with the cache's workers, are for the caller to run.
    pub fn prepare(setup: Setup) -> (Self, Vec<PeerList>) {
        let (server, peer_lists) =
            Self::assemble(setup, HOST, Arc::new(tempfile::tempdir().unwrap()));
        server.volumes.create("disk", SIZE).wait().unwrap();
        (server, peer_lists)
    }

    /// Loses the cache, and starts again on the same store.
    pub fn cut_power(self) -> Self {
        self.restart_on(HOST)
    }

    /// Loses the cache, and starts again on the same store as the host `host`.
    pub fn restart_on(self, host: &str) -> Self {
        let store_dir = self.store_dir.clone();
        drop(self);
        let (mut server, peer_lists) = Self::assemble(USUAL, host, store_dir);
        peer_lists.into_iter().for_each(|list| server.spawn(list));
        server
    }

    fn assemble(setup: Setup, host: &str, store_dir: Arc<TempDir>) -> (Self, Vec<PeerList>) {
        let (run_dir, stop) = (tempfile::tempdir().unwrap(), Shutdown::new());
        let geometry = Geometry::new(8, setup.port.0, setup.port.1 as usize).unwrap();
        let segment = Segment::open_with(&run_dir, geometry).unwrap();
        let store = Store::open(&*store_dir).unwrap();
        let identity = store.identity();
        let filed = Filed::start(store, &segment, "blocker", Duration::ZERO).unwrap();
        let port = segment.bind("injector", &PortOptions::default()).unwrap();
        let (endpoint, state) = (port.endpoint().unwrap(), Arc::<Mutex<_>>::default());
        let fault_injector =
            FaultInjector { endpoint, store: filed.port_id(), state: state.clone() };
        let cache = (setup.cache_bytes > 0)
            .then(|| open_cache(&segment, &run_dir, port.id(), identity, setup.cache_bytes));
        let target = cache.as_ref().map_or(port.id(), |cache| cache.port().id());
        let mut config = vlmcd::Config::new(host);
        config.object_bytes = setup.object_bytes;
        let (volumes, manager) = Volumes::new(&segment, target, config).unwrap();

        let unix = Address::Unix(run_dir.path().join("nbd sock"));
        let address = if setup.tcp { "127.0.0.1:0".parse().unwrap() } else { unix };
        let listener = Listener::bind(&address).unwrap();
        let (address, uri) = (listener.address().clone(), listener.uri("EXPORT"));
        let (gateways, control) = nbd::gateways([listener], &volumes, setup.threads).unwrap();
        let mut server = Self {
            volumes,
            control,
            cache,
            address,
            uri,
            fault_injector: state,
            clock: Arc::default(),
            stop,
            wakers: Vec::new(),
            threads: Vec::new(),
            _filed: filed,
            run_dir,
            store_dir,
        };
        server.spawn(PeerList(vec![Box::new(fault_injector)]));
        let manager = server.with_cache_worker(manager);
        server.spawn(manager);
        let clocked = |gateway| Clocked(gateway, server.clock.clone());
        let peer_lists = gateways
            .into_iter()
            .map(|gateway| server.with_cache_worker(clocked(gateway)))
            .collect();
        (server, peer_lists)
    }

    /// The peers for one thread: `peer`, and after it a worker of the cache.
    fn with_cache_worker(&self, peer: impl Peer + Send + 'static) -> PeerList {
        let worker = self.cache.iter().map(|cache| Box::new(cache.worker().unwrap()) as _);
        PeerList([Box::new(peer) as _].into_iter().chain(worker).collect())
    }

    fn spawn(&mut self, mut list: PeerList) {
        let (waker, stop) = (list.0[0].endpoint().waker(), self.stop.clone());
        stop.register(waker.clone());
        self.wakers.push(waker);
        // With no spinning, a lost wake-up makes the test hang.
        let runner = Runner::default().spin(Duration::ZERO);
        let run = move || runner.run(&mut list.peers(), || stop.is_requested());
        self.threads.push(runtime::spawn("peers", run).unwrap());
    }

    /// `export` is as it stands in a URI.
    pub fn uri(&self, export: &str) -> String {
        self.uri.replace("EXPORT", export)
    }

    pub fn connect(&self) -> Client {
        Client::connect(&self.uri("disk")).unwrap()
    }

    /// A client with structured replies, and one with simple ones.
    pub fn both_kinds(&self) -> [Client; 2] {
        [self.connect(), Client::connect_simple(&self.uri("disk")).unwrap()]
    }

    pub fn set_flow(&self, flow: Flow) {
        self.fault_injector.lock().unwrap().flow = flow;
        self.wakers.iter().for_each(Waker::wake);
    }

    /// Waits until the store has been sent `count` requests that it does not answer.
    #[track_caller]
    pub fn wait_until_held(&self, count: usize) {
        wait_until("the store holds requests", || {
            self.fault_injector.lock().unwrap().held.len() >= count
        });
    }

    /// Puts the gateways' clocks forward.
    pub fn skip_seconds(&self, seconds: u64) {
        *self.clock.lead.write().unwrap() += Duration::from_secs(seconds);
        self.wakers.iter().for_each(Waker::wake);
    }

    /// Stops the gateways' clocks, so that a slow machine meets none of their limits.
    pub fn freeze_time(&self) {
        self.clock.frozen_at.get_or_init(Instant::now);
    }

    pub fn report(&self) -> cached::Report {
        self.cache.as_ref().unwrap().report(Instant::now())
    }

    pub fn activity(&self) -> Activity {
        self.volumes.activity().get("disk").map(|(_, activity)| *activity).unwrap_or_default()
    }

    #[track_caller]
    pub fn wait_until_unused(&self) {
        let is_unused = || self.control.connections() == 0 && self.activity().clients == 0;
        wait_until("no client is left", is_unused);
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.request();
        let panicked = self.threads.drain(..).filter_map(|thread| thread.join().err()).count();
        assert!(panicked == 0 || std::thread::panicking(), "a thread of the server panicked");
    }
}

fn open_cache(segment: &Segment, dir: &TempDir, blocker: PortId, store: u64, bytes: u64) -> Cached {
    let port = segment.bind("cached", &Cached::port_options(segment)).unwrap();
    let mut config = cached::Config::default();
    (config.cache_size, config.dirty_age) = (bytes, Duration::from_secs(3600));
    let pool = cached::pool_path(dir, "cached");
    Cached::open(port, blocker, store, &pool, config, Instant::now()).unwrap()
}

/// Bytes that differ with `seed`. Lengths are `u64` here, like offsets.
pub fn noise(seed: u64, len: u64) -> Vec<u8> {
    conformance::noise(seed, len as usize)
}

/// The reply type or error value that a call must have failed with.
#[track_caller]
pub fn code<T>(result: nbd_client::Result<T>) -> u32 {
    let error = result.err().expect("the call succeeded");
    error.code().unwrap_or_else(|| panic!("no error reply: {error}"))
}

/// Like `assert_eq!`, without printing megabytes.
#[track_caller]
pub fn assert_same(found: &[u8], expected: &[u8]) {
    if found != expected {
        let at = found.iter().zip(expected).position(|(found, expected)| found != expected);
        panic!("{} bytes for {}, first differing at {at:?}", found.len(), expected.len());
    }
}
