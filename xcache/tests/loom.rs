//! The races that matter, run on the production code through every schedule of bounded preemption.
#![cfg(archip_loom)]

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use loom::sync::atomic::{AtomicBool, AtomicUsize};
use loom::thread::{self, JoinHandle};
use xcache::{Cache, Handle, Hooks, NodeIndex, Order, Ref};

/// Keeps dirty entries, and checks the promises of `init` and `put`.
#[derive(Default)]
struct WriteBack {
    /// Entries named "a" between their `init` and the end of their `put`.
    live: AtomicUsize,
    allow_twins: bool,
    /// Whether `finalize` calls the cache, which deadlocks if its caller holds a lock.
    calls_back: bool,
    /// Bookkeeping, hidden from loom so that it orders nothing.
    kept: Mutex<Vec<Handle>>,
    evictions: std::sync::atomic::AtomicUsize,
}

impl Hooks for WriteBack {
    /// Whether the entry is dirty.
    type Value = AtomicBool;

    fn node_init(&self, _: NodeIndex) -> AtomicBool {
        AtomicBool::new(false)
    }

    fn init(&self, name: &[u8], _: &mut AtomicBool) {
        if name == b"a" {
            let others = self.live.fetch_add(1, Relaxed);
            assert!(others == 0 || self.allow_twins, "two nodes for one name");
        }
    }

    fn evict(&self, _: &Ref<'_, Self>) {
        self.evictions.fetch_add(1, Relaxed);
    }

    fn finalize(&self, entry: &Ref<'_, Self>) {
        if self.calls_back {
            entry.cache().peek_lru();
        }
        if entry.load(Relaxed) {
            let handle = entry.clone().detach();
            self.kept.lock().unwrap().push(handle);
        }
    }

    fn put(&self, name: &[u8], dirty: &mut AtomicBool) {
        // Unlike a load, a swap cannot return a stale value.
        assert!(!dirty.swap(false, Relaxed), "a dirty entry was put");
        if name == b"a" {
            self.live.fetch_sub(1, Relaxed);
        }
    }
}

type Shared = Arc<Cache<WriteBack>>;

fn cache(capacity: usize, spare: usize, shards: usize, hooks: WriteBack) -> Shared {
    let builder = Cache::builder(capacity).spare_nodes(spare).shards(shards);
    Arc::new(builder.seed(0).build(hooks).unwrap())
}

/// One shard, with a clean and active "a".
fn cache_with_a(capacity: usize, spare: usize) -> Shared {
    let cache = cache(capacity, spare, 1, WriteBack::default());
    cache.insert(b"a").unwrap();
    cache
}

fn spawn<T: 'static>(cache: &Shared, f: impl FnOnce(&Shared) -> T + 'static) -> JoinHandle<T> {
    let cache = Arc::clone(cache);
    thread::spawn(move || f(&cache))
}

fn model(preemptions: usize, f: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.check(f);
}

/// Cleans and evicts everything, after which every node must be free.
fn drain(cache: &Shared) {
    cache.validate();
    while cache.evict_lru() {}
    let kept = std::mem::take(&mut *cache.hooks().kept.lock().unwrap());
    for handle in kept {
        cache.attach(handle).store(false, Relaxed);
    }
    cache.validate();
    assert_eq!(cache.free_nodes(), cache.nodes());
    assert_eq!(cache.hooks().live.load(Relaxed), 0);
}

/// While one thread finalizes a clean entry, a second reinserts and dirties it and a third evicts
/// it again. The count is back where it was, yet the entry must not be put.
#[test]
fn aba_on_put() {
    model(2, || {
        let cache = cache_with_a(1, 0);
        let writer = spawn(&cache, |cache| cache.insert(b"a").unwrap().store(true, Relaxed));
        let evictor = spawn(&cache, |cache| cache.evict_lru());
        cache.evict_lru();
        writer.join().unwrap();
        evictor.join().unwrap();
        assert!(cache.peek(b"a").unwrap().load(Relaxed));
        drain(&cache);
    });
}

