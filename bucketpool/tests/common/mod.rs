//! Pool files for tests, and a pool's contents as plain values.
#![allow(dead_code, reason = "each test uses a part")]

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use bucketpool::{Bucket, Geometry, MAX_POSITIONS, Owner, Pool, SECTOR_BYTES, State};
use tempfile::TempDir;

pub(crate) const TAG: [u64; 4] = [1, 2, 3, u64::MAX];
const STATES: [State; 5] =
    [State::Invalid, State::Loading, State::Valid, State::Dirty, State::Writing];

/// A directory in memory, and the path of a pool in it.
pub(crate) fn scratch() -> (TempDir, PathBuf) {
    let directory = tempfile::tempdir_in("/dev/shm").unwrap();
    let path = directory.path().join("pool");
    (directory, path)
}

/// 32 TiB of buckets, for which a [`scratch`] directory has no room.
pub(crate) fn too_large() -> Geometry {
    let has_limit = rustix::fs::statvfs("/dev/shm").unwrap().f_blocks > 0;
    assert!(has_limit, "this test would fill memory: mount /dev/shm with a size");
    Geometry::new(64 << 10, 1 << 29, 3).unwrap()
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Sector {
    Invalid,
    Loading,
    Clean(Vec<u8>),
    Writing(Vec<u8>),
    Dirty(Vec<u8>),
}

impl Sector {
    pub(crate) fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Invalid | Self::Loading => None,
            Self::Clean(bytes) | Self::Writing(bytes) | Self::Dirty(bytes) => Some(bytes),
        }
    }
}

pub(crate) fn state(sectors: &[Sector]) -> State {
    let demand = |sector: &Sector| match sector {
        Sector::Invalid => (0, State::Invalid),
        Sector::Clean(_) => (1, State::Valid),
        Sector::Loading => (2, State::Loading),
        Sector::Writing(_) => (3, State::Writing),
        Sector::Dirty(_) => (4, State::Dirty),
    };
    sectors.iter().map(demand).max_by_key(|&(rank, _)| rank).unwrap().1
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Holding {
    pub(crate) note: u64,
    pub(crate) buckets: BTreeMap<u32, Vec<Sector>>,
}

/// By label.
pub(crate) type Contents = BTreeMap<Vec<u8>, Holding>;

pub(crate) fn label(owner: &Owner) -> Vec<u8> {
    owner.label(&mut [0; _]).to_vec()
}

fn sectors(bucket: Bucket<'_>) -> Vec<Sector> {
    let masks = bucket.masks();
    let sector = |(at, bytes): (usize, &[u8])| match [
        masks.valid,
        masks.dirty,
        masks.writing,
        masks.loading,
    ]
    .map(|m| m.0 >> at & 1)
    {
        [0, 0, 0, 0] => Sector::Invalid,
        [0, 0, 0, 1] => Sector::Loading,
        [1, 0, 0, 0] => Sector::Clean(bytes.into()),
        [1, 1, 0, 0] => Sector::Dirty(bytes.into()),
        [1, 1, 1, 0] => Sector::Writing(bytes.into()),
        _ => panic!("sector {at} is in no state: {masks:?}"),
    };
    let sectors = Vec::from_iter(bucket.data().chunks(SECTOR_BYTES).enumerate().map(sector));
    assert_eq!(masks.state(), state(&sectors));
    sectors
}

/// Reads all that a pool's owners hold, and checks every counter against it.
pub(crate) fn contents(pool: &Pool, owners: &[Owner]) -> Contents {
    let holding = |owner: &Owner| {
        let buckets = owner.iter(0..u32::MAX).map(|(at, bucket)| (at, sectors(bucket)));
        let buckets = BTreeMap::from_iter(buckets);
        for wanted in STATES {
            let count = buckets.values().filter(|sectors| state(sectors) == wanted).count();
            assert_eq!(owner.counts().of(wanted), count, "{wanted:?}");
        }
        (label(owner), Holding { note: owner.note(), buckets })
    };
    for state in STATES {
        assert_eq!(pool.counts().of(state), owners.iter().map(|it| it.counts().of(state)).sum());
    }
    assert_eq!(pool.free_buckets() + pool.counts().claimed(), pool.geometry().buckets());
    let contents = Contents::from_iter(owners.iter().map(holding));
    assert_eq!(contents.len(), owners.len(), "two owners have one label");
    contents
}

pub(crate) fn reopen(path: &Path) -> (Pool, Vec<Owner>) {
    let (pool, owners) = Pool::open(path).unwrap().unwrap();
    assert_eq!(pool.tag(), TAG);
    (pool, owners)
}

pub(crate) fn read(path: &Path) -> Contents {
    let (pool, owners) = reopen(path);
    contents(&pool, &owners)
}

/// Checks that all which is free in the pool can be had, empty, at no cost to what is not.
pub(crate) fn assert_usable(path: &Path) {
    let (pool, mut owners) = reopen(path);
    let before = contents(&pool, &owners);
    let fresh = (0..).map_while(|n| pool.claim_owner(format!("fresh {n}").as_bytes(), n));
    owners.extend(fresh);
    assert_eq!(owners.len(), pool.geometry().owners());
    drop((pool, owners));

    let (pool, mut owners) = reopen(path);
    let unchanged = |(label, found): (&Vec<u8>, &Holding)| match before.get(label) {
        Some(holding) => found == holding,
        None => found.buckets.is_empty(),
    };
    assert!(contents(&pool, &owners).iter().all(unchanged), "a new owner inherited buckets");
    let (free, invalid) = (pool.free_buckets(), pool.counts().of(State::Invalid));
    owners[0].claim(0..MAX_POSITIONS);
    contents(&pool, &owners);
    assert_eq!((pool.free_buckets(), pool.counts().of(State::Invalid)), (0, invalid + free));
    owners.into_iter().for_each(Owner::release);
    assert_eq!(contents(&pool, &[]), Contents::new());
}
