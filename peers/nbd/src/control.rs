//! What the gateways of one server share: the count of connections, and the order to stop.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crossbeam_queue::SegQueue;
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
    stopping: AtomicBool,
}

/// A connection's place in a count, which it gives up when dropped.
#[derive(Debug)]
pub(crate) struct Admission {
    count: Arc<AtomicUsize>,
    /// The limit that it is past, if it is only here to be told so.
    past: Option<usize>,
}

impl Admission {
    fn new(count: &Arc<AtomicUsize>, past: Option<usize>) -> Self {
        count.fetch_add(1, SeqCst);
        Self { count: count.clone(), past }
    }

    pub(crate) fn refusal(&self) -> Option<Refusal> {
        let message = format!("the server has reached its limit of {} connections", self.past?);
        Some(Refusal::new(Reason::Policy, message))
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
        // Clients must not take the descriptors that the store needs.
        let spare = getrlimit(Resource::Nofile).current.map_or(u64::MAX, |limit| limit / 2);
        Self(Arc::new(Shared {
            lobbies: lobbies.collect(),
            max_connections: spare.min(limits::CONNECTIONS as u64) as usize,
            refused: Arc::default(),
            stopping: AtomicBool::new(false),
        }))
    }

    /// How many clients are connected, in their handshake or past it.
    pub fn connections(&self) -> usize {
        self.0.lobbies.iter().map(|lobby| lobby.load.load(SeqCst)).sum()
    }

    /// How many may be: 1024, or half of the descriptors that the process could open when the
    /// gateways were made, if that is less.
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

    /// Gives a new client to the gateway with the fewest, or closes it if even refusals are at
    /// their limit. Only one thread calls this, so no count grows between its check and its use.
    pub(crate) fn assign(&self, socket: OwnedFd) {
        let Shared { lobbies, max_connections, refused, .. } = &*self.0;
        let running = lobbies.iter().filter(|lobby| !lobby.stopped.load(SeqCst));
        let Some(lobby) = running.min_by_key(|lobby| lobby.load.load(SeqCst)) else { return };
        let admission = match refused.load(SeqCst) {
            _ if self.connections() < *max_connections => Admission::new(&lobby.load, None),
            ..limits::REFUSALS => Admission::new(refused, Some(*max_connections)),
            _ => return,
        };
        lobby.arrivals.push((socket, admission));
        lobby.waker.wake();
    }

    pub(crate) fn next_arrival(&self, gateway: usize) -> Option<(OwnedFd, Admission)> {
        let arrivals = &self.0.lobbies[gateway].arrivals;
        if arrivals.is_empty() { None } else { arrivals.pop() }
    }
}
