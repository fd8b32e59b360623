//! Limits, misuse, and files that cannot be had.
#![cfg(not(archip_loom))]

mod common;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::UNIX_EPOCH;

use bucketpool::{Error, Geometry, MAX_LABEL_BYTES, MAX_POSITIONS, Pool};
use common::{TAG, contents, read, reopen, scratch, too_large};

fn small() -> Geometry {
    Geometry::new(4096, 4, 2).unwrap()
}

#[test]
fn dimensions_out_of_range_are_errors() {
    const MAX: usize = 1 << 29;
    let sizes = [0, 256, 4097, 128 << 10].map(|bytes| (bytes, 1, 1));
    let counts = [(512, 0, 1), (512, 1, 0), (512, MAX + 1, 1), (512, 1, MAX + 1)];
    for (bytes, buckets, owners) in sizes.into_iter().chain(counts) {
        assert!(matches!(Geometry::new(bytes, buckets, owners), Err(Error::Limit(_))));
    }
}

#[test]
fn a_pool_that_cannot_be_made_leaves_nothing() {
    let (directory, path) = scratch();
    let error = Pool::create(&path, too_large(), TAG).unwrap_err().to_string();
    assert!(error.starts_with("cannot reserve the pool's memory: No space"), "{error}");
    let error = Pool::create(path.join("below"), small(), TAG).unwrap_err().to_string();
    assert!(error.starts_with("cannot create the pool: No such file"), "{error}");
    let error = Pool::open(&directory).unwrap_err().to_string();
    assert!(error.starts_with("cannot open the pool: Is a directory"), "{error}");
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 0);
}

#[test]
fn a_pool_is_private_locked_and_never_replaced() {
    let (_directory, path) = scratch();
    let owner = Pool::create(&path, small(), TAG).unwrap().claim_owner(b"kept", 0).unwrap();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
    assert!(matches!(Pool::open(&path), Err(Error::InUse)));
    drop(owner);
    let error = Pool::create(&path, small(), [0; 4]).unwrap_err().to_string();
    assert!(error.starts_with("cannot name the pool: File exists"), "{error}");
    assert!(read(&path).contains_key(&b"kept"[..]));
}

#[test]
fn misuse_panics_and_changes_nothing() {
    let pool = Pool::anonymous(small()).unwrap();
    let mut owners = [pool.claim_owner(&[7; MAX_LABEL_BYTES], 0).unwrap()];
    owners[0].claim(0..1);
    owners[0].get_mut(0).unwrap().write(0..512, |_, bytes| bytes.fill(1));
    let before = contents(&pool, &owners);
    let panics = |body: &mut dyn FnMut()| catch_unwind(AssertUnwindSafe(body)).is_err();
    assert!(panics(&mut || drop(pool.claim_owner(&[7; MAX_LABEL_BYTES + 1], 0))));
    assert!(panics(&mut || _ = owners[0].claim(MAX_POSITIONS..MAX_POSITIONS + 1)));
    for bytes in [3584..4608, 0..513, 513..1024] {
        let mut bucket = owners[0].get_mut(0).unwrap();
        assert!(panics(&mut || bucket.write(bytes.clone(), |_, bytes| bytes.fill(2))));
    }
    assert!(owners[0].get(MAX_POSITIONS).is_none() && owners[0].get(u32::MAX).is_none());
    assert_eq!(contents(&pool, &owners), before);
    assert!(pool.claim_owner(b"the other record is still free", 0).is_some());
}

/// Each bucket is left alone in a table of full height, and so takes as many nodes as a bucket can.
#[test]
fn the_tables_never_run_out_of_nodes() {
    let pool = Pool::anonymous(Geometry::new(512, 65, 64).unwrap()).unwrap();
    let mut owners = Vec::from_iter((0..64).map(|n| pool.claim_owner(&[n], 0).unwrap()));
    for position in (1..16).map(|digit| digit << 16) {
        for owner in &mut owners {
            owner.release_if(0..MAX_POSITIONS, |_| true);
            assert_eq!(owner.claim(position - 1..position + 1), position + 1);
            owner.release_if(0..position, |_| true);
        }
        assert!(contents(&pool, &owners).values().all(|it| it.buckets.keys().eq([&position])));
    }
}

