//! The standard traits.
#![cfg(not(archip_loom))]

use std::collections::VecDeque;
use std::hash::{BuildHasher, RandomState};

use proptest::prelude::*;
use xq::{Deque, LayoutError, Queue};

proptest! {
    #[test]
    fn a_deque_iterates_compares_and_hashes_alike_wherever_its_front_is(
        values in prop::collection::vec(any::<u32>(), 0..6),
        turns in 0..7,
    ) {
        let (mut turned, collected) = (Deque::new(6), Deque::from_iter(values.iter().copied()));
        for _ in 0..turns {
            turned.push_back(0).unwrap();
            turned.pop_front();
        }
        values.iter().for_each(|&value| turned.push_back(value).unwrap());
        let hasher = RandomState::new();
        prop_assert!(collected.is_full());
        prop_assert_eq!(&turned, &collected);
        prop_assert_eq!(hasher.hash_one(&turned), hasher.hash_one(&collected));

        let (mut borrowed, mut owned) = (turned.iter(), turned.clone().into_iter());
        let mut model = VecDeque::from(values);
        for is_front in [true, false].repeat(4) {
            prop_assert_eq!([borrowed.len(), owned.len()], [model.len(); 2]);
            match is_front {
                true => prop_assert_eq!([borrowed.next(), owned.next()], [model.pop_front(); 2]),
                false => prop_assert_eq!([borrowed.next_back(), owned.next_back()], [model.pop_back(); 2]),
            }
        }

        turned.push_back(1).unwrap();
        prop_assert_ne!(&turned, &collected);
        prop_assert_ne!(hasher.hash_one(&turned), hasher.hash_one(&collected));
    }
}

#[test]
fn debug_and_display_say_what_matters() {
    let deque = Deque::from_iter([1, 2]);
    assert_eq!(format!("{:?}", deque.into_iter()), "IntoIter(Deque { len: 2, capacity: 2 })");
    assert_eq!(format!("{:?}", Queue::new(3)), "Queue { len: 0, capacity: 4 }");
    assert!(LayoutError::Length { words: 5 }.to_string().starts_with("5 words fit no capacity"));
}
