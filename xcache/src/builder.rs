use std::fmt;
use std::hash::BuildHasher;
use std::marker::PhantomData;
use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use xhash::{Index, Seed};

use crate::hasher::NameHasher;
use crate::hints::Hints;
use crate::nodes::Nodes;
use crate::pool::Pool;
use crate::shard::Shard;
use crate::sync::{AtomicU64, Padded};
use crate::{BuildError, Cache, Hooks, MAX_NODES, MAX_SHARDS};

const ENTRIES_PER_DEFAULT_SHARD: usize = 64;
/// An eviction reads a cache line of every shard, so more is not always better.
const MAX_DEFAULT_SHARDS: usize = 32;

/// The order in which entries are evicted.
///
/// # Examples
/// ```
#[doc = include_str!("example_hooks.txt")]
/// let cache = Cache::builder(2).order(xcache::Order::SecondChance).build(Counters)?;
/// cache.insert(b"oldest")?;
/// cache.lookup(b"oldest");
/// cache.insert(b"newer")?;
/// assert_eq!(cache.peek_lru().unwrap().name(), b"newer");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Order {
    /// The least recently used entry goes first. A hit locks its shard, and moves the entry to the
    /// back of a list.
    #[default]
    Lru,
    /// The oldest entry goes first, unless it has had a hit: then it goes to the back once more. This
    /// is also known as CLOCK, and comes close to LRU. A hit takes no lock and only marks the entry,
    /// so it is faster, and threads that hit different entries write to no common cache line.
    ///
    /// Entries get their second chances when a victim is looked for, so
    /// [`peek_lru`](Cache::peek_lru) and [`peek_lru_where`](Cache::peek_lru_where) may change the
    /// order. A lookup may for a moment hold a reference to an entry of another name, and so be the
    /// call that runs that entry's last hooks.
    SecondChance,
}

/// The settings of a [`Cache`] or a [`Map`](crate::Map); see [`Cache::builder`].
///
/// # Examples
/// ```
#[doc = include_str!("example_hooks.txt")]
/// let cache = Cache::builder(1000).spare_nodes(24).shards(4).build(Counters)?;
/// assert_eq!((cache.capacity(), cache.nodes()), (1000, 1024));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[must_use]
pub struct Builder<H> {
    capacity: usize,
    spare_nodes: usize,
    shards: usize,
    order: Order,
    hasher: Option<NameHasher>,
    hooks: PhantomData<fn(H)>,
}

impl<H: Hooks> Cache<H> {
    /// Starts on a cache that holds up to `capacity` active entries, over all its shards.
    pub fn builder(capacity: usize) -> Builder<H> {
        Builder::new(capacity)
    }
}

impl<H> Builder<H> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self {
            capacity,
            spare_nodes: 0,
            shards: (capacity / ENTRIES_PER_DEFAULT_SHARD).clamp(1, MAX_DEFAULT_SHARDS),
            order: Order::default(),
            hasher: None,
            hooks: PhantomData,
        }
    }

    /// The same settings, for other hooks.
    pub(crate) fn cast<G>(self) -> Builder<G> {
        let Self { capacity, spare_nodes, shards, order, hasher, .. } = self;
        Builder { capacity, spare_nodes, shards, order, hasher, hooks: PhantomData }
    }

    /// Nodes beyond the capacity, for evicted entries that are still referenced. The default is 0.
    ///
    /// Without one, an old entry that is held keeps every new name out until it is let go. So a thread
    /// that holds entries while it waits for an insert needs a spare node for each.
    pub fn spare_nodes(self, spare_nodes: usize) -> Self {
        Self { spare_nodes, ..self }
    }

    /// How many locks the names are spread over. With one, the LRU order is exact.
    ///
    /// The default is one for every 64 entries of capacity, up to 32.
    pub fn shards(self, shards: usize) -> Self {
        Self { shards, ..self }
    }

    /// The order in which entries are evicted. The default is [`Order::Lru`].
    pub fn order(self, order: Order) -> Self {
        Self { order, ..self }
    }

    /// Hashes names with `hasher`, in place of SipHash and any [seed](Self::seed).
    ///
    /// A faster hash may let whoever chooses the names make them collide. That slows lookups, and
    /// can fill a shard: inserts of its names then fail with [`Collisions`](crate::InsertError::Collisions).
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let fastest = Cache::builder(1000)
    ///     .hasher(foldhash::fast::RandomState::default())
    ///     .order(xcache::Order::SecondChance)
    ///     .build(Counters)?;
    /// fastest.insert(b"a")?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn hasher(self, hasher: impl BuildHasher + Send + Sync + 'static) -> Self {
        Self { hasher: Some(NameHasher::new(hasher)), ..self }
    }

    /// Fixes SipHash's seed, so that a single-threaded run repeats exactly.
    ///
    /// The default is a random seed, which keeps chosen names from colliding.
    pub fn seed(self, seed: u64) -> Self {
        Self { hasher: Some(NameHasher::Sip(Seed::fixed(seed))), ..self }
    }
}

impl<H> Clone for Builder<H> {
    fn clone(&self) -> Self {
        Self { hasher: self.hasher.clone(), ..*self }
    }
}

impl<H> fmt::Debug for Builder<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("capacity", &self.capacity)
            .field("spare_nodes", &self.spare_nodes)
            .field("shards", &self.shards)
            .field("order", &self.order)
            .finish_non_exhaustive()
    }
}

impl<H: Hooks> Builder<H> {
    /// Allocates all that the cache will ever need, and calls [`Hooks::node_init`] for each node.
    ///
    /// # Errors
    /// If a setting is out of range, or the memory cannot be had.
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
        let hints =
            (self.order == Order::SecondChance).then(|| Hints::new(self.capacity, count as u32));
        static NEXT_ID: AtomicU32 = AtomicU32::new(1);
        Ok(Cache {
            id: unique_id(&NEXT_ID).ok_or(BuildError::TooManyCaches)?,
            hasher: self.hasher.unwrap_or_else(|| NameHasher::Sip(Seed::random())),
            hints: hints.transpose()?,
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
