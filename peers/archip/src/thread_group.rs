//! Threads that run peers until they are told to stop.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Context;
use runtime::Shutdown;
use xseg::{Peer, Runner};

/// The peers of one thread, in the order in which it polls them.
pub(crate) type PeerList = Vec<Box<dyn Peer + Send>>;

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
    ) -> anyhow::Result<()> {
        let shutdown = self.shutdown.clone();
        peers.iter_mut().for_each(|peer| shutdown.register(peer.endpoint().waker()));
        let work = move || {
            let mut borrowed: Vec<_> = peers.iter_mut().map(|peer| &mut **peer as _).collect();
            let run =
                || Runner::default().spin(spin).run(&mut borrowed, || shutdown.is_requested());
            // Abort on a panic. Unwinding would drop the peers and so answer their requests, but
            // the next server expects the segment as a kill leaves it.
            if catch_unwind(AssertUnwindSafe(run)).is_err() {
                std::process::abort();
            }
        };
        self.threads.push(runtime::spawn(name, work).context("cannot start a thread")?);
        Ok(())
    }
}

impl Drop for ThreadGroup {
    fn drop(&mut self) {
        self.shutdown.request();
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
