//! Valid requests that no volume manager would send.

use cached::Config;
use conformance::{Call, Grant, name};
use fastrand::Rng;
use xseg::payload::Lease;
use xseg::{Data, Fault, Flags, MAX_OBJECT_BYTES, Namespace, ObjectName, Op};

use crate::rig::{self, Rig};
use crate::store::IDENTITY;

/// The source of every frozen copy. One that does not exist is a store that fails for ever.
pub(crate) const FROZEN: &str = "frozen";

pub(crate) fn any_name(rng: &mut Rng) -> String {
    match rng.u8(..12) {
        0 => String::new(),
        1 => "n".repeat(ObjectName::MAX_BYTES),
        _ => format!("o{:08x}", rng.u8(..4)),
    }
}

fn any_length(rng: &mut Rng) -> usize {
    [0, 1, 512, 4096, rng.usize(..40) * 512, rng.usize(..20_000)][rng.usize(..6)]
}

/// A request that xseg will deliver, most often under one of `epochs`.
pub(crate) fn any_call(rng: &mut Rng, epochs: &[u64]) -> Call {
    let (object, len) = (name(any_name(rng)), any_length(rng));
    let far = MAX_OBJECT_BYTES as usize - len;
    let (offset, bytes) = (if rng.u8(..20) == 0 { far } else { any_length(rng) }, vec![7; len]);
    // The store in memory is not sparse.
    let near = offset % 40_000;
    let mut call = match rng.u8(..24) {
        0..5 => Call::read(&object, offset, len),
        5..12 => Call::write(&object, near, &bytes),
        12 => Call::zero(&object, offset, len),
        13 => Call::write_extents(&object, &[(near, bytes), (any_length(rng), vec![9; len % 700])]),
        14 => Call::copy(&object, &name(any_name(rng))).flags(Flags(rng.u8(..128))),
        15 => Call::copy(&object, &name(FROZEN)).flags(Flags::FROZEN),
        16 => Call::swap(&object, 0, 0, &vec![0; len + 8]),
        17 => Call::scan(&name("o"), rng.u32(..3), len),
        18 => Call::new(Op::Join, &object).range(IDENTITY as usize, 0),
        19 => Call::acquire(1, "host").flags(Flags(rng.u8(..) & rng.u8(..))),
        _ => {
            let mut buffer = vec![0; Lease::BYTES + len];
            Lease(Data::from_slice(&mut buffer)).set_holder(b"host");
            let op = Op::from_code(rng.u8(1..=Op::Promote.code())).unwrap();
            let call = Call::new(op, &object).range(near, len).buffer(buffer);
            if op == Op::Copy { call.range(0, 0) } else { call }
        }
    };
    if call.header.op != Op::Copy && rng.u8(..4) == 0 {
        call = call.flags(Flags(rng.u8(..)));
    }
    if rng.u8(..30) == 0 {
        call.object = ObjectName::new(Namespace(rng.u8(..4)), object.as_bytes()).unwrap();
    }
    let volume = rng.usize(..epochs.len());
    let mut epoch = || match rng.u8(..16) {
        0 => [0, 1, 2, u64::MAX][rng.usize(..4)],
        1 => epochs[rng.usize(..epochs.len())],
        _ => epochs[volume],
    };
    let call = call.under(Grant { volume: volume as u64, epoch: epoch() });
    let call = if call.header.arg == 0 { call.arg(epoch()) } else { call };
    if call.header.is_valid(call.buffer.len()) { call } else { any_call(rng, epochs) }
}

/// Sends bursts of any requests to `ports`, and follows the leases that they take.
pub(crate) fn pester(rig: &mut Rig, rng: &mut Rng, ports: &[&str], bursts: usize) {
    let mut epochs = [0, 1, 2];
    for _ in 0..bursts {
        let count = rng.usize(1..16);
        let any = |_| (ports[rng.usize(..ports.len())], any_call(rng, &epochs));
        let calls: Vec<_> = (0..count).map(any).collect();
        for (outcome, (_, call)) in rig.call_all(&calls).into_iter().zip(calls) {
            if let (Op::Acquire, Ok(epoch)) = (call.header.op, outcome) {
                epochs[call.header.volume as usize] = epoch;
            }
        }
    }
}

