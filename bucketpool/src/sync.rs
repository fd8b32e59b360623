//! What threads share in a pool, swapped for loom's when the models run.

#[cfg(not(archip_loom))]
use std::sync as imp;
use std::sync::PoisonError;

pub(crate) use imp::atomic::AtomicU32;
#[cfg(archip_loom)]
use loom::sync as imp;

/// The lock is std's, since parking_lot's allocates when a thread first waits for it.
#[derive(Debug)]
pub(crate) struct Mutex<T>(imp::Mutex<T>);

impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(imp::Mutex::new(value))
    }

    /// Only an observer can panic under this lock, and a test does that to stand for a kill.
    #[inline]
    pub(crate) fn lock(&self) -> imp::MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
