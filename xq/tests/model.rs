//! The deque and the queue against `VecDeque`, in sound memory and in garbage.
#![cfg(not(archip_loom))]

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use proptest::collection::vec;
use proptest::prelude::*;
use xq::{Deque, LayoutError, Queue, deque_words, queue_words};

// The layout that the README documents.
const HEAD: usize = 0;
const TAIL: usize = 16;
const CACHED_HEAD: usize = 17;
const SLOTS: usize = 32;

#[derive(Clone, Debug)]
enum Op {
    Push(u32),
    Pop,
    PushBatch(Vec<u32>),
    PopBatch(usize),
    Reset,
    /// A producer died before it updated the hints, or stalled and then stored old ones.
    SetHintsBack(u64, u64),
}

fn ops() -> impl Strategy<Value = Vec<Op>> {
    let value = || prop_oneof![Just(0), Just(u32::MAX), any::<u32>()];
    let op = prop_oneof![
        8 => value().prop_map(Op::Push),
        8 => Just(Op::Pop),
        4 => vec(value(), 0..20).prop_map(Op::PushBatch),
        4 => (0..20_usize).prop_map(Op::PopBatch),
        4 => (0..40_u64, 0..40_u64).prop_map(|(tail, head)| Op::SetHintsBack(tail, head)),
        1 => Just(Op::Reset),
    ];
    vec(op, 0..200)
}

fn zeroed(words: usize) -> Vec<AtomicU64> {
    (0..words).map(|_| AtomicU64::new(0)).collect()
}

/// Runs `ops` on the empty queue in `words` and on a model, which must agree at every step.
fn check_against_model(words: &[AtomicU64], ops: &[Op]) {
    let mut model = VecDeque::new();
    for op in ops {
        let queue = Queue::attach(words).unwrap();
        let room = queue.capacity() - model.len();
        match *op {
            Op::Push(value) if room == 0 => assert_eq!(queue.push(value), Err(value)),
            Op::Push(value) => {
                assert_eq!(queue.push(value), Ok(()));
                model.push_back(value);
            }
            Op::Pop => assert_eq!(queue.pop(), model.pop_front()),
            Op::PushBatch(ref values) => {
                assert_eq!(queue.push_batch(values), values.len().min(room));
                model.extend(values.iter().take(room));
            }
            Op::PopBatch(limit) => {
                let mut out = vec![0; limit];
                let count = queue.pop_batch(&mut out);
                let expected: Vec<u32> = model.drain(..limit.min(model.len())).collect();
                assert_eq!(out[..count], expected);
            }
            Op::Reset => {
                queue.reset();
                model.clear();
            }
            Op::SetHintsBack(tail, head) => {
                words[TAIL].fetch_sub(tail, Relaxed);
                words[CACHED_HEAD].fetch_sub(head, Relaxed);
            }
        }
        assert_eq!(queue.len(), model.len());
        assert_eq!(queue.is_empty(), model.is_empty());
    }
}

/// Random words are almost never a plausible position or lap, so mix in ones that are.
fn garbage() -> impl Strategy<Value = Vec<u64>> {
    (0..5_usize).prop_flat_map(|shift| {
        let word = prop_oneof![
            any::<u64>(),
            0..20_u64,
            u64::MAX - 20..=u64::MAX,
            (0..4_u64).prop_map(|lap| lap << 32),
        ];
        vec(word, queue_words(1 << shift))
    })
}

