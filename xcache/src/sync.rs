//! What the cache synchronises with, swapped for loom's when the models run.
//!
//! The locks are std's, since parking_lot's allocate when a thread first waits for one. Poison is
//! ignored: a hook that panics under a lock leaves the cache consistent.

use std::sync::PoisonError;
#[cfg(not(archip_loom))]
pub(crate) use std::sync::{
    Condvar, Mutex, MutexGuard,
    atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize},
};

#[cfg(archip_loom)]
pub(crate) use loom::{
    cell::UnsafeCell,
    sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize},
    sync::{Condvar, Mutex, MutexGuard},
};

/// Keeps a value off its neighbours' cache lines, and off the lines prefetched with them.
#[repr(align(128))]
pub(crate) struct Padded<T>(pub(crate) T);

#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) fn wait<'a, T>(event: &Condvar, guard: MutexGuard<'a, T>) -> MutexGuard<'a, T> {
    event.wait(guard).unwrap_or_else(PoisonError::into_inner)
}

/// The standard cell with loom's interface, in which an access has a visible end.
#[cfg(not(archip_loom))]
pub(crate) struct UnsafeCell<T>(std::cell::UnsafeCell<T>);

#[cfg(not(archip_loom))]
impl<T> UnsafeCell<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(value.into())
    }

    pub(crate) fn with<R>(&self, f: impl FnOnce(*const T) -> R) -> R {
        f(self.0.get())
    }

    pub(crate) fn with_mut<R>(&self, f: impl FnOnce(*mut T) -> R) -> R {
        f(self.0.get())
    }
}