pub(crate) fn rig_with_source(rng: &mut Rng) -> Rig {
    let mut rig = Rig::new(rng);
    assert_eq!(rig.call("blocker", Call::write(&name(FROZEN), 100, &[5; 9000])), Ok(0));
    rig
}

#[test]
fn any_requests_are_answered_and_the_cache_still_drains() {
    crate::for_each_seed(200, |seed| {
        let rng = &mut Rng::with_seed(seed);
        let (mut rig, mut config) = (rig_with_source(rng), rig::tiny(rng, seed % 2 == 1));
        for _life in 0..3 {
            (rig.cache, rig.standby, config.seed) = (None, None, Some(rng.u64(..)));
            rig.open_standby(&config).unwrap();
            rig.open_cache(&config).unwrap();
            pester(&mut rig, rng, &["cached", "cached", "cached", "standby"], 20);
        }
        assert!(rig.drains());
    });
}

#[test]
fn a_write_to_a_volume_under_no_lease_is_refused() {
    let (mut rig, grant) = (Rig::with_cache(1 << 20), Grant { volume: 1, epoch: 0 });
    let write = Call::write(&name("object"), 0, &[1; 512]).under(grant);
    assert_eq!(rig.call("cached", write), Err(Fault::Fenced));
    assert!(rig.drains());
}

#[test]
fn a_flush_covers_an_object_that_another_volume_read_first() {
    let (mut rig, object) = (Rig::with_cache(1 << 20), name("object"));
    let grant = rig.acquire(1);
    let read = Call::read(&object, 0, 512).under(Grant { volume: 2, ..grant });
    assert_eq!(rig.call("cached", read), Ok(0));
    assert_eq!(rig.call("cached", Call::write(&object, 0, &[1; 512]).under(grant)), Ok(0));
    assert_eq!(rig.call("cached", Call::bare(Op::Flush).under(grant)), Ok(0));
    assert_eq!(rig.call("blocker", Call::new(Op::Info, &object)), Ok(512));
}

#[test]
fn more_long_names_than_the_pool_has_labels_for_push_out_only_each_other() {
    let (mut rig, mut config) = (rig_with_source(&mut Rng::with_seed(0)), Config::default());
    (config.cache_size, config.bucket_size, config.max_objects) = (8 << 20, 512, Some(8000));
    config.dirty_age = 1000 * rig::PATIENCE;
    rig.open_cache(&config).unwrap();
    let (short, long) = (name("short"), |number: usize| name(format!("{number:200}")));
    assert_eq!(rig.call("cached", Call::read(&short, 0, 512)), Ok(0));
    for number in 0..3000 {
        let change = match number % 3 {
            0 => Call::copy(&long(number), &name(FROZEN)).flags(Flags::FROZEN),
            _ => Call::write(&long(number), 0, &[1; 512]),
        };
        assert_eq!(rig.call("cached", change), Ok(0));
        if number % 1024 == 1023 {
            rig.cache = None;
            rig.open_cache(&config).unwrap();
        }
    }
    for number in 0..3000 {
        assert_eq!(rig.call("cached", Call::read(&long(number), 0, 512)), Ok(0));
    }
    let store_reads = |rig: &Rig| rig.report().traffic.store_reads;
    let before = store_reads(&rig);
    assert_eq!(rig.call("cached", Call::read(&short, 0, 512)), Ok(0));
    assert_eq!(store_reads(&rig), before, "the short name was evicted");
    assert!(rig.drains());
    for number in 0..3000 {
        let size = if number % 3 == 0 { 9100 } else { 512 };
        assert_eq!(rig.call("blocker", Call::new(Op::Info, &long(number))), Ok(size));
    }
}

#[test]
fn more_volumes_than_can_be_mirrored_are_served() {
    let rng = &mut Rng::with_seed(0);
    let (mut rig, config) = (Rig::new(rng), rig::tiny(rng, true));
    rig.open_standby(&config).unwrap();
    rig.open_cache(&config).unwrap();
    for volume in 1..100 {
        let write = Call::write(&name(volume.to_string()), 0, &[1; 512]).under(rig.acquire(volume));
        assert_eq!(rig.call("cached", write), Ok(0));
    }
}
