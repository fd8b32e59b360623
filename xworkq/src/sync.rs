//! The atomics, lock and cell, swapped for loom's when the models run.

pub(crate) use imp::{AtomicU32, AtomicU64, Mutex, UnsafeCell};

#[cfg(not(archip_loom))]
mod imp {
    pub(crate) use core::sync::atomic::{AtomicU32, AtomicU64};
    pub(crate) use spin::mutex::SpinMutex as Mutex;

    /// The standard cell with loom's interface, in which an access has a visible end.
    pub(crate) struct UnsafeCell<T>(core::cell::UnsafeCell<T>);

    impl<T> UnsafeCell<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(value.into())
        }

        pub(crate) fn with_mut<R>(&self, access: impl FnOnce(*mut T) -> R) -> R {
            access(self.0.get())
        }

        pub(crate) fn into_inner(self) -> T {
            self.0.into_inner()
        }
    }
}

#[cfg(archip_loom)]
mod imp {
    pub(crate) use loom::cell::UnsafeCell;
    pub(crate) use loom::sync::atomic::{AtomicU32, AtomicU64};

    /// loom's lock with spin's interface.
    pub(crate) struct Mutex<T>(loom::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub(crate) fn new(value: T) -> Self {
            Self(loom::sync::Mutex::new(value))
        }

        pub(crate) fn lock(&self) -> loom::sync::MutexGuard<'_, T> {
            self.0.lock().expect("no job runs under this lock")
        }
    }
}
