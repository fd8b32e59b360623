//! The queue's races, in every interleaving with up to three preemptions.
#![cfg(archip_loom)]

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use loom::sync::atomic::{AtomicBool, fence};
use loom::thread::{self, JoinHandle};
use xq::Queue;

fn model(body: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.check(body);
}

fn queue_of(capacity: usize, values: &[u32]) -> Arc<Queue> {
    let queue = Queue::new(capacity);
    assert_eq!(queue.push_batch(values), values.len());
    Arc::new(queue)
}

fn spawn<S: 'static, R: 'static>(shared: &Arc<S>, body: fn(&S) -> R) -> JoinHandle<R> {
    let shared = Arc::clone(shared);
    thread::spawn(move || body(&shared))
}

fn pop_up_to(queue: &Queue, limit: usize) -> Vec<u32> {
    let mut values = vec![0; limit];
    let count = queue.pop_batch(&mut values);
    values[..count].to_vec()
}

#[test]
fn two_producers_never_share_a_slot() {
    model(|| {
        let queue = queue_of(4, &[]);
        let other = spawn(&queue, |queue| queue.push_batch(&[1, 2]));
        assert_eq!(queue.push(3), Ok(()));
        assert_eq!(other.join().unwrap(), 2);
        let values = pop_up_to(&queue, 4);
        assert!(matches!(values[..], [3, 1, 2] | [1, 3, 2] | [1, 2, 3]));
    });
}

#[test]
fn two_consumers_never_share_a_value() {
    model(|| {
        let queue = queue_of(4, &[1, 2, 3]);
        let other = spawn(&queue, |queue| pop_up_to(queue, 2));
        let values = (queue.pop(), other.join().unwrap());
        assert!(values == (Some(1), vec![2, 3]) || values == (Some(3), vec![1, 2]));
    });
}

#[test]
fn a_push_never_overwrites_an_unread_value() {
    model(|| {
        let queue = queue_of(2, &[1, 2]);
        let producer = spawn(&queue, |queue| queue.push_batch(&[3, 4]));
        assert_eq!(queue.pop(), Some(1));
        let pushed = producer.join().unwrap();
        assert_eq!(pop_up_to(&queue, 2), [2, 3, 4][..1 + pushed]);
    });
}

#[test]
fn a_lapped_consumer_does_not_report_empty() {
    model(|| {
        let queue = queue_of(2, &[1, 2]);
        let other = spawn(&queue, |queue| (queue.is_empty(), queue.pop()));
        let mine = queue.pop();
        assert_eq!(queue.push(3), Ok(()));
        let (empty, theirs) = other.join().unwrap();
        assert!(!empty);
        assert!(matches!((mine, theirs), (Some(1), Some(2)) | (Some(2), Some(1))));
    });
}

#[test]
fn a_lapped_producer_does_not_report_full() {
    model(|| {
        let queue = queue_of(2, &[]);
        let other = spawn(&queue, |queue| queue.push(9));
        let mut values = Vec::new();
        for value in 1..=3 {
            assert_eq!(queue.push(value), Ok(()));
            values.push(queue.pop().unwrap());
        }
        assert_eq!(other.join().unwrap(), Ok(()));
        values.push(queue.pop().unwrap());
        values.sort_unstable();
        assert_eq!(values, [1, 2, 3, 9]);
    });
}

#[test]
fn a_pop_sees_what_was_written_before_the_push() {
    model(|| {
        let shared = Arc::new((Queue::new(1), AtomicBool::new(false)));
        let consumer =
            spawn(&shared, |(queue, written)| queue.pop().map(|_| written.load(Relaxed)));
        let (queue, written) = &*shared;
        written.store(true, Relaxed);
        assert_eq!(queue.push(1), Ok(()));
        assert_ne!(consumer.join().unwrap(), Some(false));
    });
}

/// The racing producer may hold an earlier position whose hint it has not stored yet.
#[test]
fn a_consumer_never_sleeps_on_a_value_unnoticed() {
    model(|| {
        let shared = Arc::new((Queue::new(2), AtomicBool::new(false)));
        let racer = spawn(&shared, |(queue, _)| queue.push(1));
        let consumer = spawn(&shared, |(queue, asleep)| {
            asleep.store(true, Relaxed);
            fence(SeqCst);
            queue.is_empty()
        });
        let (queue, asleep) = &*shared;
        assert_eq!(queue.push(2), Ok(()));
        fence(SeqCst);
        let woke = asleep.load(Relaxed);
        let slept = consumer.join().unwrap();
        assert!(woke || !slept);
        assert_eq!(racer.join().unwrap(), Ok(()));
    });
}

