//! What `archip serve` runs, in this process.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use cached::Cached;
use filed::{Filed, Store};
use runtime::Shutdown;
use tempfile::TempDir;
use vhost::{Control, Export, Listener};
use vlmcd::Volumes;
use xseg::{Geometry, Peer, PortId, Runner, Segment};

pub(crate) const DISK_BYTES: u64 = 16 << 20;
pub(crate) const OBJECT_BYTES: u64 = 1 << 20;
/// Each has a socket, but only `disk` exists from the start.
const EXPORTS: [&str; 3] = ["disk", "other", "a name of more than twenty bytes"];

/// The parts of the server that a kill destroys.
struct Front {
    volumes: Volumes,
    control: Control,
    halt: Shutdown,
    threads: [JoinHandle<()>; 2],
}

/// An NBD gateway to the volume `disk`.
pub(crate) struct Nbd {
    uri: String,
    halt: Shutdown,
    thread: Option<JoinHandle<()>>,
}

impl Nbd {
    pub(crate) fn connect(&self) -> nbd_client::Client {
        nbd_client::Client::connect(&self.uri).unwrap()
    }
}

impl Drop for Nbd {
    fn drop(&mut self) {
        self.halt.request();
        let end = self.thread.take().map(JoinHandle::join);
        assert!(std::thread::panicking() || end.is_some_and(|end| end.is_ok()));
    }
}

pub(crate) struct Server {
    front: Option<Front>,
    /// Whether the gateway's thread counts its allocations.
    pub(crate) counting: Arc<AtomicBool>,
    pub(crate) allocations: Arc<AtomicU64>,
    cache: Cached,
    cache_port: PortId,
    filed: Option<Filed>,
    segment: Segment,
    dir: TempDir,
}

impl Server {
    pub(crate) fn start() -> Self {
        Self::with_geometry(Geometry::new(8, 256, 8 << 20).unwrap())
    }

    pub(crate) fn with_geometry(geometry: Geometry) -> Self {
        let dir = TempDir::new().unwrap();
        let segment = Segment::open_with(dir.path().join("run"), geometry).unwrap();
        let filed = start_filed(&dir, &segment);
        let port = segment.bind("cached", &Cached::port_options(&segment)).unwrap();
        let mut config = cached::Config::default();
        (config.cache_size, config.object_size) = (8 << 20, OBJECT_BYTES);
        // Nothing is stored unless a test asks for it, or fills the cache.
        config.dirty_age = Duration::from_secs(3600);
        let (cache_port, pool) = (port.id(), dir.path().join("pool"));
        let cache = Cached::start(port, filed.port_id(), &pool, config, false, &Shutdown::new());
        let (cache, filed) = (cache.unwrap().unwrap(), Some(filed));
        let (counting, allocations) = Default::default();
        let mut this =
            Self { front: None, counting, allocations, cache, cache_port, filed, segment, dir };
        this.restart();
        this.volumes().create("disk", DISK_BYTES).wait().unwrap();
        this
    }

    pub(crate) fn restart(&mut self) {
        let mut config = vlmcd::Config::new("tests");
        config.object_bytes = OBJECT_BYTES;
        let (volumes, mut manager) = Volumes::new(&self.segment, self.cache_port, config).unwrap();
        let bind = |name| Listener::bind(&Export::new(name, self.socket(name)).unwrap()).unwrap();
        let (mut gateways, control) = vhost::gateways(EXPORTS.map(bind), &volumes, 1).unwrap();
        let (mut gateway, mut worker) = (gateways.remove(0), self.cache.worker().unwrap());
        let halt = Shutdown::new();
        halt.register(gateway.endpoint().waker());
        halt.register(manager.endpoint().waker());

        let (halted, counting) = (halt.clone(), self.counting.clone());
        let allocations = self.allocations.clone();
        let serve = move || {
            while !halted.is_requested() {
                let counted = counting.load(SeqCst);
                let done = || halted.is_requested() || counting.load(SeqCst) != counted;
                let run = || Runner::default().run(&mut [&mut gateway, &mut worker], done);
                let count = allocation_counter::measure(run).count_total;
                allocations.fetch_add(if counted { count } else { 0 }, SeqCst);
            }
            gateway.endpoint().port().abandon();
        };
        let halted = halt.clone();
        let manage = move || {
            Runner::default().run(&mut [&mut manager], || halted.is_requested());
            manager.endpoint().port().abandon();
        };
        let threads = [runtime::spawn("serve", serve), runtime::spawn("vlmcd", manage)];
        self.front = Some(Front { volumes, control, halt, threads: threads.map(Result::unwrap) });
    }

    /// Serves NBD too, on a thread of its own.
    pub(crate) fn serve_nbd(&self) -> Nbd {
        let listener = nbd::Listener::bind(&nbd::Address::Unix(self.socket("nbd"))).unwrap();
        let uri = listener.uri("disk");
        let (mut gateways, _) = nbd::gateways([listener], self.volumes(), 1).unwrap();
        let (mut gateway, halt) = (gateways.remove(0), Shutdown::new());
        halt.register(gateway.endpoint().waker());
        let halted = halt.clone();
        let serve = move || Runner::default().run(&mut [&mut gateway], || halted.is_requested());
        Nbd { uri, halt, thread: Some(runtime::spawn("nbd", serve).unwrap()) }
    }

    /// Ends the gateway and the volumes between two polls, whatever is in flight.
    pub(crate) fn kill(&mut self) {
        if let Some(front) = self.front.take() {
            front.halt.request();
            let ends = front.threads.map(JoinHandle::join);
            assert!(std::thread::panicking() || ends.iter().all(Result::is_ok));
        }
    }

    /// Requests for the store wait until it is started again.
    pub(crate) fn stop_store(&mut self) {
        self.filed = None;
    }

    pub(crate) fn start_store(&mut self) {
        self.filed = Some(start_filed(&self.dir, &self.segment));
    }

    /// How many requests the gateway has out.
    pub(crate) fn jobs(&self) -> usize {
        let ports = self.segment.ports().into_iter();
        ports.filter(|port| port.name.starts_with("vlmcd.")).map(|port| port.sent).sum()
    }

    pub(crate) fn dirty_bytes(&self) -> u64 {
        self.cache.report(Instant::now()).dirty_bytes
    }

    pub(crate) fn volumes(&self) -> &Volumes {
        &self.front.as_ref().unwrap().volumes
    }

    pub(crate) fn control(&self) -> &Control {
        &self.front.as_ref().unwrap().control
    }

    pub(crate) fn socket(&self, volume: &str) -> PathBuf {
        self.dir.path().join(format!("{volume}.sock"))
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

fn start_filed(dir: &TempDir, segment: &Segment) -> Filed {
    let store = Store::open(dir.path().join("store")).unwrap();
    Filed::start(store, segment, "blocker", Duration::ZERO).unwrap()
}
