//! Hashers of the user's choice, and the second-chance order over several shards.
#![cfg(not(archip_loom))]

use std::hash::{BuildHasherDefault, Hasher};

use xcache::{Cache, Hooks, InsertError, Map, NodeIndex, Order};

struct Empty;

impl Hooks for Empty {
    type Value = ();

    fn node_init(&self, _: NodeIndex) {}
}

/// A name's first `N` bytes, as they are.
#[derive(Default)]
struct Prefix<const N: usize>([u8; 8]);

impl<const N: usize> Hasher for Prefix<N> {
    fn write(&mut self, name: &[u8]) {
        self.0[..N].copy_from_slice(&name[..N]);
    }

    fn finish(&self) -> u64 {
        u64::from_le_bytes(self.0)
    }
}

type Constant = BuildHasherDefault<Prefix<0>>;

#[test]
fn names_that_all_collide_fill_one_shard_and_harm_nothing() {
    for order in [Order::Lru, Order::SecondChance] {
        let builder = Cache::builder(1000).shards(10).order(order).hasher(Constant::default());
        let cache = builder.build(Empty).unwrap();
        let fit = (0_u32..).take_while(|n| cache.insert(&n.to_le_bytes()).is_ok()).count() as u32;
        // A shard's share of 100, ten times the root of that, and 50.
        assert_eq!((fit, cache.len(), cache.free_nodes()), (250, 250, 750));
        assert_eq!(cache.insert(b"one more").unwrap_err(), InsertError::Collisions);
        for name in (0..fit).map(u32::to_le_bytes) {
            assert_eq!(cache.lookup(&name).unwrap().name(), name);
        }
        assert!(cache.lookup(b"absent").is_none());
        cache.validate();
    }
}

#[test]
fn a_map_makes_room_in_a_full_shard() {
    let map = Map::builder(1000).shards(10).hasher(Constant::default()).build_map().unwrap();
    for n in 0..500_u32 {
        assert_eq!(*map.insert(&n.to_le_bytes(), n).unwrap(), n);
    }
    assert_eq!(map.len(), 250);
}

#[test]
fn a_full_shard_of_a_map_evicts_nothing_from_the_others() {
    let builder = Map::builder(1000).shards(10).hasher(BuildHasherDefault::<Prefix<1>>::default());
    let map = builder.build_map().unwrap();
    (1..=100).for_each(|n| drop(map.insert(&[n], ()).unwrap()));
    let colliding = |n: u32| map.insert(&(n << 8).to_le_bytes(), ());
    (0..500).for_each(|n| drop(colliding(n).unwrap()));
    // About ten of the others share the full shard.
    assert!((1..=100).filter(|&n| map.contains_key(&[n])).count() > 80);

    let _held = Vec::from_iter((250..500).map(|n| colliding(n).unwrap()));
    assert_eq!(colliding(0).unwrap_err(), InsertError::Collisions);
    assert_eq!(map.insert(&[0; 256], ()).unwrap_err(), InsertError::NameTooLong);
    assert!(map.insert(&[1; 255], ()).is_ok());
}

#[test]
fn a_hasher_that_fills_only_some_bits_still_uses_every_shard() {
    for shift in [0, 20, 48] {
        let builder = Cache::builder(10_000).hasher(BuildHasherDefault::<Prefix<8>>::default());
        let cache = builder.build(Empty).unwrap();
        (0..10_000_u64).for_each(|n| drop(cache.insert(&(n << shift).to_le_bytes()).unwrap()));
        assert_eq!(cache.len(), 10_000);
    }
}

#[test]
fn entries_that_were_hit_outlast_the_others_of_every_shard() {
    let builder = Cache::builder(200).shards(8).seed(1).order(Order::SecondChance);
    let cache = builder.build(Empty).unwrap();
    (0..200).for_each(|n| drop(cache.insert(&[n]).unwrap()));
    let (hit, others): (Vec<u8>, Vec<u8>) = (0..200).partition(|n| n % 4 == 0);
    hit.iter().for_each(|&n| drop(cache.lookup(&[n]).unwrap()));
    for n in others {
        assert_eq!(cache.peek_lru().unwrap().name(), [n]);
        cache.evict_lru();
    }
    assert!(hit.iter().all(|&n| cache.peek(&[n]).is_some()));
    cache.validate();
}

/// A predicate must not call the cache, since that might lock. A second-chance hit does not, so it can
/// stand in for another thread's.
#[test]
fn a_search_for_a_victim_ends_though_every_entry_is_hit_all_the_time() {
    let cache = Cache::builder(3).order(Order::SecondChance).seed(1).build(Empty).unwrap();
    (0..3).for_each(|n| drop(cache.insert(&[n]).unwrap()));
    let hit_all = |_| (0..3).all(|n| cache.lookup(&[n]).is_some());
    assert_eq!(cache.peek_lru_where(hit_all).unwrap().name(), [0]);
}
