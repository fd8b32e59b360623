//! A kill before every store to a pool, in service, in recovery and at the first start.
#![cfg(not(archip_loom))]

mod common;
mod plain;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::mpsc;

use bucketpool::{Geometry, Pool};
use common::{Contents, Sector, TAG, assert_usable, read, scratch};
use plain::{Change, Op, Pair, geometry, lasting, op};
use proptest::collection::vec;
use proptest::prelude::*;

/// Receives the file as a kill would leave it, at each point.
fn watch(pool: &Pool, path: &Path) -> mpsc::Receiver<Vec<u8>> {
    let ((sender, images), path) = (mpsc::channel(), path.to_owned());
    pool.observe(move || sender.send(fs::read(&path).unwrap()).unwrap());
    images
}

/// Checks the entries that `op` adds or removes, which must be whole or absent, and returns the
/// others as they were before it, after it, and when it was cut short.
fn lasting_entries<K: Ord, V: PartialEq>(
    [before, after, found]: [&BTreeMap<K, V>; 3],
) -> impl Iterator<Item = [&V; 3]> {
    for (key, value) in found {
        match (before.get(key), after.get(key)) {
            (None, None) => panic!("an entry came from nowhere"),
            (Some(whole), None) | (None, Some(whole)) => assert!(value == whole, "half an entry"),
            (Some(_), Some(_)) => {}
        }
    }
    before.iter().filter_map(|(key, old)| {
        Some([old, after.get(key)?, found.get(key).expect("an entry was lost")])
    })
}

fn is_allowed(op: &Op, at: usize, [old, new, found]: [&Sector; 3]) -> bool {
    match (op, old.bytes(), new, found) {
        _ if found == old || found == new => true,
        (Op::Change { change: Change::Fill { sectors, .. }, .. }, _, _, Sector::Invalid) => {
            sectors >> at & 1 == 1
        }
        (
            Op::Change { change: Change::Write { .. }, .. },
            Some(old),
            Sector::Dirty(new),
            Sector::Dirty(torn),
        ) => (0..torn.len()).all(|byte| [old[byte], new[byte]].contains(&torn[byte])),
        _ => false,
    }
}

fn assert_between(op: &Op, contents: [&Contents; 3]) {
    for holdings @ [old, new, found] in lasting_entries(contents) {
        assert!([old.note, new.note].contains(&found.note));
        for buckets in lasting_entries(holdings.map(|holding| &holding.buckets)) {
            for at in 0..buckets[0].len() {
                let sectors = buckets.map(|bucket| &bucket[at]);
                assert!(is_allowed(op, at, sectors), "sector {at} after {op:?}: {sectors:?}");
            }
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 96, max_shrink_iters: 200, ..Default::default() })]

    #[test]
    fn a_kill_in_service_harms_nothing_finished(geometry in geometry(), ops in vec(op(), 0..60)) {
        let (directory, path) = scratch();
        let copy = directory.path().join("copy");
        let mut pair = Pair::new(Pool::create(&path, geometry, TAG).unwrap());
        let images = watch(&pair.pool, &path);
        for op in &ops {
            let before = lasting(pair.model.clone());
            pair.apply(op);
            let after = lasting(pair.model.clone());
            let images = Vec::from_iter(images.try_iter());
            assert!(before == after || !images.is_empty(), "{op:?} went unobserved");
            for image in images {
                fs::write(&copy, image).unwrap();
                assert_between(op, [&before, &after, &read(&copy)]);
                assert_usable(&copy);
            }
            fs::copy(&path, &copy).unwrap();
            assert_eq!(read(&copy), after);
        }
    }
}

/// No observer can be there yet, so this finds recovery's stores by comparing the file.
#[test]
fn a_kill_between_any_stores_of_recovery_changes_nothing() {
    const ORPHANS: u32 = 6;
    let (directory, path) = scratch();
    let copy = directory.path().join("copy");
    let pool = Pool::create(&path, Geometry::new(512, 8, 2).unwrap(), TAG).unwrap();
    let [mut kept, mut doomed] = [b"a", b"b"].map(|label| pool.claim_owner(label, 0).unwrap());
    for (owner, count) in [(&mut doomed, ORPHANS), (&mut kept, 2)] {
        owner.claim(0..count);
        owner.for_each_mut(0..count, |_, mut it| it.write(0..512, |_, bytes| bytes.fill(7)));
    }
    let images = watch(&pool, &path);
    doomed.release();
    let expected = common::contents(&pool, &[kept]);

    // The owner has gone, and none of its buckets yet.
    let killed = images.try_iter().nth(1).unwrap();
    fs::write(&copy, &killed).unwrap();
    assert_eq!(read(&copy), expected);
    let recovered = fs::read(&copy).unwrap();
    let words = (0..killed.len()).step_by(8).map(|at| at..at + 8);
    let stores = Vec::from_iter(words.filter(|at| killed[at.clone()] != recovered[at.clone()]));
    assert_eq!(stores.len(), ORPHANS as usize);
    for done in 0..1 << ORPHANS {
        let mut image = killed.clone();
        for (_, word) in stores.iter().enumerate().filter(|(store, _)| done >> store & 1 == 1) {
            image[word.clone()].copy_from_slice(&recovered[word.clone()]);
        }
        fs::write(&copy, image).unwrap();
        assert_eq!(read(&copy), expected);
        assert_usable(&copy);
    }
}

#[test]
fn whatever_a_killed_first_start_leaves_is_replaced() {
    let (directory, path) = scratch();
    drop(Pool::create(&path, Geometry::new(4096, 4, 2).unwrap(), [9; 4]).unwrap());
    let whole = fs::read(&path).unwrap();
    let drafts = [vec![], vec![0; 4096], vec![0; whole.len()], vec![0xff; whole.len()], whole];
    for draft in drafts {
        fs::remove_file(&path).unwrap();
        fs::write(directory.path().join("pool.new"), draft).unwrap();
        assert!(Pool::open(&path).unwrap().is_none());
        drop(Pool::create(&path, Geometry::new(512, 3, 1).unwrap(), TAG).unwrap());
        assert_eq!(read(&path), Contents::new());
        assert_usable(&path);
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);
    }
}
