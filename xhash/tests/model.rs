//! Both tables against plain collections, and `open` against damaged memory.

use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;
use xhash::{Error, Index, MAX_CAPACITY, Owned, Seed, Shape, Table};

const MAX_KEY_BYTES: u16 = 4;

#[derive(Debug, Clone)]
enum Op {
    Insert(Vec<u8>, u64),
    Update(Vec<u8>, u64),
    Remove(Vec<u8>),
    Move(usize, u16),
    Reopen,
    Clear,
}

fn op() -> impl Strategy<Value = Op> {
    // Few enough keys to repeat often, and some of them too long.
    let key = || vec(0..2u8, 0..=usize::from(MAX_KEY_BYTES) + 1);
    prop_oneof![
        40 => (key(), any::<u64>()).prop_map(|(key, value)| Op::Insert(key, value)),
        10 => (key(), any::<u64>()).prop_map(|(key, value)| Op::Update(key, value)),
        20 => key().prop_map(Op::Remove),
        3 => (0..44usize, MAX_KEY_BYTES - 1..MAX_KEY_BYTES + 2).prop_map(|(n, len)| Op::Move(n, len)),
        3 => Just(Op::Reopen),
        1 => Just(Op::Clear),
    ]
}

type Model = BTreeMap<Vec<u8>, u64>;

fn model_insert(
    model: &mut Model,
    shape: Shape<[u8]>,
    key: &[u8],
    value: u64,
) -> Result<Option<u64>, Error> {
    let (len, max) = (key.len(), shape.max_key_bytes());
    if len > max {
        Err(Error::KeyTooLong { len, max })
    } else if model.len() == shape.capacity() && !model.contains_key(key) {
        Err(Error::Full)
    } else {
        Ok(model.insert(key.to_vec(), value))
    }
}

fn apply(table: &mut Table<[u8], Vec<u8>>, model: &mut Model, op: Op) {
    match op {
        Op::Insert(key, value) => {
            let expected = model_insert(model, table.shape(), &key, value);
            assert_eq!(table.insert(&key, value), expected);
        }
        Op::Update(key, value) => {
            let expected = model.get_mut(&key).map(|old| std::mem::replace(old, value));
            assert_eq!(table.update(&key, value), expected);
        }
        Op::Remove(key) => {
            assert_eq!(table.remove(&key), model.remove(&key));
            assert_eq!(table.get(&key), None);
        }
        Op::Move(capacity, max) => {
            let shape = Shape::strings(capacity, max).unwrap();
            let fits = model.len() <= capacity && model.keys().all(|key| key.len() <= max.into());
            let moved = table.move_into(vec![0xa5; shape.bytes()], shape);
            assert_eq!(moved.is_ok(), fits);
            if let Ok(moved) = moved {
                assert_eq!((table.len(), table.validate()), (0, Ok(())));
                *table = moved;
            }
        }
        Op::Reopen => {
            let shape = table.shape();
            let mut memory = vec![0; 1 + shape.bytes()];
            table.move_into(&mut memory[1..], shape).unwrap();
            *table = Table::open(memory[1..].to_vec()).unwrap();
        }
        Op::Clear => {
            table.clear();
            model.clear();
        }
    }
}

