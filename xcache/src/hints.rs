//! A table from hashes to the active nodes that probably have them, which is read without a lock.
//!
//! It is only a hint. A reader checks the node's name once it holds a reference, and an entry that
//! the table has no room for is found through its shard's index. So no access here needs an ordering.

use std::sync::atomic::Ordering::Relaxed;

use crate::sync::AtomicU32;
use crate::{BuildError, NodeIndex};

/// Each slot adds to the time of every hit. The models would spend theirs on four loads.
const SLOTS_PER_SET: usize = if cfg!(archip_loom) { 1 } else { 4 };
/// A small cache gets more sets, so that nearly every node is in a first slot. They take 64 KiB at most.
const SPARSE_SETS_PER_ENTRY: usize = if cfg!(archip_loom) { 1 } else { 16 };
const MAX_SPARSE_SETS: usize = 4096;
const EMPTY: u32 = 0;

/// A slot has the node's index plus one in its low bits, and the hash's own bits above those.
#[repr(align(16))]
struct Set([AtomicU32; SLOTS_PER_SET]);

pub(crate) struct Hints {
    sets: Box<[Set]>,
    /// The bits of a slot that hold the node.
    node_bits: u32,
}

impl Hints {
    pub(crate) fn new(capacity: usize, nodes: u32) -> Result<Self, BuildError> {
        // With a set for each entry, fewer than one entry in a hundred finds its set full.
        let sets = capacity.next_power_of_two();
        let sets = sets.max(sets.saturating_mul(SPARSE_SETS_PER_ENTRY).min(MAX_SPARSE_SETS));
        let empty_set = |_| Set(std::array::from_fn(|_| AtomicU32::new(EMPTY)));
        let sets = crate::nodes::collect(sets as u32, empty_set)?;
        Ok(Self { sets, node_bits: u32::MAX >> nodes.leading_zeros() })
    }

    /// A node that was active a moment ago, with a hash like this one.
    #[inline]
    pub(crate) fn find(&self, hash: u32) -> Option<NodeIndex> {
        // Only a slot with the same high bits comes out below `node_bits`.
        let lowest_match = (hash & !self.node_bits) + 1;
        let mut nodes =
            self.set(hash).iter().map(|slot| slot.load(Relaxed).wrapping_sub(lowest_match));
        // Most nodes are in a first slot. Taking the least of the others needs no branch, where stopping
        // at the match would be mispredicted.
        let first = nodes.next().filter(|&node| node < self.node_bits);
        let least = first.or_else(|| nodes.min())?;
        (least < self.node_bits).then_some(NodeIndex(least))
    }

    /// Adds a node, if its set has room. Nodes of other shards may be entering the same set.
    pub(crate) fn insert(&self, hash: u32, node: NodeIndex) {
        let word = self.word(hash, node);
        let mut empty = self.set(hash).iter().filter(|slot| slot.load(Relaxed) == EMPTY);
        empty.any(|slot| slot.compare_exchange(EMPTY, word, Relaxed, Relaxed).is_ok());
    }

    /// Drops a node. The caller has its shard locked, so nobody else changes its slot.
    pub(crate) fn remove(&self, hash: u32, node: NodeIndex) {
        let word = self.word(hash, node);
        if let Some(slot) = self.set(hash).iter().find(|slot| slot.load(Relaxed) == word) {
            slot.store(EMPTY, Relaxed);
        }
    }

    /// Every node in the table.
    pub(crate) fn nodes(&self) -> impl Iterator<Item = NodeIndex> {
        let slots = self.sets.iter().flat_map(|set| &set.0).map(|slot| slot.load(Relaxed));
        slots.filter_map(|slot| (slot & self.node_bits).checked_sub(1)).map(NodeIndex)
    }

    #[inline]
    fn set(&self, hash: u32) -> &[AtomicU32; SLOTS_PER_SET] {
        &self.sets[hash as usize & (self.sets.len() - 1)].0
    }

    fn word(&self, hash: u32, node: NodeIndex) -> u32 {
        (hash & !self.node_bits) + node.0 + 1
    }
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use xhash::Seed;

    use super::*;

    /// A miss here is no error, so only this test would notice a table that had stopped working.
    #[test]
    fn nearly_every_node_is_found_and_hardly_any_by_mistake() {
        const NODES: u32 = 4096;
        let hints = Hints::new(NODES as usize, NODES).unwrap();
        let hash = |number: u32| Seed::fixed(0).hash(&number.to_le_bytes()) as u32;
        (0..NODES).for_each(|node| hints.insert(hash(node), NodeIndex(node)));
        let found = (0..NODES).filter(|&node| hints.find(hash(node)) == Some(NodeIndex(node)));
        assert!(found.count() > NODES as usize * 98 / 100);
        assert_eq!((NODES..2 * NODES).find_map(|other| hints.find(hash(other))), None);
        assert!(hints.nodes().count() > NODES as usize * 98 / 100);

        (0..NODES).for_each(|node| hints.remove(hash(node), NodeIndex(node)));
        assert_eq!(hints.nodes().next(), None);
    }

    #[test]
    fn a_set_holds_four_nodes_and_a_fifth_is_left_out() {
        let hints = Hints::new(7, 7).unwrap();
        assert_eq!((hints.sets.len(), Hints::new(5000, 5000).unwrap().sets.len()), (128, 8192));
        let hashes = [0, 1, 2, 3, 4].map(|node| (node << 20, NodeIndex(6 - node)));
        hashes.iter().for_each(|&(hash, node)| hints.insert(hash, node));
        let found = hashes.map(|(hash, _)| hints.find(hash).map(NodeIndex::get));
        assert_eq!(found, [Some(6), Some(5), Some(4), Some(3), None]);
    }

    #[test]
    fn an_empty_slot_matches_no_hash() {
        let hints = Hints::new(7, 7).unwrap();
        assert_eq!([0, 7, 8, u32::MAX].map(|hash| hints.find(hash)), [None; 4]);
        hints.insert(0, NodeIndex(6));
        assert_eq!(hints.find(0), Some(NodeIndex(6)));
    }
}
