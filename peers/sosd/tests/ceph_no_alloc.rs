//! Serving takes no memory from Rust's allocator. It is the only test here, as it counts all threads.

mod common;

use std::alloc::System;

use common::{Host, PORT, Space, numbered};
use conformance::{Call, PATIENCE, name, noise};
use stats_alloc::{INSTRUMENTED_SYSTEM, Region, StatsAlloc};
use xseg::{Event, Op, PortOptions};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

#[test]
fn requests_allocate_nothing() {
    let (space, host) = (Space::new(), Host::new());
    let (_sosd, mut client) = host.serve(&space);
    let (grant, bytes) = (client.acquire(1, "holder"), noise(1, 300 << 10));
    let calls = [
        Call::write(&numbered(0), 0, &bytes),
        Call::write(&numbered(0), 0, &bytes[..512]),
        Call::write_extents(&numbered(1), &[(0, vec![1; 512]), (4096, vec![2; 512])]),
        Call::read(&numbered(0), 0, 4096),
        Call::zero(&numbered(0), 0, 512),
        Call::copy(&numbered(2), &numbered(0)),
        Call::swap(&name("record"), 0, 0, &bytes[..64]),
        Call::scan(&name("layer."), 0, 1 << 18),
        Call::new(Op::Info, &numbered(0)),
        Call::new(Op::Delete, &numbered(1)),
        Call::bare(Op::Status).buffer(vec![0; 4096]),
        Call::bare(Op::Flush),
    ]
    .map(|call| call.under(grant));
    let port = host.segment.bind("counter", &PortOptions::default().buffers(8 << 20)).unwrap();
    let (mut endpoint, target) = (port.endpoint().unwrap(), host.segment.find(PORT).unwrap());

    let region = Region::new(ALLOCATOR);
    for call in &calls {
        // Several at once, so that they have to wait for each other too.
        let mut out = 20;
        for _ in 0..out {
            let mut request = endpoint.alloc(call.buffer.len()).unwrap();
            request.set(call.header, &call.object);
            request.data().write(&call.buffer);
            endpoint.submit(request, target, 0);
        }
        let start = std::time::Instant::now();
        while out > 0 {
            assert!(start.elapsed() < PATIENCE);
            endpoint.wait(PATIENCE / 100);
            while let Some(Event::Reply(reply)) = endpoint.receive() {
                reply.outcome.unwrap();
                out -= 1;
            }
        }
    }
    let change = region.change();
    assert_eq!((change.allocations, change.reallocations), (0, 0));
}
