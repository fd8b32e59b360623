//! Addresses, and what an operator is told when something is amiss.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use conformance::{Call, PATIENCE, name};
use rustix::process::Signal;
use tempfile::TempDir;
use xseg::{Fault, Op};

use crate::rig::{Far, client, connect, keygen, refused};

#[test]
fn bad_usage() {
    let cases = [
        ("", "give either --listen"),
        ("--listen 127.0.0.1:0 --insecure", "give either --listen"),
        ("--listen 127.0.0.1:0 --target a --connect 127.0.0.1:0 --port b", "give either --listen"),
        ("--listen 127.0.0.1:0 --target a", "give either --key-file"),
        ("--listen 127.0.0.1:0 --target a --key-file k --insecure", "give either --key-file"),
        ("--listen 127.0.0.1:0 --target a --port a --insecure", "must differ"),
        ("--listen 127.0.0.1:0 --target a/b --insecure", "bad port name"),
        ("--listen 127.0.0.1:0 --target a --insecure --link-timeout 0", "from 10ms to 1h"),
        ("--connect 127.0.0.1:0 --port a --insecure", "not 0"),
        ("--listen 7700", "expected HOST:PORT"),
        ("--listen ::1:7700", "[::1]:7700"),
        ("--listen localhost:77000", "expected HOST:PORT"),
        ("--listen tcp://localhost:7700", "expected HOST:PORT"),
    ];
    for (args, words) in cases {
        refused(&args.split_whitespace().collect::<Vec<_>>(), 2, words);
    }
}

#[test]
fn an_address_in_use() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    refused(&["--listen", &address, "--target=a", "--insecure"], 1, "is in use; stop the server");
    refused(&["--connect", &address, "--port=a", "--insecure", "--name="], 2, "1 to 255 bytes");
}

#[test]
fn two_hosts_share_a_listener_at_any_kind_of_address() {
    for host in ["127.0.0.1", "[::1]", "localhost"] {
        let far = Far::new();
        let (_listener, address) = far.listen(&format!("{host}:0"), &["--insecure"]);
        let address = format!("{host}:{}", address.rsplit_once(':').unwrap().1);
        let dirs = [(); 2].map(|()| TempDir::new().unwrap());
        let _ends = dirs.each_ref().map(|dir| connect(dir, &address, &["--insecure"]));
        client(&dirs[0]).ok(Call::write(&name("shared"), 0, b"hello"));
        client(&dirs[1]).expect(&name("shared"), 0, b"hello");
    }
}

#[test]
fn a_restarted_listener_gets_its_address_back() {
    // No other test takes ports at this address.
    let (far, near) = (Far::new(), TempDir::new().unwrap());
    let (mut listener, address) = far.listen("127.0.0.77:0", &["--insecure"]);
    let connector = connect(&near, &address, &["--insecure"]);
    client(&near).ok(Call::write(&name("kept"), 0, b"hello"));
    listener.stop(Signal::KILL);
    connector.expect(&format!("cannot reach {address}"));
    let (_listener, _) = far.listen(&address, &["--insecure"]);
    client(&near).expect(&name("kept"), 0, b"hello");
}

#[test]
fn both_ends_say_when_their_keys_differ() {
    let (far, near) = (Far::new(), TempDir::new().unwrap());
    let (listener, address) = far.listen("127.0.0.1:0", &[&keygen(&far.dir)]);
    for (flag, words) in [(&*keygen(&near), "has another key"), ("--insecure", "other --insecure")]
    {
        let connector = connect(&near, &address, &[flag, "--give-up=100ms"]);
        connector.expect(words);
        listener.expect(words);
        assert_eq!(client(&near).ask(Call::bare(Op::Ping)), Err(Fault::Unreachable));
    }
}

const STRANGERS: [(&[u8], &str); 3] = [
    (b"ARCHSYNA\x02\0\0\0\0\0\0\0", "speaks protocol version 2 and this one 1"),
    (b"GET /\r\n", "is not a synapsed"),
    (b"", "stayed silent"),
];

/// Says `bytes`, and waits to be hung up on.
fn offend(mut stream: TcpStream, bytes: &[u8]) {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(bytes).unwrap();
    let mut heard = Vec::new();
    stream.read_to_end(&mut heard).unwrap();
    assert!(heard.starts_with(b"ARCHSYNA") && heard.len() == 16);
}

#[test]
fn a_listener_drops_strangers_and_says_why() {
    let far = Far::new();
    let (listener, address) = far.listen("127.0.0.1:0", &[&keygen(&far.dir), "--link-timeout=2s"]);
    for (bytes, words) in STRANGERS {
        offend(TcpStream::connect(&address).unwrap(), bytes);
        listener.expect(words);
    }
}

#[test]
fn a_connector_drops_strangers_and_says_why() {
    let (near, socket) = (TempDir::new().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = socket.local_addr().unwrap().to_string();
    let connector = connect(&near, &address, &[&keygen(&near), "--link-timeout=2s"]);
    for (bytes, words) in STRANGERS {
        offend(socket.accept().unwrap().0, bytes);
        connector.expect(words);
    }
}

#[test]
fn a_connector_keeps_its_name_and_uses_the_first_releases_only_after_an_upgrade() {
    let (far, fresh, upgraded) = (Far::new(), TempDir::new().unwrap(), TempDir::new().unwrap());
    let (listener, address) = far.listen("127.0.0.1:0", &["--insecure"]);
    let segment = |dir: &TempDir| xseg::Segment::open(dir).unwrap();
    segment(&upgraded).bind("remote", &synapsed::connector_port_options()).unwrap().abandon();
    for dir in [&fresh, &fresh, &upgraded] {
        let _connector = connect(dir, &address, &["--insecure"]);
        client(dir).ok(Call::write(&name("object"), 0, b"data"));
        listener.expect(&format!("{} connected", synapsed::connector_name(dir, "remote").unwrap()));
    }
    listener.expect(&format!("{}:remote connected", runtime::holder_name(&upgraded).unwrap()));
    assert_eq!(synapsed::former_connector_name(&segment(&fresh), "remote").unwrap(), None);
}
