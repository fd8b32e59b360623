//! Choosing which object gives way: the least recently used one, as far as the quotas allow.

use crate::context::WorkerContext;
use crate::index::Entry;
use crate::job::Job;
use crate::volumes::VolumeSlot;

/// Evicts until `volume` may claim `buckets` more, or nothing is left to evict. Returns how many it
/// may claim. A dirty victim gives up its clean buckets now, and the rest after its write-back.
pub(crate) fn make_room(
    worker: &mut WorkerContext<'_>,
    volume: VolumeSlot,
    buckets: usize,
) -> usize {
    let (pool, quota) = (worker.shared().pool(), worker.shared().volumes().get(volume).quota());
    // A request that is large for its cache is served in pieces, rather than emptying the cache.
    let wanted = buckets.min(quota.size_limit().unwrap_or(pool.geometry().buckets()).div_ceil(8));
    // The result must come from the same reading that ended each loop. A later reading could find
    // that another thread has taken the room, and the caller would wait though it could still evict.
    let mut room = quota.room();
    while room < wanted && evict_from_volume(worker, volume) {
        room = quota.room();
    }
    let mut free = pool.free_buckets();
    while free < wanted.min(room) && evict_any(worker) {
        free = pool.free_buckets();
    }
    buckets.min(room).min(free)
}

/// Brings a volume down to a quota that was just lowered.
pub(crate) fn enforce_quota(worker: &mut WorkerContext<'_>, volume: VolumeSlot) {
    let quota = worker.shared().volumes().get(volume).quota();
    while quota.is_exceeded() && evict_from_volume(worker, volume) {}
}

/// Evicts an object that no quota protects. Like the others here, returns whether there was one.
pub(crate) fn evict_any(worker: &mut WorkerContext<'_>) -> bool {
    let (index, accounts) = (worker.shared().index(), worker.shared().accounts());
    let volumes = accounts.volumes();
    if !volumes.has_quotas() {
        return evict(worker, index.peek_lru());
    }
    let is_unprotected = |node| {
        accounts.volume_of(node).is_none_or(|slot| !volumes.get(slot).quota().is_protected())
    };
    if let Some(victim) = index.peek_lru_where(is_unprotected) {
        return evict(worker, Some(victim));
    }
    // Unprotected buckets that are left belong to earlier victims, and will be free after their
    // write-back. If there are none, the quotas add up to the whole cache, and one must give way.
    !volumes.has_unprotected_buckets() && evict(worker, index.peek_lru())
}

/// Evicts an object whose record has a long label.
pub(crate) fn evict_long_label(worker: &mut WorkerContext<'_>) -> bool {
    let (index, accounts) = (worker.shared().index(), worker.shared().accounts());
    evict(worker, index.peek_lru_where(|node| accounts.has_long_label(node)))
}

fn evict_from_volume(worker: &mut WorkerContext<'_>, volume: VolumeSlot) -> bool {
    let (index, accounts) = (worker.shared().index(), worker.shared().accounts());
    evict(worker, index.peek_lru_where(|node| accounts.volume_of(node) == Some(volume)))
}

fn evict(worker: &mut WorkerContext<'_>, victim: Option<Entry<'_>>) -> bool {
    let Some(victim) = victim else { return false };
    if worker.shared().index().evict(&victim) && victim.begin_release() {
        worker.submit_job(&victim, Job::ReleaseCleanBuckets);
    }
    true
}
