//! Futures run the way that a peer runs them.

use std::cell::{Cell, RefCell};
use std::future::{pending, ready};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::Poll;

use executor::{Locks, Tasks, poll_once, race, wait_until};

/// Locks, and the flag that they raise at each release.
fn signalling_locks(capacity: usize) -> (Locks<usize>, Arc<AtomicBool>) {
    let signal = Arc::new(AtomicBool::new(false));
    let raised = signal.clone();
    (Locks::new(capacity, move || raised.store(true, Relaxed)), signal)
}

#[test]
fn tasks_complete_in_any_order_and_are_polled_oldest_first() {
    let may_end = &[const { Cell::new(false) }; 4];
    // Two more than the capacity, so the set has to grow.
    let (mut tasks, mut outputs) = (Tasks::with_capacity(2), Vec::new());
    for (number, may_end) in may_end.iter().enumerate() {
        tasks.spawn(number, async move {
            wait_until(|| may_end.get()).await;
            number
        });
    }
    for (ending, oldest) in [(&[2][..], Some(0)), (&[3, 0], Some(1)), (&[1], None)] {
        ending.iter().for_each(|&number| may_end[number].set(true));
        tasks.poll_all(|output| outputs.push(output));
        assert_eq!((tasks.oldest().copied(), tasks.len()), (oldest, 4 - outputs.len()));
    }
    assert_eq!(outputs, [2, 0, 3, 1]);
    assert!(tasks.is_empty());
}

#[test]
fn polling_new_tasks_leaves_the_others_alone() {
    let polls = &RefCell::new(String::new());
    let task = |name: char| {
        wait_until(move || {
            polls.borrow_mut().push(name);
            name == 'b'
        })
    };
    let mut tasks = Tasks::with_capacity(4);
    for batch in ["ab", "c", ""] {
        batch.chars().for_each(|name| tasks.spawn((), task(name)));
        tasks.poll_new(drop);
    }
    assert_eq!(polls.take(), "abc");
    tasks.spawn((), task('d'));
    tasks.poll_all(drop);
    tasks.poll_new(drop);
    assert_eq!(polls.take(), "acd");
}

#[test]
fn a_race_prefers_its_first_future_and_drops_the_loser() {
    assert_eq!(poll_once(pin!(race(ready(1), ready(2)))), Poll::Ready(1));
    assert_eq!(poll_once(pin!(race(pending::<()>(), pending()))), Poll::Pending);

    let (locks, _) = signalling_locks(1);
    let is_late = Cell::new(false);
    let holder = async {
        let _guard = locks.lock(0).await;
        pending().await
    };
    let mut both = pin!(race(holder, wait_until(|| is_late.get())));
    assert!(poll_once(both.as_mut()).is_pending() && locks.try_lock(0).is_none());
    is_late.set(true);
    assert!(poll_once(both.as_mut()).is_ready() && locks.try_lock(0).is_some());
}

#[test]
fn a_waiter_that_gives_up_leaves_the_lock_with_its_holder() {
    let (locks, signal) = signalling_locks(1);
    let _guard = locks.try_lock(7).unwrap();
    assert!(poll_once(pin!(locks.lock(7))).is_pending());
    assert!(locks.try_lock(7).is_none());
    assert!(!signal.load(Relaxed));
}

/// The tasks are polled only when they have been signalled, so a release that did not signal would
/// leave its waiters running at the end.
#[test]
fn contending_tasks_exclude_each_other_and_all_finish_without_allocating() {
    const KEYS: usize = 5;
    const TASKS: usize = 40;
    let (locks, signal) = &signalling_locks(KEYS);
    let (clock, is_held) = (&Cell::new(0), &[const { Cell::new(false) }; KEYS]);
    let holders = &Cell::new(0);
    let task = |number: usize| async move {
        // Later tasks start sooner, so some waiters come before their lock's holder in the order.
        let (key, start) = (number * 3 % KEYS, clock.get() + (TASKS - number) / 8);
        wait_until(|| clock.get() >= start).await;
        let _guard = locks.lock(key).await;
        assert!(!is_held[key].replace(true), "two tasks hold key {key}");
        holders.set(holders.get() + 1);
        let end = clock.get() + 1 + number % 3;
        wait_until(|| clock.get() >= end).await;
        holders.set(holders.get() - 1);
        is_held[key].set(false);
    };
    let (mut tasks, mut completed) = (Tasks::with_capacity(TASKS), 0);
    let allocations = allocation_counter::measure(|| {
        // The second batch reuses the slots of the first.
        for _ in 0..2 {
            (0..TASKS).for_each(|number| tasks.spawn((), task(number)));
            let all_started = clock.get() + TASKS / 8;
            tasks.poll_new(|()| completed += 1);
            while signal.swap(false, Relaxed) || holders.get() > 0 || clock.get() < all_started {
                clock.set(clock.get() + 1);
                tasks.poll_all(|()| completed += 1);
            }
        }
    });
    assert_eq!((completed, allocations.count_total), (2 * TASKS, 0));
}
