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

    /// Counts a signal as under way. At the limit, defers it and returns `None`.
    pub(crate) fn begin(&self) -> Option<UnderWay<'_>> {
        let has_room = |word| word / ONE < LIMIT;
        let next = |word| Some(if has_room(word) { word + ONE } else { word | DEFERRED });
        // The Release shows the caller's jobs and condition to the signal that takes its work on.
        let (Ok(before) | Err(before)) = self.0.fetch_update(Release, Relaxed, next);
        has_room(before).then(|| UnderWay(self))
    }
}

/// A signal that counts towards the limit.
pub(crate) struct UnderWay<'a>(&'a Signals);

impl UnderWay<'_> {
    /// Ends the signal, unless another has been deferred. Then this one must start over.
    pub(crate) fn end(self) -> Option<Self> {
        let is_deferred = |word| word & DEFERRED != 0;
        let next = |word| Some(word - if is_deferred(word) { DEFERRED } else { ONE });
        // The Acquire pairs with the Release in `begin`.
        let (Ok(before) | Err(before)) = self.0.0.fetch_update(Acquire, Relaxed, next);
        if is_deferred(before) {
            return Some(self);
        }
        mem::forget(self);
        None
    }
}

/// A job has panicked. Deferred work is left to another signal.
impl Drop for UnderWay<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(ONE, Relaxed);
    }
}
