//! Limits, misuse, and hooks that panic or call back.
#![cfg(not(archip_loom))]

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};

use static_assertions::{assert_impl_all, assert_not_impl_any};
use xcache::{BuildError, Cache, Hooks, InsertError, MAX_NODES, MAX_SHARDS, NodeIndex, Ref};

#[derive(Default)]
struct Plain<V = ()>(std::marker::PhantomData<fn() -> V>);

impl<V: Default> Hooks for Plain<V> {
    type Value = V;

    fn node_init(&self, _: NodeIndex) -> V {
        V::default()
    }
}

assert_impl_all!(Cache<Plain>: Send, Sync);
assert_impl_all!(Ref<'static, Plain>: Send, Sync);
assert_impl_all!(Cache<Plain<Cell<u8>>>: Send);
assert_not_impl_any!(Cache<Plain<Cell<u8>>>: Sync);
assert_not_impl_any!(Ref<'static, Plain<Cell<u8>>>: Send, Sync);
assert_not_impl_any!(Cache<Plain<std::rc::Rc<u8>>>: Send, Sync);

fn plain(capacity: usize) -> Cache<Plain> {
    Cache::builder(capacity).build(Plain::default()).unwrap()
}

/// Logs each hook, and panics in the one named.
#[derive(Default)]
struct Spy<'a> {
    log: Option<&'a RefCell<Vec<&'static str>>>,
    panic_in: Cell<&'static str>,
    peek_in_finalize: Cell<bool>,
}

impl Spy<'_> {
    fn enter(&self, hook: &'static str) {
        if let Some(log) = self.log {
            log.borrow_mut().push(hook);
        }
        assert_ne!(hook, self.panic_in.get());
    }
}

impl Hooks for Spy<'_> {
    type Value = ();

    fn node_init(&self, _: NodeIndex) {}

    fn init(&self, _: &[u8], (): &mut ()) {
        self.enter("init");
    }

    fn evict(&self, entry: &Ref<'_, Self>) {
        self.enter("evict");
        assert!(entry.cache().lookup(entry.name()).is_none());
    }

    fn finalize(&self, entry: &Ref<'_, Self>) {
        self.enter("finalize");
        if self.peek_in_finalize.take() {
            entry.cache().peek(entry.name()).unwrap();
        }
    }

    fn put(&self, _: &[u8], (): &mut ()) {
        self.enter("put");
    }

    fn free(&self, _: NodeIndex) {
        self.enter("free");
    }
}

#[test]
fn bad_settings_and_long_names_are_errors() {
    let error = |capacity, spare, shards| {
        let builder = Cache::<Plain>::builder(capacity).spare_nodes(spare);
        builder.shards(shards).build(Plain::default()).unwrap_err()
    };
    assert_eq!(error(0, 1, 1), BuildError::ZeroCapacity);
    assert_eq!(error(MAX_NODES, 1, 1), BuildError::TooManyNodes);
    assert_eq!(error(2, usize::MAX, 1), BuildError::TooManyNodes);
    assert_eq!(error(1, 0, 0), BuildError::BadShardCount);
    assert_eq!(error(1, 0, MAX_SHARDS + 1), BuildError::BadShardCount);

    let cache = plain(1);
    cache.insert(&[0; 255]).unwrap();
    assert_eq!(cache.insert(&[0; 256]).unwrap_err(), InsertError::NameTooLong);
    assert!(cache.lookup(&[0; 256]).is_none());
    assert!(cache.lookup(&[0; 255]).is_some());
}

#[test]
fn a_million_names_fit_a_capacity_of_a_million() {
    const COUNT: usize = 1 << 20;
    let builder = Cache::<Plain>::builder(COUNT).shards(MAX_SHARDS);
    let cache = builder.build(Plain::default()).unwrap();
    for n in 0..COUNT {
        cache.insert(&n.to_le_bytes()).unwrap();
    }
    assert_eq!((cache.len(), cache.free_nodes()), (COUNT, 0));
    cache.insert(b"one more").unwrap();
    assert!(cache.peek(&0usize.to_le_bytes()).is_none());
    assert!(cache.peek(&1usize.to_le_bytes()).is_some());
}

#[test]
fn failing_inserts_evict_one_entry_between_them() {
    let cache = plain(4);
    let _held = [b"a", b"b", b"c", b"d"].map(|name| cache.insert(name).unwrap());
    for name in 0..10 {
        assert_eq!(cache.insert(&[name]).unwrap_err(), InsertError::NoFreeNode);
        assert_eq!(cache.len(), 3);
    }
}

