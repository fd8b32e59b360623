//! Queues that start just short of the points where their laps and positions wrap.
#![cfg(not(archip_loom))]

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use xq::{Queue, queue_words};

// The layout that the README documents.
const HEAD: usize = 0;
const TAIL: usize = 16;
const CACHED_HEAD: usize = 17;

const CAPACITY: u64 = 64;
/// Where a position outgrows 32 bits, where the lap count wraps, and where the position wraps.
const LIMITS: [u64; 3] = [1 << 32, CAPACITY << 32, 0];

/// The words of an empty queue whose next push takes `position`.
fn empty_at(position: u64) -> Vec<AtomicU64> {
    let words = Vec::from_iter((0..queue_words(CAPACITY as usize)).map(|_| AtomicU64::new(0)));
    words[HEAD].store(position, Relaxed);
    Queue::attach(&words).unwrap().reset();
    words
}

#[test]
fn threads_lose_and_reorder_nothing_across_a_wrap() {
    const PRODUCERS: u32 = 3;
    const EACH: u32 = 400;
    let deadline = Instant::now() + Duration::from_secs(60);
    let pause = || {
        assert!(Instant::now() < deadline, "the queue is stuck");
        std::thread::yield_now();
    };
    for limit in LIMITS {
        let words = empty_at(limit.wrapping_sub(500));
        let queue = Queue::attach(&words).unwrap();
        std::thread::scope(|scope| {
            for producer in 0..PRODUCERS {
                scope.spawn(move || {
                    for number in 0..EACH {
                        while queue.push(producer * EACH + number).is_err() {
                            pause();
                        }
                    }
                });
            }
            let mut expected = [0; PRODUCERS as usize];
            while expected != [EACH; _] {
                let Some(value) = queue.pop() else {
                    pause();
                    continue;
                };
                let next = &mut expected[(value / EACH) as usize];
                assert_eq!(value % EACH, *next);
                *next += 1;
            }
        });
        assert!(queue.is_empty());
        assert!(words[HEAD].load(Relaxed).wrapping_sub(limit) >= 700, "the limit was not passed");
    }
}

/// A producer that was stopped for days stores the hints that it had then.
#[test]
fn hints_that_are_billions_of_laps_old_do_no_harm() {
    for limit in LIMITS {
        for laps in [2, 1 << 16, 1 << 31, (1 << 32) - 2, (1 << 32) + 2] {
            let words = empty_at(limit);
            let queue = Queue::attach(&words).unwrap();
            queue.push(1).unwrap();
            for hint in [TAIL, CACHED_HEAD] {
                words[hint].fetch_sub(laps * CAPACITY, Relaxed);
            }
            queue.push(2).unwrap();
            assert_eq!([queue.pop(), queue.pop(), queue.pop()], [Some(1), Some(2), None]);
        }
    }
}
