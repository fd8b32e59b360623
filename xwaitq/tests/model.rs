//! The wait queue against a plain model, re-entered from its own jobs, and under real threads.
#![cfg(not(archip_loom))]

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;

use proptest::collection::vec;
use proptest::prelude::*;
use xwaitq::{Full, WaitQueue};

#[derive(Clone, Debug)]
enum Op {
    Submit,
    Park,
    Signal,
    Release(usize),
}

/// Jobs that each use up one token.
#[derive(Default)]
struct Model {
    capacity: usize,
    tokens: usize,
    waiting: VecDeque<usize>,
    ran: Vec<usize>,
}

impl Model {
    fn park(&mut self, job: usize) -> Result<(), Full<usize>> {
        if self.waiting.len() == self.capacity {
            return Err(Full(job));
        }
        self.waiting.push_back(job);
        Ok(())
    }

    fn signal(&mut self) -> usize {
        let count = self.tokens.min(self.waiting.len());
        self.tokens -= count;
        self.ran.extend(self.waiting.drain(..count));
        count
    }

    fn submit(&mut self, job: usize) -> Result<(), Full<usize>> {
        self.park(job)?;
        self.signal();
        Ok(())
    }
}

fn ops() -> impl Strategy<Value = Vec<Op>> {
    let release = (1..4_usize).prop_map(Op::Release);
    let op = prop_oneof![Just(Op::Submit), Just(Op::Park), Just(Op::Signal), release];
    vec(op, 0..100)
}

proptest! {
    #[test]
    fn matches_model(capacity in 0..6_usize, ops in ops()) {
        let mut model = Model { capacity: capacity.max(1), ..Model::default() };
        let queue = WaitQueue::new(capacity);
        let (tokens, ran) = (Cell::new(0), RefCell::new(Vec::new()));
        let condition = || tokens.get() > 0;
        let run = |job| {
            tokens.set(tokens.get() - 1);
            ran.borrow_mut().push(job);
        };
        for (job, op) in ops.into_iter().enumerate() {
            match op {
                Op::Submit => prop_assert_eq!(queue.submit(job, condition, run), model.submit(job)),
                Op::Park => prop_assert_eq!(queue.park(job), model.park(job)),
                Op::Signal => prop_assert_eq!(queue.signal(condition, run), model.signal()),
                Op::Release(count) => {
                    tokens.set(tokens.get() + count);
                    model.tokens += count;
                }
            }
            prop_assert_eq!(&*ran.borrow(), &model.ran);
            prop_assert_eq!(queue.len(), model.waiting.len());
            prop_assert_eq!(queue.is_empty(), model.waiting.is_empty());
        }
    }
}

fn full_of(jobs: &[u32]) -> WaitQueue<u32> {
    let queue = WaitQueue::new(jobs.len());
    jobs.iter().for_each(|&job| queue.park(job).unwrap());
    queue
}

#[test]
fn a_signal_ends_though_every_job_parks_again() {
    let queue = full_of(&[1, 2, 3]);
    let park_again = |job| {
        assert!(job < 10, "a job ran twice in one signal");
        queue.park(job * 10).unwrap();
    };
    assert_eq!(queue.signal(|| true, park_again), 3);
    let mut ran = Vec::new();
    queue.signal(|| true, |job| ran.push(job));
    assert_eq!(ran, [10, 20, 30]);
}

#[test]
fn a_job_submitted_by_a_job_runs_after_the_older_ones() {
    let queue = full_of(&[1, 2]);
    let ran = RefCell::new(Vec::new());
    let log = |job| ran.borrow_mut().push(job);
    let log_and_submit = |job| {
        log(job);
        queue.submit(3, || true, log).unwrap();
    };
    assert_eq!(queue.signal(|| true, log_and_submit), 1);
    assert_eq!(ran.into_inner(), [1, 2, 3]);
}

