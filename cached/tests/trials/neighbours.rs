//! Volumes that share a cache: what one can take from the others, and what it cannot.

use cached::Config;
use conformance::{Call, Grant, name};
use fastrand::Rng;
use xseg::{ObjectName, Op};

use crate::rig::{PATIENCE, Rig};

const KIB: usize = 1 << 10;
const CACHE_BYTES: usize = 8 << 20;
const OBJECT_BYTES: usize = 128 * KIB;

fn config(max_objects: u32) -> Config {
    let mut config = Config::default();
    (config.cache_size, config.object_size) = (CACHE_BYTES as u64, OBJECT_BYTES as u64);
    (config.max_objects, config.dirty_age) = (Some(max_objects), 1000 * PATIENCE);
    config
}

fn start(max_objects: u32) -> Rig {
    let mut rig = Rig::new(&mut Rng::with_seed(0));
    rig.open_cache(&config(max_objects)).unwrap();
    rig
}

fn object(volume: usize, number: usize) -> ObjectName {
    name(format!("{volume}-{number}"))
}

/// Reads `len` bytes of each of `objects`, and returns how many objects' worth missed.
fn loads(
    rig: &mut Rig,
    grant: Grant,
    objects: impl Iterator<Item = ObjectName>,
    len: usize,
) -> u64 {
    let before = rig.report().traffic.read_miss_bytes;
    for object in objects {
        assert_eq!(rig.call("cached", Call::read(&object, 0, len).under(grant)), Ok(0));
    }
    (rig.report().traffic.read_miss_bytes - before).div_ceil(len as u64)
}

#[test]
fn a_working_set_of_an_eighth_outlasts_any_flood() {
    // The short requests use the index up before the buckets.
    for (is_write, len) in [(true, 64 * KIB), (false, 64 * KIB), (true, 4 * KIB), (false, 4 * KIB)]
    {
        let mut rig = start(256);
        let (guest, flood) = (rig.acquire(1), rig.acquire(2));
        let working_set = || (0..16).map(|number| object(1, number));
        assert_eq!(loads(&mut rig, guest, working_set(), 64 * KIB), 16);
        for object in (0..600).map(|number| object(2, number)) {
            let call = if is_write {
                Call::write(&object, 0, &vec![7; len])
            } else {
                Call::read(&object, 0, len)
            };
            assert_eq!(rig.call("cached", call.under(flood)), Ok(0));
        }
        assert_eq!(loads(&mut rig, guest, working_set(), 64 * KIB), 0, "{is_write} {len}");
    }
}

#[test]
fn what_a_small_volume_has_not_used_for_minutes_is_evicted_like_anything_else() {
    let mut rig = start(256);
    let (guest, flood) = (rig.acquire(1), rig.acquire(2));
    let working_set = || (0..16).map(|number| object(1, number));
    loads(&mut rig, guest, working_set(), 64 * KIB);
    rig.now += std::time::Duration::from_secs(121);
    loads(&mut rig, flood, (0..200).map(|number| object(2, number)), 64 * KIB);
    assert_eq!(loads(&mut rig, guest, working_set(), 64 * KIB), 16);
}

#[test]
fn a_quota_that_nobody_renews_stops_protecting() {
    let mut rig = start(256);
    let (gone, guest) = (rig.acquire(1), rig.acquire(2));
    let quota = Call::bare(Op::Configure).range(CACHE_BYTES, 0).under(gone);
    assert_eq!(rig.call("cached", quota), Ok(0));
    loads(&mut rig, gone, (0..112).map(|number| object(1, number)), 64 * KIB);
    let pass = |rig: &mut Rig| loads(rig, guest, (0..64).map(|it| object(2, it)), 64 * KIB);
    assert_eq!([pass(&mut rig), pass(&mut rig)], [64, 64]);
    rig.now += std::time::Duration::from_secs(601);
    pass(&mut rig);
    assert_eq!(pass(&mut rig), 0);
}

#[test]
fn sequential_writes_leave_their_own_volumes_working_set_alone() {
    let mut rig = start(256);
    let guest = rig.acquire(1);
    let working_set = || (0..16).map(|number| object(1, number));
    loads(&mut rig, guest, working_set(), 64 * KIB);
    for number in 100..400 {
        let write = Call::write(&object(1, number), 0, &[7; OBJECT_BYTES]);
        assert_eq!(rig.call("cached", write.under(guest)), Ok(0));
    }
    assert_eq!(loads(&mut rig, guest, working_set(), 64 * KIB), 0);
}

