//! Addresses, URIs, and sockets that are in the way.

use std::os::unix::net::{UnixListener, UnixStream};

use nbd::{Address, Error, Listener};
use runtime::ListenError;

use crate::common::*;

#[test]
fn addresses_are_read_and_shown_alike() {
    for text in
        ["unix:a b", "unix:/a:1", "localhost:10809", "0.0.0.0:0", "[::1]:5", "[fe80::1%2]:5"]
    {
        assert_eq!(text.parse::<Address>().unwrap().to_string(), text);
    }
    for text in
        ["", "unix:", "/path", "10809", ":1", "host", "host:", "host:65536", "::1:5", "h:+1"]
    {
        assert!(matches!(text.parse::<Address>(), Err(Error::BadAddress(_))), "{text}");
    }
}

#[test]
fn uris_are_escaped() {
    let dir = tempfile::tempdir().unwrap();
    let unix = Listener::bind(&Address::Unix(dir.path().join("a&b"))).unwrap();
    let expected = format!("nbd+unix:///%C3%A9%20%3F?socket={}/a%26b", dir.path().display());
    assert_eq!(unix.uri("é ?"), expected);
    let tcp = Listener::bind(&"127.0.0.1:0".parse().unwrap()).unwrap();
    assert_eq!(tcp.uri("100%"), format!("nbd://{}/100%25", tcp.address()));
}

#[test]
fn a_live_servers_address_is_left_alone() {
    for setup in [USUAL, TCP] {
        let server = Server::start(setup);
        assert!(matches!(
            Listener::bind(&server.address),
            Err(Error::Listen(ListenError::InUse(_)))
        ));
        server.connect().flush().unwrap();
    }
}

#[test]
fn a_dead_servers_socket_is_replaced_and_a_successors_is_kept() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("socket");
    let address = Address::Unix(path.clone());
    drop(UnixListener::bind(&path).unwrap());
    let first = Listener::bind(&address).unwrap();

    std::fs::remove_file(&path).unwrap();
    let second = Listener::bind(&address).unwrap();
    drop(first);
    UnixStream::connect(&path).unwrap();
    drop(second);
    assert!(!path.exists());
}

#[test]
fn a_bad_path_is_a_clear_error() {
    let dir = tempfile::tempdir().unwrap();
    let bind = |name: &str| Listener::bind(&Address::Unix(dir.path().join(name))).unwrap_err();
    std::fs::write(dir.path().join("file"), "precious").unwrap();
    assert!(matches!(bind("file"), Error::Listen(ListenError::NotSocket(_))));
    assert_eq!(std::fs::read(dir.path().join("file")).unwrap(), b"precious");
    assert!(matches!(bind(&"x".repeat(108)), Error::Listen(ListenError::PathTooLong(_))));
    assert!(bind("absent/socket").to_string().contains("absent/socket: No such file"));
}
