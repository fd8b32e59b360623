//! What several of the test files share.
#![allow(dead_code, reason = "each test file uses a part")]

use std::time::{Duration, Instant};

use tempfile::TempDir;
use xseg::{
    Endpoint, Event, Geometry, Header, Namespace, ObjectName, Op, PortId, PortOptions, Reply,
    Request, Segment,
};

pub(crate) const PAGE: usize = 4096;
/// Long enough that only a hang reaches it.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// A new segment in which each port may reserve four pages a request.
pub(crate) fn segment(ports: usize, requests: usize) -> (TempDir, Segment) {
    let dir = tempfile::tempdir().unwrap();
    let geometry = Geometry::new(ports, requests, 4 * requests * PAGE).unwrap();
    let segment = Segment::open_with(&dir, geometry).unwrap();
    (dir, segment)
}

pub(crate) fn all_buffers(segment: &Segment) -> PortOptions {
    PortOptions::default().buffers(segment.geometry().buffer_bytes_per_port())
}

pub(crate) fn bind(segment: &Segment, name: &str) -> Endpoint {
    segment.bind(name, &all_buffers(segment)).unwrap().endpoint().unwrap()
}

pub(crate) fn kill(endpoint: Endpoint) {
    endpoint.port().abandon();
}

pub(crate) fn no_name() -> ObjectName {
    ObjectName::empty(Namespace::DATA)
}

/// Submits and flushes a request with one page of buffer.
pub(crate) fn send(from: &mut Endpoint, op: Op, to: PortId, tag: u64) {
    let mut request = from.alloc(PAGE).unwrap();
    request.set(Header::new(op), &no_name());
    from.submit(request, to, tag);
    from.flush();
}

#[track_caller]
pub(crate) fn request(endpoint: &mut Endpoint) -> Request {
    match endpoint.receive() {
        Some(Event::Request(request)) => request,
        other => panic!("expected a request, got {other:?}"),
    }
}

#[track_caller]
pub(crate) fn reply(endpoint: &mut Endpoint) -> Reply {
    match endpoint.receive() {
        Some(Event::Reply(reply)) => reply,
        other => panic!("expected a reply, got {other:?}"),
    }
}

pub(crate) fn contents(request: &Request) -> Vec<u8> {
    let mut bytes = vec![0; request.data().len()];
    request.data().read(&mut bytes);
    bytes
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        std::thread::sleep(Duration::from_micros(200));
    }
}
