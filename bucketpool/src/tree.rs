//! An owner's sparse table from positions to buckets: a radix tree whose nodes are one cache line.
//!
//! It is only as tall as its positions are far apart, so a lone bucket needs no node.
//!
//! Entries hold an index plus one, or 0. A node belongs to one tree at a time, and passes between
//! threads under the pool's lock, so relaxed accesses are enough. Only a prefetch reads another
//! thread's tree, and it trusts nothing that it finds.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use static_assertions::const_assert;

use crate::MAX_POSITIONS;
use crate::layout::MAX_BUCKETS;
use crate::memory::Memory;

pub(crate) const FAN_OUT: usize = 1 << BITS;
const BITS: u32 = 4;
const MAX_HEIGHT: u32 = MAX_POSITIONS.ilog2().div_ceil(BITS);
const HEIGHTS: u32 = (MAX_HEIGHT + 1).next_power_of_two();

// Any node's index plus one fits in an entry. A tree's first position and its height together fit
// in half of its word.
const_assert!(max_nodes(MAX_BUCKETS) <= u32::MAX as usize);
const_assert!(MAX_POSITIONS.checked_mul(HEIGHTS).is_some());

/// Every node is on the way to a bucket, so this many never run out.
#[inline]
pub(crate) const fn max_nodes(buckets: usize) -> usize {
    buckets * MAX_HEIGHT as usize
}

/// The nodes in no tree. They are all zeros but for the link in their first entry.
#[derive(Debug, Default)]
pub(crate) struct FreeNodes {
    list: u32,
    /// Nodes from here on have never been touched, and so cost no memory.
    fresh: u32,
}

impl FreeNodes {
    fn take(&mut self, memory: &Memory) -> u32 {
        let Some(index) = self.list.checked_sub(1) else {
            self.fresh += 1;
            return self.fresh;
        };
        let link = &memory.node(index)[0];
        self.list = link.load(Relaxed);
        link.store(0, Relaxed);
        index + 1
    }

    fn give(&mut self, memory: &Memory, node: u32) {
        memory.node(node - 1)[0].store(std::mem::replace(&mut self.list, node), Relaxed);
    }
}

#[derive(Debug, Default)]
pub(crate) struct Tree {
    root: u32,
    height: u32,
    /// The lowest position that the root spans.
    first: u32,
}

type Node<'a> = &'a [AtomicU32];

#[inline]
fn any_node(memory: &Memory, index: u32) -> Option<Node<'_>> {
    ((index as usize) < max_nodes(memory.geometry.buckets())).then(|| memory.node(index))
}

#[inline]
fn digit(position: u32, level: u32) -> usize {
    (position >> (BITS * level)) as usize % FAN_OUT
}

/// The lowest position under the node of `height` that leads to `position`.
fn span_start(position: u32, height: u32) -> u32 {
    position >> (BITS * height) << (BITS * height)
}

impl Tree {
    #[inline]
    fn spans(&self, position: u32) -> bool {
        (position ^ self.first) >> (BITS * self.height) == 0
    }

    #[inline]
    pub(crate) fn get(&self, memory: &Memory, position: u32) -> Option<u32> {
        self.descend(position, 0, |index| Some(memory.node(index)))
    }

    /// Like `get`, for a tree that may be changing or gone: any entry may be nonsense.
    #[inline]
    pub(crate) fn get_racy(&self, memory: &Memory, position: u32) -> Option<u32> {
        let index = self.descend(position, 0, |index| any_node(memory, index))?;
        ((index as usize) < memory.geometry.buckets()).then_some(index)
    }

