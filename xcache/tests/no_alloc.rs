//! Nothing allocates after construction, and construction allocates little.
#![cfg(not(archip_loom))]

use xcache::{Cache, Hooks, InsertError, NodeIndex};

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