/// This thread's page faults so far.
fn faults() -> u64 {
    let stat = fs::read_to_string("/proc/thread-self/stat").unwrap();
    stat.rsplit_once(") ").unwrap().1.split(' ').nth(7).unwrap().parse().unwrap()
}

/// Even in huge pages, the writes would otherwise take 32 faults.
#[test]
fn no_write_faults_after_a_prefault() {
    let (_directory, path) = scratch();
    let pool = Pool::create(&path, Geometry::new(64 << 10, 1024, 1).unwrap(), TAG).unwrap();
    let mut owner = pool.claim_owner(b"all", 0).unwrap();
    owner.claim(0..1024);
    pool.prefault();
    let before = faults();
    (0..1024).for_each(|at| owner.get_mut(at).unwrap().write(0..512, |_, bytes| bytes.fill(1)));
    assert!(faults() - before < 16);
}

#[test]
fn reopening_a_whole_pool_leaves_its_file_alone_and_keeps_the_longest_label() {
    let (_directory, path) = scratch();
    let label = [7; MAX_LABEL_BYTES];
    Pool::create(&path, small(), TAG).unwrap().claim_owner(&label, 0).unwrap();
    fs::File::open(&path).unwrap().set_modified(UNIX_EPOCH).unwrap();
    assert!(read(&path).contains_key(&label[..]));
    assert_eq!(path.metadata().unwrap().modified().unwrap(), UNIX_EPOCH);
}

#[test]
fn an_observer_sees_a_copy_stop_within_a_sector() {
    let pool = Pool::anonymous(small()).unwrap();
    pool.observe(|| ());
    let (mut owner, mut parts) = (pool.claim_owner(b"", 0).unwrap(), Vec::new());
    owner.claim(0..1);
    owner.get_mut(0).unwrap().write(512..1024, |at, bytes| parts.push(at..at + bytes.len()));
    assert_eq!(parts, [512..682, 682..1024]);
}

#[test]
fn buckets_go_back_in_batches() {
    let pool = Pool::anonymous(Geometry::new(512, 130, 1).unwrap()).unwrap();
    let (mut owner, mut free) = (pool.claim_owner(b"", 0).unwrap(), Vec::new());
    owner.claim(0..130);
    owner.release_if(0..130, |_| {
        free.push(pool.free_buckets());
        true
    });
    free.dedup();
    assert_eq!((&free[..], pool.free_buckets()), (&[0, 64, 128][..], 130));
}

#[test]
fn debug_output_shows_the_dimensions_and_the_counts() {
    let pool = Pool::anonymous(small()).unwrap();
    assert!(format!("{pool:?}").contains("bucket_bytes: 4096"));
    let owner = pool.claim_owner(b"", 0).unwrap();
    assert!(format!("{owner:?}").starts_with("Owner { index: 0, counts: "));
}

/// Reading one would take a page fault.
#[test]
fn reopening_reads_no_bucket() {
    let (_directory, path) = scratch();
    let pool = Pool::create(&path, Geometry::new(64 << 10, 512, 1).unwrap(), TAG).unwrap();
    pool.claim_owner(b"all", 0).unwrap().claim(0..512);
    drop(pool);
    let before = faults();
    let (pool, _owners) = reopen(&path);
    assert!(faults() - before < 128);
    assert_eq!(pool.counts().claimed(), 512);
}

#[test]
fn other_users_lose_the_right_to_write_a_pool_and_a_link_is_no_draft() {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::{PermissionsExt, symlink};

    let directory = tempfile::tempdir().unwrap();
    let [path, draft, other] = ["pool", "pool.new", "other"].map(|it| directory.path().join(it));
    let create = || Pool::create(&path, Geometry::new(512, 1, 1).unwrap(), [0; 4]);
    let mode = || path.metadata().unwrap().permissions().mode() & 0o777;
    fs::write(&other, "precious").unwrap();
    symlink(&other, &draft).unwrap();
    assert!(create().is_err() && fs::read(&other).unwrap() == b"precious");

    fs::rename(&other, &draft).unwrap();
    fs::set_permissions(&draft, Permissions::from_mode(0o666)).unwrap();
    create().unwrap();
    assert_eq!(mode(), 0o600);
    fs::set_permissions(&path, Permissions::from_mode(0o666)).unwrap();
    Pool::open(&path).unwrap();
    assert_eq!(mode(), 0o644);
}
