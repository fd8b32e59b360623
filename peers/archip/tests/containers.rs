//! Servers in namespaces of their own, as containers are. It needs `unshare`, and user namespaces.

mod support;

use std::fs;
use std::process::Command;

use nbd_client::Client;
use support::{Host, Process, assert_holds, wait_until};

/// A server on `host`'s store and run directory that runs after `setup`, and its volume's URI.
fn command(host: &Host, name: &str, setup: &str) -> (Command, String) {
    let (script, socket) = (format!("{setup} && exec \"$@\""), host.path(name));
    let mut command = host.command("unshare", &["--map-root-user", "--mount", "--uts", "--net"]);
    command.args(["sh", "-c", &script, "sh", env!("CARGO_BIN_EXE_archip"), "serve"]);
    command.args(["--store", &host.store(), "--volume", "disk=8M", "--dirty-age", "1h"]);
    command.args(["--nbd", &format!("unix:{socket}")]);
    (command, format!("nbd+unix:///disk?socket={socket}"))
}

fn serve(host: &Host, name: &str, setup: &str) -> (Process, String) {
    let (command, uri) = command(host, name, setup);
    (Process::start(command), uri)
}

/// The setup that gives a server a run directory which no other can see.
fn private_run_dir(host: &Host) -> String {
    fs::create_dir(host.run_dir()).unwrap();
    format!("mount -t tmpfs -o mode=700 tmpfs {}", host.run_dir().display())
}

#[test]
fn a_twin_is_refused_while_the_holder_lives_and_takes_over_once_it_is_dead() {
    let host = Host::new();
    let private = private_run_dir(&host);
    let (mut first, uri) = serve(&host, "first", &private);
    let mut disk = Client::connect(&uri).unwrap();
    disk.write(0, b"first").unwrap();
    let (twin, twins_uri) = serve(&host, "twin", &private);
    let refusal = Client::connect(&twins_uri).unwrap_err().to_string();
    assert!(refusal.contains("is held by"), "{refusal}");
    disk.flush().unwrap();
    first.kill();
    assert_holds(&mut Client::connect(&twins_uri).unwrap(), 0, b"first");
    assert!(twin.stderr().contains("that were not flushed may be gone"));
}

#[test]
fn a_recreated_container_keeps_its_dirty_data_and_later_survives_a_reboot() {
    let host = Host::new();
    let (mut server, uri) = serve(&host, "nbd", "hostname first");
    let mut disk = Client::connect(&uri).unwrap();
    disk.write(0, b"unflushed").unwrap();
    server.kill();
    server = serve(&host, "nbd", "hostname second").0;
    let mut disk = Client::connect(&uri).unwrap();
    assert_holds(&mut disk, 0, b"unflushed");
    assert!(!server.stderr().contains("WARN"));
    disk.flush().unwrap();
    server.kill();
    host.lose_memory();
    let _server = serve(&host, "nbd", "hostname second");
    assert_holds(&mut Client::connect(&uri).unwrap(), 0, b"unflushed");
}

#[test]
fn a_stop_before_the_journal_may_be_replayed_is_not_a_clean_one() {
    const COMMIT: &[u8] = b"only in the journal";
    let host = Host::new();
    let private = private_run_dir(&host);
    let journaled = || {
        let (mut command, uri) = command(&host, "nbd", &private);
        command.args(["--journal", "journal", "--journal-size", "1M", "--cache-size", "16M"]);
        (command, uri)
    };
    let (first, uri) = journaled();
    let mut first = Process::start(first);
    let mut disk = Client::connect(&uri).unwrap();
    // The first flushes go to the store, while the journal's session begins.
    wait_until("a commit to reach the journal", || {
        disk.write(0, COMMIT).and_then(|()| disk.flush()).unwrap();
        fs::read(host.path("journal")).unwrap().windows(COMMIT.len()).any(|it| it == COMMIT)
    });
    first.kill();

    let mut second = Process::spawn(journaled().0);
    wait_until("the roll call", || second.stderr().contains("for a sign of life"));
    second.terminate().failure(1, "are still only in the journal");
    assert!(second.stderr().contains("commits that were never replayed"));
    let _third = Process::start(journaled().0);
    assert_holds(&mut Client::connect(&uri).unwrap(), 0, COMMIT);
}
