//! Telling every thread that it is time to stop.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use xseg::Waker;

#[derive(Debug, Default)]
struct Shared {
    /// Set while `wakers` is locked, so that no waiter or late waker misses it.
    requested: AtomicBool,
    wakers: Mutex<Vec<Waker>>,
    changed: Condvar,
}

/// A request to stop, which is never taken back. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct Shutdown(Arc<Shared>);

impl Shutdown {
    /// One that only [`request`](Self::request) sets off.
    pub fn new() -> Self {
        Self::default()
    }

    /// One that `SIGTERM` and `SIGINT` set off too. From now on they no longer end the process.
    pub fn on_signals() -> io::Result<Self> {
        let mut signals = Signals::new([SIGTERM, SIGINT])?;
        let this = Self::new();
        let shutdown = this.clone();
        crate::spawn("signals", move || signals.forever().for_each(|_| shutdown.request()))?;
        Ok(this)
    }

    /// Asks everybody to stop.
    pub fn request(&self) {
        let wakers = self.0.wakers.lock();
        self.0.requested.store(true, Release);
        wakers.iter().for_each(Waker::wake);
        self.0.changed.notify_all();
    }

    /// Whether it is time to stop. It costs one load, so a runner may ask at every poll.
    #[inline]
    pub fn is_requested(&self) -> bool {
        self.0.requested.load(Acquire)
    }

    /// Wakes an endpoint's thread when the request comes, or now if it has.
    pub fn register(&self, waker: Waker) {
        let mut wakers = self.0.wakers.lock();
        if self.is_requested() {
            waker.wake();
        }
        wakers.push(waker);
    }

    /// Sleeps until the request comes.
    pub fn wait(&self) {
        self.0.changed.wait_while(&mut self.0.wakers.lock(), |_| !self.is_requested());
    }

    /// Sleeps until the request comes, or for `limit` at most, and says whether it came.
    pub fn wait_for(&self, limit: Duration) -> bool {
        self.0.changed.wait_while_for(&mut self.0.wakers.lock(), |_| !self.is_requested(), limit);
        self.is_requested()
    }
}
