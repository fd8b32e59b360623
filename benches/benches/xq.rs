//! xq's queue against crossbeam's `ArrayQueue`, which has no batches and takes them one by one.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput};
use crossbeam_queue::ArrayQueue;
use xq::Queue;

use crate::common::{Group, SIZES, side_by_side, spin};

const BATCH: usize = 16;

/// Both calls return how many indexes they moved.
trait Contender: Sync {
    fn give(&self, values: &[u32]) -> usize;
    fn take(&self, values: &mut [u32]) -> usize;
}

impl Contender for Queue {
    #[inline]
    fn give(&self, values: &[u32]) -> usize {
        self.push_batch(values)
    }

    #[inline]
    fn take(&self, values: &mut [u32]) -> usize {
        self.pop_batch(values)
    }
}

impl Contender for ArrayQueue<u32> {
    #[inline]
    fn give(&self, values: &[u32]) -> usize {
        values.iter().take_while(|&&value| self.push(value).is_ok()).count()
    }

    #[inline]
    fn take(&self, values: &mut [u32]) -> usize {
        values.iter_mut().map_while(|value| self.pop().map(|popped| *value = popped)).count()
    }
}

fn push_and_pop<const N: usize>(group: &mut Group<'_>, id: BenchmarkId, queue: &impl Contender) {
    let mut values = [7; N];
    group.throughput(Throughput::Elements(N as u64)).bench_function(id, |bencher| {
        bencher.iter(|| queue.give(black_box(&values)) + queue.take(&mut values));
    });
}

/// Calls `step` with the rest of a batch until `count` whole batches have moved.
fn move_batches(count: u64, mut step: impl FnMut(&mut [u32]) -> usize) {
    let mut values = [7; BATCH];
    for _ in 0..count {
        let mut moved = 0;
        spin(|| {
            moved += step(black_box(&mut values[moved..]));
            (moved == BATCH).then_some(())
        });
    }
}

fn stream(group: &mut Group<'_>, contender: &str, queue: &impl Contender) {
    group.throughput(Throughput::Elements(BATCH as u64)).bench_function(contender, |bencher| {
        bencher.iter_custom(|count| {
            side_by_side(
                || move_batches(count, |values| queue.give(values)),
                || move_batches(count, |values| queue.take(values)),
            )
        });
    });
}

fn by_size<const N: usize>(mut group: Group<'_>) {
    for size in SIZES {
        push_and_pop::<N>(&mut group, BenchmarkId::new("xq", size), &Queue::new(size));
        push_and_pop::<N>(&mut group, BenchmarkId::new("ArrayQueue", size), &ArrayQueue::new(size));
    }
}

pub(crate) fn compare(criterion: &mut Criterion) {
    by_size::<1>(criterion.benchmark_group("xq/push and pop 1"));
    by_size::<BATCH>(criterion.benchmark_group("xq/push and pop 16"));
    let mut group = criterion.benchmark_group("xq/16 to another thread");
    stream(&mut group, "xq", &Queue::new(256));
    stream(&mut group, "ArrayQueue", &ArrayQueue::new(256));
}
