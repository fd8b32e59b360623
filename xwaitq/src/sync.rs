//! The fence and the ring, swapped for ones that loom can see into when the models run.

#[cfg(not(archip_loom))]
pub(crate) use {
    core::sync::atomic::{AtomicUsize, fence},
    crossbeam_queue::ArrayQueue,
};
#[cfg(archip_loom)]
pub(crate) use {
    loom::sync::atomic::{AtomicUsize, fence},
    model::ArrayQueue,
};

#[cfg(archip_loom)]
mod model {
    use std::collections::VecDeque;

    use loom::sync::Mutex;
    use loom::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    /// Its length is read without the lock, whose ordering would otherwise hide a missing fence.
    pub(crate) struct ArrayQueue<T> {
        items: Mutex<VecDeque<T>>,
        len: AtomicUsize,
        capacity: usize,
    }

    impl<T> ArrayQueue<T> {
        pub(crate) fn new(capacity: usize) -> Self {
            Self { items: Mutex::new(VecDeque::new()), len: AtomicUsize::new(0), capacity }
        }

        pub(crate) fn push(&self, item: T) -> Result<(), T> {
            let mut items = self.items.lock().expect("no job runs under this lock");
            if items.len() == self.capacity {
                return Err(item);
            }
            items.push_back(item);
            self.len.store(items.len(), Relaxed);
            Ok(())
        }

        pub(crate) fn pop(&self) -> Option<T> {
            let mut items = self.items.lock().expect("no job runs under this lock");
            let item = items.pop_front();
            self.len.store(items.len(), Relaxed);
            item
        }

        pub(crate) fn len(&self) -> usize {
            self.len.load(Relaxed)
        }

        pub(crate) fn is_empty(&self) -> bool {
            self.len() == 0
        }

        pub(crate) fn capacity(&self) -> usize {
            self.capacity
        }
    }
}
