//! Each promise of the rule, for arbitrary capacities, costs and orders of events.

use std::collections::{BTreeSet, VecDeque};

use fairshare::{Budget, Cost};
use proptest::collection::vec;
use proptest::prelude::*;

const PAGE: usize = 4096;
const CLIENTS: usize = 5;

fn pages(count: usize) -> Cost {
    Cost::request(count * PAGE)
}

fn capacity(requests: usize, pages: usize) -> Cost {
    Cost { requests, bytes: pages * PAGE }
}

/// Charges `client` with requests of `cost` for as long as the rule allows.
fn take_all(budget: &mut Budget, client: usize, cost: Cost) {
    while budget.admit(client, cost) {
        budget.charge(client, cost);
    }
}

#[derive(Clone, Copy, Debug)]
enum Event {
    /// A client asks for so many pages, and the port has them or not.
    Ask(usize, usize, bool),
    /// A client's oldest request completes.
    Complete(usize),
    Cancel(usize),
}

fn event() -> impl Strategy<Value = Event> {
    prop_oneof![
        6 => (0..CLIENTS, 0..20_usize, prop::bool::weighted(0.9))
            .prop_map(|(client, size, is_there)| Event::Ask(client, size, is_there)),
        2 => (0..CLIENTS).prop_map(Event::Complete),
        1 => (0..CLIENTS).prop_map(Event::Cancel),
    ]
}

