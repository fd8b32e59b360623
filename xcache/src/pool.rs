//! The two limits that span all shards: free nodes and active entries. A hit touches neither.

use std::sync::atomic::Ordering::Relaxed;

use xq::Deque;

use crate::NodeIndex;
use crate::sync::{AtomicUsize, Mutex, lock};

/// What stands in the way of one more active entry.
#[derive(Clone, Copy)]
pub(crate) enum Shortage {
    AtCapacity,
    NoFreeNode,
    FullShard,
}

/// `active` changes only under the lock of the shard that gains or loses the entry. It rises only
/// under the `free` lock too, which is taken second, so a claim never has to be undone and no
/// thread sees a shortage that is not real.
pub(crate) struct Pool {
    capacity: usize,
    active: AtomicUsize,
    /// A stack, so that the node freed last, still warm, is used first.
    free: Mutex<Deque>,
    free_len: AtomicUsize,
}

impl Pool {
    pub(crate) fn new(capacity: usize, nodes: u32) -> Self {
        let mut free = Deque::new(nodes as usize);
        for index in 0..nodes {
            free.push_front(index).expect("there is room for every node");
        }
        Self {
            capacity,
            active: AtomicUsize::new(0),
            free_len: AtomicUsize::new(free.len()),
            free: Mutex::new(free),
        }
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    pub(crate) fn active(&self) -> usize {
        self.active.load(Relaxed)
    }

    pub(crate) fn free_len(&self) -> usize {
        self.free_len.load(Relaxed)
    }

    /// Whether there is a free node, or an insert would evict. The lock keeps `activate` from being
    /// seen halfway, when neither holds.
    pub(crate) fn can_insert(&self) -> bool {
        let free = lock(&self.free);
        !free.is_empty() || self.active() == self.capacity
    }

    /// Counts one more active entry, on the node it already has or else on a free one.
    pub(crate) fn activate(&self, node: Option<NodeIndex>) -> Result<NodeIndex, Shortage> {
        let mut free = lock(&self.free);
        if self.active() == self.capacity {
            return Err(Shortage::AtCapacity);
        }
        let node = node.or_else(|| free.pop_back().map(NodeIndex));
        let node = node.ok_or(Shortage::NoFreeNode)?;
        self.free_len.store(free.len(), Relaxed);
        self.active.fetch_add(1, Relaxed);
        Ok(node)
    }

    pub(crate) fn deactivate(&self) {
        self.active.fetch_sub(1, Relaxed);
    }

    /// Of several threads that found the cache full, lets only one make room.
    pub(crate) fn deactivate_if_full(&self) -> bool {
        let full = self.capacity;
        self.active.compare_exchange(full, full - 1, Relaxed, Relaxed).is_ok()
    }

    pub(crate) fn release(&self, node: NodeIndex) {
        let mut free = lock(&self.free);
        free.push_back(node.0).expect("there is room for every node");
        self.free_len.store(free.len(), Relaxed);
    }
}
