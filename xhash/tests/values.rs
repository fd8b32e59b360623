//! Values of any size, entries, and tables that are attached without a check.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};

use proptest::collection::vec;
use proptest::prelude::*;
use xhash::{Entry, Error, Index, Seed, Shape, Table};

const CAPACITY: usize = 21;

/// A table of values with `N` bytes, at an odd address, against a map.
fn matches_a_map<const N: usize>(steps: &[(u8, u8, u8)]) {
    let shape = Shape::strings(CAPACITY, 9).unwrap().with_values::<[u8; N]>().unwrap();
    let mut memory = vec![0xff; 1 + shape.bytes()];
    Table::create_in(&mut memory[1..], shape, Seed::fixed(0)).unwrap();
    let mut model = BTreeMap::new();
    for &(kind, key, byte) in steps {
        let mut table = Table::<[u8], _, [u8; N]>::attach(&mut memory[1..]).unwrap();
        let (key, value) = (vec![key; 1 + usize::from(key % 9)], [byte; N]);
        assert_eq!(table.contains_key(&key), model.contains_key(&key));
        match (kind, table.entry(&key)) {
            (0, _) => {
                let keep = |key: &[u8], value: &mut [u8; N]| {
                    value.reverse();
                    value.first_mut().into_iter().for_each(|first| *first = byte);
                    key[0] % 8 != byte % 8
                };
                table.retain(keep);
                model.retain(|key: &Vec<u8>, value| keep(key, value));
            }
            (1..4, Entry::Occupied(entry)) => assert_eq!(Some(entry.remove()), model.remove(&key)),
            (4..7, Entry::Occupied(mut it)) => {
                assert_eq!(Some(it.insert(value)), model.insert(key.clone(), value));
            }
            (_, entry @ Entry::Vacant(_)) if model.len() == CAPACITY => {
                assert_eq!(entry.or_insert(value).unwrap_err(), Error::Full);
            }
            (_, entry) => {
                let flip = |value: &mut [u8; N]| *value = value.map(|byte| !byte);
                let expected = *model.entry(key.clone()).and_modify(flip).or_insert(value);
                assert_eq!(entry.and_modify(flip).or_insert(value).unwrap().get(), expected);
            }
        }
        assert_eq!((table.validate(), table.len()), (Ok(()), model.len()));
        assert_eq!(BTreeMap::from_iter(table.iter().map(|(k, v)| (k.to_vec(), v))), model);
    }
}

fn full_table() -> Table<[u8], Vec<u8>> {
    let shape = Shape::strings(CAPACITY, 1).unwrap();
    let mut table = Table::create_in(vec![0; shape.bytes()], shape, Seed::fixed(0)).unwrap();
    (0..CAPACITY as u8).for_each(|key| assert_eq!(table.insert(&[key], 0), Ok(None)));
    table
}

proptest! {
    #[test]
    fn values_of_each_size_match_a_map(steps in vec((0..20u8, 0..40u8, any::<u8>()), 0..150)) {
        matches_a_map::<0>(&steps);
        matches_a_map::<3>(&steps);
        matches_a_map::<8>(&steps);
        matches_a_map::<17>(&steps);
    }

    /// What is left once every key is deleted must be as good as new.
    #[test]
    fn damage_that_attach_does_not_see_causes_no_panic_and_goes_with_a_clear(
        damage in vec((any::<prop::sample::Index>(), 1..40usize, any::<u8>()), 1..6),
    ) {
        let mut memory = full_table().into_memory();
        for (at, len, byte) in damage {
            // From the number of entries on.
            let start = 40 + at.index(memory.len() - 40).min(at.index(400) * len);
            memory[start..].iter_mut().take(len).for_each(|it| *it = byte);
        }
        if let Ok(mut table) = Table::<[u8], _>::attach(memory) {
            for key in 0..CAPACITY as u8 {
                table.remove(&[key]);
                _ = table.insert(&[key + 100], 0);
            }
            prop_assert!(table.iter().count() <= 32);
            table.retain(|_, _| false);
            prop_assert_eq!(table.iter().next(), None);
            table.clear();
            prop_assert_eq!((table.insert(b"a", 1), table.validate()), (Ok(None), Ok(())));
        }
    }
}

