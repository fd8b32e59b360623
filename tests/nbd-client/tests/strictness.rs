//! The client against a scripted server: what it accepts, and what it calls a breach.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use nbd_client::proto::*;
use nbd_client::{Client, Error, Handshake, Wire};

/// A client with structured replies, and the server's end, which has sent `replies`.
fn scripted(replies: &[Vec<u8>]) -> (Client, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let wire = Wire::connect(&format!("nbd://{}", listener.local_addr().unwrap()));
    let (mut server, _) = listener.accept().unwrap();
    let ack = [OPT_STRUCTURED_REPLY, REP_ACK, 0].map(u32::to_be_bytes).concat();
    let greeting = b"NBDMAGICIHAVEOPT\0\x03";
    let script =
        [greeting, &OPTION_REPLY_MAGIC.to_be_bytes()[..], &ack, &[1; 10], &replies.concat()];
    server.write_all(&script.concat()).unwrap();
    let mut handshake = Handshake::begin(wire.unwrap(), FLAG_C_NO_ZEROES).unwrap();
    handshake.structured_replies().unwrap();
    (handshake.export_name("").unwrap(), server)
}

fn data(cookie: u64, offset: u64, bytes: &[u8], last: bool) -> Vec<u8> {
    let start = [STRUCTURED_REPLY_MAGIC, u32::from(last) << 16 | 1].map(u32::to_be_bytes).concat();
    let len = (8 + bytes.len() as u32).to_be_bytes();
    [&start[..], &cookie.to_be_bytes(), &len, &offset.to_be_bytes(), bytes].concat()
}

#[test]
fn chunks_may_come_in_any_order() {
    let (mut client, _server) = scripted(&[data(1, 12, b"cd", false), data(1, 10, b"ab", true)]);
    assert_eq!(client.read(10, 4).unwrap(), b"abcd");
}

#[test]
fn a_wrong_reply_is_a_breach() {
    let simple = [&SIMPLE_REPLY_MAGIC.to_be_bytes()[..], &[0; 11], b"\x01abcd"].concat();
    let scripts = [
        vec![data(2, 10, b"abcd", true)],
        vec![data(1, 10, b"abc", true)],
        vec![data(1, 9, b"abcd", true)],
        vec![data(1, 10, b"abcde", true)],
        vec![data(1, 10, b"abc", false), data(1, 12, b"cd", true)],
        vec![data(1, 10, b"abcd", false), data(1, 14, b"", true)],
        vec![simple],
        vec![vec![0; 16]],
    ];
    for script in scripts {
        let (mut client, _server) = scripted(&script);
        assert!(matches!(client.read(10, 4), Err(Error::Protocol(_))), "{script:?}");
    }
}

#[test]
fn silence_and_death_are_told_apart() {
    let (mut client, server) = scripted(&[]);
    client.wire().set_timeout(Duration::from_millis(10)).unwrap();
    assert!(matches!(client.flush(), Err(Error::TimedOut)));
    client.wire().set_timeout(Duration::from_secs(60)).unwrap();
    drop(server);
    assert!(matches!(client.flush(), Err(Error::Closed)));
}
