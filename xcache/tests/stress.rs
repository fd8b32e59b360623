//! Real threads use a small cache as a write-back cache of counters. No increment may be lost.
#![cfg(not(archip_loom))]

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use xcache::{Cache, Handle, Hooks, InsertError, NodeIndex, Order, Ref};

const NAMES: u8 = 12;
const THREADS: u64 = 4;
const STEPS: usize = 100_000;

#[derive(Default)]
struct Store {
    totals: [AtomicU64; NAMES as usize],
    live: [AtomicBool; NAMES as usize],
    to_flush: Mutex<Vec<Handle>>,
}

impl Hooks for Store {
    /// Increments that the store has not seen.
    type Value = AtomicU64;

    fn node_init(&self, _: NodeIndex) -> AtomicU64 {
        AtomicU64::new(0)
    }

    fn init(&self, name: &[u8], _: &mut AtomicU64) {
        assert!(!self.live[usize::from(name[0])].swap(true, Relaxed), "two nodes for one name");
    }

    fn finalize(&self, entry: &Ref<'_, Self>) {
        if entry.load(Relaxed) > 0 {
            self.to_flush.lock().unwrap().push(entry.clone().detach());
        }
    }

    fn put(&self, name: &[u8], dirty: &mut AtomicU64) {
        assert_eq!(*dirty.get_mut(), 0, "a dirty entry was put");
        assert!(self.live[usize::from(name[0])].swap(false, Relaxed), "put twice");
    }
}

fn flush_one(cache: &Cache<Store>) -> bool {
    let Some(handle) = cache.hooks().to_flush.lock().unwrap().pop() else {
        return false;
    };
    let entry = cache.attach(handle);
    cache.hooks().totals[usize::from(entry.name()[0])].fetch_add(entry.swap(0, Relaxed), Relaxed);
    true
}

/// Returns the name of each increment made.
fn work(cache: &Cache<Store>, seed: u64) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut increments = Vec::new();
    for _ in 0..STEPS {
        let n = rng.u8(..NAMES);
        let name = &[n; 255][..1 + usize::from(n) * 8];
        let entry = match rng.u8(..16) {
            0 => cache.lookup(name),
            1 => cache.peek(name),
            2 => cache.peek(name).filter(|entry| cache.evict(entry)),
            3 => cache.evict_lru().then(|| cache.peek(name)).flatten(),
            4..10 => flush_one(cache).then(|| cache.lookup(name)).flatten(),
            _ => cache.insert(name).map_err(|e| assert_eq!(e, InsertError::NoFreeNode)).ok(),
        };
        assert!(cache.len() <= cache.capacity());
        if let Some(entry) = entry.filter(|_| rng.bool()) {
            assert_eq!(entry.name(), name);
            entry.fetch_add(1, Relaxed);
            increments.push(n);
        }
    }
    increments
}

#[test]
fn no_increment_is_lost() {
    race(Order::Lru);
}

#[test]
fn no_increment_is_lost_to_hits_that_take_no_lock() {
    race(Order::SecondChance);
}

fn race(order: Order) {
    for (capacity, spare, shards) in [(1, 1, 1), (4, 0, 2), (6, 4, 4)] {
        let builder = Cache::builder(capacity).spare_nodes(spare).shards(shards).order(order);
        let cache = &builder.build(Store::default()).unwrap();
        let mut expected = [0; NAMES as usize];
        thread::scope(|scope| {
            let workers = Vec::from_iter((0..THREADS).map(|t| scope.spawn(move || work(cache, t))));
            for name in workers.into_iter().flat_map(|w| w.join().unwrap()) {
                expected[usize::from(name)] += 1;
            }
        });
        cache.validate();
        while cache.evict_lru() || flush_one(cache) {}
        assert_eq!(cache.free_nodes(), cache.nodes());
        assert_eq!(cache.hooks().totals.each_ref().map(|t| t.load(Relaxed)), expected);
    }
}
