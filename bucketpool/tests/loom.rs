//! Owners on different threads, in every interleaving of the pool's lock, counters and stores.
#![cfg(archip_loom)]

mod common;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use bucketpool::{Geometry, Owner, Pool, State};
use common::{TAG, contents, label, read, scratch};
use loom::sync::atomic::AtomicU32;
use loom::thread;

/// Runs `body` on a new pool each time. It returns the owners that are left.
fn model(buckets: usize, owners: usize, body: fn(&Pool, &Path) -> Vec<Owner>) {
    let (_directory, path) = scratch();
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.check(move || {
        let pool = Pool::create(&path, Geometry::new(512, buckets, owners).unwrap(), TAG).unwrap();
        let owners = body(&pool, &path);
        let expected = contents(&pool, &owners);
        drop((pool, owners));
        assert_eq!(read(&path), expected, "the file differs from the owners");
        fs::remove_file(&path).unwrap();
    });
}

/// loom cannot see stores to a mapping, so this lets it switch threads before each.
fn switch_at_stores(pool: &Pool, also: impl Fn() + Send + Sync + 'static) {
    let stores = AtomicU32::new(0);
    pool.observe(move || {
        stores.fetch_add(1, Relaxed);
        also();
    });
}

fn write(owner: &mut Owner, byte: u8) {
    owner.for_each_mut(0..9, |_, mut bucket| bucket.write(0..512, |_, bytes| bytes.fill(byte)));
}

fn dirty_owner(pool: &Pool, label: &[u8]) -> Owner {
    let mut owner = pool.claim_owner(label, 0).unwrap();
    owner.claim(0..1);
    write(&mut owner, 1);
    owner
}

#[test]
fn two_claims_share_out_the_buckets() {
    model(3, 2, |pool, _| {
        let claim = |pool: Pool, byte| {
            let mut owner = pool.claim_owner(&[byte], 0).unwrap();
            owner.claim(0..2);
            write(&mut owner, byte);
            owner
        };
        let other = thread::spawn({
            let pool = pool.clone();
            move || claim(pool, 1)
        });
        let owners = vec![claim(pool.clone(), 2), other.join().unwrap()];
        assert_eq!(pool.counts().of(State::Dirty), 3);
        for owner in &owners {
            assert!(owner.iter(0..2).all(|(_, bucket)| bucket.data() == [label(owner)[0]; 512]));
        }
        owners
    });
}

/// The old owner must be done with a bucket's record and count before the new one can have it.
#[test]
fn a_bucket_changes_hands() {
    model(1, 2, |pool, _| {
        let (mut old, mut new) = (dirty_owner(pool, b"old"), pool.claim_owner(b"new", 0).unwrap());
        switch_at_stores(pool, || {});
        let releaser = thread::spawn(move || {
            assert_eq!(old.release_if(0..1, |_| true), 1);
            old
        });
        if new.claim(5..6) == 6 {
            assert_eq!(pool.counts().claimed(), 1);
            write(&mut new, 2);
        }
        vec![releaser.join().unwrap(), new]
    });
}

/// Were the record free before its buckets, a kill would give them to its next owner.
#[test]
fn an_owners_record_changes_hands() {
    model(1, 1, |pool, path| {
        let old = dirty_owner(pool, b"old");
        let (sender, images) = std::sync::mpsc::channel();
        let (path, copy) = (PathBuf::from(path), path.with_file_name("copy"));
        switch_at_stores(pool, move || sender.send(fs::read(&path).unwrap()).unwrap());
        let releaser = thread::spawn(move || old.release());
        let new = pool.claim_owner(b"new", 0);
        releaser.join().unwrap();
        for image in images.try_iter() {
            fs::write(&copy, image).unwrap();
            assert!(read(&copy).get(&b"new"[..]).is_none_or(|new| new.buckets.is_empty()));
        }
        Vec::from_iter(new)
    });
}
