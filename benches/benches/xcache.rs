//! xcache's hits against quick_cache's. Each takes a counted reference, reads it and drops it.
//!
//! Each runs with foldhash and with SipHash. `xcache` has foldhash and the second-chance order, to
//! match quick_cache as it comes. `xcache as it comes` has SipHash and exact LRU.

use std::cell::LazyCell;
use std::hash::BuildHasher;
use std::hint::black_box;
use std::sync::Arc;

use criterion::{BenchmarkId, Criterion};
use quick_cache::sync::DefaultLifecycle;
use quick_cache::{DefaultHashBuilder, UnitWeighter};
use xcache::{Cache, Hooks, NodeIndex, Order};

use crate::common::{Group, NAME_BYTES, SIZES, SameHash, at_random, name, on_two_threads};

trait Contender: Sync {
    fn full(size: usize) -> Self;
    fn hit(&self, name: &[u8]) -> usize;
}

struct Numbered;

impl Hooks for Numbered {
    type Value = usize;

    fn node_init(&self, index: NodeIndex) -> usize {
        index.get()
    }
}

struct Ours<const HAS_SECOND_CHANCE: bool, const HAS_FOLDHASH: bool>(Cache<Numbered>);

impl<const HAS_SECOND_CHANCE: bool, const HAS_FOLDHASH: bool> Contender
    for Ours<HAS_SECOND_CHANCE, HAS_FOLDHASH>
{
    fn full(size: usize) -> Self {
        let order = if HAS_SECOND_CHANCE { Order::SecondChance } else { Order::Lru };
        let mut builder = Cache::builder(size).order(order);
        if HAS_FOLDHASH {
            builder = builder.hasher(DefaultHashBuilder::default());
        }
        let cache = builder.build(Numbered).unwrap();
        (0..size).for_each(|at| drop(cache.insert(&name(at)).unwrap()));
        Self(cache)
    }

    #[inline]
    fn hit(&self, name: &[u8]) -> usize {
        *self.0.lookup(name).unwrap()
    }
}

type Quick<H> = quick_cache::sync::Cache<[u8; NAME_BYTES], Arc<usize>, UnitWeighter, H>;

impl<H: BuildHasher + Clone + Default + Send + Sync> Contender for Quick<H> {
    fn full(size: usize) -> Self {
        // Its capacity is divided among its shards, so it needs slack to keep every entry.
        let capacity = 4 * size as u64;
        let cache =
            Self::with(size, capacity, UnitWeighter, H::default(), DefaultLifecycle::default());
        (0..size).for_each(|at| cache.insert(name(at), Arc::new(at)));
        cache
    }

    #[inline]
    fn hit(&self, name: &[u8]) -> usize {
        *self.get(name).unwrap()
    }
}

fn alone<C: Contender>(group: &mut Group<'_>, contender: &str, size: usize) {
    at_random(group, (contender, size), || C::full(size), |c, at| c.hit(black_box(&name(at))));
}

fn together<C: Contender>(group: &mut Group<'_>, contender: &str, size: usize) {
    let cache = LazyCell::new(|| C::full(size));
    group.bench_function(BenchmarkId::new(contender, size), |bencher| {
        let cache = &*cache;
        let hit = |random: &mut fastrand::Rng| cache.hit(black_box(&name(random.usize(..size))));
        bencher.iter_custom(|count| on_two_threads(count, hit));
    });
}

pub(crate) fn compare(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("xcache/hit");
    for size in SIZES {
        alone::<Ours<true, true>>(&mut group, "xcache", size);
        alone::<Ours<true, false>>(&mut group, "xcache with SipHash", size);
        alone::<Ours<false, false>>(&mut group, "xcache as it comes", size);
        alone::<Quick<DefaultHashBuilder>>(&mut group, "quick_cache", size);
        alone::<Quick<SameHash>>(&mut group, "quick_cache with SipHash", size);
    }
    group.finish();

    let mut group = criterion.benchmark_group("xcache/a hit on each of two threads");
    for size in SIZES {
        together::<Ours<true, true>>(&mut group, "xcache", size);
        together::<Ours<true, false>>(&mut group, "xcache with SipHash", size);
        together::<Ours<false, false>>(&mut group, "xcache as it comes", size);
        together::<Quick<DefaultHashBuilder>>(&mut group, "quick_cache", size);
        together::<Quick<SameHash>>(&mut group, "quick_cache with SipHash", size);
    }
}
