//! xwaitq against a `VecDeque` under a mutex, which also runs its jobs with no lock held.

use std::collections::VecDeque;
use std::hint::black_box;

use criterion::Criterion;
use parking_lot::Mutex;
use xwaitq::WaitQueue;

const CAPACITY: usize = 256;
const WAITERS: u64 = 16;

/// `ready` stands for the condition.
trait Contender {
    fn offer(&self, job: u64, ready: bool);
    fn wake(&self, ready: bool) -> usize;
}

fn run(job: u64) {
    black_box(job);
}

impl Contender for WaitQueue<u64> {
    #[inline]
    fn offer(&self, job: u64, ready: bool) {
        self.submit(job, || black_box(ready), run).unwrap();
    }

    #[inline]
    fn wake(&self, ready: bool) -> usize {
        self.signal(|| black_box(ready), run)
    }
}

impl Contender for Mutex<VecDeque<u64>> {
    #[inline]
    fn offer(&self, job: u64, ready: bool) {
        let mut waiting = self.lock();
        if waiting.is_empty() && black_box(ready) {
            drop(waiting);
            run(job);
        } else {
            waiting.push_back(job);
        }
    }

    #[inline]
    fn wake(&self, ready: bool) -> usize {
        std::iter::from_fn(|| self.lock().pop_front_if(|_| black_box(ready))).map(run).count()
    }
}

fn measure(criterion: &mut Criterion, contender: &str, queue: &impl Contender) {
    criterion.benchmark_group("xwaitq/a job that need not wait").bench_function(contender, |b| {
        b.iter(|| queue.offer(1, true));
    });
    criterion.benchmark_group("xwaitq/a signal to nobody").bench_function(contender, |b| {
        b.iter(|| queue.wake(true));
    });
    criterion.benchmark_group("xwaitq/16 jobs wait and run").bench_function(contender, |b| {
        b.iter(|| {
            (0..WAITERS).for_each(|job| queue.offer(job, false));
            assert_eq!(queue.wake(true), WAITERS as usize);
        });
    });
}

pub(crate) fn compare(criterion: &mut Criterion) {
    measure(criterion, "xwaitq", &WaitQueue::new(CAPACITY));
    measure(criterion, "mutex", &Mutex::new(VecDeque::with_capacity(CAPACITY)));
}
