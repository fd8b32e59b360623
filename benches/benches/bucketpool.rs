//! bucketpool against the plainest cache of blocks: for each object, an array of boxes from the
//! allocator. That baseline keeps no counters and does not outlive its process.

use std::cell::LazyCell;
use std::hint::black_box;

use bucketpool::{Geometry, Owner, Pool};
use criterion::{BatchSize, BenchmarkId, Criterion, SamplingMode, Throughput};
use tempfile::TempDir;

use crate::common::{Group, SIZES, at_random, name};

const BUCKET_BYTES: usize = 4096;
/// The buckets of a 4 MiB object.
const POSITIONS: usize = 1024;
/// 1 MiB, 128 MiB and 1 GiB of buckets.
const FILLED: [usize; 3] = [256, 32 << 10, 256 << 10];

type Block = [u8; BUCKET_BYTES];

/// Each call is given a bucket that is there.
trait Contender {
    fn full(buckets: usize) -> Self;
    fn read(&self, at: usize, into: &mut Block);
    fn write(&mut self, at: usize, from: &Block);
    /// Gives the bucket up, and writes a new one in its place.
    fn replace(&mut self, at: usize, from: &Block);
}

fn owners(pool: &Pool) -> Vec<Owner> {
    let claim = |index| pool.claim_owner(&name(index), 0).unwrap();
    (0..pool.geometry().owners()).map(claim).collect()
}

fn geometry(bucket_bytes: usize, buckets: usize) -> Geometry {
    Geometry::new(bucket_bytes, buckets, buckets.div_ceil(POSITIONS)).unwrap()
}

impl Contender for Vec<Owner> {
    fn full(buckets: usize) -> Self {
        let mut owners = owners(&Pool::anonymous(geometry(BUCKET_BYTES, buckets)).unwrap());
        (0..buckets).for_each(|at| owners.replace(at, &[1; _]));
        owners
    }

    fn read(&self, at: usize, into: &mut Block) {
        let bucket = self[at / POSITIONS].get((at % POSITIONS) as u32).unwrap();
        assert_eq!(bucket.masks().valid.0, 0xff);
        into.copy_from_slice(bucket.data());
    }

    fn write(&mut self, at: usize, from: &Block) {
        let mut bucket = self[at / POSITIONS].get_mut((at % POSITIONS) as u32).unwrap();
        bucket.write(0..BUCKET_BYTES, |at, into| into.copy_from_slice(&from[at..][..into.len()]));
    }

    fn replace(&mut self, at: usize, from: &Block) {
        let (owner, position) = (&mut self[at / POSITIONS], (at % POSITIONS) as u32);
        owner.release_if(position..position + 1, |_| true);
        owner.claim(position..position + 1);
        self.write(at, from);
    }
}

/// For each object and position, the valid sectors and the bytes.
type Boxes = Vec<Vec<Option<(u8, Box<[u8]>)>>>;

impl Contender for Boxes {
    fn full(buckets: usize) -> Self {
        let mut objects = vec![vec![None; POSITIONS]; buckets.div_ceil(POSITIONS)];
        (0..buckets).for_each(|at| objects.replace(at, &[1; _]));
        objects
    }

    fn read(&self, at: usize, into: &mut Block) {
        let (valid, bytes) = self[at / POSITIONS][at % POSITIONS].as_ref().unwrap();
        assert_eq!(*valid, 0xff);
        into.copy_from_slice(bytes);
    }

    fn write(&mut self, at: usize, from: &Block) {
        let (valid, bytes) = self[at / POSITIONS][at % POSITIONS].as_mut().unwrap();
        bytes.copy_from_slice(from);
        *valid = 0xff;
    }

    fn replace(&mut self, at: usize, from: &Block) {
        let slot = &mut self[at / POSITIONS][at % POSITIONS];
        *slot = None;
        *slot = Some((0xff, from[..].into()));
    }
}

fn measure<C: Contender>(criterion: &mut Criterion, contender: &str, size: usize) {
    #[repr(align(4096))]
    struct Page(Block);

    let mut page = Page([2; _]);
    let mut time = |title, step: fn(&mut C, usize, &mut Block)| {
        let step = |cache: &mut C, at| step(cache, at, black_box(&mut page.0));
        at_random(&mut criterion.benchmark_group(title), (contender, size), || C::full(size), step);
    };
    time("bucketpool/read 4K", |cache, at, block| cache.read(at, block));
    time("bucketpool/overwrite 4K", |cache, at, block| cache.write(at, block));
    time("bucketpool/release, claim and write 4K", |cache, at, block| cache.replace(at, block));
}

/// A full pool whose buckets were claimed in random order. Opening reads no data, so small buckets
/// stand in for large ones: 1M of them open as 4 GiB do.
fn scattered_pool(buckets: usize) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    let pool = Pool::create(directory.path().join("pool"), geometry(512, buckets), [0; 4]).unwrap();
    let (mut owners, mut order) = (owners(&pool), Vec::from_iter(0..buckets));
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    for at in order {
        let position = (at % POSITIONS) as u32;
        owners[at / POSITIONS].claim(position..position + 1);
    }
    directory
}

fn reopen(mut group: Group<'_>) {
    group.sampling_mode(SamplingMode::Flat).sample_size(10);
    for size in SIZES {
        let directory = LazyCell::new(|| scattered_pool(size));
        group.throughput(Throughput::Elements(size as u64));
        group.bench_function(BenchmarkId::from_parameter(size), |bencher| {
            let path = directory.path().join("pool");
            let open = |()| Pool::open(&path).unwrap().unwrap();
            bencher.iter_batched(|| (), open, BatchSize::PerIteration);
        });
    }
}

pub(crate) fn compare(criterion: &mut Criterion) {
    for size in FILLED {
        measure::<Vec<Owner>>(criterion, "bucketpool", size);
        measure::<Boxes>(criterion, "boxes", size);
    }
    reopen(criterion.benchmark_group("bucketpool/reopen"));
}
