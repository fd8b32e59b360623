//! Nothing allocates after construction.
#![cfg(not(archip_loom))]

use std::sync::atomic::AtomicU64;

use xq::{Deque, Queue, deque_words, queue_words};

#[test]
fn owned_containers_allocate_only_when_made() {
    let (mut deque, queue) = (Deque::new(2), Queue::new(4));
    let counted = allocation_counter::measure(|| {
        for value in 0..100 {
            assert_eq!(deque.push_back(value), Ok(()));
            assert_eq!(deque.push_front(value), Ok(()));
            assert_eq!(deque.push_back(value), Err(value));
            assert_eq!(deque.pop_front(), deque.pop_back());

            assert_eq!(queue.push_batch(&[value; 5]), 4);
            assert_eq!(queue.push(value), Err(value));
            assert_eq!(queue.pop(), Some(value));
            assert_eq!(queue.pop_batch(&mut [0; 2]), 2);
            queue.reset();
        }
    });
    assert_eq!(counted.count_total, 0);
}

#[test]
fn borrowed_containers_never_allocate() {
    let counted = allocation_counter::measure(|| {
        let mut words = [0; deque_words(1)];
        assert_eq!(Deque::attach(&mut words).unwrap().push_back(1), Ok(()));
        let words = [const { AtomicU64::new(0) }; queue_words(1)];
        assert_eq!(Queue::attach(&words).unwrap().push(1), Ok(()));
    });
    assert_eq!(counted.count_total, 0);
}
