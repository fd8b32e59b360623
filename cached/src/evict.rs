//! Choosing which object gives way: the least recently used, as far as the quotas allow.

use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use xseg::Op;

use crate::accounts::AccountId;
use crate::engine::{Engine, Entry};
use crate::visit::Job;
use crate::worker::Turn;

impl Engine {
    /// Whether more nodes are free than those that only a delete may take. On a full store, dirty
    /// objects come to hold all the others, and deleting is the way out. One node is kept for each
    /// thread, since all of them may pass this check at once.
    #[inline]
    pub(crate) fn has_unreserved_node(&self) -> bool {
        self.objects.free_nodes() > self.config.threads.into()
    }
}

impl<'a> Turn<'a> {
    /// Finds the object in the index, or enters it for a request of kind `op`.
    #[inline]
    pub(crate) fn entry(&mut self, name: &[u8], op: Op) -> Option<Entry<'a>> {
        let objects = &self.engine.objects;
        // Holding the object's own node, if it has one, keeps it from needing another.
        let _own_node = match self.engine.has_unreserved_node() || op == Op::Delete {
            true => None,
            false => Some(objects.peek(name)?),
        };
        if self.engine.shared().accounts.has_quotas() && objects.len() == objects.capacity() {
            // The index's own eviction knows nothing of quotas.
            if let Some(entry) = objects.lookup(name) {
                return Some(entry);
            }
            self.evict_any();
        }
        objects.insert(name).ok()
    }

    /// Evicts until `account` may claim `buckets` more, or nothing is left to evict, and returns
    /// how many it may. A dirty victim gives up its clean buckets now, and the rest once stored.
    pub(crate) fn make_room(&mut self, id: AccountId, buckets: usize) -> usize {
        let shared = self.engine.shared();
        let account = shared.accounts.get(id);
        // A request that is large for its cache goes in pieces, rather than emptying the cache.
        let quota = Some(account.quota.load(Relaxed) as usize).filter(|&quota| quota > 0);
        let wanted = buckets.min(quota.unwrap_or(shared.pool.geometry().buckets()).div_ceil(8));
        // The answer rests on the same look as the decision to stop. A second one could find that
        // another thread has taken the room, and the caller would wait for what nobody evicts.
        let mut room = account.room();
        while room < wanted && self.evict_own(id) {
            room = account.room();
        }
        let mut free = shared.pool.free_buckets();
        while free < wanted.min(room) && self.evict_any() {
            free = shared.pool.free_buckets();
        }
        buckets.min(room).min(free)
    }

    /// Brings a volume down to a quota that was just lowered.
    pub(crate) fn enforce_quota(&mut self, id: AccountId) {
        let account = self.engine.shared().accounts.get(id);
        while account.quota.load(Relaxed) > 0 && !account.is_protected() && self.evict_own(id) {}
    }

    fn evict_own(&mut self, id: AccountId) -> bool {
        let (objects, shared) = (&self.engine.objects, self.engine.shared());
        self.evict(objects.peek_lru_where(|node| shared.account_of(node) == Some(id)))
    }

    pub(crate) fn evict_long_label(&mut self) -> bool {
        let (objects, shared) = (&self.engine.objects, self.engine.shared());
        self.evict(objects.peek_lru_where(|node| shared.has_long_label(node)))
    }

    pub(crate) fn evict_any(&mut self) -> bool {
        let (objects, shared) = (&self.engine.objects, self.engine.shared());
        if !shared.accounts.has_quotas() {
            return self.evict(objects.peek_lru());
        }
        let is_fair_game =
            |node| shared.account_of(node).is_none_or(|id| !shared.accounts.get(id).is_protected());
        if let Some(victim) = objects.peek_lru_where(is_fair_game) {
            return self.evict(Some(victim));
        }
        // Victims that are still being written back will bring room. If there are none, the quotas
        // add up to the whole cache, and one has to give.
        !shared.accounts.has_unprotected_buckets() && self.evict(objects.peek_lru())
    }

    fn evict(&mut self, victim: Option<Entry<'_>>) -> bool {
        let Some(victim) = victim else { return false };
        if self.engine.objects.evict(&victim) && !victim.shed_queued.swap(true, AcqRel) {
            self.visit(&victim, Job::Shed);
        }
        true
    }
}
