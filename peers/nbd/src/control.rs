//! What the gateways of one server share: the listeners, the count of connections, and the order
//! to stop.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::{Duration, Instant};

use crossbeam_queue::SegQueue;
use parking_lot::{Mutex, MutexGuard};
use runtime::{ClientDescriptors, DescriptorUse, Throttle};
use rustix::process::{Resource, getrlimit};
use xseg::Waker;

use crate::address::Address;
use crate::error::Error;
use crate::limits;
use crate::listener::Listener;
use crate::listeners::Listeners;
use crate::protocol::refusal::{Reason, Refusal};
use crate::scope::Scope;

/// How often a removal looks whether the gateways have closed its connections.
const CLOSE_CHECK_INTERVAL: Duration = Duration::from_millis(1);

/// The part of a gateway that other threads use: to hand it clients, and to see its state.
#[derive(Debug)]
struct Mailbox {
    waker: Waker,
    /// The clients that have been assigned to the gateway, and that it has not picked up yet.
    accepted: SegQueue<(OwnedFd, Permit)>,
    /// How many connections the gateway has, including those in `accepted`.
    connections: Arc<AtomicUsize>,
    /// An export has been removed since the gateway last looked, and may have had clients.
    has_revocation: AtomicBool,
    stopped: AtomicBool,
}

#[derive(Debug)]
struct Shared {
    gateways: Box<[Mailbox]>,
    listeners: Mutex<Listeners>,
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
    /// The one export that the client may reach, if it is served and is limited to one.
    scope: Option<Arc<Scope>>,
}

impl Permit {
    fn new(
        count: &Arc<AtomicUsize>,
        descriptor: Result<ClientDescriptors, String>,
        scope: Option<&Arc<Scope>>,
    ) -> Self {
        count.fetch_add(1, SeqCst);
        let scope = scope.filter(|_| descriptor.is_ok()).cloned();
        scope.iter().for_each(|scope| _ = scope.connections.fetch_add(1, SeqCst));
        Self { count: count.clone(), descriptor, scope }
    }

    pub(crate) fn scope(&self) -> Option<&Arc<Scope>> {
        self.scope.as_ref()
    }

    /// The error for the client's options, if the server has no room for it.
    pub(crate) fn refusal(&self) -> Option<Refusal> {
        self.descriptor.as_ref().err().map(|cause| Refusal::new(Reason::Policy, cause))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.count.fetch_sub(1, SeqCst);
        self.scope.iter().for_each(|scope| _ = scope.connections.fetch_sub(1, SeqCst));
    }
}

/// Watches and stops a server's [`Gateway`](crate::Gateway)s, from any thread.
#[derive(Clone, Debug)]
pub struct Control(Arc<Shared>);

impl Control {
    pub(crate) fn new(wakers: impl Iterator<Item = Waker>, listeners: Listeners) -> Self {
        let gateways = wakers.map(|waker| Mailbox {
            waker,
            accepted: SegQueue::new(),
            connections: Arc::default(),
            has_revocation: AtomicBool::new(false),
            stopped: AtomicBool::new(false),
        });
        let half_of_limit = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |limit| limit / 2);
        Self(Arc::new(Shared {
            gateways: gateways.collect(),
            listeners: Mutex::new(listeners),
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

    /// Has the running gateways serve one more listener.
    pub fn add(&self, listener: Listener) -> Result<(), Error> {
        self.listeners().insert(listener).map_err(Error::Watch)
    }

    /// How many clients the [export](Listener::bind_export) at `address` has.
    pub fn connections_to(&self, address: &Address) -> usize {
        let mut listeners = self.listeners();
        let scope = listeners.find(address).and_then(|slot| slot.as_ref()?.scope());
        scope.map_or(0, |scope| scope.connections.load(SeqCst))
    }

    /// Whether the export at `address` is a Unix socket whose file has been deleted or replaced.
    pub fn has_lost_its_file(&self, address: &Address) -> bool {
        let mut listeners = self.listeners();
        listeners
            .find(address)
            .and_then(|slot| slot.as_ref())
            .is_some_and(Listener::has_lost_its_file)
    }

    /// Closes the export at `address`, if there is one. If it has clients, this
    /// does nothing and returns false, unless `force` is set. It then waits until the gateways, which
    /// must be running, have dropped them.
    pub fn remove(&self, address: &Address, force: bool) -> bool {
        let mut listeners = self.listeners();
        let Some(slot) = listeners.find(address) else { return true };
        let scope = slot.as_ref().and_then(Listener::scope).cloned();
        let has_clients = || scope.as_ref().is_some_and(|it| it.connections.load(SeqCst) > 0);
        // Clients are accepted under the same lock, so none can come after this check.
        if has_clients() && !force {
            return false;
        }
        *slot = None;
        drop(listeners);
        scope.iter().for_each(|scope| scope.revoke());
        self.0.gateways.iter().for_each(|gateway| gateway.has_revocation.store(true, SeqCst));
        self.wake_all();
        while has_clients() && !self.is_stopped() {
            std::thread::sleep(CLOSE_CHECK_INTERVAL);
        }
        true
    }

    pub(crate) fn listeners(&self) -> MutexGuard<'_, Listeners> {
        self.0.listeners.lock()
    }

    /// Whether `gateway` has to look for connections whose export has been removed.
    #[inline]
    pub(crate) fn take_revocation(&self, gateway: usize) -> bool {
        let flag = &self.0.gateways[gateway].has_revocation;
        flag.load(SeqCst) && flag.swap(false, SeqCst)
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
    fn reserve_descriptor(&self, scope: Option<&Arc<Scope>>) -> Result<ClientDescriptors, String> {
        let (count, mut descriptor) = (self.connections(), ClientDescriptors::default());
        let most = limits::CONNECTIONS_PER_EXPORT;
        if scope.is_some_and(|scope| scope.connections.load(SeqCst) >= most) {
            Err(format!("the export has reached its limit of {most} connections"))
        } else if count >= limits::CONNECTIONS {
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
    pub(crate) fn assign(&self, socket: OwnedFd, scope: Option<&Arc<Scope>>) {
        let Shared { gateways, refused, max_refused, log, .. } = &*self.0;
        let running = gateways.iter().filter(|gateway| !gateway.stopped.load(SeqCst));
        let Some(gateway) = running.min_by_key(|gateway| gateway.connections.load(SeqCst)) else {
            return;
        };
        let descriptor = self.reserve_descriptor(scope);
        if let Err(cause) = &descriptor {
            if let Some(suppressed) = log.admit(Instant::now()) {
                tracing::warn!(suppressed, "refused an NBD client: {cause}");
            }
            // An export's clients must not fill the places whose shortage pauses every listener.
            let places = if scope.is_some() { *max_refused / 2 } else { *max_refused };
            if refused.load(SeqCst) >= places {
                return;
            }
        }
        let count = if descriptor.is_ok() { &gateway.connections } else { refused };
        let permit = Permit::new(count, descriptor, scope);
        gateway.accepted.push((socket, permit));
        gateway.waker.wake();
    }

    /// The next client that has been assigned to `gateway`.
    pub(crate) fn next_accepted(&self, gateway: usize) -> Option<(OwnedFd, Permit)> {
        let accepted = &self.0.gateways[gateway].accepted;
        if accepted.is_empty() { None } else { accepted.pop() }
    }
}
