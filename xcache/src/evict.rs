//! The ways out of the LRU list. Each ends by dropping a reference, always with no lock held.

use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use crate::nodes::State;
use crate::shard::{Locked, Shard};
use crate::{Cache, Hooks, NodeIndex, Ref};

impl<H: Hooks> Cache<H> {
    /// The entry that would be evicted next. This counts as no hit.
    ///
    /// [`lookup`](Self::lookup) has an example.
    pub fn peek_lru(&self) -> Option<Ref<'_, H>> {
        let (shard, node) = self.lock_oldest()?;
        Some(self.acquire(&shard, node))
    }

    /// The least recently used entry whose node `wanted` picks. This counts as no hit.
    ///
    /// It takes time for each older entry that is passed over. `wanted` runs with a shard locked,
    /// so it must not call the cache.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let cache = Cache::builder(3).build(Counters)?;
    /// let mut tenants = [""; 3];
    /// for (name, tenant) in [(b"a", "alice"), (b"b", "bob"), (b"c", "bob")] {
    ///     tenants[cache.insert(name)?.index().get()] = tenant;
    /// }
    /// let victim = cache.peek_lru_where(|node| tenants[node.get()] == "bob").unwrap();
    /// assert_eq!(victim.name(), b"b");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn peek_lru_where(&self, wanted: impl FnMut(NodeIndex) -> bool) -> Option<Ref<'_, H>> {
        self.peek_lru_in(&self.shards, wanted)
    }

    /// The same among some of the cache's shards.
    pub(crate) fn peek_lru_in(
        &self,
        shards: &[Shard],
        mut wanted: impl FnMut(NodeIndex) -> bool,
    ) -> Option<Ref<'_, H>> {
        let mut best: Option<(u64, Ref<'_, H>)> = None;
        for shard in shards {
            let limit = best.as_ref().map_or(u64::MAX, |&(stamp, _)| stamp);
            let mut shard = shard.lock(self.nodes.headers());
            let found = shard.oldest_where((limit, self.clock.0.load(Relaxed)), &mut wanted);
            let found = found.map(|(stamp, node)| (stamp, self.acquire(&shard, node)));
            drop(shard);
            best = found.or(best);
        }
        best.map(|(_, entry)| entry)
    }

    /// Has `entry` evicted before all that are not demoted, unless it is used again first. Returns
    /// `false` if it is not active in this cache.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let cache = Cache::builder(2).build(Counters)?;
    /// cache.insert(b"hot")?;
    /// cache.demote(&cache.insert(b"read once by a backup")?);
    /// cache.evict_lru();
    /// assert!(cache.lookup(b"hot").is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn demote(&self, entry: &Ref<'_, H>) -> bool {
        let Some((mut shard, State::Active)) = self.lock_entry(entry) else {
            return false;
        };
        shard.demote(entry.index());
        true
    }

    /// Evicts the least recently used entry. Returns `false` only if no entry is active.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let cache = Cache::builder(2).build(Counters)?;
    /// cache.insert(b"a")?;
    /// cache.insert(b"b")?;
    /// while cache.evict_lru() {}
    /// assert_eq!(cache.free_nodes(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn evict_lru(&self) -> bool {
        let Some((shard, node)) = self.lock_oldest() else {
            return false;
        };
        self.pool.0.deactivate();
        self.evict_locked(shard, node);
        true
    }

    /// Evicts `entry`. Returns `false` if it is not active in this cache.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let cache = Cache::builder(1).build(Counters)?;
    /// let entry = cache.insert(b"a")?;
    /// assert_eq!([cache.evict(&entry), cache.evict(&entry)], [true, false]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn evict(&self, entry: &Ref<'_, H>) -> bool {
        match self.lock_entry(entry) {
            Some((shard, State::Active)) => {
                self.pool.0.deactivate();
                self.evict_locked(shard, entry.index());
                true
            }
            _ => false,
        }
    }

    /// Discards `entry`, active or evicted. Returns `false` if it was removed already, or belongs
    /// to another cache.
    ///
    /// Its name is free at once: a new entry may take it while references to the old one remain.
    /// Neither `evict` nor `finalize` is called for it; `put` and `free` are, when the last
    /// reference goes.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let cache = Cache::builder(2).build(Counters)?;
    /// let old = cache.insert(b"a")?;
    /// old.store(7, Relaxed);
    /// cache.remove(&old);
    /// assert_eq!([old.load(Relaxed), cache.insert(b"a")?.load(Relaxed)], [7, 0]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn remove(&self, entry: &Ref<'_, H>) -> bool {
        let Some((mut shard, state)) = self.lock_entry(entry) else {
            return false;
        };
        let node = entry.index();
        let list_reference = match state {
            State::Active => {
                self.pool.0.deactivate();
                Some(self.unlink(&mut shard, node))
            }
            State::Evicted => None,
            State::Dying | State::Unlisted => return false,
        };
        self.unlist(&mut shard, entry.place(), node);
        drop(shard);
        drop(list_reference);
        true
    }

    /// [Removes](Self::remove) the active or evicted entry of this name, if there is one.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_hooks.txt")]
    /// let cache = Cache::builder(1).build(Counters)?;
    /// cache.insert(b"a")?;
    /// assert_eq!([cache.invalidate(b"a"), cache.invalidate(b"a")], [true, false]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn invalidate(&self, name: &[u8]) -> bool {
        self.peek(name).is_some_and(|entry| self.remove(&entry))
    }

    /// Evicts the least recently used entry, unless someone else has made room by now.
    pub(crate) fn make_room(&self) {
        if let Some((shard, node)) = self.lock_oldest()
            && self.pool.0.deactivate_if_full()
        {
            self.evict_locked(shard, node);
        }
    }

    fn evict_locked(&self, mut shard: Locked<'_>, node: NodeIndex) {
        let entry = self.unlink(&mut shard, node);
        self.nodes[node].set_state(State::Evicted);
        drop(shard);
        self.hooks.evict(&entry);
    }

    fn lock_entry(&self, entry: &Ref<'_, H>) -> Option<(Locked<'_>, State)> {
        let shard = ptr::eq(self, entry.cache()).then(|| self.lock(entry.place()))?;
        Some((shard, self.nodes[entry.index()].state()))
    }

    /// Locks the shard that has the oldest active entry.
    fn lock_oldest(&self) -> Option<(Locked<'_>, NodeIndex)> {
        let mut new_choices = 0..self.shards.len();
        'choose: while !self.is_empty() {
            // The stamps may be stale, so the other shards are tried too. An entry is counted and
            // listed under one hold of its shard's lock, so this waits for it and does not spin.
            let likely = self.shards.iter().min_by_key(|shard| shard.oldest_stamp());
            for shard in likely.into_iter().chain(&self.shards) {
                let mut shard = shard.lock(self.nodes.headers());
                let Some(oldest) = shard.oldest() else { continue };
                if self.nodes[oldest].was_hit() {
                    shard.oldest_where((u64::MAX, self.clock.0.load(Relaxed)), |_| true);
                    // After those second chances, another shard may have the oldest entry.
                    if new_choices.next().is_some() {
                        continue 'choose;
                    }
                }
                return shard.oldest().map(|node| (shard, node));
            }
        }
        None
    }
}
