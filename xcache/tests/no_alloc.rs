//! Nothing allocates after construction, and construction allocates little.
#![cfg(not(archip_loom))]

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Barrier, mpsc};
use std::time::{Duration, Instant};
use std::{fs, thread};

use xcache::{Cache, Hooks, InsertError, Map, NodeIndex, Order};

struct Empty;

impl Hooks for Empty {
    type Value = ();

    fn node_init(&self, _: NodeIndex) {}
}

#[test]
fn no_operation_allocates() {
    let cache = Cache::builder(64).spare_nodes(1).shards(4).build(Empty).unwrap();
    let counted = allocation_counter::measure(|| {
        for n in 0..20_000usize {
            let name = &[(n % 251) as u8; 255][..1 + n % 255];
            let handle = cache.insert(name).unwrap().detach();
            let entry = cache.lookup(name).unwrap();
            assert!(cache.evict(&cache.get(&handle)));
            assert!(cache.peek(name).unwrap().is_evicted());
            assert_eq!(cache.insert(name).unwrap().index(), entry.index());
            match n % 16 {
                0 => assert!(cache.remove(&cache.peek_lru().unwrap())),
                1 => assert!(cache.invalidate(name)),
                2 => assert!(cache.evict_lru()),
                3 => {
                    assert!(cache.demote(&cache.peek_lru_where(|at| at == entry.index()).unwrap()))
                }
                _ => {}
            }
            drop(cache.attach(handle));
        }
        let _held: [_; 65] = std::array::from_fn(|n| cache.insert(&[n as u8, 255]).unwrap());
        assert_eq!(cache.insert(b"no room").unwrap_err(), InsertError::NoFreeNode);
    });
    assert_eq!(counted.count_total, 0);
}

#[test]
fn a_node_costs_at_most_100_bytes_beside_its_long_name() {
    // The second count lies just past a doubling of the index.
    for nodes in [150_000, 165_000] {
        let counted = allocation_counter::measure(|| drop(Cache::builder(nodes).build(Empty)));
        let per_node = counted.bytes_max as usize / nodes - xcache::MAX_NAME_BYTES;
        assert!(per_node <= 100, "{per_node} bytes for each of {nodes} nodes");
    }
}

/// A lock that is held for long makes the thread that waits for it sleep, for the first time in its life.
#[test]
fn a_contended_lookup_does_not_allocate() {
    let cache = &Cache::builder(1).build(Empty).unwrap();
    let (is_held, has_passed) = (&Barrier::new(2), &AtomicBool::new(false));
    cache.insert(b"a").unwrap();
    thread::scope(|scope| {
        let (sender, receiver) = mpsc::channel();
        scope.spawn(move || {
            sender.send(fs::canonicalize("/proc/thread-self/stat").unwrap()).unwrap();
            is_held.wait();
            has_passed.store(true, SeqCst);
            let counted = allocation_counter::measure(|| assert!(cache.lookup(b"a").is_some()));
            assert_eq!(counted.count_total, 0);
        });
        let (stat, deadline) = (receiver.recv().unwrap(), Instant::now() + Duration::from_secs(60));
        cache.peek_lru_where(|_| {
            is_held.wait();
            while !(has_passed.load(SeqCst) && fs::read_to_string(&stat).unwrap().contains(") S "))
            {
                assert!(Instant::now() < deadline, "the other thread does not sleep");
                thread::yield_now();
            }
            true
        });
    });
}

#[test]
fn a_map_in_the_second_chance_order_does_not_allocate() {
    let builder = Map::builder(64).order(Order::SecondChance);
    let map = builder.hasher(foldhash::fast::RandomState::default()).build_map().unwrap();
    let counted = allocation_counter::measure(|| {
        for n in 0..10_000_u32 {
            assert_eq!(*map.get_or_insert_with(&n.to_le_bytes(), || n).unwrap(), n);
            assert_eq!(*map.insert(&n.to_le_bytes(), 1).unwrap(), 1);
        }
        assert_eq!(map.iter().map(|item| *item).sum::<u32>(), 64);
    });
    assert_eq!(counted.count_total, 0);
}
