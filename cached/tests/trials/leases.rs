//! What the cache remembers of leases when there are more volumes than it has slots, and at a stop.

use std::time::{Duration, Instant};

use cached::Config;
use conformance::{Call, name};
use fastrand::Rng;
use xseg::Peer;
use xseg::{Fault, Flags, Op};

use crate::rig::{self, Rig};

#[test]
fn a_fence_outlasts_the_reuse_of_its_slot_and_a_kill() {
    let (mut rig, mut config) = (Rig::new(&mut Rng::with_seed(0)), Config::default());
    (config.cache_size, config.max_objects) = (64 << 10, Some(2));
    config.dirty_age = 1000 * rig::PATIENCE;
    rig.open_cache(&config).unwrap();
    let (lost, kept) = (rig.acquire(1), rig.acquire(2));
    assert_eq!(rig.call("cached", Call::write(&name("first"), 0, &[1; 512]).under(lost)), Ok(0));
    rig.call("blocker", Call::acquire(1, "other host").flags(Flags::FORCE)).unwrap();
    let flush = |grant| Call::bare(Op::Flush).under(grant);
    assert_eq!(rig.call("cached", flush(lost)), Err(Fault::Fenced));
    for volume in 3..200 {
        let write = Call::write(&name(volume.to_string()), 0, &[1; 512]).under(rig.acquire(volume));
        assert_eq!(rig.call("cached", write), Ok(0));
    }
    assert!(rig.report().volumes.iter().all(|volume| volume.id > 2), "the slots are reused");
    for _life in 0..2 {
        assert_eq!(rig.call("cached", flush(lost)), Err(Fault::Fenced));
        assert_eq!(rig.call("cached", flush(kept)), Ok(0));
        rig.cache = None;
        rig.open_cache(&config).unwrap();
    }
}

#[test]
fn with_a_journal_a_read_of_what_was_set_aside_fails() {
    let (mut rig, mut config) = (Rig::new(&mut Rng::with_seed(0)), Config::default());
    (config.cache_size, config.journal_size) = (1 << 20, 1 << 20);
    config.journal = Some(rig.pool("cached").with_extension("journal"));
    rig.open_cache(&config).unwrap();
    let (lost, object) = (rig.acquire(1), name("object"));
    let (write, flush) = (Call::write(&object, 0, &[1; 512]), Call::bare(Op::Flush));
    assert_eq!(rig.call("cached", write.under(lost)), Ok(0));
    rig.call("blocker", Call::acquire(1, "other host").flags(Flags::FORCE)).unwrap();
    assert_eq!(rig.call("cached", flush.flags(Flags::FUA).under(lost)), Err(Fault::Fenced));
    assert_eq!(rig.call("cached", Call::read(&object, 0, 512).under(lost)), Err(Fault::Fenced));
}

#[test]
fn a_stop_long_after_the_pool_was_removed_waits_for_its_notice() {
    let mut rig = Rig::new(&mut Rng::with_seed(0));
    let mut config = Config::default();
    config.cache_size = 1 << 20;
    rig.now -= Duration::from_secs(5);
    rig.open_cache(&config).unwrap();
    rig.acquire(1);
    std::fs::remove_file(rig.pool("cached")).unwrap();
    let (cache, _) = rig.cache.take().unwrap();
    cache.check_pool_file();

    // A stop is made by a new worker, whose first step comes before its first poll.
    rig.now = Instant::now();
    let mut worker = cache.worker().unwrap();
    assert!(!worker.wind_down().unwrap());
    worker.poll(rig.now);
    assert!(!worker.wind_down().unwrap(), "the store has yet to answer");
    rig.cache = Some((cache, worker));
    assert!(rig.drains());
}
