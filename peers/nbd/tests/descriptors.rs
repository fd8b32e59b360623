//! A server that is short of descriptors. The limit is the whole process's, so this test is alone.

mod common;

use std::fs::File;
use std::time::Instant;

use common::*;
use nbd_client::{Handshake, Wire, proto};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use xseg::Runner;

#[test]
fn a_client_waits_in_the_backlog_until_one_is_free() {
    let limit = Rlimit { current: Some(500), ..getrlimit(Resource::Nofile) };
    setrlimit(Resource::Nofile, limit).unwrap();
    let (server, mut peer_lists) = Server::prepare(USUAL);
    assert_eq!(server.control.max_connections(), 250);

    let wire = Wire::connect(&server.uri("")).unwrap();
    let hoard: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
    let mut peers = peer_lists[0].peers();
    peers[0].poll(Instant::now());
    assert_eq!(server.control.connections(), 0);
    assert!(peers[0].deadline().is_some(), "no new event will announce this client");

    drop(hoard);
    let client = std::thread::spawn(|| {
        Handshake::begin(wire, proto::FLAG_C_FIXED_NEWSTYLE)?.go("disk")?.read(0, 1)
    });
    Runner::default().run(&mut peers, || client.is_finished());
    assert_eq!(client.join().unwrap().unwrap(), [0]);
}