proptest! {
    #[test]
    fn queue_matches_model(capacity in 0..20_usize, ops in ops()) {
        let words = zeroed(queue_words(capacity));
        prop_assert_eq!(Queue::new(capacity).capacity(), capacity.next_power_of_two());
        prop_assert_eq!(Queue::attach(&words)?.capacity(), capacity.next_power_of_two());
        check_against_model(&words, &ops);
    }

    #[test]
    fn queue_matches_model_where_laps_and_positions_wrap(
        shift in 0..4_u32,
        wrap in prop_oneof![Just(0), Just(1_u64 << 32)],
        before in 0..30_u64,
        ops in ops(),
    ) {
        let words = zeroed(queue_words(1 << shift));
        words[HEAD].store((wrap << shift).wrapping_sub(before), Relaxed);
        Queue::attach(&words)?.reset();
        check_against_model(&words, &ops);
    }

    #[test]
    fn queue_in_garbage_stays_bounded_and_resets(garbage in garbage(), ops in ops()) {
        let words: Vec<_> = garbage.into_iter().map(AtomicU64::new).collect();
        let queue = Queue::attach(&words)?;
        for op in &ops {
            match op {
                Op::Pop => prop_assert_eq!(queue.is_empty(), queue.pop().is_none()),
                Op::PushBatch(values) => prop_assert!(queue.push_batch(values) <= queue.capacity()),
                Op::PopBatch(limit) => {
                    let count = queue.pop_batch(&mut vec![0; *limit]);
                    prop_assert!(count <= queue.capacity().min(*limit));
                }
                _ => prop_assert!(queue.len() <= queue.capacity()),
            }
        }
        queue.reset();
        check_against_model(&words, &ops);
    }

    #[test]
    fn deque_matches_model_while_its_memory_moves(
        capacity in 0..9_usize,
        ops in vec((0..41_u8, any::<u32>()), 0..200),
    ) {
        prop_assert_eq!(Deque::new(capacity).capacity(), capacity);
        let mut words = vec![0; deque_words(capacity)];
        let mut model = VecDeque::new();
        for (op, value) in ops {
            words = words.to_vec();
            let mut deque = Deque::attach(&mut words)?;
            let fits = if model.len() < capacity { Ok(()) } else { Err(value) };
            match op / 10 {
                0 => prop_assert_eq!(deque.push_back(value), fits.map(|()| model.push_back(value))),
                1 => prop_assert_eq!(deque.push_front(value), fits.map(|()| model.push_front(value))),
                2 => prop_assert_eq!(deque.pop_back(), model.pop_back()),
                3 => prop_assert_eq!(deque.pop_front(), model.pop_front()),
                _ => {
                    deque.clear();
                    model.clear();
                }
            }
            prop_assert_eq!(&deque.iter().collect::<VecDeque<_>>(), &model);
            prop_assert_eq!(deque.front(), model.front().copied());
            prop_assert_eq!(deque.back(), model.back().copied());
            prop_assert_eq!(deque.is_empty(), model.is_empty());
            prop_assert_eq!(deque.is_full(), model.len() == capacity);
        }
    }

    #[test]
    fn deque_in_garbage_is_refused_or_works(
        mut words in vec(prop_oneof![4 => 0..8_u32, 1 => any::<u32>()], 2..10),
    ) {
        match Deque::attach(&mut words) {
            Err(error) => prop_assert_eq!(error, LayoutError::Header),
            Ok(mut deque) => {
                while deque.push_front(1).is_ok() {}
                let drained = std::iter::from_fn(|| deque.pop_back()).count();
                prop_assert_eq!(drained, deque.capacity());
            }
        }
    }
}

#[test]
fn attach_refuses_lengths_that_fit_no_capacity() {
    for words in 0..100 {
        let expected = match words {
            33 | 34 | 36 | 40 | 48 | 64 | 96 => Ok(words - SLOTS),
            _ => Err(LayoutError::Length { words }),
        };
        let capacity = Queue::attach(&zeroed(words)).map(|queue| queue.capacity());
        assert_eq!(capacity, expected);
    }
    let error = Deque::attach(&mut [0]).unwrap_err();
    assert_eq!(error, LayoutError::Length { words: 1 });
}

#[test]
fn a_pop_writes_only_the_head() {
    let words = zeroed(queue_words(4));
    let snapshot = || Vec::from_iter(words.iter().map(|word| word.load(Relaxed)));
    let queue = Queue::attach(&words).unwrap();
    assert_eq!(queue.push_batch(&[1, 2, 3]), 3);
    let mut expected = snapshot();
    expected[HEAD] = 3;
    assert_eq!(queue.pop_batch(&mut [0; 4]), 3);
    assert_eq!(queue.pop(), None);
    assert_eq!(snapshot(), expected);
}
