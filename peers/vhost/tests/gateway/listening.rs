//! When a socket accepts front ends. One that has connected is never dropped in its handshake.

use std::io::ErrorKind;
use std::os::unix::net::UnixStream;
use std::path::Path;

use runtime::ListenError;
use vhost::{Error, Export, Listener};

use crate::front_end::*;
use crate::server::Server;
use crate::wait_until;

#[track_caller]
fn assert_refuses(socket: &Path) {
    let error = UnixStream::connect(socket).expect_err("a front end got in");
    assert!(matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::NotFound), "{error}");
}

#[test]
fn a_socket_with_no_gateway_refuses_front_ends_and_keeps_its_path() {
    let dir = tempfile::tempdir().unwrap();
    let export = Export::new("disk", dir.path().join("socket")).unwrap();
    let _listener = Listener::bind(&export).unwrap();
    assert_refuses(export.path());
    assert!(matches!(Listener::bind(&export), Err(Error::Listen(ListenError::InUse(_)))));
}

#[test]
fn a_socket_takes_front_ends_just_while_its_volume_exists() {
    let server = Server::start();
    let socket = server.socket("other");
    assert_refuses(&socket);
    server.volumes().snapshot("disk", "frozen").wait().unwrap();
    server.volumes().clone_snapshot("frozen", "other").wait().unwrap();
    Guest::connect(&socket).write(0, &[1; 512]);
    wait_until("the hang-up", || server.control().connections() == 0);
    server.volumes().remove("other").wait().unwrap();
    assert_refuses(&socket);
    server.volumes().create("other", 4096).wait().unwrap();
    wait_until("the socket to listen", || UnixStream::connect(&socket).is_ok());
    Guest::connect(&socket).expect(0, &[0; 512]);
}

#[test]
fn a_guest_is_refused_while_the_store_hangs_and_then_gets_its_disk_back() {
    let mut server = Server::start();
    let socket = server.socket("disk");
    let mut guest = Guest::connect(&socket);
    guest.write(0, &[1; 512]);
    server.kill();
    server.stop_store();
    server.restart();
    assert_refuses(&socket);
    assert!(!server.control().has_started());
    server.start_store();
    wait_until("the start", || server.control().has_started());
    guest.reconnect(&socket);
    guest.expect(0, &[1; 512]);
}

#[test]
fn a_volume_with_no_guest_closes_and_is_opened_for_the_next() {
    let server = Server::start();
    Guest::connect(&server.socket("disk")).expect(0, &[0; 512]);
    wait_until("the volume to close", || server.volumes().activity().is_empty());
    Guest::connect(&server.socket("disk")).write(0, &[1; 512]);
}

#[test]
fn a_stop_lets_a_handshake_finish_and_refuses_the_next() {
    let server = Server::start();
    let mut guest = Guest::stopped(&server.socket("disk"), u64::MAX, 0);
    server.control().shut_down();
    assert_refuses(&server.socket("disk"));
    guest.start_rings();
    wait_until("the shutdown", || server.control().is_stopped());
}
