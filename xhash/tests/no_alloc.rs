//! Nothing allocates after construction.

use xhash::{Error, Index, Seed, Shape, Table};

const LIVE: u32 = 1000;

#[test]
fn a_table_churns_and_grows_without_allocating() {
    let mut table = Table::new(Shape::strings(LIVE as usize, 4).unwrap()).unwrap();
    let larger = Shape::strings(2 * LIVE as usize, 4).unwrap();
    let mut memory = vec![0; larger.bytes()];
    let counted = allocation_counter::measure(|| {
        for n in 0..50 * LIVE {
            if let Some(old) = n.checked_sub(LIVE) {
                assert_eq!(table.remove(&old.to_le_bytes()), Some(1));
            }
            assert_eq!(table.insert(&n.to_le_bytes(), 0), Ok(None));
            assert_eq!(table.update(&n.to_le_bytes(), 1), Some(0));
        }
        assert_eq!(table.insert(b"x", 0), Err(Error::Full));
        let mut grown = table.move_into(&mut memory[..], larger).unwrap();
        assert_eq!(grown.insert(b"x", 0), Ok(None));
        assert_eq!(grown.get(b"x"), Some(0));
        assert_eq!(grown.iter().map(|(_, v)| v).sum::<u64>(), LIVE.into());
    });
    assert_eq!(counted.count_total, 0);
}

#[test]
fn an_index_churns_without_allocating() {
    let mut index = Index::new(LIVE as usize).unwrap();
    let seed = Seed::random();
    let hash = |n: u32| seed.hash(&n.to_le_bytes()) as u32;
    let counted = allocation_counter::measure(|| {
        for n in 0..50 * LIVE {
            if let Some(old) = n.checked_sub(LIVE) {
                assert!(index.remove(hash(old), old));
            }
            index.insert(hash(n), n).unwrap();
            assert_eq!(index.find(hash(n), |v| v == n), Some(n));
        }
    });
    assert_eq!(counted.count_total, 0);
}

#[test]
fn taking_a_table_up_allocates_nothing() {
    let mut table = Table::new(Shape::integers(LIVE as usize).unwrap()).unwrap();
    (0..LIVE.into()).for_each(|key| assert_eq!(table.insert(&key, key), Ok(None)));
    let mut memory = table.into_memory();
    let counted = allocation_counter::measure(|| {
        assert_eq!(Table::<u64, _>::open(&memory).unwrap().get(&7), Some(7));
        let mut table = Table::<u64, _>::attach(&mut memory).unwrap();
        table.retain(|key, _| key < 10);
        assert_eq!(table.entry(&10).or_insert(1).unwrap().get(), 1);
    });
    assert_eq!(counted.count_total, 0);
}
