//! A share of the names: their index and their LRU list, under one lock.

use std::iter;
use std::sync::atomic::Ordering::Relaxed;

use xhash::Index;

use crate::NodeIndex;
use crate::nodes::Node;
use crate::sync::{self, AtomicU32, AtomicU64, Condvar, Mutex, MutexGuard};

/// The end of a list. No node has this index.
const END: u32 = u32::MAX;
/// The oldest stamp of a shard with no active entry.
const NO_STAMP: u64 = u64::MAX;

static_assertions::const_assert!(crate::MAX_NODES <= END as usize);

/// A node's place in the LRU order. The shard's lock guards it; the atomics only spare us `unsafe`.
pub(crate) struct Links {
    older: AtomicU32,
    newer: AtomicU32,
    stamp: AtomicU64,
}

impl Links {
    pub(crate) fn new() -> Self {
        Self { older: AtomicU32::new(END), newer: AtomicU32::new(END), stamp: AtomicU64::new(0) }
    }
}

struct Contents {
    /// Active, evicted and dying entries alike: a node's state tells which, so one probe answers
    /// for all three, and an eviction moves nothing.
    index: Index,
    newest: u32,
    oldest: u32,
}

#[repr(align(128))]
pub(crate) struct Shard {
    contents: Mutex<Contents>,
    /// The stamp of the list's oldest entry, for choosing a shard to evict from without locking.
    oldest_stamp: AtomicU64,
    /// Signalled when a dying entry leaves the index.
    pub(crate) name_freed: Condvar,
}

impl Shard {
    pub(crate) fn new(index: Index) -> Self {
        Self {
            contents: Mutex::new(Contents { index, newest: END, oldest: END }),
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
    pub(crate) fn wait_for_put(self) -> Self {
        let contents = sync::wait(&self.shard.name_freed, self.contents);
        Self { contents, ..self }
    }

    pub(crate) fn oldest(&self) -> Option<NodeIndex> {
        link(self.contents.oldest)
    }

    /// The listed nodes with their stamps, oldest first.
    pub(crate) fn list(&self) -> impl Iterator<Item = (u64, NodeIndex)> {
        let newer = |&node: &NodeIndex| link(self.links(node).newer.load(Relaxed));
        iter::successors(self.oldest(), newer).map(|node| (self.stamp(node.0), node))
    }

    /// Makes a listed node the oldest, of every shard.
    pub(crate) fn demote(&mut self, node: NodeIndex) {
        self.unlink(node);
        let (links, newer) = (self.links(node), self.contents.oldest);
        links.older.store(END, Relaxed);
        links.newer.store(newer, Relaxed);
        links.stamp.store(0, Relaxed);
        match link(newer) {
            Some(newer) => self.links(newer).older.store(node.0, Relaxed),
            None => self.contents.newest = node.0,
        }
        self.set_newer(END, node.0);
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
        let older = std::mem::replace(&mut self.contents.newest, node.0);
        let links = self.links(node);
        links.older.store(older, Relaxed);
        links.newer.store(END, Relaxed);
        links.stamp.store(stamp, Relaxed);
        self.set_newer(older, node.0);
    }

    #[inline]
    pub(crate) fn unlink(&mut self, node: NodeIndex) {
        let links = self.links(node);
        let (older, newer) = (links.older.load(Relaxed), links.newer.load(Relaxed));
        match link(newer) {
            Some(newer) => self.links(newer).older.store(older, Relaxed),
            None => self.contents.newest = older,
        }
        self.set_newer(older, newer);
    }

    /// Makes `newer` follow `node`, or begin the list if `node` is the end.
    #[inline]
    fn set_newer(&mut self, node: u32, newer: u32) {
        if let Some(node) = link(node) {
            self.links(node).newer.store(newer, Relaxed);
        } else {
            self.contents.oldest = newer;
            self.shard.oldest_stamp.store(self.stamp(newer), Relaxed);
        }
    }

    #[inline]
    fn stamp(&self, node: u32) -> u64 {
        link(node).map_or(NO_STAMP, |node| self.links(node).stamp.load(Relaxed))
    }

    #[inline]
    fn links(&self, node: NodeIndex) -> &Links {
        &self.nodes[node.get()].links
    }

    /// The list from its oldest node. Panics if the links or the stamps disagree.
    pub(crate) fn checked_list(&self) -> Vec<NodeIndex> {
        let mut list = Vec::new();
        let mut previous = END;
        for (_, node) in self.list() {
            assert_eq!(self.links(node).older.load(Relaxed), previous, "back link of {node:?}");
            list.push(node);
            previous = node.0;
        }
        assert_eq!(self.contents.newest, previous, "newest node");
        assert_eq!(self.shard.oldest_stamp(), self.stamp(self.contents.oldest), "oldest stamp");
        assert!(list.is_sorted_by_key(|node| self.stamp(node.0)), "stamps out of order");
        list
    }
}

#[inline]
fn link(node: u32) -> Option<NodeIndex> {
    (node != END).then_some(NodeIndex(node))
}
