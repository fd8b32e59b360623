//! Threads that keep to the rules of `Waits` leave no waiter behind, and all go to sleep.
#![cfg(archip_loom)]

use std::sync::atomic::Ordering::Relaxed;

use loom::sync::Arc;
use loom::sync::atomic::{AtomicBool, AtomicU32};
use waiting::{Resource, Seen, Waits};

/// A waiter is the number of units that it wants. All accesses are relaxed, as in the cache.
struct Cache {
    resource: Resource,
    waits: Waits<u32>,
    free: AtomicU32,
    /// Waiters no longer need the resource.
    is_draining: AtomicBool,
}

impl Cache {
    fn take_or_wait(&self, wanted: u32) {
        // A plain load first, which may be stale. A failed compare-and-swap would hide that.
        let is_served = self.is_draining.load(Relaxed)
            || self.free.load(Relaxed) >= wanted
                && self
                    .free
                    .fetch_update(Relaxed, Relaxed, |free| free.checked_sub(wanted))
                    .is_ok();
        if !is_served {
            self.waits.enqueue(self.resource, wanted);
        }
    }

    fn release(&self) {
        self.free.fetch_add(1, Relaxed);
        // The cache announces no free entry: their condition is enough.
        if self.resource != Resource::Entry {
            self.waits.released(self.resource);
        }
    }

    fn drain(&self) {
        self.is_draining.store(true, Relaxed);
        self.waits.rules_changed();
    }

    /// Polls as a worker does, until it would sleep.
    fn poll_until_idle(&self, seen: &mut Seen) {
        for _ in 0..8 {
            let is_available = |_| self.free.load(Relaxed) > 0;
            if self.waits.resume(seen, is_available, |wanted| self.take_or_wait(wanted)) == 0 {
                return;
            }
        }
        panic!("a thread spins");
    }
}

/// Runs each of `threads` and then its poll loop. In the end `left` waiters must remain.
fn check<const N: usize>(resource: Resource, threads: [fn(&Cache); N], left: usize) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(if N > 2 { 2 } else { 4 });
    model.check(move || {
        let (free, is_draining) = (AtomicU32::new(0), AtomicBool::new(false));
        let cache = Arc::new(Cache { resource, waits: Waits::new(4), free, is_draining });
        // A new thread retries every waiter once, which could hide a lost wake-up. These have not.
        let mut seen = Seen::default();
        cache.waits.enqueue(resource, 0);
        cache.poll_until_idle(&mut seen);
        let run = |thread: fn(&Cache)| {
            let (cache, mut seen) = (cache.clone(), seen);
            move || {
                thread(&cache);
                cache.poll_until_idle(&mut seen);
            }
        };
        let others: Vec<_> = threads[1..].iter().map(|&it| loom::thread::spawn(run(it))).collect();
        run(threads[0])();
        others.into_iter().for_each(|thread| thread.join().unwrap());
        assert_eq!(cache.waits.waiters(), left);
    });
}

#[test]
fn a_release_that_races_with_a_wait_wakes_it() {
    for resource in [Resource::Buckets, Resource::Entry] {
        check(resource, [|cache| cache.take_or_wait(1), Cache::release], 0);
    }
}

#[test]
fn a_waiter_that_needs_two_releases_is_retried_after_the_second() {
    check(Resource::Request, [|cache| cache.take_or_wait(2), Cache::release, Cache::release], 0);
}

#[test]
fn a_waiter_that_cannot_be_served_neither_spins_nor_blocks_the_next() {
    let wait_twice = |cache: &Cache| [2, 1].into_iter().for_each(|it| cache.take_or_wait(it));
    check(Resource::DirtyRoom, [wait_twice, Cache::release], 1);
}

#[test]
fn two_waiters_and_one_release_leave_one_waiter() {
    let wait = |cache: &Cache| cache.take_or_wait(1);
    check(Resource::Buckets, [wait, wait, Cache::release], 1);
}

#[test]
fn a_change_of_rules_wakes_a_waiter_though_nothing_is_available() {
    for resource in [Resource::SessionEnd, Resource::Entry] {
        check(resource, [|cache| cache.take_or_wait(1), Cache::drain], 0);
    }
}

#[test]
fn a_release_that_finds_the_resource_used_up_counts_once_it_is_available() {
    let release_then_supply = |cache: &Cache| {
        cache.waits.released(cache.resource);
        cache.free.fetch_add(1, Relaxed);
    };
    check(Resource::Buckets, [|cache| cache.take_or_wait(1), release_then_supply], 0);
}
