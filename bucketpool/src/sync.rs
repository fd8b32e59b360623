//! What threads share in a pool, swapped for loom's under `cfg(loom)`.

#[cfg(not(loom))]
pub(crate) use {parking_lot::Mutex, std::sync::atomic::AtomicU32};

#[cfg(loom)]
pub(crate) use loom::sync::atomic::AtomicU32;

#[cfg(loom)]
#[derive(Debug)]
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

#[cfg(loom)]
impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}
