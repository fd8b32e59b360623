//! Servers in namespaces of their own, as containers are. It needs `unshare`, and user namespaces.

mod support;

use std::fs;

use nbd_client::Client;
use support::{Host, Process, assert_holds};

/// Starts a server on `host`'s store and run directory after `setup`, and returns its volume's URI.
fn serve(host: &Host, name: &str, setup: &str) -> (Process, String) {
    let (script, socket) = (format!("{setup} && exec \"$@\""), host.path(name));
    let mut command = host.command("unshare", &["--map-root-user", "--mount", "--uts", "--net"]);
    command.args(["sh", "-c", &script, "sh", env!("CARGO_BIN_EXE_archip"), "serve"]);
    command.args(["--store", &host.store(), "--volume", "disk=8M", "--dirty-age", "1h"]);
    command.args(["--nbd", &format!("unix:{socket}")]);
    (Process::start(command), format!("nbd+unix:///disk?socket={socket}"))
}

#[test]
fn a_twin_is_refused_while_the_holder_lives_and_takes_over_once_it_is_dead() {
    let host = Host::new();
    fs::create_dir(host.run_dir()).unwrap();
    let private = format!("mount -t tmpfs -o mode=700 tmpfs {}", host.run_dir().display());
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
