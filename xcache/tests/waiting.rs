//! Inserts that wait for a node, as the documentation advises.
#![cfg(not(archip_loom))]

use std::cell::RefCell;

use proptest::collection::vec;
use proptest::prelude::*;
use xcache::{Cache, Handle, Hooks, NodeIndex};
use xwaitq::WaitQueue;

struct Requests {
    waiting: WaitQueue<u8>,
    /// The requests that have their entries, until they end.
    running: RefCell<Vec<Handle>>,
}

fn start(cache: &Cache<Requests>, name: u8) {
    match cache.insert(&[name]) {
        Ok(entry) => cache.hooks().running.borrow_mut().push(entry.detach()),
        Err(_) => {
            cache.hooks().waiting.park(name).unwrap();
            cache.hooks().retry_inserts(cache);
        }
    }
}

impl Hooks for Requests {
    type Value = ();

    fn node_init(&self, _: NodeIndex) {}

    fn retry_inserts(&self, cache: &Cache<Self>) {
        self.waiting.signal(|| cache.can_insert(), |name| start(cache, name));
    }
}

/// Ends one of the running requests, if there is one.
fn end(cache: &Cache<Requests>, pick: usize) -> bool {
    let mut running = cache.hooks().running.borrow_mut();
    let Some(at) = pick.checked_rem(running.len()) else { return false };
    let handle = running.swap_remove(at);
    drop(running);
    drop(cache.attach(handle));
    true
}

proptest! {
    #[test]
    fn nobody_is_left_waiting_in_an_idle_cache(
        capacity in 1..5usize,
        spare in 0..2usize,
        steps in vec((prop::bool::weighted(0.6), 0..8u8), 0..80),
    ) {
        let hooks = Requests { waiting: WaitQueue::new(steps.len()), running: RefCell::default() };
        let cache = Cache::builder(capacity).spare_nodes(spare).build(hooks).unwrap();
        for (is_start, number) in steps {
            match is_start {
                true => start(&cache, number),
                false => _ = end(&cache, number.into()),
            }
            prop_assert!(cache.hooks().waiting.is_empty() || !cache.can_insert());
        }
        while end(&cache, 0) {}
        prop_assert!(cache.hooks().waiting.is_empty());
        cache.validate();
    }
}
