//! Serving a store on a port.

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use runtime::{Delay, Shutdown};
use xseg::{Endpoint, Event, Peer, Port, PortId, PortOptions, Request, Runner, Segment};

use crate::files::Node;
use crate::queue::{Load, Queue, workers};
use crate::tree::Tree;
use crate::worker::Shared;
use crate::{Error, Store};

/// How long a stop waits for file calls that are under way.
const STOP_TIME: Duration = Duration::from_secs(2);
/// How many requests one poll accepts.
const POLL_REQUESTS: usize = 64;

/// A store being served, on threads of its own.
///
/// Dropping it stops them, and leaves unserved requests to the port's next peer. That takes two
/// seconds at most. A thread that is stuck in a file call keeps the port until the call returns,
/// so that its write cannot take effect after a successor's.
#[derive(Debug)]
pub struct Filed {
    port: Port,
    shared: Arc<Shared>,
    shutdown: Shutdown,
    threads: Vec<JoinHandle<()>>,
    /// Nothing is sent: it disconnects when the last thread ends.
    ended: Mutex<mpsc::Receiver<()>>,
}

impl Filed {
    /// Binds port `port_name` and serves `store` on it. Each request that reaches the disk first
    /// waits for `delay`, side by side with the others.
    pub fn start(
        store: Store,
        segment: &Segment,
        port_name: &str,
        delay: Duration,
    ) -> Result<Self, Error> {
        let options = PortOptions::default().identity(store.identity());
        let port = runtime::bind(segment, port_name, &options)?;
        Self::serve(&store.root, &store.path, store.identity(), port, delay)
    }

    pub(crate) fn serve(
        root: &impl Node,
        path: &Path,
        identity: u64,
        port: Port,
        delay: Duration,
    ) -> Result<Self, Error> {
        let (unwritable, no_thread) = (Error::of("write to", path), Error::of("serve", path));
        let capacity = port.segment().geometry().total_requests();
        let shared = Arc::new(Shared::new(identity, Queue::new(capacity)));
        let (sender, ended) = mpsc::channel();
        let (shutdown, threads, ended) = (Shutdown::new(), Vec::new(), Mutex::new(ended));
        let mut this = Self { port, shared, shutdown, threads, ended };
        // Declared after `this`, so that an early return drops it first.
        let alive = sender;

        let tree = Tree::open(root, workers()).map_err(&unwritable)?;
        if let Err(errno) = tree.handle().map_err(&unwritable)?.refill_reserve() {
            tracing::warn!(
                "cannot set space aside in {} for leases and the catalog: {errno}",
                path.display()
            );
        }
        for index in 0..workers() {
            let (handle, endpoint) = (tree.handle().map_err(&unwritable)?, this.port.endpoint()?);
            let (shared, alive) = (this.shared.clone(), alive.clone());
            let work = move || {
                shared.work(index, &handle, endpoint);
                drop(alive);
            };
            this.threads.push(runtime::spawn(format!("filed-{index}"), work).map_err(&no_thread)?);
        }

        let (endpoint, delay) = (this.port.endpoint()?, Delay::new(delay, capacity));
        this.shutdown.register(endpoint.waker());
        let mut front = Front { endpoint, delay, shared: this.shared.clone() };
        let shutdown = this.shutdown.clone();
        let run = move || {
            // Next to a disk's latency, spinning would save nothing and cost a processor.
            Runner::default()
                .spin(Duration::ZERO)
                .run(&mut [&mut front], || shutdown.is_requested());
            drop(alive);
        };
        this.threads.push(runtime::spawn("filed", run).map_err(&no_thread)?);
        Ok(this)
    }

    /// The address to send requests to.
    pub fn port_id(&self) -> PortId {
        self.port.id()
    }
}

impl Drop for Filed {
    fn drop(&mut self) {
        self.port.abandon();
        self.shutdown.request();
        self.shared.queue.close();
        if self.ended.get_mut().recv_timeout(STOP_TIME) == Err(RecvTimeoutError::Timeout) {
            tracing::warn!("the store does not answer; stopping without waiting for it");
            return;
        }
        // A thread that panicked has said so already.
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}

/// Takes requests in, answers those that need no disk, and queues the rest.
pub(crate) struct Front {
    pub(crate) endpoint: Endpoint,
    pub(crate) delay: Delay<Request>,
    pub(crate) shared: Arc<Shared>,
}

impl Front {
    fn accept(&mut self, request: Request, now: Instant) {
        let numbers = || {
            let Load { queued, running, longest } = self.shared.queue.load(now);
            [
                ("queued", queued as u64),
                ("running", running as u64),
                ("longest_running_ms", longest.as_millis() as u64),
            ]
        };
        if let Some(outcome) = self.shared.tally.answer(&request, numbers) {
            self.endpoint.reply(request, outcome);
        } else if let Some(request) = self.delay.hold(request, now) {
            self.shared.queue.push(request);
        }
    }
}

impl Peer for Front {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        while let Some(request) = self.delay.release(now) {
            self.shared.queue.push(request);
        }
        for _ in 0..POLL_REQUESTS {
            // This port sends nothing, so no reply comes.
            let Some(Event::Request(request)) = self.endpoint.receive() else { return false };
            self.accept(request, now);
        }
        true
    }

    fn deadline(&self) -> Option<Instant> {
        self.delay.deadline()
    }
}
