//! xhash against hashbrown, with the same hash function and the keys inside the table.

use std::hint::black_box;

use criterion::Criterion;
use hashbrown::HashMap;
use xhash::{Shape, Table};

use crate::common::{NAME_BYTES, SIZES, SameHash, at_random, name};

fn integers(size: usize) -> Table<u64> {
    let mut table = Table::new(Shape::integers(size).unwrap()).unwrap();
    (0..size as u64).for_each(|key| assert_eq!(table.insert(&key, key), Ok(None)));
    table
}

fn baseline_integers(size: usize) -> HashMap<u64, u64, SameHash> {
    (0..size as u64).map(|key| (key, key)).collect()
}

fn names(size: usize) -> Table<[u8]> {
    let mut table = Table::new(Shape::strings(size, NAME_BYTES as u16).unwrap()).unwrap();
    (0..size).for_each(|key| assert_eq!(table.insert(&name(key), key as u64), Ok(None)));
    table
}

fn baseline_names(size: usize) -> HashMap<[u8; NAME_BYTES], u64, SameHash> {
    (0..size).map(|key| (name(key), key as u64)).collect()
}

pub(crate) fn compare(criterion: &mut Criterion) {
    for (title, present) in [("xhash/integer hit", true), ("xhash/integer miss", false)] {
        let mut group = criterion.benchmark_group(title);
        for size in SIZES {
            let key = |at| (if present { at } else { size + at }) as u64;
            let get = |table: &mut Table<u64>, at| table.get(&key(at));
            at_random(&mut group, ("xhash", size), || integers(size), get);
            let get = |map: &mut HashMap<u64, u64, _>, at| map.get(&key(at)).copied();
            at_random(&mut group, ("hashbrown", size), || baseline_integers(size), get);
        }
    }

    let mut group = criterion.benchmark_group("xhash/name hit");
    for size in SIZES {
        let get = |table: &mut Table<[u8]>, at| table.get(black_box(&name(at)[..])).unwrap();
        at_random(&mut group, ("xhash", size), || names(size), get);
        let get = |map: &mut HashMap<_, u64, _>, at| *map.get(black_box(&name(at)[..])).unwrap();
        at_random(&mut group, ("hashbrown", size), || baseline_names(size), get);
    }
}
