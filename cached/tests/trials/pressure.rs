//! Writers that are short of room, while the store has paused.

use std::time::Duration;

use cached::Config;
use conformance::{Call, name};
use fastrand::Rng;
use xseg::Op;

use crate::rig::{PATIENCE, Rig};

const LIMIT_BYTES: usize = 12 << 20;
const WRITE_BYTES: usize = 256 << 10;

/// Makes dirty all that the limit allows, and checks that only the last writes are held back.
fn approach_the_limit(cache_bytes: u64, own_limit_bytes: usize) {
    let mut rig = Rig::with_cache(cache_bytes);
    let grant = rig.acquire(1);
    let configure = Call::bare(Op::Configure).arg(own_limit_bytes as u64).under(grant);
    assert_eq!(rig.call("cached", configure), Ok(0));
    rig.blocker.is_paused = true;
    let waits = Vec::from_iter((0..LIMIT_BYTES / WRITE_BYTES).map(|number| {
        let (write, start) =
            (Call::write(&name(number.to_string()), 0, &[7; WRITE_BYTES]), rig.now);
        assert_eq!(rig.call("cached", write.under(grant)), Ok(0));
        rig.now - start
    }));
    let (early, late) = waits.split_at(waits.len() * 7 / 8);
    assert!(early.iter().all(|&wait| wait < Duration::from_millis(1)), "{early:?}");
    assert!(late.is_sorted() && late[late.len() - 1] > Duration::from_millis(10), "{late:?}");
}

#[test]
fn writers_slow_down_by_degrees_before_the_caches_limit() {
    approach_the_limit(LIMIT_BYTES as u64 * 4 / 3, 0);
}

#[test]
fn writers_slow_down_by_degrees_before_their_volumes_limit() {
    approach_the_limit(LIMIT_BYTES as u64 * 4, LIMIT_BYTES);
}

#[test]
fn a_victim_that_is_written_again_during_its_write_back_is_evicted_again() {
    const BUCKET_BYTES: usize = 4096;
    let (mut rig, mut config) = (Rig::new(&mut Rng::with_seed(0)), Config::default());
    (config.cache_size, config.bucket_size) = (8 * BUCKET_BYTES as u64, BUCKET_BYTES as u64);
    (config.dirty_limit, config.dirty_age) = (100, 1000 * PATIENCE);
    rig.open_cache(&config).unwrap();
    let (protected, other) = (rig.acquire(1), rig.acquire(2));
    let write =
        |object: &str, grant| Call::write(&name(object), 0, &[7; BUCKET_BYTES]).under(grant);

    // A quota protects all buckets but one, so the cache is far from its dirty limit.
    let quota = Call::bare(Op::Configure).range(7 * BUCKET_BYTES, 0).under(protected);
    assert_eq!(rig.call("cached", quota), Ok(0));
    for number in 0..7 {
        assert_eq!(rig.call("cached", write(&number.to_string(), protected)), Ok(0));
        assert_eq!(rig.call("cached", Call::bare(Op::Flush).under(protected)), Ok(0));
    }
    assert_eq!(rig.call("cached", write("victim", other)), Ok(0));

    rig.blocker.is_paused = true;
    rig.send("cached", &write("waiter", other), 0);
    assert!(rig.step_until(|rig| rig.blocker.holds_a_request()), "the victim is written back");
    assert_eq!(rig.call("cached", write("victim", other)), Ok(0));
    rig.blocker.is_paused = false;
    assert_eq!(rig.collect(1), [Some(Ok(0))]);
}