proptest! {
    /// The model keeps a list of the requests that are out, and works every sum out afresh.
    #[test]
    fn the_budget_agrees_with_a_model(
        (requests, memory, alpha) in (1..64_i64, 1..256_i64, 1..4_i64),
        events in vec(event(), 0..300),
    ) {
        let total = capacity(requests as usize, memory as usize);
        let mut budget = Budget::new(total, CLIENTS, alpha as usize);
        let (mut out, mut queue) = (Vec::<(usize, usize)>::new(), Vec::new());
        let mut backlogged = BTreeSet::new();
        let sum = |out: &[(usize, usize)], owner: Option<usize>| {
            let own = out.iter().filter(|(client, _)| owner.is_none_or(|it| it == *client));
            own.fold((0, 0), |(count, sum), (_, size)| (count + 1, sum + *size as i64))
        };
        for event in events {
            match event {
                Event::Ask(client, size, is_there) => {
                    let after = [&out[..], &[(client, size)]].concat();
                    let (own, all) = (sum(&after, Some(client)), sum(&after, None));
                    let others = backlogged.iter().filter(|&&other| other != client).count() as i64;
                    let bound = |total: i64, used: i64| {
                        let equal_share = total * alpha / (alpha * (others + 1) + 1);
                        equal_share.min(alpha * (total - used).max(0))
                    };
                    let is_in_share = own.0 == 1
                        || own.0 <= bound(requests, all.0) && own.1 <= bound(memory, all.1);
                    if !is_in_share {
                        backlogged.insert(client);
                    }
                    let has_room = all.0 == 1 || all.0 <= requests && all.1 <= memory;
                    prop_assert_eq!(budget.admit(client, pages(size)), is_in_share);
                    prop_assert_eq!(budget.has_room(pages(size)), has_room);

                    if is_in_share && !queue.contains(&client) {
                        queue.push(client);
                    }
                    let is_first = queue.first() == Some(&client);
                    let mut was_called = false;
                    let granted = budget.acquire_in_order(client, pages(size), || {
                        was_called = true;
                        is_there.then_some(())
                    });
                    prop_assert_eq!(was_called, is_first);
                    prop_assert_eq!(granted.is_some(), is_first && is_there);
                    if granted.is_some() {
                        queue.remove(0);
                        out = after;
                    }
                }
                Event::Complete(client) => {
                    if let Some(at) = out.iter().position(|(owner, _)| *owner == client) {
                        budget.release(client, pages(out.remove(at).1));
                    }
                    backlogged.retain(|&client| sum(&out, Some(client)).0 > 0);
                }
                Event::Cancel(client) => {
                    budget.cancel_wait(client);
                    queue.retain(|&other| other != client);
                }
            }
            for client in 0..CLIENTS {
                let (count, size) = sum(&out, Some(client));
                prop_assert_eq!(budget.held(client), capacity(count as usize, size as usize));
            }
        }
    }

    #[test]
    fn each_stalled_client_leaves_a_part_of_what_it_found(
        alpha in 1..4_usize,
        sizes in vec(0..8_usize, 1..4),
    ) {
        let mut free = capacity(1024, 4096);
        let mut budget = Budget::new(free, sizes.len(), alpha);
        for (client, size) in sizes.into_iter().enumerate() {
            take_all(&mut budget, client, pages(size));
            let (found, held) = (free, budget.held(client));
            free = found - held;
            prop_assert!(held.requests > 1);
            prop_assert!(free.requests * (alpha + 1) >= found.requests);
            prop_assert!(free.bytes * (alpha + 1) >= found.bytes);
        }
    }

    /// The first client starts with all that it can get, and always asks first. Requests complete
    /// oldest first, in batches.
    #[test]
    fn busy_clients_settle_at_equal_shares(
        (requests, clients, alpha) in (128..512_usize, 2..8_usize, 1..4_usize),
        batch in 1..=8_usize,
    ) {
        let mut budget = Budget::new(capacity(requests, 0), clients, alpha);
        let mut out = VecDeque::new();
        for _ in 0..4 * requests {
            for client in out.drain(..batch.min(out.len())) {
                budget.release(client, pages(0));
            }
            for client in 0..clients {
                while budget.admit(client, pages(0)) {
                    budget.charge(client, pages(0));
                    out.push_back(client);
                }
            }
        }
        let share = requests * alpha / (clients * alpha + 1);
        for client in 0..clients {
            prop_assert_eq!(budget.held(client).requests, share);
        }
    }

    #[test]
    fn a_busy_client_uses_what_light_ones_do_not((light, alpha) in (0..50_usize, 1..4_usize)) {
        let mut budget = Budget::new(capacity(256, 0), light + 1, alpha);
        for client in 0..light {
            prop_assert!(budget.admit(client, pages(0)));
            budget.charge(client, pages(0));
        }
        take_all(&mut budget, light, pages(0));
        prop_assert_eq!(budget.held(light).requests, (256 - light) * alpha / (alpha + 1));
    }

    #[test]
    fn a_large_request_waits_only_for_those_that_came_before_it(
        (large, small) in (1..=64_usize, 1..8_usize),
    ) {
        let mut budget = Budget::new(capacity(64, 64), CLIENTS, 1);
        let mut out = VecDeque::new();
        let ask = |budget: &mut Budget, out: &mut VecDeque<usize>, client, size| {
            let is_there = out.len() * small + size <= 64;
            budget.acquire_in_order(client, pages(size), || is_there.then_some(())).is_some()
        };
        let refill = |budget: &mut Budget, out: &mut VecDeque<usize>| {
            for client in 1..CLIENTS {
                while ask(budget, out, client, small) {
                    out.push_back(client);
                }
            }
        };
        refill(&mut budget, &mut out);
        // Those that came before it hold a request, or are queued for one.
        let mut earlier = out.len() + CLIENTS - 1;
        while !ask(&mut budget, &mut out, 0, large) {
            prop_assert!(earlier > 0);
            earlier -= 1;
            budget.release(out.pop_front().unwrap(), pages(small));
            refill(&mut budget, &mut out);
        }
    }
}

#[test]
fn a_buffer_costs_whole_pages() {
    let costs = [0, 1, PAGE, PAGE + 1].map(Cost::request);
    assert_eq!(costs, [0, 1, 1, 2].map(|pages| capacity(1, pages)));
}

#[test]
fn an_absurd_cost_does_not_wrap() {
    let mut budget = Budget::new(capacity(8, 8), 1, 3);
    budget.charge(0, pages(1));
    assert!(!budget.admit(0, Cost::request(usize::MAX)));
    assert!(!budget.has_room(Cost::request(usize::MAX)));
}

#[test]
#[should_panic(expected = "releases only what it holds")]
fn releasing_another_clients_request_panics() {
    let mut budget = Budget::new(capacity(8, 8), 2, 1);
    budget.charge(0, pages(1));
    budget.release(1, pages(1));
}

#[test]
fn a_full_queue_allocates_nothing() {
    let mut budget = Budget::new(capacity(8, 8), 100, 1);
    let counted = allocation_counter::measure(|| {
        for is_there in [false, true] {
            for client in 0..100 {
                let granted = budget.acquire_in_order(client, pages(1), || is_there.then_some(()));
                assert_eq!(granted.is_some(), is_there);
            }
        }
    });
    assert_eq!(counted.count_total, 0);
}
