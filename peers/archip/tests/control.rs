//! The control socket, spoken to by hand: nonsense gets an error, and nobody else notices.

mod support;

use std::io::{BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::{Value, json};
use support::{DEADLINE, Host, Process, Server, assert_holds, wait_until};

fn connect(host: &Host) -> UnixStream {
    let socket = UnixStream::connect(host.run_dir().join("control.sock")).unwrap();
    socket.set_read_timeout(Some(DEADLINE)).unwrap();
    socket
}

/// The server's last word, after any progress.
fn result(socket: &UnixStream) -> Value {
    let lines = BufReader::new(socket).lines();
    let mut lines = lines.map(|line| serde_json::from_str::<Value>(&line.unwrap()).unwrap());
    let result = lines.find(|line| line.get("progress").is_none()).unwrap();
    assert_eq!(result["archip"], 1);
    result
}

fn exchange(host: &Host, bytes: &[u8]) -> Value {
    let mut socket = connect(host);
    // The server may have heard enough, and hung up, before all is sent.
    let _ = socket.write_all(bytes).and_then(|()| socket.shutdown(Shutdown::Write));
    result(&socket)
}

#[track_caller]
fn assert_error(result: Value, words: &str) {
    assert!(result["error"].as_str().is_some_and(|error| error.contains(words)), "{result}");
}

#[test]
fn the_protocol_is_versioned_and_bounded() {
    let server = Server::start(&[]);
    let mode = server.run_dir().join("control.sock").metadata().unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
    let status = exchange(&server, b"{\"archip\":1,\"command\":\"status\"}\n");
    assert_eq!(status["done"]["server"]["pid"], server.process.id());
    assert_error(exchange(&server, b"{\"archip\":2,\"command\":\"status\"}\n"), "version 2");
    assert_error(exchange(&server, b"{\"command\":\"status\"}\n"), "version");
    assert_error(exchange(&server, b"{\"archip\":1,\"command\":\"dance\"}\n"), "dance");
    assert_error(exchange(&server, &vec![b' '; 1 << 20]), "over the limit");
    assert_error(exchange(&server, &b"{\"a\":".repeat(3000)), "not a JSON object");
}

#[test]
fn silent_clients_are_limited_and_then_dropped() {
    let server = Server::start(&["--volume", "disk=1M"]);
    let silent: Vec<_> = (0..70).map(|_| connect(&server)).collect();
    server.connect("disk").write(0, b"unmoved").unwrap();
    let errors: Vec<_> = silent.iter().map(|socket| result(socket)["error"].to_string()).collect();
    // The last few have waited in the backlog until the first 64 were dropped.
    assert!(errors.iter().all(|error| error.contains("nothing came")), "{errors:?}");
    wait_until("a free seat", || server.run(&["status"]).code == Some(0));
}

/// Requests of the right shape, with any values at all.
fn plausible() -> impl Strategy<Value = Vec<u8>> {
    let name = || prop_oneof![Just("a".to_owned()), Just("b".to_owned()), ".{0,200}"];
    let number = || prop_oneof![Just(0), Just(u64::MAX), 0..1u64 << 30, any::<u64>()];
    let verb = "create|info|resize|remove|rename|snapshot|clone|set|takeover";
    (verb, name(), name(), number(), number()).prop_map(|(verb, name, other, size, limit)| {
        let changes = json!({"cache_quota": limit, "dirty_limit": size, "iops_limit": limit});
        let fields = json!({
            "name": name, "old": name, "new": other, "snapshot": other, "size": size,
            "changes": changes,
        });
        let action = json!({verb: fields});
        let request = json!({
            "archip": 1, "command": "volume", "action": action, "force": size % 2 == 0,
            "timeout_ms": limit,
        });
        request.to_string().into_bytes()
    })
}

#[test]
fn arbitrary_requests_get_an_answer() {
    let mut server = Server::start(&["--volume", "bystander=1M"]);
    let mut disk = server.connect("bystander");
    disk.write(0, b"unmoved").unwrap();
    let mangled = (plausible(), any::<prop::sample::Index>(), any::<u8>()).prop_map(
        |(mut bytes, at, byte)| {
            *at.get_mut(&mut bytes) = byte;
            bytes
        },
    );
    let requests = prop_oneof![prop::collection::vec(any::<u8>(), 0..300), plausible(), mangled];
    let (rng_seed, failure_persistence) = (RngSeed::Fixed(1), None);
    let config = Config { cases: 1500, rng_seed, failure_persistence, ..Config::default() };
    let done = std::cell::Cell::new(0);
    let outcome = TestRunner::new(config).run(&requests, |bytes| {
        let result = exchange(&server, &bytes);
        prop_assert!(["done", "error", "usage"].iter().any(|kind| result.get(kind).is_some()));
        done.set(done.get() + u32::from(result.get("done").is_some()));
        Ok(())
    });
    outcome.unwrap();
    assert!(done.get() > 10, "only {} requests got past the parser", done.get());
    assert_holds(&mut disk, 0, b"unmoved");
    drop(disk);
    let exit = server.terminate();
    assert!(!exit.stderr.contains("panicked"), "{}", exit.stderr);
    exit.success();
}

#[test]
fn a_command_survives_a_server_that_talks_nonsense() {
    let host = Host::new();
    std::fs::create_dir(host.run_dir()).unwrap();
    let listener = UnixListener::bind(host.run_dir().join("control.sock")).unwrap();
    for (answer, words) in [
        (&b""[..], "closed"),
        (b"\xff\xfe\n", "not a JSON object"),
        (b"{\"archip\":7,\"done\":{}}\n", "version 7"),
        (b"{\"archip\":1,\"done\":[]}\n", "no answer from the server"),
    ] {
        let mut command = Process::spawn(host.archip(&["status"]));
        let (mut socket, _) = listener.accept().unwrap();
        BufReader::new(&socket).read_line(&mut String::new()).unwrap();
        socket.write_all(answer).unwrap();
        drop(socket);
        command.wait().failure(1, words);
    }
}
