//! Choosing which object gives way: the least recently used one, as far as the quotas allow.
//!
//! If even that one was used a moment ago, some volume is flooding the cache. A small volume's objects
//! are then spared, so that the large volumes pay for the flood.

use std::time::Duration;

use xcache::NodeIndex;

use crate::context::WorkerContext;
use crate::index::Entry;
use crate::job::Job;
use crate::second_copy::CopyState;
use crate::volumes::{Shortage, Volume, VolumeSlot};

/// For how long after its last use a small volume's object is spared.
const RECENT: Duration = Duration::from_secs(120);
/// The most spared objects that one eviction passes.
const MAX_SPARED: usize = 1024;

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
    while free < wanted.min(room) && evict_any(worker, Shortage::Buckets, Some(volume)) {
        free = pool.free_buckets();
    }
    buckets.min(room).min(free)
}

/// Brings a volume down to a quota that was just lowered.
pub(crate) fn enforce_quota(worker: &mut WorkerContext<'_>, volume: VolumeSlot) {
    let quota = worker.shared().volumes().get(volume).quota();
    while quota.is_exceeded() && evict_from_volume(worker, volume) {}
}

/// Evicts an object that no quota protects, to relieve `requester`'s `shortage`. Like the others here,
/// returns whether there was one.
pub(crate) fn evict_any(
    worker: &mut WorkerContext<'_>,
    shortage: Shortage,
    requester: Option<VolumeSlot>,
) -> bool {
    let (shared, now) = (worker.shared(), worker.uptime());
    let shares = shared.fair_shares().judge(shared.volumes(), shortage, requester, now);
    let is_spared = |node| {
        let is_small = |slot| shortage.use_of(shared.volumes().get(slot)) < shares.small_use;
        shared.accounts().last_used(node).get().is_within(RECENT, now)
            && shared.accounts().volume_of(node).is_some_and(is_small)
    };
    let oldest = oldest_unprotected(worker);
    if !oldest.as_ref().is_some_and(|entry| is_spared(entry.index())) {
        return evict(worker, oldest);
    }
    let victim = shares.has_large_victim.then(|| oldest_not_spared(worker, is_spared)).flatten();
    match shares.large_writer {
        // Once all of its own objects are evicted, it waits for their write-back.
        Some(writer) if victim.is_none() && shared.dirty().health().failing_objects == 0 => {
            evict_from_volume(worker, writer)
        }
        _ => evict(worker, victim.or(oldest)),
    }
}

/// The least recently used object that is neither spared nor protected, if it can be found quickly.
fn oldest_not_spared<'a>(
    worker: &WorkerContext<'a>,
    is_spared: impl Fn(NodeIndex) -> bool,
) -> Option<Entry<'a>> {
    let (shared, mut passed) = (worker.shared(), 0);
    let found = shared.index().peek_lru_where(|node| {
        let is_skipped = is_spared(node);
        passed += usize::from(is_skipped);
        passed > MAX_SPARED || !(is_skipped || is_protected(worker, node))
    });
    if passed <= MAX_SPARED {
        return found;
    }
    // Every eviction would have to pass that many, so they go round the LRU order again. This is the
    // last resort, since it blurs which of a volume's objects were used last.
    for _ in 0..MAX_SPARED {
        let oldest = oldest_unprotected(worker)?;
        if !is_spared(oldest.index()) {
            return Some(oldest);
        }
        drop(shared.index().lookup(oldest.name()));
    }
    None
}

fn is_protected(worker: &WorkerContext<'_>, node: NodeIndex) -> bool {
    let (shared, now) = (worker.shared(), worker.uptime());
    shared.accounts().volume_of(node).is_some_and(|it| shared.volumes().get(it).is_protected(now))
}

fn oldest_unprotected<'a>(worker: &WorkerContext<'a>) -> Option<Entry<'a>> {
    let (index, volumes, now) =
        (worker.shared().index(), worker.shared().volumes(), worker.uptime());
    if !volumes.has_quotas() {
        return index.peek_lru();
    }
    // Unprotected buckets that are left belong to earlier victims, and will be free after their
    // write-back. If there are none, the quotas add up to the whole cache, and one must give way.
    let last_resort = || index.peek_lru().filter(|_| !volumes.has_unprotected_buckets(now));
    index.peek_lru_where(|node| !is_protected(worker, node)).or_else(last_resort)
}

/// Evicts all objects of the least recently used volume, so that its slot can go to another. A volume
/// with dirty data is chosen only if all have some.
pub(crate) fn evict_least_used_volume(worker: &mut WorkerContext<'_>) {
    let volumes = worker.shared().volumes();
    let has_no_session = |volume: &Volume| volume.copy_state() == CopyState::Absent;
    let is_clean =
        |_, volume: &Volume| has_no_session(volume) && volume.quota().dirty_objects() == 0;
    let victim = volumes.least_recently_used(is_clean);
    if let Some(slot) = victim.or_else(|| volumes.least_recently_used(|_, it| has_no_session(it))) {
        while evict_from_volume(worker, slot) {}
        // A request that hangs may keep the slot pinned, so the next call must choose another.
        volumes.mark_as_newest(slot);
    }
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
