//! The pool against a plain model.
#![cfg(not(archip_loom))]

mod common;
mod plain;

use std::collections::BTreeSet;

use bucketpool::{Geometry, MAX_POSITIONS, Pool, SECTOR_BYTES, Sectors};
use common::{TAG, contents, reopen, scratch};
use plain::{Pair, geometry, lasting, op};
use proptest::collection::vec;
use proptest::prelude::*;

/// Ranges long enough to span several batches, in tables of any height.
fn long_range() -> impl Strategy<Value = std::ops::Range<u32>> {
    let start = prop_oneof![0..300u32, 0..MAX_POSITIONS, MAX_POSITIONS - 300..MAX_POSITIONS];
    (start, 0..200u32).prop_map(|(start, len)| start..(start + len).min(MAX_POSITIONS))
}

proptest! {
    #[test]
    fn an_anonymous_pool_matches_the_model(geometry in geometry(), ops in vec(op(), 0..150)) {
        let mut pair = Pair::new(Pool::anonymous(geometry).unwrap());
        for op in &ops {
            pair.apply(op);
            assert_eq!(contents(&pair.pool, &pair.owners), pair.model);
        }
    }

    #[test]
    fn a_file_matches_the_model_from_life_to_life(
        geometry in geometry(),
        lives in vec(vec(op(), 0..40), 1..5),
    ) {
        let (_directory, path) = scratch();
        let mut pair = Pair::new(Pool::create(&path, geometry, TAG).unwrap());
        for ops in &lives {
            ops.iter().for_each(|op| pair.apply(op));
            pair.pool.prefault();
            assert_eq!(contents(&pair.pool, &pair.owners), pair.model);
            let model = lasting(pair.model);
            drop((pair.pool, pair.owners));
            let (pool, owners) = reopen(&path);
            assert_eq!((pool.geometry(), &contents(&pool, &owners)), (geometry, &model));
            pair = Pair { pool, owners, model };
        }
    }

    #[test]
    fn an_owners_table_matches_a_set(steps in vec((any::<bool>(), long_range(), long_range()), 0..30)) {
        let pool = Pool::anonymous(Geometry::new(512, 6000, 1).unwrap()).unwrap();
        let (mut owner, mut model) = (pool.claim_owner(b"", 0).unwrap(), BTreeSet::new());
        for (is_claim, range, probe) in steps {
            if is_claim {
                assert_eq!(owner.claim(range.clone()), range.end);
                model.extend(range);
            } else {
                let gone = model.extract_if(range.clone(), |_| true).count();
                assert_eq!(owner.release_if(range, |_| true), gone);
            }
            assert!(owner.iter(0..u32::MAX).map(|(at, _)| at).eq(model.iter().copied()));
            let mut visited = Vec::new();
            owner.for_each_mut(probe.clone(), |at, _| visited.push(at));
            assert!(visited.iter().eq(model.range(probe.clone())));
            assert_eq!(Vec::from_iter(probe.filter(|&at| owner.get(at).is_some())), visited);
            assert_eq!(pool.free_buckets(), 6000 - model.len());
        }
    }

    #[test]
    fn sectors_match_their_bytes(start in 0..70_000usize, len in 0..70_000usize, bits: u128) {
        let bytes = |at: usize| at * SECTOR_BYTES..(at + 1) * SECTOR_BYTES;
        let those = |pick: &dyn Fn(usize) -> bool| {
            Sectors((0..128).filter(|&at| pick(at)).map(|at| 1 << at).sum())
        };
        let end = start + len;
        let touching = those(&|at| bytes(at).start.max(start) < bytes(at).end.min(end));
        let within = those(&|at| start <= bytes(at).start && bytes(at).end <= end);
        assert_eq!((Sectors::touching(start..end), Sectors::within(start..end)), (touching, within));
        for sectors in [Sectors(bits), touching, Sectors(u128::MAX)] {
            let runs = Vec::from_iter(sectors.runs());
            assert!(runs.is_sorted_by(|a, b| a.end < b.start));
            assert_eq!(those(&|at| runs.iter().any(|run| run.contains(&bytes(at).start))), sectors);
        }
    }
}
