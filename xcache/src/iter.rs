//! Going through the active entries.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;

use crate::nodes::State;
use crate::{Cache, Hooks, NodeIndex, Ref};

/// The active entries of a [`Cache`]; see [`Cache::iter`].
pub struct Iter<'a, H: Hooks> {
    cache: &'a Cache<H>,
    nodes: Range<u32>,
}

impl<H: Hooks> Cache<H> {
    /// The active entries, in no particular order. It takes no lock and counts as no hit, so the
    /// cache can be used meanwhile, from this thread too.
    ///
    /// An entry that is active throughout comes exactly once. A name that is inserted or evicted
    /// meanwhile may be missed, or come again.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let cache = Cache::builder(10).build(Counters)?;
    /// cache.insert(b"a")?.store(1, Relaxed);
    /// cache.insert(b"b")?;
    /// for unused in cache.iter().filter(|entry| entry.load(Relaxed) == 0) {
    ///     cache.evict(&unused);
    /// }
    /// assert_eq!(cache.len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn iter(&self) -> Iter<'_, H> {
        Iter { cache: self, nodes: 0..self.nodes() as u32 }
    }
}

impl<'a, H: Hooks> IntoIterator for &'a Cache<H> {
    type Item = Ref<'a, H>;
    type IntoIter = Iter<'a, H>;

    fn into_iter(self) -> Iter<'a, H> {
        self.iter()
    }
}

impl<'a, H: Hooks> Iterator for Iter<'a, H> {
    type Item = Ref<'a, H>;

    fn next(&mut self) -> Option<Ref<'a, H>> {
        // A reference to an evicted entry, however brief, could have `finalize` run again.
        let is_active = |&node: &NodeIndex| self.cache.nodes[node].state() == State::Active;
        let mut active = self.nodes.by_ref().map(NodeIndex).filter(is_active);
        active.find_map(|node| self.cache.acquire_if_active(node))
    }
}

impl<H: Hooks> Clone for Iter<'_, H> {
    fn clone(&self) -> Self {
        Self { nodes: self.nodes.clone(), ..*self }
    }
}

impl<H: Hooks> FusedIterator for Iter<'_, H> {}

impl<H: Hooks> fmt::Debug for Iter<'_, H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").field("nodes", &self.nodes).finish_non_exhaustive()
    }
}
