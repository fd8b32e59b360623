use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use xhash::{Index, Seed};

use crate::nodes::Nodes;
use crate::pool::Pool;
use crate::shard::Shard;
use crate::sync::{AtomicU64, Padded};
use crate::{BuildError, Cache, Hooks, MAX_NODES, MAX_SHARDS};

const ENTRIES_PER_DEFAULT_SHARD: usize = 64;
/// An eviction reads a cache line of every shard, so more is not always better.
const MAX_DEFAULT_SHARDS: usize = 32;

/// The settings of a [`Cache`]; see [`Cache::builder`].
#[derive(Debug)]
#[must_use]
pub struct Builder<H> {
    capacity: usize,
    spare_nodes: usize,
    shards: usize,
    seed: Option<Seed>,
    hooks: PhantomData<fn(H)>,
}

impl<H: Hooks> Cache<H> {
    /// Starts on a cache that holds up to `capacity` active entries, over all its shards.
    pub fn builder(capacity: usize) -> Builder<H> {
        Builder {
            capacity,
            spare_nodes: 0,
            shards: (capacity / ENTRIES_PER_DEFAULT_SHARD).clamp(1, MAX_DEFAULT_SHARDS),
            seed: None,
            hooks: PhantomData,
        }
    }
}

impl<H: Hooks> Builder<H> {
    /// Nodes beyond the capacity, for evicted entries that are still referenced. The default is 0.
    pub fn spare_nodes(self, spare_nodes: usize) -> Self {
        Self { spare_nodes, ..self }
    }

    /// How many locks the names are spread over. With one, the LRU order is exact.
    ///
    /// The default is one for every 64 entries of capacity, up to 32.
    pub fn shards(self, shards: usize) -> Self {
        Self { shards, ..self }
    }

    /// Fixes the hash seed, so that a single-threaded run repeats exactly.
    ///
    /// The default is a random seed, which keeps chosen names from colliding.
    pub fn seed(self, seed: u64) -> Self {
        let seed = Some(Seed::fixed(seed));
        Self { seed, ..self }
    }

    /// Allocates all that the cache will ever need, and calls [`Hooks::node_init`] for each node.
    pub fn build(self, hooks: H) -> Result<Cache<H>, BuildError> {
        let count = self.capacity.saturating_add(self.spare_nodes);
        if self.capacity == 0 {
            return Err(BuildError::ZeroCapacity);
        }
        if count > MAX_NODES {
            return Err(BuildError::TooManyNodes);
        }
        if !(1..=MAX_SHARDS).contains(&self.shards) {
            return Err(BuildError::BadShardCount);
        }
        let nodes = Nodes::new(count as u32, |index| hooks.node_init(index))?;
        let shards = (0..self.shards)
            .map(|_| Index::new(shard_capacity(count, self.shards)).map(Shard::new))
            .collect::<Result<_, _>>()
            .map_err(|_| BuildError::OutOfMemory)?;
        static NEXT_ID: AtomicU32 = AtomicU32::new(1);
        Ok(Cache {
            id: unique_id(&NEXT_ID).ok_or(BuildError::TooManyCaches)?,
            seed: self.seed.unwrap_or_else(Seed::random),
            shards,
            nodes,
            clock: Padded(AtomicU64::new(0)),
            pool: Padded(Pool::new(self.capacity, count as u32)),
            hooks,
        })
    }
}

/// A shard's fair share of the nodes, plus a margin that random names exceed with a chance below
/// e⁻⁵⁰ (Bernstein's inequality).
fn shard_capacity(nodes: usize, shards: usize) -> usize {
    let share = nodes.div_ceil(shards);
    nodes.min(share + 10 * share.isqrt() + 50)
}

/// Never repeats, so that a handle cannot be mistaken for one of a later cache.
fn unique_id(next: &AtomicU32) -> Option<NonZeroU32> {
    let id = next.fetch_update(Relaxed, Relaxed, |id| id.checked_add(1));
    NonZeroU32::new(id.ok()?)
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use super::*;

    #[test]
    fn cache_ids_run_out_and_never_repeat() {
        let next = AtomicU32::new(u32::MAX - 1);
        assert_eq!([(); 3].map(|()| unique_id(&next)), [NonZeroU32::new(u32::MAX - 1), None, None]);
    }
}
