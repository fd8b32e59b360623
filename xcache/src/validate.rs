use std::collections::HashSet;

use crate::nodes::State;
use crate::{Cache, Hooks, NodeIndex};

impl<H: Hooks> Cache<H> {
    /// Checks that the indexes, LRU lists, states and counters agree.
    ///
    /// Meant for tests: it takes linear time and allocates. Call it outside hooks, while no other
    /// thread uses the cache.
    ///
    /// # Panics
    /// If an invariant is broken.
    pub fn validate(&self) {
        let mut listed = HashSet::new();
        let mut indexed = HashSet::new();
        for shard in &self.shards {
            let shard = shard.lock(self.nodes.headers());
            assert_eq!(shard.index().validate(), Ok(()));
            assert!(!shard.has_waiters(), "an insert waits for a put");
            let list = shard.checked_list();
            indexed.extend(shard.index().values().map(NodeIndex));
            assert!(list.iter().all(|node| indexed.contains(node)), "listed but not indexed");
            listed.extend(list);
        }
        assert_eq!(listed.len(), self.len(), "active entries");
        let mut hinted = self.hints.iter().flat_map(|hints| hints.nodes());
        assert!(hinted.all(|node| listed.contains(&node)), "a hint of a node that is not active");
        assert!(self.len() <= self.capacity(), "over capacity");

        let mut unreferenced = 0;
        for (node, header) in (0..).map(NodeIndex).zip(self.nodes.headers()) {
            let expected = match (listed.contains(&node), indexed.contains(&node)) {
                (true, _) => State::Active,
                (false, true) => State::Evicted,
                (false, false) => State::Unlisted,
            };
            assert_eq!(header.state(), expected, "state of {node:?}");
            if header.refs.get() == 0 {
                assert_eq!(expected, State::Unlisted, "{node:?} has no reference");
                unreferenced += 1;
            }
        }
        assert_eq!(unreferenced, self.free_nodes(), "free nodes");
    }
}
