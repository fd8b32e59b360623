//! A store that fails or hangs, and a server that shuts down.

use nbd_client::proto::*;
use nbd_client::{Client, Error, Request};
use xseg::Fault;

use crate::common::*;
use crate::handshake::greet;

#[test]
fn a_stores_errors_reach_the_client_and_the_connection_goes_on() {
    let server = Server::start(UNCACHED);
    let data = noise(1, MIB);
    for mut client in server.both_kinds() {
        client.write(0, &data).unwrap();
        for (fault, errno) in [(Fault::Io, EIO), (Fault::NoSpace, ENOSPC), (Fault::Denied, EPERM)] {
            server.set_flow(Flow::Fail(fault));
            assert_eq!(code(client.write(0, &data)), errno);
            assert_eq!(code(client.zero(0, 1)), errno);
            assert_eq!(code(client.read(0, MIB as u32)), errno);
        }
        server.set_flow(Flow::Open);
        assert_same(&client.read(0, MIB as u32).unwrap(), &data);
    }
}

#[test]
fn a_store_that_fails_is_not_reported_as_a_missing_export() {
    let server = Server::start(UNCACHED);
    for fault in [Fault::NoSpace, Fault::Io, Fault::Denied] {
        server.set_flow(Flow::FailAll(fault));
        let errors = [
            greet(&server).list().unwrap_err(),
            greet(&server).info("disk").unwrap_err(),
            greet(&server).go("disk").unwrap_err(),
            greet(&server).go("").unwrap_err(),
        ];
        for error in errors {
            assert_eq!(error.code(), Some(REP_ERR_POLICY), "{error}");
            assert!(error.to_string().contains(&fault.to_string()), "{error}");
        }
        assert!(matches!(greet(&server).export_name("disk"), Err(Error::Closed)));
    }
    server.set_flow(Flow::Open);
    assert_eq!(code(greet(&server).go("absent")), REP_ERR_UNKNOWN);
    server.connect().flush().unwrap();
}

#[test]
fn a_flush_fails_until_the_store_has_the_data() {
    let server = Server::start(USUAL);
    let mut client = server.connect();
    server.set_flow(Flow::Fail(Fault::NoSpace));
    client.write(0, &[7; 512]).unwrap();
    assert_eq!(code(client.flush()), ENOSPC);
    server.set_flow(Flow::Open);
    client.flush().unwrap();
    assert_eq!(server.cut_power().connect().read(0, 512).unwrap(), [7; 512]);
}

#[test]
fn a_read_that_fails_late_never_passes_for_good() {
    let server = Server::start(UNCACHED);
    let [mut structured, mut simple] = server.both_kinds();
    // Only this write needs the store: everything before it is a hole.
    structured.write(31 * MIB, b"data").unwrap();
    server.set_flow(Flow::Fail(Fault::Io));
    assert_eq!(code(structured.read(0, 32 << 20)), EIO);
    assert_eq!(structured.read(0, 1).unwrap(), [0]);
    // A simple reply that has begun has no way to report an error.
    assert!(matches!(simple.read(0, 32 << 20), Err(Error::Closed)));
}

#[test]
fn cached_reads_go_on_while_the_store_hangs() {
    let server = Server::start(USUAL);
    let mut clients = [server.connect(), server.connect()];
    let data = noise(1, 4096);
    clients[0].write(0, &data).unwrap();
    server.set_flow(Flow::HoldData);
    for client in &mut clients {
        client.send_all([Request::flush(); 100]).unwrap();
        client.send_all((1..20).map(|index| Request::write(index * MIB, &data).fua())).unwrap();
        assert_same(&client.read(0, 4096).unwrap(), &data);
    }
    server.set_flow(Flow::Open);
    for client in &mut clients {
        assert!(client.receive_all().unwrap().iter().all(|reply| reply.errno == 0));
    }
}

#[test]
fn slow_requests_leave_room_for_another_clients_batch() {
    let server = Server::start(UNCACHED);
    let [mut first, mut second] = server.both_kinds();
    first.write(0, b"data").unwrap();
    server.set_flow(Flow::HoldData);
    first.send_all([Request::read(0, 4); 128]).unwrap();
    server.wait_until_held(96);
    second.send_all([Request::read(0, 4); 16]).unwrap();
    server.wait_until_held(96 + 16);
    server.set_flow(Flow::Open);
    for mut client in [first, second] {
        assert!(client.receive_all().unwrap().iter().all(|reply| reply.data == b"data"));
    }
}

#[test]
fn a_lookup_gives_up_on_a_store_that_hangs() {
    let server = Server::start(USUAL);
    server.set_flow(Flow::HoldAll);
    let mut handshake = greet(&server);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            server.wait_until_held(1);
            server.skip_seconds(60);
        });
        let error = handshake.info("disk").unwrap_err();
        assert!(error.to_string().contains("the store does not answer"), "{error}");
        assert_eq!(error.code(), Some(REP_ERR_POLICY));
    });
    server.set_flow(Flow::Open);
    handshake.go("disk").unwrap().flush().unwrap();
}

#[test]
fn a_shutdown_finishes_what_is_in_flight_and_refuses_the_rest() {
    let server = Server::start(USUAL);
    let ([mut busy, mut idle], mut late) = (server.both_kinds(), greet(&server));
    server.set_flow(Flow::HoldData);
    busy.send(Request::write(0, b"last").fua()).unwrap();
    server.wait_until_held(1);

    server.freeze_time();
    server.control.shut_down();
    assert_eq!(idle.wire().receive_to_end().unwrap(), b"");
    busy.send(Request::write(0, b"late").fua()).unwrap();
    assert_eq!(code(late.list()), REP_ERR_SHUTDOWN);
    late.abort().unwrap();
    assert!(matches!(Client::connect(&server.uri("disk")), Err(Error::Io(_))));
    assert!(!server.control.is_stopped());

    server.set_flow(Flow::Open);
    busy.receive().unwrap().ok().unwrap();
    assert!(matches!(busy.receive(), Err(Error::Closed | Error::Io(_))));
    wait_until("the server stops", || server.control.is_stopped());
    assert_eq!(server.cut_power().connect().read(0, 4).unwrap(), b"last");
}

#[test]
fn a_shutdown_ends_in_spite_of_the_store_and_the_clients() {
    let server = Server::start(TCP);
    let ([mut waiting, mut not_reading], _silent) = (server.both_kinds(), greet(&server));
    server.set_flow(Flow::HoldData);
    not_reading.send_all([Request::read(OBJECT, 32 << 20); 8]).unwrap();
    waiting.send(Request::write(0, b"stuck").fua()).unwrap();
    server.wait_until_held(1);
    server.control.shut_down();
    wait_until("the server stops", || {
        server.skip_seconds(1);
        server.control.is_stopped()
    });
    assert!(matches!(waiting.receive(), Err(Error::Closed)));
    assert_eq!(server.control.connections(), 0);
}