#[test]
fn jobs_behind_a_panic_run_at_the_next_signal() {
    let queue = full_of(&[1, 2]);
    let signal = AssertUnwindSafe(|| queue.signal(|| true, |job| panic!("job {job} fails")));
    assert!(catch_unwind(signal).is_err());
    assert_eq!(queue.signal(|| true, |job| assert_eq!(job, 2)), 1);
}

#[test]
fn threads_leave_no_job_waiting_beside_a_free_token() {
    const JOBS: usize = 20_000;
    struct Shared {
        queue: WaitQueue<usize>,
        tokens: AtomicUsize,
        sum: AtomicUsize,
    }
    impl Shared {
        fn has_token(&self) -> bool {
            self.tokens.load(Relaxed) > 0
        }

        /// Signals until no job has had to park again for want of a token.
        fn signal(&self) {
            let mut again = true;
            while std::mem::take(&mut again) {
                let run = |job| {
                    if self.tokens.try_update(Relaxed, Relaxed, |n| n.checked_sub(1)).is_ok() {
                        self.sum.fetch_add(job, Relaxed);
                    } else {
                        self.queue.park(job).unwrap();
                        again = true;
                    }
                };
                self.queue.signal(|| self.has_token(), run);
            }
        }
    }

    let shared = Shared {
        queue: WaitQueue::new(2 * JOBS),
        tokens: AtomicUsize::new(0),
        sum: AtomicUsize::new(0),
    };
    thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| {
                for job in 1..=JOBS {
                    shared.queue.park(job).unwrap();
                    shared.signal();
                }
            });
            scope.spawn(|| {
                for _ in 0..JOBS {
                    shared.tokens.fetch_add(1, Relaxed);
                    shared.signal();
                }
            });
        }
    });
    assert!(shared.queue.is_empty());
    assert_eq!(shared.sum.into_inner(), JOBS * (JOBS + 1));
}

/// Signals, with jobs that each signal in turn. `log` is given each job and its depth in the stack.
fn signal_from_each_job(queue: &WaitQueue<u32>, depth: u32, log: &impl Fn(u32, u32)) -> usize {
    let run = |job| {
        log(job, depth);
        signal_from_each_job(queue, depth + 1, log);
    };
    queue.signal(|| true, run)
}

#[test]
fn jobs_that_each_signal_all_run_in_order_on_a_shallow_stack() {
    const JOBS: u32 = 100_000;
    let queue = WaitQueue::new(JOBS as usize);
    // The second round shows that the first has given all of its depth back.
    for _ in 0..2 {
        (0..JOBS).for_each(|job| queue.park(job).unwrap());
        let (next, deepest) = (Cell::new(0), Cell::new(0));
        signal_from_each_job(&queue, 1, &|job, depth| {
            assert_eq!(job, next.replace(job + 1));
            deepest.set(deepest.get().max(depth));
        });
        assert_eq!((next.get(), deepest.get()), (JOBS, 64));
    }
}

/// No signal under way has counted the job that the deepest one parks.
#[test]
fn a_signal_over_the_limit_is_made_up_for() {
    let (queue, last) = (WaitQueue::new(1), Cell::new(0));
    queue.park(0).unwrap();
    signal_from_each_job(&queue, 1, &|job, _| {
        last.set(job);
        if job < 1000 {
            queue.park(job + 1).unwrap();
        }
    });
    assert_eq!((last.get(), queue.len()), (1000, 0));
}

#[test]
fn panics_do_not_use_up_the_limit_on_signals() {
    let queue = WaitQueue::new(1);
    for job in 0..100 {
        queue.park(job).unwrap();
        let fail = |_| std::panic::resume_unwind(Box::new(()));
        assert!(catch_unwind(AssertUnwindSafe(|| queue.signal(|| true, fail))).is_err());
    }
    queue.park(100).unwrap();
    assert_eq!(queue.signal(|| true, drop), 1);
}

#[test]
fn debug_and_display_say_what_matters() {
    assert_eq!(format!("{:?}", full_of(&[1, 2])), "WaitQueue { len: 2, capacity: 2 }");
    assert_eq!(format!("{0}: {0:?}", Full(1)), "the wait queue is full: Full(..)");
}
