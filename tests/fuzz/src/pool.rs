//! Opening a pool's file, and starting a cache or a standby on its records.
//!
//! An input is flags, changes to the file's words, and records. bucketpool writes the records, so their
//! checksums hold unless a change hits them.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use bucketpool::{Geometry, MAX_LABEL_BYTES, MAX_POSITIONS, Pool, SECTOR_BYTES, Sectors};
use cached::{Cached, Standby};
use conformance::{Call, Grant, name};
use records::Capacity;
use xseg::{Fault, Flags, Op};

use crate::host::{Host, cache_config};
use crate::input::{Reader, Writer};
use crate::store::{IDENTITY, Store};

const BUCKET_BYTES: usize = 4096;
const HEADER_WORDS: usize = 16;
const OWNER_WORDS: usize = 16;
const LONG_LABEL_WORDS: usize = MAX_LABEL_BYTES / 8;
/// The kind of a session's label.
const SESSION: u8 = 3;

/// A store in which volume 1 is leased.
static LEASED: LazyLock<(Store, Grant)> = LazyLock::new(|| {
    let mut host = Host::new(Store::default());
    host.call("blocker", Call::write(&name("source"), 0, &[0; 512])).0.unwrap();
    let epoch = host.call("blocker", Call::acquire(1, "host")).0.unwrap();
    (host.store.clone(), Grant { volume: 1, epoch })
});

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for has_journal in [false, true] {
        let (mut host, grant) = (Host::new(LEASED.0.clone()), LEASED.1);
        host.start_cache(cache_config(), has_journal.then(Arc::default)).unwrap();
        for call in [
            Call::acquire(1, "host"),
            Call::write(&name("flushed"), 512, &[1; 4096]).under(grant),
            Call::bare(Op::Flush).under(grant),
            Call::copy(&name("copy"), &name("source")).flags(Flags::FROZEN).under(grant),
            Call::write(&name([b'l'; 100]), 0, &[2; 512]).under(grant),
        ] {
            host.call("cached", call).0.unwrap();
        }
        fs::copy(host.path("pool"), host.path("copy")).unwrap();
        seeds.push(describe(&host.path("copy"), &[false, has_journal]));
    }
    let (fixtures, directory) =
        ("../../peers/archip/tests/fixtures/1", tempfile::tempdir().unwrap());
    for (file, is_standby) in
        [("cached.pool", false), ("mirrored.pool", false), ("standby.pool", true)]
    {
        let copy = directory.path().join(file);
        fs::copy(Path::new(env!("CARGO_MANIFEST_DIR")).join(fixtures).join(file), &copy).unwrap();
        seeds.push(describe(&copy, &[is_standby]));
    }
    seeds
}

/// The input that has the records of the pool at `path`.
fn describe(path: &Path, flags: &[bool]) -> Vec<u8> {
    let mut seed = Writer::default();
    // One change, which flips no bit.
    seed.flags(flags).byte(1).put(&[1, 0, 0]);
    for owner in Pool::open(path).unwrap().unwrap().1 {
        seed.bytes(owner.label(&mut [0; _])).number(owner.note());
        seed.byte(owner.counts().claimed() as u8);
        for (position, bucket) in owner.iter(0..MAX_POSITIONS) {
            let masks = bucket.masks();
            seed.number(position.into()).put(&[masks.valid.0 as u8, masks.dirty.0 as u8]);
        }
    }
    seed.0
}

pub(crate) fn run(bytes: &[u8]) -> bool {
    let input = &mut Reader(bytes);
    let [is_standby, has_journal, keeps_checksum, keeps_length] = input.flags();
    let changes = Vec::from_iter((0..input.byte() % 8).map(|_| (input.array(), input.number())));
    let mut host = Host::new(LEASED.0.clone());
    let path = &host.path("pool");
    let geometry = create(path, is_standby, input);
    damage(path, geometry, &changes, keeps_checksum, keeps_length);

    let Some(dirty_marks) = check_file(path) else { return false };
    let started = if is_standby {
        let port = host.segment.bind("cached", &Cached::port_options(&host.segment)).unwrap();
        let store = (host.blocker(), IDENTITY);
        let standby = Standby::open(&port, store, path, &cache_config(), "standby", host.now);
        standby.map(|standby| host.peer = Some(Box::new(standby)))
    } else {
        host.start_cache(cache_config(), has_journal.then(Arc::default))
    };
    if started.is_err() {
        assert!(check_file(path).unwrap().is_superset(&dirty_marks), "a refusal has lost data");
        return false;
    }
    host.call("cached", Call::bare(Op::Status).buffer(vec![0; 48 << 10])).0.unwrap();
    if is_standby {
        _ = host.call("cached", Call::bare(Op::Promote).under(LEASED.1));
    } else {
        for object in ["flushed", "copy"] {
            _ = host.call("cached", Call::read(&name(object), 0, 8192).under(LEASED.1));
        }
        let is_kept = !drains(&mut host) || host.stored_marks.is_superset(&dirty_marks);
        assert!(is_kept, "a stop has lost dirty data");
    }
    true
}

