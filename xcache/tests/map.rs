//! The cache that needs no hooks.
#![cfg(not(archip_loom))]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;

use proptest::collection::vec;
use proptest::prelude::*;
use static_assertions::{assert_impl_all, assert_not_impl_any};
use xcache::{InsertError, Item, Map, Order};

assert_impl_all!(Map<String>: Send, Sync, std::panic::RefUnwindSafe);
assert_impl_all!(Item<'static, String>: Send, Sync);
assert_not_impl_any!(Map<Rc<u8>>: Send, Sync);
assert_not_impl_any!(Map<std::cell::Cell<u8>>: Sync);

proptest! {
    #[test]
    fn a_map_matches_a_list_and_drops_each_value_that_leaves(
        capacity in 1..6usize,
        steps in vec((0..6, 0..8u8, any::<u8>()), 0..100),
    ) {
        let (map, alive) = (Map::<(u8, Rc<()>)>::new(capacity).unwrap(), Rc::new(()));
        // The least recently used comes first.
        let mut model: Vec<(u8, u8)> = Vec::new();
        for (kind, name, value) in steps {
            let old = model.iter().position(|it| it.0 == name).filter(|_| kind < 5);
            let old = old.map(|at| model.remove(at).1);
            let new = match kind {
                0 => map.get(&[name]).map(|item| item.0),
                1 | 2 => Some(map.insert(&[name], (value, alive.clone()))?.0),
                3 => Some(map.get_or_insert_with(&[name], || (value, alive.clone()))?.0),
                4 => {
                    prop_assert_eq!(map.remove(&[name]), old.is_some());
                    None
                }
                _ => {
                    map.retain(|_, held| held.0 > value / 2);
                    model.retain(|held| held.1 > value / 2);
                    None
                }
            };
            prop_assert_eq!(new, [old, Some(value), Some(value), old.or(Some(value)), None, None][kind as usize]);
            model.extend(new.map(|value| (name, value)));
            model.drain(..model.len().saturating_sub(capacity));

            let mut found = Vec::from_iter(map.iter().map(|item| (item.name()[0], item.0)));
            found.sort_by_key(|entry| model.iter().position(|it| it == entry));
            prop_assert_eq!(&found, &model);
            prop_assert_eq!((map.len(), map.is_empty()), (model.len(), model.is_empty()));
            prop_assert_eq!(Rc::strong_count(&alive), 1 + model.len());
        }
    }
}

#[test]
fn an_insert_fails_only_when_every_node_is_held() {
    let map = Map::new(3).unwrap();
    let held = [b"a", b"b"].map(|name| map.insert(name, name[0]).unwrap());
    (0..10).for_each(|n| assert_eq!(*map.insert(&[n], n).unwrap(), n));
    let third = map.insert(b"c", 0).unwrap();
    assert_eq!(map.insert(b"d", 0).unwrap_err(), InsertError::NoFreeNode);
    assert_eq!(format!("{:?}", held[0].clone()), "Item(\"a\", 97)");
    drop(third);
    map.insert(b"d", 0).unwrap();
    assert_eq!(format!("{map:?}"), "Map(Cache { len: 2, capacity: 3, free_nodes: 0, .. })");
}

#[test]
fn an_insert_that_fails_evicts_one_value_at_most() {
    let map = Map::new(100).unwrap();
    let _held = Vec::from_iter((0..100).map(|n| map.insert(&[n], n).unwrap()));
    (0..3).for_each(|_| assert!(map.insert(b"more", 0).is_err()));
    assert_eq!((&map).into_iter().count(), 99);
    assert!(!map.contains_key(&[0]) && map.contains_key(&[1]));
    assert_eq!([map.remove(&[0]), map.remove(&[1])], [false, true]);
}

#[test]
fn a_value_that_was_evicted_while_it_was_held_or_made_does_not_come_back_after_a_clear() {
    for is_being_made in [false, true] {
        let map = Map::builder(2).spare_nodes(2).build_map().unwrap();
        let push_out = || [b"b", b"c"].into_iter().for_each(|name| _ = map.insert(name, "other"));
        let make = || {
            assert!(!map.contains_key(b"a"));
            is_being_made.then(push_out);
            "stale"
        };
        let _held = map.get_or_insert_with(b"a", make).unwrap();
        push_out();
        map.clear();
        assert_eq!(*map.get_or_insert_with(b"a", || "fresh").unwrap(), "fresh");
    }
}

#[test]
fn a_value_that_cannot_be_made_leaves_nothing_behind() {
    let map = Map::new(2).unwrap();
    let failed = map.try_get_or_insert_with(b"a", || Err(InsertError::NameTooLong));
    assert_eq!((failed.unwrap_err(), map.len()), (InsertError::NameTooLong, 0));
    let panics = || drop(map.get_or_insert_with(b"a", || panic!("it cannot be made")));
    assert!(catch_unwind(AssertUnwindSafe(panics)).is_err() && map.is_empty());

    let make = || {
        assert!(map.get(b"a").is_none() && map.iter().next().is_none());
        *map.insert(b"b", 1).unwrap() + 1
    };
    assert_eq!(*map.get_or_insert_with(b"a", make).unwrap(), 2);
}

#[test]
fn threads_that_want_one_name_make_one_value_after_each_failure() {
    const NAMES: u32 = 2000;
    for order in [Order::Lru, Order::SecondChance] {
        let map = &Map::builder(NAMES as usize).spare_nodes(4).order(order).build_map().unwrap();
        let tries = &Vec::from_iter((0..NAMES).map(|_| AtomicU32::new(0)));
        let fails_at_first = |n: u32| {
            thread::yield_now();
            let is_first = tries[n as usize].fetch_add(1, SeqCst) == 0;
            if is_first { Err(InsertError::NameTooLong) } else { Ok(n) }
        };
        thread::scope(|scope| {
            for _ in 0..4 {
                scope.spawn(move || {
                    for n in 0..NAMES {
                        let get =
                            || map.try_get_or_insert_with(&n.to_le_bytes(), || fails_at_first(n));
                        assert_eq!(*get().or_else(|_| get()).unwrap(), n);
                    }
                });
            }
        });
        assert!(tries.iter().all(|tries| tries.load(SeqCst) == 2));
    }
}
