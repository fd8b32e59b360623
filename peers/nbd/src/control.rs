//! What the gateways of one server share: the count of connections, and the order to stop.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Instant;

use crossbeam_queue::SegQueue;
use runtime::{ClientDescriptors, DescriptorUse, Throttle};
use rustix::process::{Resource, getrlimit};
use xseg::Waker;

use crate::limits;
use crate::protocol::refusal::{Reason, Refusal};

/// The part of a gateway that other threads use: to hand it clients, and to see its state.
#[derive(Debug)]
struct Mailbox {
    waker: Waker,
    /// The clients that have been assigned to the gateway, and that it has not picked up yet.
    accepted: SegQueue<(OwnedFd, Permit)>,
    /// How many connections the gateway has, including those in `accepted`.
    connections: Arc<AtomicUsize>,
    stopped: AtomicBool,
}

#[derive(Debug)]
struct Shared {
    gateways: Box<[Mailbox]>,
    max_connections: usize,
    /// How many connections are open only to be told that the server is full.
    refused: Arc<AtomicUsize>,
    max_refused: usize,
    log: Throttle,
    stopping: AtomicBool,
}

/// Counts a connection, as served or as refused, until it is dropped.
#[derive(Debug)]
pub(crate) struct Permit {
    count: Arc<AtomicUsize>,
    /// The reservation for the socket's file descriptor, or the reason why the client is refused.
    descriptor: Result<ClientDescriptors, String>,
}

impl Permit {
    fn new(count: &Arc<AtomicUsize>, descriptor: Result<ClientDescriptors, String>) -> Self {
        count.fetch_add(1, SeqCst);
        Self { count: count.clone(), descriptor }
    }

    /// The error for the client's options, if the server has no room for it.
    pub(crate) fn refusal(&self) -> Option<Refusal> {
        self.descriptor.as_ref().err().map(|cause| Refusal::new(Reason::Policy, cause))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.count.fetch_sub(1, SeqCst);
    }
}

/// Watches and stops a server's [`Gateway`](crate::Gateway)s, from any thread.
#[derive(Clone, Debug)]
pub struct Control(Arc<Shared>);

impl Control {
    pub(crate) fn new(wakers: impl Iterator<Item = Waker>) -> Self {
        let gateways = wakers.map(|waker| Mailbox {
            waker,
            accepted: SegQueue::new(),
            connections: Arc::default(),
            stopped: AtomicBool::new(false),
        });
        let half_of_limit = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |limit| limit / 2);
        Self(Arc::new(Shared {
            gateways: gateways.collect(),
            max_connections: half_of_limit.min(limits::CONNECTIONS as u64) as usize,
            refused: Arc::default(),
            max_refused: DescriptorUse::Refusals.max().min(limits::REFUSALS),
            log: Throttle::default(),
            stopping: AtomicBool::new(false),
        }))
    }

    /// How many clients are connected, in their handshake or past it.
    pub fn connections(&self) -> usize {
        self.0.gateways.iter().map(|gateway| gateway.connections.load(SeqCst)).sum()
    }

    /// How many clients may be connected: 1024, or half of the limit on open files when the
    /// gateways were made, if that is less. Fewer are accepted if the store and the guests need the
    /// descriptors.
    pub fn max_connections(&self) -> usize {
        self.0.max_connections
    }

    /// Makes the gateways stop listening, finish the requests in flight, leave new ones
    /// unanswered, and close each connection once it is quiet. After 5 s they close the rest.
    ///
    /// This returns at once. Keep the gateways running until [`is_stopped`](Self::is_stopped).
    pub fn shut_down(&self) {
        self.0.stopping.store(true, SeqCst);
        self.wake_all();
    }

    /// Whether every gateway has shut down or been dropped. They are all woken when this turns
    /// true, so it can end their runners.
    pub fn is_stopped(&self) -> bool {
        self.0.gateways.iter().all(|gateway| gateway.stopped.load(SeqCst))
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.0.stopping.load(SeqCst)
    }

    pub(crate) fn has_stopped(&self, gateway: usize) -> bool {
        self.0.gateways[gateway].stopped.load(SeqCst)
    }

    pub(crate) fn report_stopped(&self, gateway: usize) {
        if !self.0.gateways[gateway].stopped.swap(true, SeqCst) {
            self.wake_all();
        }
    }

    fn wake_all(&self) {
        self.0.gateways.iter().for_each(|gateway| gateway.waker.wake());
    }

    /// Whether new clients should be left in the backlog for now. Under a low limit on open files,
    /// only a few clients can be refused at a time. The others wait, so that they too get an error
    /// message.
    pub(crate) fn should_pause_accepting(&self) -> bool {
        let Shared { refused, max_refused, .. } = &*self.0;
        let is_short_of_descriptors = *max_refused < limits::REFUSALS;
        is_short_of_descriptors && refused.load(SeqCst) >= *max_refused
    }

    /// Reserves a file descriptor for one more client, or says why there is no room for the client.
    fn reserve_descriptor(&self) -> Result<ClientDescriptors, String> {
        let (count, mut descriptor) = (self.connections(), ClientDescriptors::default());
        if count >= limits::CONNECTIONS {
            Err(format!("the server has reached its limit of {count} connections"))
        } else if count >= self.0.max_connections || !descriptor.resize(1) {
            Err(format!(
                "the server has reached its limit of {count} connections, since the store needs \
                 the other file descriptors; raise the server's `ulimit -n`"
            ))
        } else {
            Ok(descriptor)
        }
    }

    /// Gives a new client to the gateway with the fewest connections. If the server is full and too
    /// many clients are being refused already, closes the socket instead.
    ///
    /// Only one thread calls this, so no count can grow between its check and its use.
    pub(crate) fn assign(&self, socket: OwnedFd) {
        let Shared { gateways, refused, max_refused, log, .. } = &*self.0;
        let running = gateways.iter().filter(|gateway| !gateway.stopped.load(SeqCst));
        let Some(gateway) = running.min_by_key(|gateway| gateway.connections.load(SeqCst)) else {
            return;
        };
        let descriptor = self.reserve_descriptor();
        if let Err(cause) = &descriptor {
            if let Some(suppressed) = log.admit(Instant::now()) {
                tracing::warn!(suppressed, "refused an NBD client: {cause}");
            }
            if refused.load(SeqCst) >= *max_refused {
                return;
            }
        }
        let count = if descriptor.is_ok() { &gateway.connections } else { refused };
        let permit = Permit::new(count, descriptor);
        gateway.accepted.push((socket, permit));
        gateway.waker.wake();
    }

    /// The next client that has been assigned to `gateway`.
    pub(crate) fn next_accepted(&self, gateway: usize) -> Option<(OwnedFd, Permit)> {
        let accepted = &self.0.gateways[gateway].accepted;
        if accepted.is_empty() { None } else { accepted.pop() }
    }
}