/// Stops the cache as SIGTERM does. It rightly stays while the store lacks the source of a copy.
fn drains(host: &mut Host) -> bool {
    host.until(|host| {
        let (cache, worker, _) = host.cache.as_mut().unwrap();
        let has_stopped = worker.wind_down().unwrap();
        let lacks_source = cache.report(host.now).store_error == Some(Fault::NotFound.to_string());
        (has_stopped || lacks_source).then_some(has_stopped)
    })
}

/// Makes a pool with the records in `input`. Each bucket is filled with a mark of its own.
fn create(path: &Path, is_standby: bool, input: &mut Reader<'_>) -> Geometry {
    let config = cache_config();
    let (buckets, objects) =
        (config.cache_size as usize / BUCKET_BYTES, config.max_objects.unwrap());
    let geometry = Capacity::new(BUCKET_BYTES, buckets, objects as usize).unwrap().geometry();
    let tag = [IDENTITY, 0, objects.into(), u64::from(is_standby) << 32 | 1];
    let pool = Pool::create(path, geometry, tag).unwrap();
    while !input.is_empty() {
        let label = input.bytes();
        let label = &label[..label.len().min(MAX_LABEL_BYTES)];
        let Some(mut owner) = pool.claim_owner(label, input.number()) else { break };
        for _ in 0..input.byte() % 8 {
            let position = input.number() as u32 % MAX_POSITIONS;
            let [valid, dirty] = input.array().map(|bits| Sectors(bits.into()));
            owner.claim(position..position + 1);
            let mark = 1 + pool.free_buckets() as u8;
            let Some(mut bucket) = owner.get_mut(position) else { continue };
            bucket.fill(valid, |_, bytes| bytes.fill(mark));
            dirty.runs().for_each(|run| bucket.write(run, |_, bytes| bytes.fill(mark)));
        }
    }
    geometry
}

/// Flips bits in words of the file, each of which is given by its part and its index there. The
/// header's checksum and the file's length then follow the header, unless they are kept.
fn damage(
    path: &Path,
    geometry: Geometry,
    changes: &[([u8; 2], u64)],
    keeps_checksum: bool,
    keeps_length: bool,
) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let read = |index: usize| {
        let mut word = [0; 8];
        file.read_exact_at(&mut word, 8 * index as u64).unwrap();
        u64::from_ne_bytes(word)
    };
    let write = |index: usize, word: u64| file.write_all_at(&word.to_ne_bytes(), 8 * index as u64);
    let long_labels = HEADER_WORDS + geometry.owners() * OWNER_WORDS;
    let buckets = long_labels + geometry.long_labels() * LONG_LABEL_WORDS;
    for &([part, index], bits) in changes {
        let index =
            [0, HEADER_WORDS, long_labels, buckets][usize::from(part % 4)] + usize::from(index);
        write(index, read(index) ^ bits).unwrap();
    }
    let header: [u64; HEADER_WORDS - 1] = std::array::from_fn(read);
    if !keeps_checksum {
        let checksum = crc32fast::hash(header.map(u64::to_ne_bytes).as_flattened());
        write(header.len(), checksum.into()).unwrap();
    }
    let stated = Geometry::new(header[2] as usize, header[3] as usize, header[4] as usize);
    let bytes = stated.map(|it| it.with_long_labels(header[9] as usize).total_bytes());
    if let Some(bytes) = bytes.ok().filter(|&bytes| !keeps_length && bytes < 2 << 20) {
        file.set_len(bytes as u64).unwrap();
    }
}

/// Opens the file with bucketpool alone, and returns the marks of the dirty sectors that a cache must
/// keep. A file that is refused must be unchanged.
fn check_file(path: &Path) -> Option<BTreeSet<u8>> {
    let before = fs::read(path).unwrap();
    let Ok(opened) = Pool::open(path) else {
        assert!(fs::read(path).unwrap() == before, "a refused file was changed");
        return None;
    };
    let (pool, owners) = opened.unwrap();
    let (mut addresses, mut marks) = (BTreeSet::new(), BTreeSet::new());
    for (_, bucket) in owners.iter().flat_map(|owner| owner.iter(0..MAX_POSITIONS)) {
        let (masks, data) = (bucket.masks(), bucket.data());
        assert!(addresses.insert(data.as_ptr()), "a bucket has two places");
        assert!(Sectors::within(0..data.len()).contains(masks.valid));
        assert!(masks.valid.contains(masks.dirty));
        marks.extend(masks.dirty.runs().flat_map(|run| data[run].iter().step_by(SECTOR_BYTES)));
    }
    assert_eq!(addresses.len(), pool.counts().claimed());
    assert_eq!(addresses.len() + pool.free_buckets(), pool.geometry().buckets());

    // A cache drops a pool from before a reboot, and what it had replayed of a journal.
    let is_replay = |owner: &bucketpool::Owner| {
        owner.label(&mut [0; _]).first() == Some(&SESSION)
            && owner.note() == records::SessionPhase::Replaying as u64
    };
    if pool.tag()[1] != 0 || owners.iter().any(is_replay) {
        marks.clear();
    }
    Some(marks)
}