proptest! {
    #[test]
    fn string_table_matches_a_map(capacity in 0..44usize, seed: u64, ops in vec(op(), 0..200)) {
        let shape = Shape::strings(capacity, MAX_KEY_BYTES).unwrap();
        let mut table = Table::create_in(vec![0xff; shape.bytes()], shape, Seed::fixed(seed))?;
        let mut model = Model::new();
        for op in ops {
            apply(&mut table, &mut model, op);
            table.validate()?;
            prop_assert_eq!(table.len(), model.len());
            prop_assert_eq!(&table.iter().map(|(k, v)| (k.to_vec(), v)).collect::<Model>(), &model);
            prop_assert!(model.iter().all(|(key, &value)| table.get(key) == Some(value)));
        }
    }

    #[test]
    fn integer_table_matches_a_map(seed: u64, ops in vec((-60..60i64, any::<Option<u64>>()), 0..400)) {
        let mut table = Table::with_seed(Shape::integers(42)?, Seed::fixed(seed))?;
        let mut model = BTreeMap::new();
        for (key, value) in ops {
            let key = key.cast_unsigned();
            match value {
                Some(value) if model.len() == 42 && !model.contains_key(&key) => {
                    prop_assert_eq!(table.insert(&key, value), Err(Error::Full));
                }
                Some(value) => prop_assert_eq!(table.insert(&key, value)?, model.insert(key, value)),
                None => prop_assert_eq!(table.remove(&key), model.remove(&key)),
            }
            table.validate()?;
            prop_assert_eq!(table.get(&key), model.get(&key).copied());
        }
        prop_assert_eq!(table.iter().collect::<BTreeMap<_, _>>(), model);
    }

    /// So few hashes that groups overflow all the time.
    #[test]
    fn index_survives_colliding_hashes(
        others in vec(any::<u32>(), 2),
        ops in vec((0..120u32, prop::bool::weighted(0.7)), 0..500),
    ) {
        let hash = |value: u32| [0, 1, others[0], others[1]][value as usize % 4];
        let mut index = Index::new(85)?;
        let mut model = Vec::new();
        for (value, insert) in ops {
            if insert && model.len() == 85 {
                prop_assert_eq!(index.insert(hash(value), value), Err(Error::Full));
            } else if insert {
                index.insert(hash(value), value)?;
                model.push(value);
            } else {
                let removed = model.iter().position(|&v| v == value).map(|at| model.remove(at));
                prop_assert_eq!(index.remove(hash(value), value), removed.is_some());
            }
            index.validate()?;
            let found = index.find(hash(value), |v| v == value);
            prop_assert_eq!(found, model.contains(&value).then_some(value));
        }
        let mut values: Vec<_> = index.values().collect();
        values.sort();
        model.sort();
        prop_assert_eq!(values, model);
    }

    #[test]
    fn damaged_memory_is_refused_or_still_works(
        damage in vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let shape = Shape::strings(21, 1)?;
        let mut table = Table::create_in(vec![0; shape.bytes()], shape, Seed::fixed(0))?;
        for key in 0..21 {
            table.insert(&[key], 0)?;
        }
        let mut memory = table.into_memory();
        for (at, byte) in damage {
            *at.get_mut(&mut memory) = byte;
        }
        if let Ok(mut table) = Table::<[u8], _>::open(memory) {
            for key in 0..21 {
                prop_assert!(table.remove(&[key]).is_some());
                table.insert(&[key + 100], 0)?;
                table.validate()?;
            }
        }
    }
}

#[test]
fn bad_sizes_and_foreign_memory_are_errors() {
    assert_eq!(Shape::integers(MAX_CAPACITY + 1).unwrap_err(), Error::TooLarge);
    assert_eq!(Index::new(usize::MAX).unwrap_err(), Error::TooLarge);
    assert_eq!(Owned::new(usize::MAX).unwrap_err(), Error::TooLarge);

    let shape = Shape::integers(10).unwrap();
    let (needed, given) = (shape.bytes(), shape.bytes() - 1);
    let too_small = Error::MemoryTooSmall { needed, given };
    let mut memory = vec![0; needed];
    let open = |memory: &[u8]| Table::<u64, _>::open(memory).unwrap_err();
    assert_eq!(open(&memory), Error::Invalid("wrong magic number"));
    let short = Table::create_in(&mut memory[..given], shape, Seed::random());
    assert_eq!(short.unwrap_err(), too_small);

    Table::create_in(&mut memory, shape, Seed::random()).unwrap();
    assert_eq!(open(&memory[..given]), too_small);
    let as_strings = Table::<[u8], _>::open(&memory).unwrap_err();
    assert_eq!(as_strings, Error::Invalid("it holds another kind of key"));
    memory[8] += 1;
    assert_eq!(open(&memory), Error::Invalid("unknown format version"));
}

#[test]
fn only_fixed_seeds_repeat() {
    let hash = |seed: Seed| seed.hash(b"name");
    assert_eq!(hash(Seed::fixed(1)), hash(Seed::fixed(1)));
    assert_ne!(hash(Seed::fixed(1)), hash(Seed::fixed(2)));
    assert_ne!(hash(Seed::random()), hash(Seed::random()));
}
