//! Serving allocates nothing. The count covers the whole process, so this file has one test.

use std::alloc::System;
use std::time::{Duration, Instant};

use conformance::{Call, PATIENCE, name, noise};
use filed::{Filed, Store};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use xseg::{Endpoint, Event, Fault, Flags, Namespace, ObjectName, Op, Outcome, PortId};
use xseg::{PortOptions, Segment};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

/// Sends `call` many times at once, and returns the outcome of one.
fn burst(endpoint: &mut Endpoint, target: PortId, call: &Call) -> Outcome {
    const COPIES: usize = 40;
    for _ in 0..COPIES {
        let mut request = endpoint.alloc(call.buffer.len()).unwrap();
        request.set(call.header, &call.object);
        request.data().write(&call.buffer);
        endpoint.submit(request, target, 0);
    }
    let deadline = Instant::now() + PATIENCE;
    let outcomes = [(); COPIES].map(|()| {
        loop {
            assert!(Instant::now() < deadline);
            match endpoint.receive() {
                Some(Event::Reply(reply)) => break reply.outcome,
                _ => endpoint.wait(Duration::from_millis(100)),
            }
        }
    });
    assert!(outcomes.iter().all(|outcome| outcome.err() == outcomes[0].err()));
    outcomes[0]
}

#[test]
fn serving_allocates_nothing() {
    let (store, run_dir) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let (segment, delay) = (Segment::open(&run_dir).unwrap(), Duration::from_micros(10));
    let filed = Filed::start(Store::open(&store).unwrap(), &segment, "blocker", delay).unwrap();
    let port = segment.bind("client", &PortOptions::default().buffers(4 << 20)).unwrap();
    let mut endpoint = port.endpoint().unwrap();
    let (numbered, long) = (name("layer.00000001"), name([0xff; 255]));
    let map = ObjectName::new(Namespace::MAPS, b"map").unwrap();
    let mut script = [
        (Call::write(&numbered, 100, &noise(1, 9000)), None),
        (Call::write_extents(&long, &[(1, noise(2, 600)), (8192, noise(3, 4096))]), None),
        (Call::read(&long, 0, 20_000), None),
        (Call::zero(&numbered, 0, 8192), None),
        (Call::copy(&numbered, &long), None),
        (Call::new(Op::Info, &long), None),
        (Call::scan(&name("layer."), 0, 10), None),
        (Call::scan(&name("layer."), 0, 10_000), None),
        (Call::new(Op::Delete, &long), None),
        (Call::read(&long, 0, 1).flags(Flags::FROZEN), Some(Fault::NotFound)),
        (Call::swap(&map, 0, 0, &[1; 8]), None),
        (Call::swap(&map, 0, 0, &[2; 8]), Some(Fault::Conflict)),
        (Call::read(&map, 0, 8), None),
        (Call::acquire(1, "other"), Some(Fault::Busy)),
        (Call::release(1, "holder"), None),
        (Call::zero(&numbered, 0, 1), Some(Fault::Fenced)),
        (Call::bare(Op::Flush), None),
        (Call::bare(Op::Status).buffer(vec![0; 512]), None),
    ];
    let acquire = Call::acquire(1, "holder");

    let region = Region::new(ALLOCATOR);
    let epoch = burst(&mut endpoint, filed.port_id(), &acquire).unwrap();
    for (call, fault) in &mut script {
        call.header = call.header.lease(1, epoch);
        assert_eq!(burst(&mut endpoint, filed.port_id(), call).err(), *fault, "{:?}", call.header);
    }
    let change = region.change();
    assert_eq!((change.allocations, change.reallocations), (0, 0));
}
