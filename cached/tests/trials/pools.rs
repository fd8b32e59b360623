//! Pools that pass bucketpool's checks, with any labels and notes.

use std::path::Path;

use bucketpool::{MAX_LABEL_BYTES, MAX_POSITIONS, Pool, Sectors};
use cached::{Error, inspect_pool};
use fastrand::Rng;

use crate::requests::{FROZEN, any_name, pester, rig_with_source};
use crate::rig;

fn any_number(rng: &mut Rng) -> u64 {
    [0, 1, 1, 2, 2, 3, rng.u64(..), 1 << 63 | 1, u64::MAX][rng.usize(..9)]
}

/// A label of `kind` as `docs/formats.md` lays it out, or nearly.
fn any_label(rng: &mut Rng, kind: u8) -> Vec<u8> {
    let mut label = vec![kind];
    (0..3).for_each(|_| label.extend(any_number(rng).to_le_bytes()));
    let name = if rng.bool() { any_name(rng) } else { rng.u32(..).to_string() };
    label.extend([name.len() as u8, FROZEN.len() as u8]);
    label.extend([name.as_str(), FROZEN].concat().bytes());
    label.truncate(if rng.u8(..100) == 0 { rng.usize(..40) } else { MAX_LABEL_BYTES });
    label
}

fn scribble(path: &Path, rng: &mut Rng) {
    let (pool, _) = Pool::open(path).unwrap().unwrap();
    let (bucket_bytes, is_crowded) = (pool.geometry().bucket_bytes(), rng.u8(..8) == 0);
    for _ in 0..if is_crowded { rng.usize(60..300) } else { rng.usize(..8) } {
        let is_odd = !is_crowded && rng.u8(..30) == 0;
        let kind = if is_odd { rng.u8(..5) } else { [1, 1, 1, 2, 3][rng.usize(..5)] };
        let note = if is_odd || kind != 1 { any_number(rng) } else { rng.u64(..3) };
        let Some(mut owner) = pool.claim_owner(&any_label(rng, kind), note) else { return };
        for _ in 0..if is_odd || kind == 1 { rng.u8(..4) } else { 0 } {
            let position = if is_odd { MAX_POSITIONS - 1 } else { rng.u32(..8) };
            owner.claim(position..position + 1);
            let Some(mut bucket) = owner.get_mut(position) else { break };
            bucket.fill(Sectors::within(0..rng.usize(..=bucket_bytes)), |_, bytes| bytes.fill(1));
            bucket.write(0..rng.usize(..=bucket_bytes / 512) * 512, |_, bytes| bytes.fill(2));
        }
    }
}

#[test]
fn any_pool_is_refused_clearly_or_served() {
    crate::for_each_seed(400, trial);
}

#[test]
fn a_run_of_leases_that_goes_backwards_starves_no_read() {
    trial(1792);
}

fn trial(seed: u64) {
    let (rng, port) = (&mut Rng::with_seed(seed), ["cached", "standby"][seed as usize % 2]);
    let (mut rig, config) = (rig_with_source(rng), rig::tiny(rng, seed.is_multiple_of(4)));
    let open = if port == "cached" { rig::Rig::open_cache } else { rig::Rig::open_standby };
    open(&mut rig, &config).unwrap();
    (rig.cache, rig.standby) = (None, None);
    scribble(&rig.pool(port), rng);
    let inspected = inspect_pool(rig.pool(port));
    match open(&mut rig, &config) {
        Ok(()) => {
            assert!(inspected.unwrap().is_some());
            pester(&mut rig, rng, &[port], 10);
            assert!(port == "standby" || rig.drains());
        }
        Err(Error::Pool { cause: bucketpool::Error::Damaged(_), .. }) => {}
        Err(other) => panic!("{other}"),
    }
}