#[test]
fn a_volume_whose_data_cannot_be_stored_leaves_room_even_for_one_that_comes_later() {
    // The short writes use the index up before the dirty limit.
    for (len, comes_later) in [(64 * KIB, false), (64 * KIB, true), (4 * KIB, true)] {
        let mut rig = start(64);
        let stuck = rig.acquire(1);
        let mut guest = (!comes_later).then(|| rig.acquire(2));
        // The store grants this one's lease now, and the cache hears of it with its first write.
        if comes_later {
            let epoch = rig.call("blocker", Call::acquire(2, "holder")).unwrap();
            guest = Some(Grant { volume: 2, epoch });
        }
        rig.blocker.is_paused = true;
        let mut answered = 0;
        for number in 0.. {
            rig.send("cached", &Call::write(&object(1, number), 0, &vec![7; len]).under(stuck), 0);
            if rig.collect(1) == [None] {
                break;
            }
            answered += 1;
        }
        assert!(answered >= 84, "{answered} writes of {len} bytes");
        for number in 0..4 {
            let write = Call::write(&object(2, number), 0, &[8; 16 * KIB]).under(guest.unwrap());
            assert_eq!(rig.call("cached", write), Ok(0));
        }
    }
}

#[test]
fn the_cache_holds_4096_volumes_and_then_gives_up_the_least_used() {
    const VOLUMES: usize = 4097;
    let (mut rig, mut config) = (Rig::new(&mut Rng::with_seed(0)), config(8192));
    config.cache_size = 64 << 20;
    rig.open_cache(&config).unwrap();
    let read = |rig: &mut Rig, grant: Grant| {
        rig.now += std::time::Duration::from_millis(1);
        let call = Call::read(&object(grant.volume as usize, 0), 0, 512).under(grant);
        assert_eq!(rig.call("cached", call), Ok(0));
    };
    let open = |rig: &mut Rig, volume| {
        let grant = rig.acquire(volume as u64);
        read(rig, grant);
        grant
    };
    let mut grants = Vec::from_iter((1..=VOLUMES).map(|volume| open(&mut rig, volume)));
    grants.remove(1234);
    grants.iter().for_each(|&grant| read(&mut rig, grant));
    assert_eq!(rig.report().traffic.store_reads, VOLUMES as u64);
    grants.push(open(&mut rig, VOLUMES + 1));
    grants.iter().for_each(|&grant| read(&mut rig, grant));
    assert_eq!(rig.report().traffic.store_reads, VOLUMES as u64 + 1);
}

#[test]
fn a_working_set_of_many_objects_outlasts_a_flood_too() {
    let (mut rig, mut config) = (Rig::new(&mut Rng::with_seed(0)), config(8192));
    config.cache_size = 64 << 20;
    rig.open_cache(&config).unwrap();
    let (guest, flood) = (rig.acquire(1), rig.acquire(2));
    // That is more than one eviction passes.
    let working_set = || (0..1500).map(|number| object(1, number));
    loads(&mut rig, guest, working_set(), 512);
    loads(&mut rig, flood, (0..20_000).map(|number| object(2, number)), 512);
    assert!(loads(&mut rig, guest, working_set(), 512) <= 3);
}

#[test]
fn a_flood_that_is_all_dirty_waits_for_its_own_write_back() {
    let mut rig = start(256);
    let (guest, flood) = (rig.acquire(1), rig.acquire(2));
    // This leaves the flood less than its share of the dirty limit.
    let working_set = || (0..50).map(|number| object(1, number));
    loads(&mut rig, guest, working_set(), 64 * KIB);
    rig.blocker.is_paused = true;
    for number in 0.. {
        let write = Call::write(&object(2, number), 0, &[7; 64 * KIB]);
        rig.send("cached", &write.under(flood), 0);
        if rig.collect(1) == [None] {
            break;
        }
    }
    rig.blocker.is_paused = false;
    assert_eq!(rig.collect(1), [Some(Ok(0))]);
    assert_eq!(loads(&mut rig, guest, working_set(), 64 * KIB), 0);
}

#[test]
fn a_small_volumes_own_misses_are_paid_for_by_a_flood_that_is_mostly_dirty() {
    let mut rig = start(256);
    let (guest, flood) = (rig.acquire(1), rig.acquire(2));
    let working_set = || (0..40).map(|number| object(1, number));
    loads(&mut rig, guest, working_set(), 64 * KIB);
    loads(&mut rig, flood, (0..100).map(|number| object(2, number)), 64 * KIB);
    for number in 100..160 {
        let write = Call::write(&object(2, number), 0, &[7; 64 * KIB]);
        assert_eq!(rig.call("cached", write.under(flood)), Ok(0));
    }
    loads(&mut rig, guest, (40..44).map(|number| object(1, number)), 64 * KIB);
    assert_eq!(loads(&mut rig, guest, working_set(), 64 * KIB), 0);
}
