//! A limit on the signals that run jobs at once.
//!
//! A job that signals would otherwise run the next job inside itself, and so on for every waiter,
//! until the stack overflowed. Without `std` there is no telling threads apart, so the limit is on
//! all signals of a queue. One over the limit leaves its work to those that are under way.

use core::mem;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sync::AtomicUsize;

/// The models have to reach the limit.
const LIMIT: usize = if cfg!(archip_loom) { 3 } else { 64 };
/// Set while the work of a signal over the limit waits for another signal to take it on.
const DEFERRED: usize = 1;
/// One signal under way, in the bits above that flag.
const ONE: usize = 2;

pub(crate) struct Signals(AtomicUsize);

impl Signals {
    pub(crate) fn new() -> Self {
        Self(AtomicUsize::new(0))
    }

    /// Calls `work`, unless the limit is reached. Calls it again for signals that found it reached.
    pub(crate) fn run(&self, mut work: impl FnMut()) {
        loop {
            if self.0.fetch_add(ONE, Relaxed) / ONE < LIMIT {
                let on_panic = EndOnDrop(self);
                work();
                mem::forget(on_panic);
            } else {
                // The Release shows the caller's jobs and condition to the signal that takes its work on.
                // No model can tell: the fence at the start of `signal` shows them too.
                self.0.fetch_or(DEFERRED, Release);
            }
            // A signal that leaves the limit reached can count on one of the others to see the flag.
            let before = self.0.fetch_sub(ONE, Relaxed);
            if before & DEFERRED == 0 || before / ONE > LIMIT {
                return;
            }
            // The Acquire pairs with the Release above.
            self.0.fetch_and(!DEFERRED, Acquire);
        }
    }
}

/// Ends a signal whose job has panicked. Deferred work is left to another signal.
struct EndOnDrop<'a>(&'a Signals);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(ONE, Relaxed);
    }
}
