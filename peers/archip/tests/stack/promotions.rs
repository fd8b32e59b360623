//! Failing over with a second primary, or a hasty operator, in the way.

use rustix::process::Signal;

use crate::KIB;
use crate::support::{Host, Pair, assert_holds, wait_until};

#[test]
fn a_stop_of_a_rebooted_primary_leaves_the_standby_its_writes() {
    for loses_only_the_pool in [false, true] {
        let storage = Host::new();
        let mut pair = Pair::start("filed", &storage.store(), &["--mirror-timeout", "1m"]);
        let mut disk = pair.connect();
        disk.write(0, &[1; 4 * KIB]).unwrap();
        if loses_only_the_pool {
            pair.primary.kill();
            std::fs::remove_file(pair.primary.run_dir().join("cached.pool")).unwrap();
        } else {
            pair.lose_primary();
        }
        pair.primary.restart();
        pair.primary.run(&["volume", "takeover", "disk"]).failure(1, "run `archip promote` there");
        pair.primary.stop();
        pair.far.run(&["promote"]).success();
        assert_holds(&mut pair.serve_from_standby_host().connect("disk"), 0, &[1; 4 * KIB]);
    }
}

#[test]
fn of_several_primaries_only_the_silent_and_the_named_lose_their_volumes() {
    let storage = Host::new();
    let mut pair = Pair::start("filed", &storage.store(), &["--mirror-timeout", "1m"]);
    let (host, log, key) = (Host::new(), pair.listener.stderr(), pair.far.path("key"));
    let address = log.split_once("serving port standby on ").unwrap().1.lines().next().unwrap();
    let _link =
        host.peer("synapsed", &["--connect", address, "--port", "mirror", "--key-file", &key]);
    let mirror = ["--mirror", "mirror", "--mirror-timeout", "1m", "--dirty-age", "1h"];
    let healthy =
        host.serve(&[&["--store", &storage.store(), "--volume", "other=8M"], &mirror[..]].concat());
    let (mut disk, mut other) = (pair.connect(), healthy.connect("other"));
    wait_until("the mirror", || healthy.cache().volumes.iter().any(|volume| volume.mirrored));
    disk.write(0, &[1; 4 * KIB]).unwrap();
    pair.far.run(&["promote"]).failure(1, "none that has a volume open is silent");

    pair.primary.process.signal(Signal::STOP);
    // A last heartbeat may still be on its way when the first try looks.
    wait_until("the promotion", || pair.far.run(&["promote"]).stdout.starts_with("disk "));
    pair.far.run(&["promote"]).failure(1, "none that has a volume open is silent");
    other.write(0, &[2; 4 * KIB]).unwrap();
    other.flush().unwrap();
    let promoted = pair.serve_from_standby_host();
    assert_holds(&mut promoted.connect("disk"), 0, &[1; 4 * KIB]);

    other.write(0, &[3; 4 * KIB]).unwrap();
    pair.far.run(&["promote", "other", "typo"]).failure(1, "there is no volume \"typo\"");
    pair.far.run(&["promote", "disk"]).failure(1, "the standby holds nothing of it");
    assert_eq!(pair.far.json(&["promote", "other"])["volumes"][0]["name"], "other");
    assert_holds(&mut promoted.connect("other"), 0, &[3; 4 * KIB]);
    healthy.wait_for_problem("another writer has taken volume \"other\"");
}

#[test]
fn a_standby_whose_run_directory_vanishes_is_relied_on_no_more() {
    let storage = Host::new();
    let pair = Pair::start("filed", &storage.store(), &["--mirror-timeout", "1m"]);
    let mut disk = pair.connect();
    disk.write(0, &[1; 4 * KIB]).unwrap();
    pair.far.lose_memory();
    pair.primary.wait_for_problem("go through to the store: the standby's pool has been removed");
    wait_until("the write-back", || pair.primary.cache().dirty_bytes == 0);
    assert!(pair.standby.stderr().contains("pool has been removed"));
}

#[test]
fn a_standby_whose_pool_is_removed_says_so() {
    let storage = Host::new();
    let pair = Pair::start("filed", &storage.store(), &[]);
    assert_eq!(pair.far.status().problems, [""; 0]);
    std::fs::remove_file(pair.far.run_dir().join("standby.pool")).unwrap();
    pair.far.wait_for_problem("the standby's pool has been removed");
}

#[test]
fn a_forced_takeover_says_that_it_has_dropped_the_standbys_writes() {
    let storage = Host::new();
    let mut pair = Pair::start("filed", &storage.store(), &["--mirror-timeout", "1m"]);
    let mut disk = pair.connect();
    disk.write(0, &[1; 4 * KIB]).unwrap();
    pair.primary.kill();
    std::fs::remove_file(pair.primary.run_dir().join("cached.pool")).unwrap();
    pair.primary.restart();
    pair.primary.run(&["volume", "takeover", "disk", "--force"]).success();
    pair.primary.wait_for_problem("it was taken by force while only a standby had them");
}
