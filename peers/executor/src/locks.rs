//! Locks that a future can hold across an `await`.

use std::fmt;

use parking_lot::Mutex;

use crate::wait::wait_until;

/// One exclusive lock for each value of `K`. With `()` as the key it is a single lock.
///
/// ```
/// let locks = executor::Locks::new(2, || ());
/// let guard = locks.try_lock("disk");
/// assert!(locks.try_lock("disk").is_none() && locks.try_lock("other").is_some());
/// drop(guard);
/// assert!(locks.try_lock("disk").is_some());
/// ```
pub struct Locks<K> {
    /// The keys that are locked, sorted. A tree would allocate as keys come and go.
    held: Mutex<Vec<K>>,
    on_unlock: Box<dyn Fn() + Send + Sync>,
}

/// Holds the lock of one key in [`Locks`], until it is dropped.
#[derive(Debug)]
#[must_use = "dropping the guard releases the lock"]
pub struct LockGuard<'a, K: Ord> {
    locks: &'a Locks<K>,
    key: K,
}

impl<K: Ord + Clone> Locks<K> {
    /// Makes room for `capacity` locks to be held at once. `on_unlock` is called after each
    /// release. It must get the futures polled again, or one that waits for the lock would not
    /// notice.
    pub fn new(capacity: usize, on_unlock: impl Fn() + Send + Sync + 'static) -> Self {
        Self { held: Mutex::new(Vec::with_capacity(capacity)), on_unlock: Box::new(on_unlock) }
    }

    /// Locks `key`, or returns `None` if it is locked already.
    pub fn try_lock(&self, key: K) -> Option<LockGuard<'_, K>> {
        self.insert(&key).then(|| LockGuard { locks: self, key })
    }

    /// Waits until `key` is free, and locks it.
    pub async fn lock(&self, key: K) -> LockGuard<'_, K> {
        wait_until(|| self.insert(&key)).await;
        LockGuard { locks: self, key }
    }

    /// Marks `key` as locked. Returns false if it was locked already.
    fn insert(&self, key: &K) -> bool {
        let mut held = self.held.lock();
        let Err(index) = held.binary_search(key) else { return false };
        held.insert(index, key.clone());
        true
    }
}

impl<K: Ord> Drop for LockGuard<'_, K> {
    fn drop(&mut self) {
        let mut held = self.locks.held.lock();
        let index = held.binary_search(&self.key).expect("a guard's key is locked");
        held.remove(index);
        drop(held);
        (self.locks.on_unlock)();
    }
}

impl<K: fmt::Debug> fmt::Debug for Locks<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Locks").field("held", &self.held).finish_non_exhaustive()
    }
}
