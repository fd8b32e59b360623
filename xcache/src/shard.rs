//! A share of the names: their index and their LRU list, under one lock.

use std::sync::atomic::Ordering::Relaxed;

use xhash::Index;
use xq::List;

use crate::NodeIndex;
use crate::nodes::Node;
use crate::sync::{self, AtomicU64, Condvar, Mutex, MutexGuard};

/// The oldest stamp of a shard with no active entry.
const NO_STAMP: u64 = u64::MAX;

static_assertions::const_assert!(crate::MAX_NODES <= u32::MAX as usize);

struct Contents {
    /// Active, evicted and dying entries alike: a node's state tells which, so one probe answers
    /// for all three, and an eviction moves nothing.
    index: Index,
    /// The active entries, least recently used first.
    lru: List,
    /// The inserts that wait for a dying entry. Without one, no system call is spent on waking.
    waiters: usize,
}

#[repr(align(128))]
pub(crate) struct Shard {
    contents: Mutex<Contents>,
    /// The stamp of the list's oldest entry, for choosing a shard to evict from without locking.
    oldest_stamp: AtomicU64,
    /// Signalled when a dying entry leaves the index.
    name_freed: Condvar,
}

impl Shard {
    pub(crate) fn new(index: Index) -> Self {
        Self {
            contents: Mutex::new(Contents { index, lru: List::default(), waiters: 0 }),
            oldest_stamp: AtomicU64::new(NO_STAMP),
            name_freed: Condvar::new(),
        }
    }

    /// A hint: it may be stale by the time the shard is locked.
    pub(crate) fn oldest_stamp(&self) -> u64 {
        self.oldest_stamp.load(Relaxed)
    }

    #[inline]
    pub(crate) fn lock<'a>(&'a self, nodes: &'a [Node]) -> Locked<'a> {
        Locked { contents: sync::lock(&self.contents), shard: self, nodes }
    }
}

pub(crate) struct Locked<'a> {
    contents: MutexGuard<'a, Contents>,
    shard: &'a Shard,
    nodes: &'a [Node],
}

impl Locked<'_> {
    #[inline]
    pub(crate) fn index(&self) -> &Index {
        &self.contents.index
    }

    pub(crate) fn index_mut(&mut self) -> &mut Index {
        &mut self.contents.index
    }

    /// Unlocks the shard until some dying entry has left it.
    pub(crate) fn wait_for_put(mut self) -> Self {
        self.contents.waiters += 1;
        let mut contents = sync::wait(&self.shard.name_freed, self.contents);
        contents.waiters -= 1;
        Self { contents, ..self }
    }

    /// Unlocks the shard, which a dying entry has left. Each waiter may be waiting for another name.
    pub(crate) fn unlock_after_put(self) {
        let (shard, has_waiters) = (self.shard, self.has_waiters());
        drop(self);
        if has_waiters {
            shard.name_freed.notify_all();
        }
    }

    pub(crate) fn oldest(&self) -> Option<NodeIndex> {
        self.contents.lru.front().map(NodeIndex)
    }

    /// The listed nodes with their stamps, oldest first.
    fn list(&self) -> impl Iterator<Item = (u64, NodeIndex)> {
        self.contents.lru.iter(self.nodes).map(|node| (self.stamp(node), NodeIndex(node)))
    }

    /// The oldest node that `wanted` picks and its stamp, if that is below `limit`.
    ///
    /// A node that it picks and that has had a hit gets its second chance: it becomes the newest,
    /// with the stamp `now`, and the search goes on.
    pub(crate) fn oldest_where(
        &mut self,
        (limit, now): (u64, u64),
        mut wanted: impl FnMut(NodeIndex) -> bool,
    ) -> Option<(u64, NodeIndex)> {
        // Hits take no lock, and could otherwise keep this going round for ever.
        let mut chances = 0..self.index().len();
        let mut next = self.contents.lru.front();
        while let Some(node) = next.filter(|&node| self.stamp(node) < limit) {
            next = self.contents.lru.after(self.nodes, node);
            if !wanted(NodeIndex(node)) {
                continue;
            }
            if !self.nodes[node as usize].was_hit() || chances.next().is_none() {
                return Some((self.stamp(node), NodeIndex(node)));
            }
            self.nodes[node as usize].set_hit(false);
            self.touch(NodeIndex(node), now);
            next = next.or(Some(node));
        }
        None
    }

    /// Makes a listed node the oldest, of every shard.
    pub(crate) fn demote(&mut self, node: NodeIndex) {
        self.nodes[node.get()].set_hit(false);
        self.contents.lru.remove(self.nodes, node.0);
        self.nodes[node.get()].stamp.store(0, Relaxed);
        self.contents.lru.push_front(self.nodes, node.0);
        self.publish_oldest_stamp();
    }

    /// Makes a listed node the newest.
    #[inline]
    pub(crate) fn touch(&mut self, node: NodeIndex, stamp: u64) {
        self.unlink(node);
        self.push(node, stamp);
    }

    /// Lists a node as the newest.
    #[inline]
    pub(crate) fn push(&mut self, node: NodeIndex, stamp: u64) {
        let becomes_oldest = self.contents.lru.is_empty();
        self.nodes[node.get()].stamp.store(stamp, Relaxed);
        self.contents.lru.push_back(self.nodes, node.0);
        if becomes_oldest {
            self.publish_oldest_stamp();
        }
    }

    #[inline]
    pub(crate) fn unlink(&mut self, node: NodeIndex) {
        let was_oldest = self.oldest() == Some(node);
        self.contents.lru.remove(self.nodes, node.0);
        if was_oldest {
            self.publish_oldest_stamp();
        }
    }

    #[inline]
    fn publish_oldest_stamp(&self) {
        self.shard.oldest_stamp.store(self.stamp_of_oldest(), Relaxed);
    }

    #[inline]
    fn stamp_of_oldest(&self) -> u64 {
        self.contents.lru.front().map_or(NO_STAMP, |node| self.stamp(node))
    }

    #[inline]
    fn stamp(&self, node: u32) -> u64 {
        self.nodes[node as usize].stamp.load(Relaxed)
    }

    pub(crate) fn has_waiters(&self) -> bool {
        self.contents.waiters > 0
    }

    /// The list from its oldest node. Panics if the links or the stamps disagree.
    pub(crate) fn checked_list(&self) -> Vec<NodeIndex> {
        assert!(self.contents.lru.is_consistent(self.nodes), "back links");
        assert_eq!(self.shard.oldest_stamp(), self.stamp_of_oldest(), "oldest stamp");
        assert!(self.list().is_sorted_by_key(|(stamp, _)| stamp), "stamps out of order");
        self.list().map(|(_, node)| node).collect()
    }
}
