//! Each limit, from both sides.

use nbd_client::proto::*;
use nbd_client::{Client, Error, Handshake, Request};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::common::*;
use crate::handshake::greet;

#[test]
fn connections() {
    // This process holds both ends of each connection.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let server = Server::start(Setup { threads: 2, ..USUAL });
    assert_eq!(server.control.max_connections(), 1024);
    // Connect once before stopping the clock: an idle gateway asks epoll only as time passes.
    let mut clients = vec![server.connect()];
    server.freeze_time();
    clients.extend((1..1024).map(|_| server.connect()));

    let mut refused: Vec<_> = (0..32).map(|_| greet(&server)).collect();
    let error = refused[0].info("disk").unwrap_err();
    assert_eq!(error.code(), Some(REP_ERR_POLICY));
    assert!(error.to_string().contains("limit of 1024 connections"), "{error}");
    assert!(matches!(Handshake::connect(&server.uri("")), Err(Error::Closed)));

    // Far more than the port has requests for.
    for (index, client) in (0..).zip(&mut clients) {
        client.send(Request::write(index * 512, &noise(index, 512))).unwrap();
        client.send_all([Request::read(MIB, 4096), Request::flush()]).unwrap();
    }
    for client in &mut clients {
        assert!(client.receive_all().unwrap().iter().all(|reply| reply.errno == 0));
    }
    clients.pop().unwrap().disconnect().unwrap();
    let written: Vec<_> = (0..1024).flat_map(|index| noise(index, 512)).collect();
    assert_same(&server.connect().read(0, 1024 * 512).unwrap(), &written);
}

#[test]
fn lengths_of_names_and_options() {
    let server = Server::start(USUAL);
    let mut handshake = greet(&server);
    assert_eq!(code(handshake.info(&"x".repeat(4096))), REP_ERR_UNKNOWN);
    assert_eq!(code(handshake.info(&"x".repeat(4097))), REP_ERR_TOO_BIG);
    assert_eq!(code(handshake.option(OPT_GO, &[0; 16 << 10])), REP_ERR_INVALID);
    assert_eq!(code(handshake.option(OPT_GO, &[0; (16 << 10) + 1])), REP_ERR_TOO_BIG);
    assert_eq!(code(handshake.option(OPT_GO, &vec![0; 1 << 20])), REP_ERR_TOO_BIG);

    // A longer one is refused before its data comes.
    let length = [OPT_GO, (1 << 20) + 1].map(u32::to_be_bytes).concat();
    handshake.wire().send(&[&OPTION_MAGIC.to_be_bytes()[..], &length].concat()).unwrap();
    assert_eq!(code(handshake.replies(OPT_GO)), REP_ERR_TOO_BIG);
    assert!(matches!(handshake.list(), Err(Error::Closed)));
}

#[test]
fn options_in_a_handshake() {
    let server = Server::start(USUAL);
    let mut handshake = greet(&server);
    // Listing allows 8 more for each export.
    for _ in 0..64 + 8 {
        handshake.list().unwrap();
    }
    assert_eq!(code(handshake.list()), REP_ERR_POLICY);
    assert!(matches!(handshake.list(), Err(Error::Closed)));
}

#[test]
fn time_for_a_handshake() {
    let server = Server::start(USUAL);
    let (mut handshake, mut client) = (greet(&server), server.connect());
    client.flush().unwrap();
    server.skip_seconds(24 * 3600);
    assert_eq!(handshake.wire().receive_to_end().unwrap(), b"");
    // An open export may be idle for ever.
    client.flush().unwrap();
}

#[test]
fn lengths_of_requests() {
    let server = Server::start(USUAL);
    let payload = vec![7; (32 << 20) + 1];
    for mut client in server.both_kinds() {
        assert_eq!(code(client.read(0, (32 << 20) + 1)), EINVAL);
        assert_eq!(code(client.write(0, &payload)), EINVAL);
        assert_eq!(client.read(0, 1).unwrap(), [0]);
        // A much longer one is refused before its payload comes.
        assert_eq!(code(client.call(Request::new(CMD_WRITE, 0, (64 << 20) + 1))), EINVAL);
        assert!(matches!(client.flush(), Err(Error::Closed)));
    }
}

#[test]
fn requests_in_flight() {
    let server = Server::start(USUAL);
    let mut client = server.connect();
    client.write(0, b"dirty").unwrap();
    server.set_flow(Flow::HoldData);
    client.send_all([Request::flush(); 127]).unwrap();
    assert_eq!(client.read(OBJECT, 1).unwrap(), [0]);

    // The next request takes the last slot, and the rest wait in the socket.
    client.send(Request::flush()).unwrap();
    client.send_all([Request::read(OBJECT, 1); 1000]).unwrap();
    server.connect().read(OBJECT, 1).unwrap();
    assert_eq!(server.activity().reads, 2);
    server.set_flow(Flow::Open);
    assert!(client.receive_all().unwrap().iter().all(|reply| reply.errno == 0));
    assert_eq!(server.activity().reads, 1002);
}

#[test]
fn ids_slots_and_tags_are_reused_without_mixing_replies_up() {
    let server = Server::start(CRAMPED);
    let data = noise(1, 200 * 512);
    server.connect().write(0, &data).unwrap();
    // More connections than a gateway has ids, each gone with its reads in flight.
    for _ in 0..1100 {
        let mut client = Client::connect_simple(&server.uri("disk")).unwrap();
        client.send_all([Request::read(MIB, 4096); 4]).unwrap();
    }
    // More requests than a connection has slots, whose serial numbers wrap on the way.
    let mut client = server.connect();
    client.send_all((0..200).map(|sector| Request::read(sector * 512, 512))).unwrap();
    let replies = client.receive_all().unwrap();
    assert_same(&replies.into_iter().flat_map(|reply| reply.data).collect::<Vec<_>>(), &data);
}

#[test]
fn extents_in_a_reply() {
    let server = Server::start(Setup { object_bytes: 4096, ..USUAL });
    let mut client = server.connect();
    (0..520).for_each(|index| client.write(index * 8192, b"x").unwrap());
    // More replies than the connection has room for at once.
    client.send_all([Request::block_status(0, SIZE as u32); 100]).unwrap();
    for reply in client.receive_all().unwrap() {
        assert_eq!(reply.extents.len(), 1024);
        let mut extents = reply.extents.iter().zip([false, true].into_iter().cycle());
        assert!(extents.all(|(extent, hole)| (extent.len, extent.hole) == (4096, hole)));
    }
}
