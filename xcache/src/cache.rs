//! Finding and inserting entries.

use std::fmt;
use std::num::NonZeroU32;
use std::sync::atomic::Ordering::Relaxed;

use crate::hasher::NameHasher;
use crate::hints::Hints;
use crate::nodes::{Nodes, Place, State};
use crate::pool::{Pool, Shortage};
use crate::shard::{Locked, Shard};
use crate::sync::{AtomicU64, Padded};
use crate::{Hooks, InsertError, MAX_NAME_BYTES, NodeIndex, Ref};

/// A fixed set of nodes that hold named, reference-counted entries.
///
/// Dropping it drops every value and runs no hooks, even if [handles](crate::Handle) remain.
///
/// # Examples
/// ```
#[doc = include_str!("example_hooks.txt")]
/// let cache = Cache::builder(100).build(Counters)?;
/// std::thread::scope(|scope| {
///     for _ in 0..4 {
///         scope.spawn(|| cache.insert(b"shared").unwrap().fetch_add(1, Relaxed));
///     }
/// });
/// assert_eq!(cache.lookup(b"shared").unwrap().load(Relaxed), 4);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Cache<H: Hooks> {
    pub(crate) id: NonZeroU32,
    pub(crate) hasher: NameHasher,
    /// Only the second-chance order has them, since only its hits can do without a lock.
    pub(crate) hints: Option<Hints>,
    pub(crate) shards: Box<[Shard]>,
    pub(crate) nodes: Nodes<H::Value>,
    /// Orders entries across shards. It moves when an entry becomes active; a hit only reads it.
    pub(crate) clock: Padded<AtomicU64>,
    pub(crate) pool: Padded<Pool>,
    pub(crate) hooks: H,
}

