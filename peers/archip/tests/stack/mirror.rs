//! A cache with a standby on another host, through an encrypted bridge.

use nbd_client::Request;
use rustix::process::Signal;

use crate::support::{Host, Load, Pair, assert_holds, pattern, wait_until};
use crate::{DISK_BYTES, KIB, MIB};

/// The host owns the store's directory.
fn pair(args: &[&str]) -> (Pair, Host) {
    let storage = Host::new();
    (Pair::start("filed", &storage.store(), args), storage)
}

#[test]
fn a_promoted_standby_has_every_acknowledged_write() {
    let (mut pair, _storage) =
        pair(&["--object-size", "256K", "--threads", "2", "--mirror-timeout", "1m"]);
    let (mut load, mut disk) = (Load::new(1, DISK_BYTES), pair.connect());
    load.run(&mut disk, 1000);
    load.syncs = false;
    let _ = load.beside(disk, |requests| {
        requests(100);
        pair.standby.kill();
        pair.standby = pair.far.peer("cached", &["--standby"]);
        requests(100);
        pair.lose_primary();
    });
    let report = pair.far.json(&["promote"]);
    assert_eq!(report["volumes"][0]["name"], "disk");
    assert!(report["volumes"][0]["stored_bytes"].as_u64() > Some(0));
    load.verify(&mut pair.serve_from_standby_host().connect("disk"));
}

#[test]
fn a_write_waits_for_the_standby_which_drops_what_is_stored() {
    let (mut pair, _storage) = pair(&["--mirror-timeout", "1h"]);
    let mut disk = pair.connect();
    pair.standby.signal(Signal::STOP);
    let write = disk.send(Request::write(0, &[1; 64 * KIB])).unwrap();
    // The cache has it, and answers a later request first.
    wait_until("the write", || pair.primary.cache().dirty_bytes > 0);
    disk.send(Request::read(0, 512)).unwrap();
    assert_ne!(disk.receive().unwrap().cookie, write);
    pair.standby.signal(Signal::CONT);
    disk.receive().unwrap().ok().unwrap();
    assert_eq!(pair.standby_bytes(), 64 * KIB as u64);
    disk.flush().unwrap();
    assert_eq!(pair.standby_bytes(), 0);
}

#[test]
fn without_its_standby_the_primary_writes_through_until_it_is_back() {
    let (mut pair, _storage) = pair(&["--mirror-timeout", "2s"]);
    let mut load = Load::new(2, DISK_BYTES);
    load.syncs = false;
    let survived = load.beside(pair.connect(), |requests| {
        requests(100);
        pair.listener.signal(Signal::STOP);
        pair.primary.wait_for_problem("the standby does not answer");
        requests(100);
        assert_eq!(pair.primary.cache().dirty_bytes, 0);
        pair.listener.signal(Signal::CONT);
        pair.wait_until_mirrored(true);
        requests(100);
    });
    survived.unwrap();
    assert!(pair.standby_bytes() > 0);
    pair.lose_primary();
    pair.far.run(&["promote"]).success();
    load.verify(&mut pair.serve_from_standby_host().connect("disk"));
}

#[test]
fn a_standby_that_was_left_behind_refuses_promotion() {
    let (mut pair, _storage) = pair(&["--mirror-timeout", "2s"]);
    let mut disk = pair.connect();
    disk.write(0, &[1; 4 * KIB]).unwrap();
    pair.connector.kill();
    disk.write(0, &[2; 4 * KIB]).unwrap();
    pair.lose_primary();
    for _ in 0..2 {
        pair.far.run(&["promote"]).failure(1, "volume disk was not promoted: the standby is stale");
    }
    let server = pair.far.serve(&["--store", "port:blocker", "--force"]);
    assert_holds(&mut server.connect("disk"), 0, &[2; 4 * KIB]);
}

#[test]
fn promotion_fences_a_primary_that_is_still_alive() {
    let (pair, _storage) = pair(&["--mirror-timeout", "1m"]);
    let mut old = pair.connect();
    old.write(0, &[1; 4 * KIB]).unwrap();
    pair.far.run(&["promote"]).success();
    old.write(0, &[2; 4 * KIB]).unwrap_err();
    old.flush().unwrap_err();
    assert_holds(&mut pair.serve_from_standby_host().connect("disk"), 0, &[1; 4 * KIB]);
}

#[test]
fn a_mirrored_flush_spares_the_store_and_a_rebooted_primary_waits_for_the_promotion() {
    let (mut pair, _storage) = pair(&["--mirror-flush", "--mirror-timeout", "1m"]);
    let (mut disk, data) = (pair.connect(), pattern(1, MIB));
    disk.write(0, &data).unwrap();
    disk.flush().unwrap();
    assert_eq!(pair.primary.cache().traffic.store_writes, 0);
    pair.lose_primary();
    pair.primary.restart();
    let refusal = nbd_client::Client::connect(&pair.primary.uri("disk")).unwrap_err().to_string();
    assert!(refusal.contains("run `archip promote` there"), "{refusal}");
    pair.primary.wait_for_problem("a standby holds writes to volume \"disk\"");
    pair.far.run(&["promote"]).success();
    assert_holds(&mut pair.primary.connect("disk"), 0, &data);
    let problems = pair.primary.status().problems;
    assert!(!problems.iter().any(|line| line.contains("volume \"disk\"")), "{problems:?}");
}

#[test]
fn promote_says_when_there_is_nothing_to_promote() {
    Host::new().run(&["promote"]).failure(1, "start `cached --standby` there");
    let (mut pair, _storage) = pair(&[]);
    pair.connect().write(0, b"data").unwrap();
    pair.primary.stop();
    pair.far.run(&["promote"]).failure(1, "nothing to promote");
}

#[test]
fn a_standby_is_enlarged_as_the_manual_says() {
    let (mut pair, _storage) = pair(&["--mirror-timeout", "2s"]);
    let mut load = Load::new(3, DISK_BYTES);
    load.syncs = false;
    let mut disk = pair.connect();
    load.run(&mut disk, 100);
    pair.standby.terminate().success();
    let other_flags = ["--standby", "--max-objects", "999"];
    pair.run_refused_standby(&other_flags).failure(1, "or remove the pool once every primary");

    pair.primary.wait_for_problem("writes are not mirrored");
    wait_until("the write-back", || pair.primary.cache().dirty_bytes == 0);
    std::fs::remove_file(pair.far.run_dir().join("standby.pool")).unwrap();
    pair.standby = pair.far.peer("cached", &other_flags);
    pair.wait_until_mirrored(true);
    load.run(&mut disk, 100);
    pair.lose_primary();
    pair.far.run(&["promote"]).success();
    load.verify(&mut pair.serve_from_standby_host().connect("disk"));
}

#[test]
fn a_primary_restarts_without_its_standby_once_its_bridge_is_stopped() {
    let (mut pair, _storage) = pair(&["--mirror-timeout", "2s"]);
    let mut load = Load::new(4, DISK_BYTES);
    load.syncs = false;
    load.run(&mut pair.connect(), 100);
    pair.standby.kill();
    pair.primary.wait_for_problem("the standby does not answer");
    pair.primary.kill();
    pair.connector.terminate().success();
    pair.primary.restart();
    load.verify(&mut pair.primary.connect("disk"));
}