    /// The last node that `get_racy` will read.
    #[inline]
    pub(crate) fn leaf_racy<'a>(&self, memory: &'a Memory, position: u32) -> Option<Node<'a>> {
        any_node(memory, self.descend(position, 1, |index| any_node(memory, index))?)
    }

    /// The index of what lies on the way to `position` at `height`: at 0, that is its bucket.
    #[inline]
    fn descend<'a>(
        &self,
        position: u32,
        height: u32,
        node: impl Fn(u32) -> Option<Node<'a>>,
    ) -> Option<u32> {
        let mut entry = if self.spans(position) && height <= self.height { self.root } else { 0 };
        for level in (height..self.height).rev() {
            entry = node(entry.checked_sub(1)?)?[digit(position, level)].load(Relaxed);
        }
        entry.checked_sub(1)
    }

    #[inline]
    pub(crate) fn to_word(&self) -> u64 {
        debug_assert!(self.first < MAX_POSITIONS && self.height <= MAX_HEIGHT);
        u64::from(self.root) | u64::from(self.first * HEIGHTS + self.height) << 32
    }

    #[inline]
    pub(crate) fn from_word(word: u64) -> Self {
        let rest = (word >> 32) as u32;
        Self { root: word as u32, height: rest % HEIGHTS, first: rest / HEIGHTS }
    }

    /// The first position from `from` on that has a bucket, and the bucket.
    pub(crate) fn next(&self, memory: &Memory, from: u32) -> Option<(u32, u32)> {
        fn search(memory: &Memory, entry: u32, height: u32, from: u32) -> Option<(u32, u32)> {
            let index = entry.checked_sub(1)?;
            let Some(level) = height.checked_sub(1) else { return Some((from, index)) };
            let base = span_start(from, height);
            (digit(from, level)..FAN_OUT).find_map(|digit| {
                let start = base | (digit as u32) << (BITS * level);
                search(memory, memory.node(index)[digit].load(Relaxed), level, from.max(start))
            })
        }
        let from = from.max(self.first);
        self.spans(from).then(|| search(memory, self.root, self.height, from))?
    }

    /// `position` must be vacant and below [`MAX_POSITIONS`].
    pub(crate) fn insert(
        &mut self,
        memory: &Memory,
        free: &mut FreeNodes,
        position: u32,
        bucket: u32,
    ) {
        if self.root == 0 {
            *self = Self { root: bucket + 1, height: 0, first: position };
            return;
        }
        while !self.spans(position) {
            let (taller, height) = (free.take(memory), self.height + 1);
            memory.node(taller - 1)[digit(self.first, self.height)].store(self.root, Relaxed);
            *self = Self { root: taller, height, first: span_start(self.first, height) };
        }
        let mut node = self.root;
        for level in (1..self.height).rev() {
            let entry = &memory.node(node - 1)[digit(position, level)];
            if entry.load(Relaxed) == 0 {
                entry.store(free.take(memory), Relaxed);
            }
            node = entry.load(Relaxed);
        }
        memory.node(node - 1)[digit(position, 0)].store(bucket + 1, Relaxed);
    }

    /// `position` must have a bucket.
    pub(crate) fn remove(&mut self, memory: &Memory, free: &mut FreeNodes, position: u32) {
        /// Returns whether `node` became empty, and was freed.
        fn clear(memory: &Memory, free: &mut FreeNodes, node: u32, level: u32, at: u32) -> bool {
            let entries = memory.node(node - 1);
            let entry = &entries[digit(at, level)];
            if level > 0 && !clear(memory, free, entry.load(Relaxed), level - 1, at) {
                return false;
            }
            entry.store(0, Relaxed);
            let empty = entries.iter().all(|entry| entry.load(Relaxed) == 0);
            if empty {
                free.give(memory, node);
            }
            empty
        }
        if self.height == 0 || clear(memory, free, self.root, self.height - 1, position) {
            *self = Self::default();
        }
    }
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use super::*;
    use crate::{Counts, Geometry, MAX_LABEL_BYTES, Masks, Pool, Sectors};

    #[test]
    fn a_word_holds_the_last_node_at_the_last_position() {
        let (root, first) = (max_nodes(MAX_BUCKETS) as u32, MAX_POSITIONS - 1);
        for height in 0..=MAX_HEIGHT {
            let tree = Tree::from_word(Tree { root, height, first }.to_word());
            assert_eq!((tree.root, tree.height, tree.first), (root, height, first));
        }
    }

    #[test]
    fn a_racy_walk_finds_the_leaf_and_never_leaves_the_nodes() {
        let pool = Pool::anonymous(Geometry::new(512, 2, 1).unwrap()).unwrap();
        let (memory, mut owner) = (&pool.0.memory, pool.claim_owner(b"", 0).unwrap());
        owner.claim(15..17);
        let leaf = owner.tree.leaf_racy(memory, 16).unwrap();
        assert_eq!(leaf[0].load(Relaxed).checked_sub(1), owner.tree.get(memory, 16));
        assert!(any_node(memory, max_nodes(2) as u32).is_none());
    }

    /// The pool has no record, label or bucket to spare, so a leak of any one ends the loop.
    #[test]
    fn endless_reuse_leaks_nothing_and_passes_nothing_on() {
        let pool = Pool::anonymous(Geometry::new(2048, 2, 1).unwrap()).unwrap();
        for round in 0..70_000u32 {
            let label = [round as u8; MAX_LABEL_BYTES];
            let label = &label[..round as usize % MAX_LABEL_BYTES];
            let mut owner = pool.claim_owner(label, round.into()).unwrap();
            assert_eq!((owner.label(&mut [0; _]), owner.note()), (label, round.into()));
            for position in [round, MAX_POSITIONS - 1 - round] {
                assert_eq!(owner.claim(position..position + 1), position + 1);
                let mut bucket = owner.get_mut(position).unwrap();
                assert_eq!(bucket.masks(), Masks::default());
                bucket.write(0..512, |_, _| ());
                bucket.begin_write_back();
                bucket.begin_load(Sectors::within(512..1024));
            }
            owner.release();
        }
        assert_eq!((pool.free_buckets(), pool.counts()), (2, Counts::default()));
        // Two positions that far apart share only the root.
        assert_eq!(pool.0.books.free.lock().nodes.fresh, 2 * MAX_HEIGHT - 1);
    }
}
