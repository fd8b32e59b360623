//! Who holds a volume: a living server and its pool, and nobody else.

use std::fs;

use nbd_client::Client;

use crate::KIB;
use crate::support::{Host, Server, assert_holds, wait_for, wait_until};

const DISK: [&str; 4] = ["--volume", "disk=8M", "--dirty-age", "1h"];

fn refusal(host: &Host) -> String {
    Client::connect(&host.uri("disk")).unwrap_err().to_string()
}

fn second_host(first: &Server) -> Server {
    Host::new().serve(&["--store", &first.store()])
}

#[test]
fn a_server_whose_run_directory_vanishes_stores_its_data_and_keeps_its_volumes() {
    let mut old = Server::start(&DISK);
    let mut disk = old.connect("disk");
    disk.write(0, &[1; 4 * KIB]).unwrap();
    old.lose_memory();
    for words in ["cached.pool has been removed", "run directory"] {
        wait_until(words, || old.process.stderr().contains(words));
    }
    let new = old.host.serve(&DISK);
    assert!(refusal(&new).contains("is held by"));
    disk.write(4096, &[2; 4 * KIB]).unwrap();
    let stored = || fs::read_dir(old.path("store/objects/0")).unwrap().flatten();
    let objects = || stored().flat_map(|shard| fs::read_dir(shard.path()).unwrap().flatten());
    let expected = [[1; 4 * KIB], [2; 4 * KIB]].concat();
    wait_until("both writes", || objects().any(|it| fs::read(it.path()).unwrap() == expected));
    old.stop();
    // The old server has left the new one's sockets alone.
    assert_holds(&mut new.connect("disk"), 0, &expected);
    assert_eq!(new.status().problems, [""; 0]);
}

#[test]
fn a_rebooted_host_takes_its_volumes_back_under_a_new_epoch_and_says_what_may_be_gone() {
    let mut server = Server::start(&DISK);
    let mut disk = server.connect("disk");
    disk.write(0, b"flushed").unwrap();
    disk.flush().unwrap();
    let lease = |server: &Server| {
        let file = fs::read_dir(server.path("store/leases")).unwrap().next().unwrap().unwrap();
        lease::LeaseRecord::decode(&fs::read(file.path()).unwrap()).unwrap()
    };
    for loses_only_the_pool in [false, true] {
        let before = lease(&server);
        server.kill();
        match loses_only_the_pool {
            true => fs::remove_file(server.run_dir().join("cached.pool")).unwrap(),
            false => server.lose_memory(),
        }
        server.restart();
        disk = server.connect("disk");
        assert_holds(&mut disk, 0, b"flushed");
        assert!(lease(&server).epoch() > before.epoch());
        assert!(server.process.stderr().contains("WARN writes to volume \"disk\" that were not"));
        server.wait_for_problem("that were not flushed may be gone");
    }
    server.kill();
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, b"flushed");
    assert!(!server.process.stderr().contains("WARN"), "a kill loses nothing");
}

#[test]
fn a_stop_frees_the_leases_that_a_power_cut_left() {
    let mut server = Server::start(&DISK);
    let _disk = server.connect("disk");
    server.kill();
    server.lose_memory();
    server.host.serve(&[]).stop();
    second_host(&server).connect("disk");
}

#[test]
fn a_pool_that_has_moved_is_stored_before_its_lease_is_forced() {
    let mut server = Server::start(&DISK);
    let mut disk = server.connect("disk");
    disk.write(0, b"unflushed").unwrap();
    server.kill();
    let other = Host::new();
    drop(xseg::Segment::open(other.run_dir()).unwrap());
    fs::rename(server.run_dir().join("cached.pool"), other.run_dir().join("cached.pool")).unwrap();
    let other = other.serve(&["--store", &server.store(), "--dirty-age", "1h"]);
    assert!(refusal(&other).contains("is held by"));
    other.json(&["volume", "takeover", "disk"]);
    assert_holds(&mut other.connect("disk"), 0, b"unflushed");
}

#[test]
fn the_old_host_notices_a_takeover_which_leaves_the_lease_free() {
    let old = Server::start(&DISK);
    let (new, third, mut disk) = (second_host(&old), second_host(&old), old.connect("disk"));
    disk.write(0, &[1; 4 * KIB]).unwrap();
    disk.flush().unwrap();
    new.json(&["volume", "takeover", "disk"]);
    let mut taken = third.connect("disk");
    taken.write(0, &[2; 4 * KIB]).unwrap();
    // Nothing asks the old host for anything meanwhile.
    wait_until("a warning", || old.process.stderr().contains("has taken volume \"disk\""));
    old.wait_for_problem("another writer has taken volume");
    disk.read(0, 4096).unwrap_err();
    assert!(refusal(&old).contains("is held by"));
    taken.flush().unwrap();
    drop(taken);
    let mut again = wait_for("the lease", || Client::connect(&old.uri("disk")).ok());
    assert_holds(&mut again, 0, &[2; 4 * KIB]);
}

#[test]
fn a_takeover_that_leaves_no_notice_is_noticed_too() {
    let old = Server::start(&DISK);
    let mut disk = old.connect("disk");
    disk.write(0, &[1; 4 * KIB]).unwrap();
    let other = Host::new();
    let _filed = other.peer("filed", &["--store", &old.store()]);
    let segment = xseg::Segment::open(other.run_dir()).unwrap();
    let id = old.json(&["volume", "info", "disk"])["id"].as_u64().unwrap();
    let force = xseg::Header::new(xseg::Op::Acquire).lease(id, 0).flags(xseg::Flags::FORCE);
    let (blocker, none) =
        (segment.find("blocker").unwrap(), xseg::ObjectName::empty(xseg::Namespace::DATA));
    let deadline = std::time::Instant::now() + crate::support::DEADLINE;
    let mut client = runtime::Client::new(&segment, "test").unwrap();
    client.call(blocker, force, &none, &[], deadline).unwrap().outcome.unwrap();
    wait_until("a read to fail", || disk.read(0, 4096).is_err());
}