#[test]
fn a_table_with_no_vacant_slot_or_too_many_entries_is_called_damaged() {
    let mut memory = full_table().into_memory();
    memory[40] = CAPACITY as u8 + 1;
    let too_many = Table::<[u8], _>::attach(&memory).unwrap_err();
    assert_eq!(too_many, Error::Invalid("more entries than capacity"));

    memory[40] = 0;
    memory[64..96].fill(0xff);
    let refusal = Table::<[u8], _>::attach(memory).unwrap().insert(b"x", 0).unwrap_err();
    assert_eq!(refusal.to_string(), "not a valid hash table: its slots disagree with its length");
}

#[test]
fn values_of_another_size_or_too_large_a_one_are_refused() {
    let shape = Shape::integers(1).unwrap();
    let memory = Table::new(shape.with_values::<u32>().unwrap()).unwrap().into_memory();
    let another_size = Error::Invalid("its values have another size");
    assert_eq!(Table::<u64, _>::open(&memory).unwrap_err(), another_size);
    assert_eq!(Table::<u64, _, u16>::attach(&memory).unwrap_err(), another_size);
    assert!(shape.with_values::<[u8; 65_535]>().is_ok());
    assert_eq!(shape.with_values::<[u8; 65_536]>(), Err(Error::TooLarge));
}

/// The digest is that of the bytes which the first release leaves after the same calls.
#[test]
fn a_table_of_u64_values_keeps_its_layout() {
    let shape = Shape::strings(100, 12).unwrap();
    let mut table = Table::create_in(vec![0; shape.bytes()], shape, Seed::fixed(5)).unwrap();
    for number in 0..100_u64 {
        table.insert(format!("object {number}").as_bytes(), number << 40 | 7).unwrap();
    }
    assert_eq!(Seed::fixed(0).hash(&table.into_memory()), 0xfb917845693c7405);
}

#[test]
fn tables_clone_and_compare_by_their_entries() {
    let table = full_table();
    let mut other = Table::new(Shape::strings(50, 2).unwrap()).unwrap();
    for (key, value) in &table {
        other.insert(key, value).unwrap();
    }
    let copy = other.clone();
    assert_eq!(table, copy);
    other.insert(&[0], 1).unwrap();
    assert_ne!(table, other);
    other.insert(&[0], 0).unwrap();
    other.insert(b"xx", 0).unwrap();
    assert_ne!(table, other);
    assert_eq!(copy.into_memory().as_ref().as_ptr().addr() % 64, 0);

    let (hasher, shapes) = (RandomState::new(), [table.shape(), other.shape()]);
    assert_ne!(shapes[0], shapes[1]);
    assert_ne!(hasher.hash_one(shapes[0]), hasher.hash_one(shapes[1]));
}

#[test]
fn an_index_retains_and_clears() {
    let mut index = Index::new(40).unwrap();
    (0..40).for_each(|value| index.insert(value % 2, value).unwrap());
    index.retain(|value| value >= 30);
    assert_eq!((index.len(), index.capacity(), index.validate()), (10, 40, Ok(())));
    assert!(!index.is_empty() && (30..40).all(|it| index.find(it % 2, |v| v == it).is_some()));
    index.clear();
    assert_eq!((index.is_empty(), index.validate()), (true, Ok(())));
}

#[test]
fn a_seed_is_its_sixteen_bytes() {
    let key = u128::from(7_u64) | u128::from(!7_u64) << 64;
    assert_eq!(Seed::from_bytes(key.to_le_bytes()).hash(b"name"), Seed::fixed(7).hash(b"name"));
    assert_eq!(format!("{:?}", Seed::random()), "Seed(..)");
}

#[test]
fn debug_output_names_the_type_and_shows_no_key() {
    let mut table = Table::new(Shape::integers(2).unwrap()).unwrap();
    table.insert(&5, 6).unwrap();
    assert!(!table.is_empty());
    let shape = "Shape { capacity: 2, max_key_bytes: 8, .. }";
    assert_eq!(format!("{table:?}"), format!("Table {{ len: 1, shape: {shape}, .. }}"));
    assert_eq!(format!("{:?}", table.iter()), "Iter { .. }");
    assert_eq!(format!("{:?}", table.entry(&5)), "OccupiedEntry { .. }");
    assert_eq!(format!("{:?}", table.entry(&6)), "VacantEntry { .. }");
    let bytes = table.shape().bytes();
    assert_eq!(format!("{:?}", table.into_memory()), format!("Owned({bytes} bytes)"));
}

#[test]
fn values_of_no_bytes_differ_from_those_of_the_first_release() {
    let shape = Shape::integers(1).unwrap().with_values::<()>().unwrap();
    assert!(Table::<u64, _>::open(Table::new(shape).unwrap().into_memory()).is_err());
}
