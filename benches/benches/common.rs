//! What the comparisons share, so that both sides of each do the same work.

use std::cell::LazyCell;
use std::hash::{BuildHasher, Hasher};
use std::hint::black_box;
use std::sync::Barrier;
use std::thread;
use std::time::{Duration, Instant};

use criterion::measurement::WallTime;
use criterion::{BenchmarkGroup, BenchmarkId};
use xhash::Seed;

pub(crate) type Group<'a> = BenchmarkGroup<'a, WallTime>;

/// The objects in 1 GiB of cache, in 128 GiB, and in the thesis's largest test.
pub(crate) const SIZES: [usize; 3] = [256, 32 << 10, 1 << 20];

pub(crate) const NAME_BYTES: usize = 24;

/// A name like an object's: a layer, then an index.
#[inline]
pub(crate) fn name(index: usize) -> [u8; NAME_BYTES] {
    let mut name = *b"0123456789abcdef........";
    name[16..].copy_from_slice(&(index as u64).to_le_bytes());
    name
}

/// Times `step` with random indexes below `size`. A filtered-out benchmark never calls `build`.
pub(crate) fn at_random<S, R>(
    group: &mut Group<'_>,
    (contender, size): (&str, usize),
    build: impl FnOnce() -> S,
    mut step: impl FnMut(&mut S, usize) -> R,
) {
    let (mut state, mut random) = (LazyCell::new(build), fastrand::Rng::with_seed(1));
    group.bench_function(BenchmarkId::new(contender, size), |bencher| {
        let state = &mut *state;
        bencher.iter(|| step(state, random.usize(..size)));
    });
}

/// How long two threads take to call `step` `count` times each, with their generator of indexes.
pub(crate) fn on_two_threads<R>(
    count: u64,
    step: impl Fn(&mut fastrand::Rng) -> R + Sync,
) -> Duration {
    let work = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        (0..count).for_each(|_| drop(black_box(step(&mut random))));
    };
    side_by_side(|| work(1), || work(2))
}

/// The time from when both threads are running until both have finished.
pub(crate) fn side_by_side(here: impl FnOnce(), there: impl FnOnce() + Send) -> Duration {
    let ready = Barrier::new(2);
    let start = thread::scope(|scope| {
        scope.spawn(|| {
            ready.wait();
            there();
        });
        ready.wait();
        let start = Instant::now();
        here();
        start
    });
    start.elapsed()
}

/// Polls until there is a result. It yields now and then, in case both threads share a core.
#[inline]
pub(crate) fn spin<T>(mut poll: impl FnMut() -> Option<T>) -> T {
    loop {
        for _ in 0..1000 {
            if let Some(result) = poll() {
                return result;
            }
            std::hint::spin_loop();
        }
        thread::yield_now();
    }
}

/// xhash's hash function, for a baseline. Like xhash it hashes a key's bytes in one call, with no
/// length before them, which suits keys that are one integer or one byte string.
#[derive(Clone)]
pub(crate) struct SameHash {
    seed: Seed,
    hash: u64,
}

impl Default for SameHash {
    fn default() -> Self {
        Self { seed: Seed::random(), hash: 0 }
    }
}

impl BuildHasher for SameHash {
    type Hasher = Self;

    #[inline]
    fn build_hasher(&self) -> Self {
        self.clone()
    }
}

impl Hasher for SameHash {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.hash = self.seed.hash(bytes);
    }

    /// A byte string's length comes this way.
    #[inline]
    fn write_usize(&mut self, _: usize) {}

    #[inline]
    fn finish(&self) -> u64 {
        self.hash
    }
}