#[test]
fn a_late_store_of_the_tail_hint_hides_no_value() {
    model(|| {
        let queue = queue_of(2, &[]);
        let other = spawn(&queue, |queue| queue.push(1));
        assert_eq!(queue.push(2), Ok(()));
        assert!(queue.pop().is_some());
        assert_eq!(other.join().unwrap(), Ok(()));
        assert!(!queue.is_empty());
        assert_eq!(queue.len(), 1);
    });
}

/// The room that a pop makes is a promise too: a producer that finds it may reuse whatever the
/// consumer had finished with before that pop.
#[test]
fn a_push_into_freed_room_sees_what_was_written_before_the_pop() {
    model(|| {
        let shared = Arc::new((Queue::new(1), AtomicBool::new(false)));
        let (queue, written) = &*shared;
        assert_eq!(queue.push(1), Ok(()));
        let producers = [(); 2].map(|()| {
            spawn(&shared, |(queue, written)| queue.push(2).map(|()| written.load(Relaxed)))
        });
        written.store(true, Relaxed);
        assert_eq!(queue.pop(), Some(1));
        for producer in producers {
            assert_ne!(producer.join().unwrap(), Ok(false));
        }
    });
}

/// The second producer may learn of the first one's position from the hint alone.
#[test]
fn a_producer_finds_its_own_value_behind_that_of_another() {
    model(|| {
        let queue = queue_of(2, &[]);
        let other = spawn(&queue, |queue| queue.push(1));
        assert_eq!(queue.push(2), Ok(()));
        assert!(!queue.is_empty());
        assert_eq!(other.join().unwrap(), Ok(()));
    });
}

/// Runs `change` on a queue of 4 with `values`. Whoever finds `is_seen` to hold must also see what was
/// written before the change.
fn publishes(values: &'static [u32], change: fn(&Queue), is_seen: fn(&Queue) -> bool) {
    model(move || {
        let shared = Arc::new((Queue::new(4), AtomicBool::new(false)));
        shared.0.push_batch(values);
        // The reader is the spawned thread: loom can miss a write that comes after a read in its first run.
        let other = Arc::clone(&shared);
        let reader = thread::spawn(move || !is_seen(&other.0) || other.1.load(Relaxed));
        shared.1.store(true, Relaxed);
        change(&shared.0);
        assert!(reader.join().unwrap());
    });
}

#[test]
fn a_length_is_seen_with_all_that_came_before_it() {
    publishes(&[], |queue| _ = queue.push(1), |queue| queue.len() == 1);
    publishes(&[1], |queue| _ = queue.pop(), |queue| queue.len() != 1);
    publishes(&[1], |queue| _ = queue.pop(), Queue::is_empty);
}

/// The queue is never empty, whichever head the consumer reads first, or after it has been lapped.
#[test]
fn a_consumer_that_sees_a_new_head_sees_the_slots_behind_it() {
    model(|| {
        let queue = queue_of(2, &[1, 2]);
        let other = spawn(&queue, Queue::is_empty);
        for value in 3..6 {
            assert!(queue.pop().is_some());
            assert_eq!(queue.push(value), Ok(()));
        }
        assert!(!other.join().unwrap());
    });
}

/// The second producer learns of the room from the first one's hint, and not from the head.
#[test]
fn room_that_is_known_from_a_hint_comes_with_what_was_written_before_the_pop() {
    model(|| {
        let shared = Arc::new((Queue::new(2), AtomicBool::new(false)));
        let (queue, written) = &*shared;
        assert_eq!(queue.push_batch(&[1, 2]), 2);
        let other = spawn(&shared, |(queue, written)| {
            written.store(true, Relaxed);
            assert_eq!(pop_up_to(queue, 2).len(), 2);
            assert_eq!(queue.push(3), Ok(()));
        });
        assert!(queue.push(4).is_err() || written.load(Relaxed));
        other.join().unwrap();
    });
}
