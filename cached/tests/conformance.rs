//! The suite that every store must pass, on cached over filed.

use std::path::Path;
use std::thread::JoinHandle;
use std::time::Duration;

use cached::{Cached, Config, Policy};
use conformance::Kind;
use filed::{Filed, Store};
use runtime::Shutdown;
use tempfile::TempDir;
use xseg::{Peer, PortId, Runner, Segment};

struct Stack {
    port: PortId,
    policy: Policy,
    shutdown: Shutdown,
    workers: Vec<JoinHandle<()>>,
    filed: Filed,
    store: TempDir,
}

fn config(policy: Policy) -> Config {
    let mut config = Config::default();
    (config.policy, config.cache_size, config.spin) = (policy, 16 << 20, Duration::ZERO);
    config
}

impl Stack {
    fn start(run_dir: &Path, config: Config) -> Self {
        let (segment, store) = (Segment::open(run_dir).unwrap(), TempDir::new().unwrap());
        let filed = Filed::start(Store::open(&store).unwrap(), &segment, "blocker", Duration::ZERO);
        let (filed, shutdown) = (filed.unwrap(), Shutdown::new());
        let bound = segment.bind("cached", &Cached::port_options(&segment)).unwrap();
        let (port, pool) = (bound.id(), cached::pool_path(run_dir, "cached"));
        let (policy, threads, spin) = (config.policy, config.threads, config.spin);
        let cache = Cached::start(bound, filed.port_id(), &pool, config, false, &shutdown);
        let cache = cache.unwrap().unwrap();
        let spawn = |_| {
            let (mut worker, shutdown) = (cache.worker().unwrap(), shutdown.clone());
            shutdown.register(worker.endpoint().waker());
            let runner = Runner::default().spin(spin);
            std::thread::spawn(move || runner.run(&mut [&mut worker], || shutdown.is_requested()))
        };
        let workers = (0..threads).map(spawn).collect();
        Self { port, policy, shutdown, workers, filed, store }
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        self.shutdown.request();
        for worker in self.workers.drain(..) {
            assert!(worker.join().is_ok() || std::thread::panicking(), "a worker panicked");
        }
    }
}

impl conformance::Fixture for Stack {
    fn port(&self) -> PortId {
        self.port
    }

    fn stored_bytes(&self) -> Option<u64> {
        Some(conformance::disk_usage(&self.store))
    }

    fn kind(&self) -> Kind {
        match self.policy {
            Policy::WriteBack => Kind::WriteBack(self.filed.port_id()),
            _ => Kind::WriteThrough(self.filed.port_id()),
        }
    }
}

macro_rules! suites {
    ($($name:ident: $config:expr,)*) => {
        $(mod $name {
            use super::*;

            conformance::suite!(|run_dir| Stack::start(run_dir, $config));
        })*
    };
}

suites! {
    write_back: config(Policy::WriteBack),
    write_through: config(Policy::WriteThrough),
    write_around: config(Policy::WriteAround),
    tiny_with_four_threads: {
        let mut config = config(Policy::WriteBack);
        (config.cache_size, config.max_objects, config.threads) = (1 << 20, Some(4), 4);
        config
    },
}