impl<H: Hooks> Cache<H> {
    /// Finds an active entry, and makes it the most recently used.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let cache = Cache::builder(2).build(Counters)?;
    /// cache.insert(b"a")?;
    /// cache.insert(b"b")?;
    /// assert!(cache.lookup(b"a").is_some());
    /// assert_eq!(cache.peek_lru().unwrap().name(), b"b");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn lookup(&self, name: &[u8]) -> Option<Ref<'_, H>> {
        let place = self.place(name);
        self.hit_without_lock(place, name).or_else(|| self.lookup_in_shard(place, name))
    }

    #[inline(never)]
    fn lookup_in_shard(&self, place: Place, name: &[u8]) -> Option<Ref<'_, H>> {
        let mut shard = self.lock(place);
        match self.find(&shard, place, name)? {
            (node, State::Active) => Some(self.hit(&mut shard, node)),
            _ => None,
        }
    }

    /// Finds an active or an evicted entry, and changes neither its state nor the LRU order.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let cache = Cache::builder(1).build(Counters)?;
    /// let held = cache.insert(b"a")?;
    /// cache.evict(&held);
    /// assert!(cache.lookup(b"a").is_none());
    /// assert!(cache.peek(b"a").unwrap().is_evicted());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn peek(&self, name: &[u8]) -> Option<Ref<'_, H>> {
        let place = self.place(name);
        let shard = self.lock(place);
        match self.find(&shard, place, name)? {
            (node, State::Active | State::Evicted) => Some(self.acquire(&shard, node)),
            _ => None,
        }
    }

    /// Finds an active entry, or else reinserts an evicted one, or else makes a new one.
    ///
    /// If the cache is at capacity, the least recently used entry is evicted first. That stands
    /// even if the insert then fails for want of a node; but the cache is then below capacity, so
    /// trying again evicts nothing more.
    ///
    /// If an entry of this name is being [put](Hooks::put), this waits for the hook to return.
    ///
    /// # Errors
    /// [`InsertError::NameTooLong`], or [`InsertError::NoFreeNode`] if evicted or removed entries that
    /// are still referenced hold all the nodes that are left. [`InsertError::Collisions`] takes a hasher
    /// of your own.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let cache = Cache::builder(1).spare_nodes(1).build(Counters)?;
    /// let held = cache.insert(b"a")?;
    /// held.store(7, Relaxed);
    /// cache.insert(b"b")?;
    /// assert!(held.is_evicted());
    ///
    /// // It was still referenced, so it comes back as it was.
    /// assert_eq!(cache.insert(b"a")?.load(Relaxed), 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn insert(&self, name: &[u8]) -> Result<Ref<'_, H>, InsertError> {
        if name.len() > MAX_NAME_BYTES {
            return Err(InsertError::NameTooLong);
        }
        self.insert_at(self.place(name), name).map_err(|shortage| self.error_for(shortage))
    }

    pub(crate) fn error_for(&self, shortage: Shortage) -> InsertError {
        match shortage {
            Shortage::FullShard => self.hasher.full_shard_error(),
            Shortage::NoFreeNode | Shortage::AtCapacity => InsertError::NoFreeNode,
        }
    }

    /// [`insert`](Self::insert), for a name whose length has been checked.
    #[inline]
    pub(crate) fn insert_at(&self, place: Place, name: &[u8]) -> Result<Ref<'_, H>, Shortage> {
        if let Some(entry) = self.hit_without_lock(place, name) {
            return Ok(entry);
        }
        let mut shard = self.lock(place);
        loop {
            let outcome = match self.find(&shard, place, name) {
                Some((node, State::Active)) => return Ok(self.hit(&mut shard, node)),
                Some((node, State::Evicted)) => self.reinsert(shard, node),
                Some(_) => {
                    shard = shard.wait_for_put();
                    continue;
                }
                None => self.create(shard, place, name),
            };
            match outcome {
                Err(Shortage::AtCapacity) => self.make_room(),
                outcome => return outcome,
            }
            shard = self.lock(place);
        }
    }

    /// Whether inserting a new name would get anywhere: there is a free node, or the cache is at
    /// capacity, so that the insert would evict an entry to free one.
    ///
    /// This is the condition to wait for after [`InsertError::NoFreeNode`], and
    /// [`Hooks::retry_inserts`] says when it may have come true. Waiting for a free node is not
    /// enough, since an idle cache that is full has none.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let cache = Cache::builder(1).build(Counters)?;
    /// let held = cache.insert(b"a")?;
    /// assert!(cache.insert(b"b").is_err() && !cache.can_insert());
    /// drop(held);
    /// assert!(cache.can_insert());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn can_insert(&self) -> bool {
        self.pool.0.can_insert()
    }

    /// The number of active entries.
    pub fn len(&self) -> usize {
        self.pool.0.active()
    }

    /// Whether no entry is active.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The most entries that can be active.
    pub fn capacity(&self) -> usize {
        self.pool.0.capacity()
    }

    /// The number of nodes: the capacity plus the spare ones.
    pub fn nodes(&self) -> usize {
        self.nodes.len()
    }

    /// The number of nodes that hold no entry.
    pub fn free_nodes(&self) -> usize {
        self.pool.0.free_len()
    }

    /// The hooks that the cache was built with.
    pub fn hooks(&self) -> &H {
        &self.hooks
    }

    /// One hash serves twice: its high half picks the shard, its low half the slot.
    #[inline]
    pub(crate) fn place(&self, name: &[u8]) -> Place {
        let hash = self.hasher.hash(name);
        let shard = ((hash >> 32) * self.shards.len() as u64) >> 32;
        Place { hash: hash as u32, shard: shard as u8 }
    }

    #[inline]
    pub(crate) fn lock(&self, place: Place) -> Locked<'_> {
        self.shards[usize::from(place.shard)].lock(self.nodes.headers())
    }

    #[inline]
    fn hit(&self, shard: &mut Locked<'_>, node: NodeIndex) -> Ref<'_, H> {
        let entry = self.acquire(shard, node);
        match self.hints {
            Some(_) => self.nodes[node].set_hit(true),
            None => shard.touch(node, self.clock.0.load(Relaxed)),
        }
        entry
    }

    /// `None` does not mean that the name has no entry.
    #[inline(always)]
    fn hit_without_lock(&self, place: Place, name: &[u8]) -> Option<Ref<'_, H>> {
        let node = self.hints.as_ref()?.find(place.hash)?;
        let header = &self.nodes[node];
        let entry = self.try_acquire(node)?;
        if header.state() != State::Active || !is_same_name(entry.name(), name) {
            return None;
        }
        header.set_hit(true);
        Some(entry)
    }

    fn reinsert(&self, mut shard: Locked<'_>, node: NodeIndex) -> Result<Ref<'_, H>, Shortage> {
        self.pool.0.activate(Some(node))?;
        let entry = self.activate(&mut shard, node);
        drop(shard);
        self.hooks.reinsert(&entry);
        // Inserts may be waiting for this entry's node, which will now not be freed.
        self.hooks.retry_inserts(self);
        Ok(entry)
    }

    /// Lists a node that the pool has counted. The list and the caller each get a reference.
    pub(crate) fn activate(&self, shard: &mut Locked<'_>, node: NodeIndex) -> Ref<'_, H> {
        // Activations get the odd stamps and hits the even ones, so only hits can tie.
        shard.push(node, self.clock.0.fetch_add(2, Relaxed) + 1);
        self.nodes[node].set_state(State::Active);
        self.nodes[node].set_hit(false);
        self.nodes[node].refs.acquire_for_list();
        let entry = self.acquire(shard, node);
        self.hints.iter().for_each(|hints| hints.insert(entry.place().hash, node));
        entry
    }
}

/// `a == b`. For names of the usual lengths it saves the call to `memcmp`, a fifth of a hit's time.
#[inline(always)]
fn is_same_name(a: &[u8], b: &[u8]) -> bool {
    fn has_same_ends<const N: usize>(a: &[u8], b: &[u8]) -> bool {
        a.first_chunk::<N>() == b.first_chunk() && a.last_chunk::<N>() == b.last_chunk()
    }
    a.len() == b.len()
        && match a.len() {
            16..=32 => has_same_ends::<16>(a, b),
            8..16 => has_same_ends::<8>(a, b),
            _ => a == b,
        }
}

impl<H: Hooks> fmt::Debug for Cache<H> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("len", &self.len())
            .field("capacity", &self.capacity())
            .field("free_nodes", &self.free_nodes())
            .finish_non_exhaustive()
    }
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use super::*;
    use crate::MAX_SHARDS;

    const CAPACITY: u32 = 64;

    struct NoHooks;

    impl Hooks for NoHooks {
        type Value = ();

        fn node_init(&self, _: NodeIndex) {}
    }

    /// A cache whose clock reaches `limit` after `CAPACITY` inserts.
    fn aged(limit: u64, shards: usize) -> Cache<NoHooks> {
        let cache =
            Cache::builder(CAPACITY as usize).shards(shards).seed(1).build(NoHooks).unwrap();
        cache.clock.0.store(limit.wrapping_sub(2 * u64::from(CAPACITY)), Relaxed);
        cache
    }

    #[test]
    fn a_second_chance_hit_takes_no_lock() {
        let cache = Cache::builder(4).order(crate::Order::SecondChance).build(NoHooks).unwrap();
        let node = cache.insert(b"a").unwrap().index();
        let place = cache.place(b"a");
        let _shard = cache.lock(place);
        assert_eq!(cache.hit_without_lock(place, b"a").map(|entry| entry.index()), Some(node));
        assert!(cache.hit_without_lock(place, b"b").is_none());
    }

    #[test]
    #[should_panic = "state of"]
    fn validation_notices_a_node_in_the_wrong_state() {
        let cache = aged(0, 1);
        cache.nodes[NodeIndex(0)].set_state(State::Active);
        cache.validate();
    }

    /// Names reach the comparison only if their hashes are alike, which the other tests seldom arrange.
    #[test]
    fn names_differ_by_any_one_byte_and_by_their_length() {
        for len in 0..40 {
            let name = vec![b'a'; len];
            assert!(is_same_name(&name, &name));
            assert!(!is_same_name(&name, &vec![b'a'; len + 1]));
            for at in 0..len {
                let mut other = name.clone();
                other[at] = b'b';
                assert!(!is_same_name(&name, &other), "byte {at} of {len}");
            }
        }
    }

    #[test]
    fn the_lru_order_stays_exact_as_the_clock_outgrows_32_and_63_bits() {
        for (limit, shards) in [(1 << 32, 4), (1 << 63, MAX_SHARDS)] {
            let cache = aged(limit, shards);
            for number in 0..4 * CAPACITY {
                cache.insert(&number.to_le_bytes()).unwrap();
                let oldest = number.saturating_sub(CAPACITY - 1);
                assert_eq!(cache.peek_lru().unwrap().name(), oldest.to_le_bytes());
            }
            cache.validate();
        }
    }

    /// Only the choice between shards suffers, while entries from before the wrap remain.
    #[test]
    fn a_clock_that_wraps_loses_no_entry_and_no_node() {
        let cache = aged(0, 4);
        for number in 0..4 * CAPACITY {
            cache.insert(&number.to_le_bytes()).unwrap();
            assert!(cache.lookup(&number.to_le_bytes()).is_some());
            assert_eq!(cache.len(), CAPACITY.min(number + 1) as usize);
        }
        while cache.evict_lru() {}
        assert_eq!(cache.free_nodes(), cache.nodes());
        cache.validate();
    }
}
