//! Lists that share their nodes behave as separate `VecDeque`s.
#![cfg(not(archip_loom))]

use std::collections::VecDeque;

use proptest::prelude::*;
use xq::{Links, List};

const NODES: u32 = 8;
const LISTS: usize = 3;

proptest! {
    #[test]
    fn lists_match_their_models(steps in prop::collection::vec((0..5, 0..LISTS, 0..NODES), 0..200)) {
        let nodes: Vec<_> = (0..NODES).map(|_| Links::default()).collect();
        let mut lists: [(List, VecDeque<u32>); LISTS] = Default::default();
        for (kind, which, index) in steps {
            if let Some((list, model)) = lists.iter_mut().find(|(_, model)| model.contains(&index)) {
                list.remove(&nodes, index);
                model.retain(|&other| other != index);
            }
            let (list, model) = &mut lists[which];
            match kind {
                0 => prop_assert_eq!(list.pop_front(&nodes), model.pop_front()),
                1 => {
                    list.push_front(&nodes, index);
                    model.push_front(index);
                }
                2 => prop_assert_eq!(list.pop_back(&nodes), model.pop_back()),
                _ => {
                    list.push_back(&nodes, index);
                    model.push_back(index);
                }
            }
            for (list, model) in &lists {
                prop_assert!(list.iter(&nodes).eq(model.iter().copied()));
                let walk = std::iter::successors(list.front(), |&index| list.after(&nodes, index));
                prop_assert!(walk.eq(model.iter().copied()));
                prop_assert!(list.is_consistent(&nodes));
                prop_assert_eq!(list.is_empty(), model.is_empty());
            }
        }
    }
}

#[test]
fn a_list_whose_node_was_put_in_another_is_not_consistent() {
    let (nodes, [mut list, mut other]) =
        ([(); 3].map(|()| Links::default()), [(); 2].map(|()| List::default()));
    (0..2).for_each(|index| list.push_back(&nodes, index));
    other.push_back(&nodes, 2);
    other.push_back(&nodes, 1);
    assert!(other.is_consistent(&nodes) && !list.is_consistent(&nodes));
}
