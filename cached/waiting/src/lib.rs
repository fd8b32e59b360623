#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

use std::mem::replace;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
#[cfg(not(archip_loom))]
use std::sync::atomic::{AtomicU64, fence};

use crossbeam_utils::CachePadded;
#[cfg(archip_loom)]
use loom::sync::atomic::{AtomicU64, fence};
use xwaitq::WaitQueue;

/// What a waiter is short of. Queues are resumed in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    /// An entry in the index of objects, for a delete. A delete may take the reserved entries.
    EntryForDelete,
    /// An entry in the index of objects, for any other request.
    Entry,
    /// A request of the cache's own, with a buffer.
    Request,
    /// Buckets that are free or can be evicted.
    Buckets,
    /// Room below a dirty limit.
    DirtyRoom,
    /// The end of a volume's session with its second copy.
    SessionEnd,
}

impl Resource {
    const ALL: [Self; 6] = [
        Self::EntryForDelete,
        Self::Entry,
        Self::Request,
        Self::Buckets,
        Self::DirtyRoom,
        Self::SessionEnd,
    ];

    /// Whether any waiter can use whatever is available. One entry is as good as another. But a
    /// buffer may be too small for a waiter, and buckets or room may be beyond its volume's limit.
    fn suits_every_waiter(self) -> bool {
        matches!(self, Self::EntryForDelete | Self::Entry)
    }
}

const RESOURCES: usize = Resource::ALL.len();

/// What one thread had seen of the counters in [`Waits`] when it last resumed each queue.
#[derive(Clone, Copy, Debug, Default)]
pub struct Seen {
    releases: [Option<u64>; RESOURCES],
    rule_changes: [Option<u64>; RESOURCES],
}

impl Seen {
    /// Makes this thread treat `resource` as released. It is for a resource that comes with time.
    pub fn timer_expired(&mut self, resource: Resource) {
        self.releases[resource as usize] = None;
    }
}

/// One queue of waiters `W` for each [`Resource`], shared by all of a cache's threads.
#[derive(Debug)]
pub struct Waits<W> {
    queues: [WaitQueue<W>; RESOURCES],
    /// How often each resource has been released. Only changes matter, so the counts may wrap.
    releases: CachePadded<[AtomicU64; RESOURCES]>,
    rule_changes: AtomicU64,
}

impl<W> Waits<W> {
    /// Queues with room for `capacity` waiters each.
    pub fn new(capacity: usize) -> Self {
        Self {
            queues: std::array::from_fn(|_| WaitQueue::new(capacity)),
            releases: CachePadded::new(std::array::from_fn(|_| AtomicU64::new(0))),
            rule_changes: AtomicU64::new(0),
        }
    }

    /// Adds `waiter` to the queue for `resource`. The thread must [resume](Self::resume) before it
    /// sleeps, since the resource may have come back after the waiter looked.
    ///
    /// # Panics
    /// If the queue is full.
    pub fn enqueue(&self, resource: Resource, waiter: W) {
        let queued = self.queues[resource as usize].park(waiter);
        assert!(queued.is_ok(), "the queue for {resource:?} has room for every waiter");
    }

    /// Says that some of `resource` has been released. The thread must [resume](Self::resume)
    /// before it sleeps.
    #[inline]
    pub fn released(&self, resource: Resource) {
        // The Acquire in `resume_queue` pairs with this, so that the retry sees what was released.
        self.releases[resource as usize].fetch_add(1, Release);
    }

    /// Says that a waiter may no longer need what it waits for, because a limit or a mode has changed.
    /// Every waiter is retried once. The thread must [resume](Self::resume) before it sleeps.
    pub fn rules_changed(&self) {
        // The Acquire in `resume_queue` pairs with this, so that the retry sees the new rules.
        self.rule_changes.fetch_add(1, Release);
    }

    /// Gives `retry` the waiters whose condition holds, oldest first, and returns how many it gave.
    /// If that is not 0, the thread must call this again before it sleeps.
    ///
    /// `is_available` says whether any of a resource is to be had now.
    #[inline]
    pub fn resume(
        &self,
        seen: &mut Seen,
        is_available: impl Fn(Resource) -> bool,
        mut retry: impl FnMut(W),
    ) -> usize {
        // One thread queues a waiter and then reads a counter. Another adds to the counter and then looks for
        // waiters. Both pass this fence in between, so at least one sees what the other did.
        fence(SeqCst);
        let mut retried = 0;
        for resource in Resource::ALL {
            if !self.queues[resource as usize].is_empty() {
                retried += self.resume_queue(resource, seen, &is_available, &mut retry);
            }
        }
        retried
    }

    #[inline(never)]
    fn resume_queue(
        &self,
        resource: Resource,
        seen: &mut Seen,
        is_available: impl Fn(Resource) -> bool,
        retry: impl FnMut(W),
    ) -> usize {
        let index = resource as usize;
        let rule_changes = Some(self.rule_changes.load(Acquire));
        let rules_changed = replace(&mut seen.rule_changes[index], rule_changes) != rule_changes;
        let releases = Some(self.releases[index].load(Acquire));
        // What is available may not suit the waiters. Retrying them with no release would spin.
        let is_worth_retrying = releases != seen.releases[index] || resource.suits_every_waiter();

        let mut reached_every_waiter = true;
        let condition = || {
            reached_every_waiter = rules_changed || (is_worth_retrying && is_available(resource));
            reached_every_waiter
        };
        let retried = self.queues[index].signal(condition, retry);
        // A release stays pending while the resource is used up, so that no waiter misses its try.
        if reached_every_waiter {
            seen.releases[index] = releases;
        }
        retried
    }

    /// How many waiters there are in all.
    pub fn waiters(&self) -> usize {
        self.queues.iter().map(WaitQueue::len).sum()
    }
}
