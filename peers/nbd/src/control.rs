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
use crate::protocol::handshake::{Reason, Refusal};

/// The part of a gateway that other threads see.
#[derive(Debug)]
struct Lobby {
    waker: Waker,
    arrivals: SegQueue<(OwnedFd, Admission)>,
    /// Its connections, the arrivals included.
    load: Arc<AtomicUsize>,
    stopped: AtomicBool,
}

#[derive(Debug)]
struct Shared {
    lobbies: Box<[Lobby]>,
    max_connections: usize,
    refused: Arc<AtomicUsize>,
    max_refused: usize,
    log: Throttle,
    stopping: AtomicBool,
}

/// A connection's place in a count, which it gives up when dropped.
#[derive(Debug)]
pub(crate) struct Admission {
    count: Arc<AtomicUsize>,
    /// Its socket's descriptor, or why it is only here to be refused.
    verdict: Result<ClientDescriptors, String>,
}

impl Admission {
    fn new(count: &Arc<AtomicUsize>, verdict: Result<ClientDescriptors, String>) -> Self {
        count.fetch_add(1, SeqCst);
        Self { count: count.clone(), verdict }
    }

    pub(crate) fn refusal(&self) -> Option<Refusal> {
        self.verdict.as_ref().err().map(|cause| Refusal::new(Reason::Policy, cause))
    }
}

impl Drop for Admission {
    fn drop(&mut self) {
        self.count.fetch_sub(1, SeqCst);
    }
}

/// Watches and stops a server's [`Gateway`](crate::Gateway)s, from any thread.
#[derive(Clone, Debug)]
pub struct Control(Arc<Shared>);

impl Control {
    pub(crate) fn new(wakers: impl Iterator<Item = Waker>) -> Self {
        let lobbies = wakers.map(|waker| Lobby {
            waker,
            arrivals: SegQueue::new(),
            load: Arc::default(),
            stopped: AtomicBool::new(false),
        });
        let spare = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |limit| limit / 2);
        Self(Arc::new(Shared {
            lobbies: lobbies.collect(),
            max_connections: spare.min(limits::CONNECTIONS as u64) as usize,
            refused: Arc::default(),
            max_refused: DescriptorUse::Refusals.max().min(limits::REFUSALS),
            log: Throttle::default(),
            stopping: AtomicBool::new(false),
        }))
    }

    /// How many clients are connected, in their handshake or past it.
    pub fn connections(&self) -> usize {
        self.0.lobbies.iter().map(|lobby| lobby.load.load(SeqCst)).sum()
    }

    /// How many may be: 1024, or half of the descriptors that the process could open when the
    /// gateways were made, if that is less. Fewer get in if the store and the guests need the rest.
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
        self.0.lobbies.iter().all(|lobby| lobby.stopped.load(SeqCst))
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.0.stopping.load(SeqCst)
    }

    pub(crate) fn has_stopped(&self, gateway: usize) -> bool {
        self.0.lobbies[gateway].stopped.load(SeqCst)
    }

    pub(crate) fn report_stopped(&self, gateway: usize) {
        if !self.0.lobbies[gateway].stopped.swap(true, SeqCst) {
            self.wake_all();
        }
    }

    fn wake_all(&self) {
        self.0.lobbies.iter().for_each(|lobby| lobby.waker.wake());
    }

    /// Whether new clients should stay in the backlog. Under a low limit on open files only a few
    /// can be refused at a time, and the others wait for their turn to be told.
    pub(crate) fn is_crowded(&self) -> bool {
        let Shared { refused, max_refused, .. } = &*self.0;
        *max_refused < limits::REFUSALS && refused.load(SeqCst) >= *max_refused
    }

    /// A descriptor for one more client, or the reason why there is none.
    fn find_room(&self) -> Result<ClientDescriptors, String> {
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

    /// Gives a new client to the gateway with the fewest, or closes it if even refusals are at
    /// their limit. Only one thread calls this, so no count grows between its check and its use.
    pub(crate) fn assign(&self, socket: OwnedFd) {
        let Shared { lobbies, refused, max_refused, log, .. } = &*self.0;
        let running = lobbies.iter().filter(|lobby| !lobby.stopped.load(SeqCst));
        let Some(lobby) = running.min_by_key(|lobby| lobby.load.load(SeqCst)) else { return };
        let verdict = self.find_room();
        if let Err(cause) = &verdict {
            if let Some(suppressed) = log.admit(Instant::now()) {
                tracing::warn!(suppressed, "refused an NBD client: {cause}");
            }
            if refused.load(SeqCst) >= *max_refused {
                return;
            }
        }
        let admission =
            Admission::new(if verdict.is_ok() { &lobby.load } else { refused }, verdict);
        lobby.arrivals.push((socket, admission));
        lobby.waker.wake();
    }

    pub(crate) fn next_arrival(&self, gateway: usize) -> Option<(OwnedFd, Admission)> {
        let arrivals = &self.0.lobbies[gateway].arrivals;
        if arrivals.is_empty() { None } else { arrivals.pop() }
    }
}