/// Whether the insert finds the entry active, evicted, dying or gone, it gets the only node.
#[test]
fn reinsertion_against_eviction() {
    model(4, || {
        let cache = cache_with_a(1, 0);
        let evictor = spawn(&cache, |cache| cache.evict_lru());
        let entry = cache.insert(b"a").unwrap();
        assert!(evictor.join().unwrap());
        assert_eq!((entry.name(), entry.load(Relaxed)), (&b"a"[..], false));
        assert_eq!(cache.free_nodes(), 0);
        assert_eq!(cache.len(), usize::from(!entry.is_evicted()));
        drop(entry);
        drain(&cache);
    });
}

/// A spare node would let the new entry start before the old one's `put` ends.
#[test]
fn init_waits_for_put() {
    model(4, || {
        let cache = cache_with_a(1, 1);
        let evictor = spawn(&cache, |cache| cache.evict_lru());
        cache.insert(b"a").unwrap();
        evictor.join().unwrap();
        drain(&cache);
    });
}

/// `peek` must never hand out an entry whose value `put` is borrowing.
#[test]
fn peek_against_put() {
    model(4, || {
        let cache = cache_with_a(1, 0);
        let evictor = spawn(&cache, |cache| cache.evict_lru());
        if let Some(entry) = cache.peek(b"a") {
            entry.store(true, Relaxed);
        }
        evictor.join().unwrap();
        drain(&cache);
    });
}

/// Whichever reference goes last, its `finalize` sees what the other one wrote.
#[test]
fn the_last_two_references() {
    model(4, || {
        let cache = cache_with_a(1, 0);
        let entry = cache.lookup(b"a").unwrap();
        let handle = entry.clone().detach();
        assert!(cache.evict(&entry));
        let writer = spawn(&cache, |cache| cache.attach(handle).store(true, Relaxed));
        drop(entry);
        writer.join().unwrap();
        assert_eq!(cache.hooks().kept.lock().unwrap().len(), 1);
        drain(&cache);
    });
}

/// Threads in different shards compete for the last place, and the loser evicts the winner.
#[test]
fn the_capacity_spans_the_shards() {
    // Among these pairs, some share a shard and some do not.
    for name in [b"b", b"c", b"d"] {
        model(3, move || {
            let cache = cache(1, 1, 2, WriteBack::default());
            let other = spawn(&cache, move |cache| drop(cache.insert(name).unwrap()));
            cache.insert(b"a").unwrap();
            other.join().unwrap();
            assert_eq!((cache.len(), cache.hooks().evictions.load(Relaxed)), (1, 1));
            drain(&cache);
        });
    }
}

/// Every node is held, so both inserts fail. Between them they may evict only one entry.
#[test]
fn failing_inserts_do_not_cascade() {
    model(3, || {
        let cache = cache_with_a(2, 0);
        let held = [b"a", b"b"].map(|name| cache.insert(name).unwrap());
        let other = spawn(&cache, |cache| cache.insert(b"c").unwrap_err());
        cache.insert(b"d").unwrap_err();
        other.join().unwrap();
        assert_eq!(cache.hooks().evictions.load(Relaxed), 1);
        drop(held);
        drain(&cache);
    });
}

/// The old entry's end must not take its successor out of the index.
#[test]
fn invalidate_against_eviction() {
    model(3, || {
        let hooks = WriteBack { allow_twins: true, ..WriteBack::default() };
        let cache = cache(1, 1, 1, hooks);
        let old = cache.insert(b"a").unwrap().detach();
        let evictor = spawn(&cache, |cache| cache.evict(&cache.attach(old)));
        cache.invalidate(b"a");
        let new = cache.insert(b"a").unwrap().index();
        evictor.join().unwrap();
        assert_eq!(cache.lookup(b"a").unwrap().index(), new);
        drain(&cache);
    });
}

