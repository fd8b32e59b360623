//! What threads share in a pool, swapped for loom's under `cfg(archip_loom)`.

#[cfg(not(archip_loom))]
pub(crate) use {parking_lot::Mutex, std::sync::atomic::AtomicU32};

#[cfg(archip_loom)]
pub(crate) use loom::sync::atomic::AtomicU32;

#[cfg(archip_loom)]
#[derive(Debug)]
pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

#[cfg(archip_loom)]
impl<T> Mutex<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(loom::sync::Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
        self.0.lock().unwrap()
    }
}
