//! xworkq against a plain mutex, with a job that adds to a counter.

use std::hint::black_box;

use criterion::Criterion;
use parking_lot::Mutex;
use xworkq::{JobPool, WorkQueue};

use crate::common::{SIZES, at_random, on_two_threads, spin};

#[inline]
fn submit(queue: &WorkQueue<u64>, pool: &JobPool<u64>) {
    spin(|| queue.submit(pool, black_box(1), |total, amount| *total += amount).ok());
}

#[inline]
fn lock(mutex: &Mutex<u64>) {
    *mutex.lock() += black_box(1);
}

pub(crate) fn compare(criterion: &mut Criterion) {
    let pool = JobPool::new(256);
    let mut group = criterion.benchmark_group("xworkq/a job on one of many objects");
    for size in SIZES {
        let queues = || Vec::from_iter((0..size).map(|_| WorkQueue::new(0)));
        at_random(&mut group, ("xworkq", size), queues, |queues, at| submit(&queues[at], &pool));
        let mutexes = || Vec::from_iter((0..size).map(|_| Mutex::new(0)));
        at_random(&mut group, ("mutex", size), mutexes, |mutexes, at| lock(&mutexes[at]));
    }
    group.finish();

    let mut group = criterion.benchmark_group("xworkq/a job from each of two threads");
    let (queue, mutex) = (WorkQueue::new(0), Mutex::new(0));
    group.bench_function("xworkq", |bencher| {
        bencher.iter_custom(|count| on_two_threads(count, |_| submit(&queue, &pool)));
    });
    group.bench_function("mutex", |bencher| {
        bencher.iter_custom(|count| on_two_threads(count, |_| lock(&mutex)));
    });
}
