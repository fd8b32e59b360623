//! Threads that run peers until they are told to stop.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use runtime::Shutdown;
use xseg::{Peer, Runner, Waker};

/// The peers of one thread, in the order in which it polls them.
pub(crate) type PeerList = Vec<Box<dyn Peer + Send>>;

/// The way to give a running thread one more peer.
#[derive(Clone)]
pub(crate) struct PeerInbox {
    peers: Arc<Mutex<PeerList>>,
    has_peers: Arc<AtomicBool>,
    waker: Waker,
}

impl PeerInbox {
    /// The thread polls `peer` before those that it has.
    pub(crate) fn add(&self, peer: Box<dyn Peer + Send>) {
        self.peers.lock().push(peer);
        self.has_peers.store(true, SeqCst);
        self.waker.wake();
    }

    #[inline]
    fn has_peers(&self) -> bool {
        self.has_peers.load(SeqCst)
    }

    fn take(&self) -> PeerList {
        self.has_peers.store(false, SeqCst);
        std::mem::take(&mut self.peers.lock())
    }
}

/// Threads that stop together. Dropping the group stops them, and drops their peers.
#[derive(Default)]
pub(crate) struct ThreadGroup {
    shutdown: Shutdown,
    threads: Vec<JoinHandle<()>>,
}

impl ThreadGroup {
    /// A group of one thread, which runs `peer` and does not spin.
    pub(crate) fn with_peer(name: &str, peer: impl Peer + Send + 'static) -> anyhow::Result<Self> {
        let mut group = Self::default();
        group.spawn(name, Duration::ZERO, vec![Box::new(peer)])?;
        Ok(group)
    }

    /// Adds a thread that runs `peers`. When they are idle, it spins for `spin` before it sleeps.
    pub(crate) fn spawn(
        &mut self,
        name: &str,
        spin: Duration,
        mut peers: PeerList,
    ) -> anyhow::Result<PeerInbox> {
        let shutdown = self.shutdown.clone();
        peers.iter_mut().for_each(|peer| shutdown.register(peer.endpoint().waker()));
        let waker = peers.first_mut().expect("a thread has a peer").endpoint().waker();
        let inbox = PeerInbox { peers: Arc::default(), has_peers: Arc::default(), waker };
        let own_inbox = inbox.clone();
        let work = move || {
            let run = || {
                while !shutdown.is_requested() {
                    peers.splice(..0, own_inbox.take());
                    let mut borrowed: Vec<_> =
                        peers.iter_mut().map(|peer| &mut **peer as _).collect();
                    let is_done = || shutdown.is_requested() || own_inbox.has_peers();
                    Runner::default().spin(spin).run(&mut borrowed, is_done);
                }
            };
            // Abort on a panic. Unwinding would drop the peers and so answer their requests, but
            // the next server expects the segment as a kill leaves it.
            if catch_unwind(AssertUnwindSafe(run)).is_err() {
                std::process::abort();
            }
        };
        self.threads.push(runtime::spawn(name, work).context("cannot start a thread")?);
        Ok(inbox)
    }
}

impl Drop for ThreadGroup {
    fn drop(&mut self) {
        self.shutdown.request();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
