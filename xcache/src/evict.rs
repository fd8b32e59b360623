//! The ways out of the LRU list. Each ends by dropping a reference, always with no lock held.

use std::ptr;

use crate::nodes::State;
use crate::shard::Locked;
use crate::{Cache, Hooks, NodeIndex, Ref};

impl<H: Hooks> Cache<H> {
    /// The entry that would be evicted next. The LRU order does not change.
    pub fn peek_lru(&self) -> Option<Ref<'_, H>> {
        let (shard, node) = self.lock_oldest()?;
        Some(self.acquire(&shard, node))
    }

    /// The least recently used entry whose node `wanted` picks. The LRU order does not change.
    ///
    /// It takes time for each older entry that is passed over. `wanted` runs with a shard locked,
    /// so it must not call the cache.
    pub fn peek_lru_where(&self, mut wanted: impl FnMut(NodeIndex) -> bool) -> Option<Ref<'_, H>> {
        let mut best: Option<(u64, Ref<'_, H>)> = None;
        for shard in &self.shards {
            let limit = best.as_ref().map_or(u64::MAX, |&(stamp, _)| stamp);
            let shard = shard.lock(self.nodes.headers());
            let found =
                shard.list().take_while(|&(stamp, _)| stamp < limit).find(|&(_, at)| wanted(at));
            let found = found.map(|(stamp, node)| (stamp, self.acquire(&shard, node)));
            drop(shard);
            best = found.or(best);
        }
        best.map(|(_, entry)| entry)
    }

    /// Has `entry` evicted before all that are not demoted, unless it is used again first. Returns
    /// `false` if it is not active in this cache.
    pub fn demote(&self, entry: &Ref<'_, H>) -> bool {
        let Some((mut shard, State::Active)) = self.lock_entry(entry) else {
            return false;
        };
        shard.demote(entry.index());
        true
    }

    /// Evicts the least recently used entry. Returns `false` only if no entry is active.
    pub fn evict_lru(&self) -> bool {
        let Some((shard, node)) = self.lock_oldest() else {
            return false;
        };
        self.pool.0.deactivate();
        self.evict_locked(shard, node);
        true
    }

    /// Evicts `entry`. Returns `false` if it is not active in this cache.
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
        while !self.is_empty() {
            // The stamps may be stale, so the other shards are tried too. An entry is counted and
            // listed under one hold of its shard's lock, so this waits for it and does not spin.
            let likely = self.shards.iter().min_by_key(|shard| shard.oldest_stamp());
            for shard in likely.into_iter().chain(&self.shards) {
                let shard = shard.lock(self.nodes.headers());
                if let Some(node) = shard.oldest() {
                    return Some((shard, node));
                }
            }
        }
        None
    }
}