#[test]
fn a_fixed_seed_fixes_even_the_ties() {
    let order = |seed| {
        let builder = Cache::<Plain>::builder(64).shards(8).seed(seed);
        let cache = builder.build(Plain::default()).unwrap();
        (0..64).chain(0..64).for_each(|name| drop(cache.insert(&[name])));
        let evict = || cache.peek_lru().filter(|entry| cache.evict(entry));
        Vec::from_iter(std::iter::from_fn(evict).map(|entry| entry.name()[0]))
    };
    assert_eq!(order(1), order(1));
    assert_ne!(order(1), order(2));
}

#[test]
fn demoted_entries_of_every_shard_go_before_all_others() {
    let cache = Cache::<Plain>::builder(64).shards(8).build(Plain::default()).unwrap();
    (0..64).for_each(|name| drop(cache.insert(&[name])));
    (40..60).for_each(|name| assert!(cache.demote(&cache.peek(&[name]).unwrap())));
    cache.lookup(&[59]).unwrap();
    cache.validate();
    (100..120).for_each(|name| drop(cache.insert(&[name])));
    let gone = (0..64).filter(|&name| cache.peek(&[name]).is_none());
    assert!(gone.eq([0].into_iter().chain(40..59)));
}

#[test]
fn another_cache_refuses_references_and_handles() {
    let (ours, theirs) = (plain(1), plain(1));
    let entry = ours.insert(b"a").unwrap();
    theirs.insert(b"a").unwrap();
    assert!(!theirs.evict(&entry) && !theirs.remove(&entry) && !theirs.demote(&entry));
    let handle = entry.detach();
    assert!(catch_unwind(AssertUnwindSafe(|| theirs.get(&handle))).is_err());
    assert!(catch_unwind(AssertUnwindSafe(|| theirs.attach(handle))).is_err());
    assert_eq!((ours.len(), theirs.len()), (1, 1));
    theirs.validate();
}

#[test]
fn dropping_the_cache_runs_no_hooks() {
    let log = RefCell::default();
    let spy = Spy { log: Some(&log), ..Spy::default() };
    let cache = Cache::builder(1).spare_nodes(1).build(spy).unwrap();
    let _handles = [b"a", b"b"].map(|name| cache.insert(name).unwrap().detach());
    drop(cache);
    assert_eq!(log.take(), ["init", "evict", "init"]);
}

#[test]
fn a_reference_that_comes_and_goes_during_finalize_repeats_it() {
    let log = RefCell::default();
    let spy = Spy { log: Some(&log), ..Spy::default() };
    spy.peek_in_finalize.set(true);
    let cache = Cache::builder(1).build(spy).unwrap();
    cache.insert(b"a").unwrap();
    assert!(cache.evict_lru());
    assert_eq!(log.take(), ["init", "evict", "finalize", "finalize", "put", "free"]);
}

#[test]
fn a_panicking_hook_leaves_the_cache_usable() {
    for hook in ["init", "evict", "finalize", "put", "free"] {
        let cache = Cache::builder(1).build(Spy::default()).unwrap();
        cache.hooks().panic_in.set(hook);
        let life = || cache.insert(b"a").map(drop).map(|()| cache.evict_lru());
        assert!(catch_unwind(AssertUnwindSafe(life)).is_err(), "{hook}");
        cache.hooks().panic_in.set("");
        cache.validate();
        assert_eq!(life(), Ok(true), "{hook}");
    }
}

#[test]
fn errors_name_their_cause_and_each_type_shows_its_state() {
    let inserts = [InsertError::NoFreeNode, InsertError::NameTooLong, InsertError::Collisions];
    for (error, words) in inserts.iter().zip(["in use", "255 bytes", "one shard"]) {
        assert!(error.to_string().contains(words), "{error}");
    }
    assert!(BuildError::BadShardCount.to_string().contains("1 to 256 shards"));

    let shards = |capacity| format!("{:?}", Cache::<Plain>::builder(capacity).clone());
    assert_eq!(
        shards(640),
        "Builder { capacity: 640, spare_nodes: 0, shards: 10, order: Lru, .. }"
    );
    assert!(shards(1 << 20).contains("shards: 32"));
    let cache = plain(2);
    cache.insert(b"a").unwrap();
    let entry = cache.insert(b"b\n").unwrap();
    assert_eq!(
        format!("{entry:?} {:?}", cache.iter()),
        r#"Ref(1, "b\n") Iter { nodes: 0..2, .. }"#
    );
    assert_eq!(Vec::from_iter(cache.iter().map(|it| usize::from(it.index()))), [0, 1]);
    let map = xcache::Map::<u8>::new(3).unwrap();
    assert_eq!(
        (map.capacity(), format!("{:?}", map.iter())),
        (3, "Items(Iter { nodes: 0..3, .. })".into())
    );
}
