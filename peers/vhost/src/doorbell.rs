//! How a device tells its gateway to look at it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use xseg::Waker;

/// Wakes one gateway, and tells it that some of its devices have changed.
#[derive(Clone, Debug)]
pub(crate) struct Doorbell {
    has_rung: Arc<AtomicBool>,
    waker: Waker,
}

impl Doorbell {
    pub(crate) fn new(waker: Waker) -> Self {
        Self { has_rung: Arc::default(), waker }
    }

    pub(crate) fn ring(&self) {
        self.has_rung.store(true, SeqCst);
        self.waker.wake();
    }

    /// Whether it has rung since the last call.
    #[inline]
    pub(crate) fn take(&self) -> bool {
        self.has_rung.load(Relaxed) && self.has_rung.swap(false, SeqCst)
    }
}