/// A candidate from one shard may be evicted while the next is searched. If a better one turns up,
/// dropping the first runs its hooks, so no shard may be locked by then.
#[test]
fn peek_lru_where_and_demote_against_eviction() {
    // Among these pairs, some share a shard and some do not.
    for names in [b"ab", b"ba", b"ac", b"ca", b"ad", b"da"] {
        model(3, move || {
            let cache = cache(2, 0, 2, WriteBack { calls_back: true, ..WriteBack::default() });
            let [older, newer] = names.map(|name| cache.insert(&[name]).unwrap().detach());
            let older = cache.attach(older);
            let evictor = spawn(&cache, |cache| {
                let entry = cache.attach(newer);
                assert!(cache.evict(&entry) && !cache.demote(&entry));
            });
            assert_eq!(cache.peek_lru_where(|_| true).unwrap().index(), older.index());
            if let Some(entry) = cache.peek_lru_where(|node| node != older.index()) {
                assert!(cache.demote(&entry) || entry.is_evicted());
            }
            evictor.join().unwrap();
            assert_eq!(cache.peek_lru().unwrap().index(), older.index());
            drop(older);
            drain(&cache);
        });
    }
}

/// Both inserts may find the entry dying, and so both wait for the end of its `put`.
#[test]
fn the_end_of_a_put_wakes_every_insert_of_its_name() {
    model(2, || {
        let cache = cache_with_a(1, 0);
        let inserters = [(); 2].map(|()| spawn(&cache, |cache| drop(cache.insert(b"a").unwrap())));
        cache.evict_lru();
        inserters.into_iter().for_each(|inserter| inserter.join().unwrap());
        drain(&cache);
    });
}

fn second_chance_with_a(capacity: usize) -> Shared {
    let builder = Cache::builder(capacity).order(Order::SecondChance).seed(0);
    let cache = Arc::new(builder.build(WriteBack::default()).unwrap());
    cache.insert(b"a").unwrap();
    cache
}

/// The only node goes from "a" to "b" under a reader that holds no lock. loom's cells fail the model
/// if that reader sees a name or a value that is not ordered before it.
#[test]
fn a_hit_without_a_lock_against_the_reuse_of_its_node() {
    for wanted in [b"a", b"b"] {
        model(3, move || {
            let cache = second_chance_with_a(1);
            let reader = spawn(&cache, move |cache| {
                let entry = cache.lookup(wanted);
                entry
                    .inspect(|entry| assert_eq!(entry.name(), wanted))
                    .map(|it| it.store(true, Relaxed))
            });
            _ = cache.insert(b"b");
            if reader.join().unwrap().is_some() {
                assert!(cache.peek(wanted).unwrap().load(Relaxed), "a dirty entry is gone");
            }
            drain(&cache);
        });
    }
}

#[test]
fn iteration_against_the_reuse_of_a_node() {
    model(3, || {
        let cache = cache_with_a(1, 0);
        let reader = spawn(&cache, |cache| {
            cache.iter().for_each(|entry| assert!(matches!(entry.name(), b"a" | b"b")));
        });
        _ = cache.insert(b"b");
        reader.join().unwrap();
        drain(&cache);
    });
}

/// Whoever finds an entry evicted, with no lock, also sees what came before that eviction.
#[test]
fn an_eviction_is_seen_with_all_that_came_before_it() {
    model(3, || {
        let cache = cache_with_a(1, 0);
        let handle = cache.lookup(b"a").unwrap().detach();
        let reader = spawn(&cache, |cache| {
            let entry = cache.attach(handle);
            assert!(!entry.is_evicted() || entry.load(Relaxed));
        });
        cache.lookup(b"a").unwrap().store(true, Relaxed);
        cache.evict_lru();
        reader.join().unwrap();
        drain(&cache);
    });
}

/// Between taking the last free node and counting its entry, an insert has the cache neither with a
/// free node nor at capacity. A waiter that saw this would never be told to try again.
#[test]
fn an_insert_that_takes_the_last_node_is_never_seen_halfway() {
    model(3, || {
        let cache = cache(1, 0, 1, WriteBack::default());
        let inserter = spawn(&cache, |cache| drop(cache.insert(b"a").unwrap()));
        assert!(cache.can_insert());
        inserter.join().unwrap();
    });
}
