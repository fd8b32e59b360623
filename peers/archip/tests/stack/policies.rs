//! Each volume's policy and share, and read-ahead.

use std::time::{Duration, Instant};

use nbd_client::Client;

use crate::support::{Load, Server, assert_holds, pattern};
use crate::{DISK_BYTES, KIB, MIB};

const TWO: [&str; 6] = ["--volume", "disk=128M", "--volume", "other=128M", "--object-size", "256K"];

fn set(server: &Server, flags: &[&str]) {
    server.run(&[&["volume", "set", "disk"], flags].concat()).success();
}

fn missed_by(server: &Server, reading: impl FnOnce()) -> u64 {
    let before = server.cache().traffic.read_miss_bytes;
    reading();
    server.cache().traffic.read_miss_bytes - before
}

/// Fills `other`, which pushes everything out of the cache that has no quota.
fn flood(server: &Server) -> Client {
    let mut other = server.connect("other");
    (0..4).for_each(|part| other.write(part << 24, &vec![1; 16 * MIB]).unwrap());
    other.flush().unwrap();
    other
}

#[test]
fn a_policy_takes_effect_at_once_and_lasts() {
    let mut server = Server::start(&TWO);
    let cached_after_write = |server: &Server, at: u64| {
        let (mut disk, before) = (server.connect("disk"), server.cache());
        disk.write(at, &[1; 4 * KIB]).unwrap();
        let after = server.cache();
        disk.flush().unwrap();
        (after.used_bytes - before.used_bytes, after.dirty_bytes)
    };
    let _open = server.connect("disk");
    assert_eq!(cached_after_write(&server, 0), (4096, 4096));
    set(&server, &["--policy", "writethrough"]);
    assert_eq!(cached_after_write(&server, 4096), (4096, 0));
    set(&server, &["--policy", "writearound"]);
    assert_eq!(cached_after_write(&server, 8192), (0, 0));
    server.kill();
    server.restart();
    assert_eq!(cached_after_write(&server, 16384), (0, 0));
}

#[test]
fn a_quota_stays_resident_under_a_flood_and_is_a_ceiling() {
    let (server, data) = (Server::start(&TWO), pattern(1, 3 * MIB));
    set(&server, &["--cache-quota", "4M", "--dirty-limit", "1M"]);
    let mut disk = server.connect("disk");
    disk.write(0, &data).unwrap();
    let share = || server.status().volumes.remove(0).cache.unwrap();
    assert!(share().dirty_bytes <= MIB as u64);
    flood(&server);
    assert_eq!(missed_by(&server, || assert_holds(&mut disk, 0, &data)), 0);
    disk.write(0, &vec![2; 12 * MIB]).unwrap();
    assert!(share().used_bytes <= 4 * MIB as u64, "{:?}", share());
}

#[test]
fn a_flush_waits_for_no_other_volume() {
    let server = Server::start(&[&TWO[..], &["--store-delay", "5ms"]].concat());
    let mut load = Load::new(1, DISK_BYTES);
    load.syncs = false;
    let survived = load.beside(server.connect("other"), |requests| {
        requests(100);
        let mut disk = server.connect("disk");
        disk.write(0, b"mine").unwrap();
        disk.flush().unwrap();
        let dirty: Vec<_> = server
            .status()
            .volumes
            .iter()
            .map(|it| it.cache.as_ref().unwrap().dirty_bytes > 0)
            .collect();
        assert_eq!(dirty, [false, true]);
    });
    survived.unwrap();
}

/// A loaded machine can only make these slower, so the bound holds on any.
#[test]
fn limits_on_iops_and_bandwidth_hold_a_volume_back() {
    let server = Server::start(&TWO);
    let mut disk = server.connect("disk");
    for flags in [
        ["--iops-limit", "100", "--bandwidth-limit", "none"],
        ["--iops-limit", "none", "--bandwidth-limit", "400K"],
    ] {
        set(&server, &flags);
        let began = Instant::now();
        (0..80).for_each(|_| disk.write(0, &[1; 4 * KIB]).unwrap());
        assert!(began.elapsed() >= Duration::from_millis(500), "{flags:?}");
    }
}

#[test]
fn several_streams_are_read_ahead_at_once() {
    let server = Server::start(&TWO);
    let mut other = flood(&server);
    let missed = missed_by(&server, || {
        for step in 0..256 {
            for stream in 0..4 {
                other.read((stream << 23) + step * 8192, 8192).unwrap();
            }
            // What is asked for in time counts, however slow the store.
            server.wait_for_answers();
        }
    });
    assert!((1..=8 * MIB as u64 / 20).contains(&missed), "{missed} of 8 MiB were missed");
}

#[test]
fn a_long_scan_leaves_the_working_set() {
    let (server, data) = (Server::start(&TWO), pattern(1, 4 * MIB));
    let (mut other, mut disk) = (flood(&server), server.connect("disk"));
    disk.write(0, &data).unwrap();
    disk.flush().unwrap();
    // So long a write is a scan itself. Reading it, and not in a scan's order, makes it a working set.
    (0..64).rev().for_each(|step| drop(disk.read(step << 16, 1 << 16).unwrap()));
    (0..1024).for_each(|step| drop(other.read(step << 16, 1 << 16).unwrap()));
    assert_eq!(missed_by(&server, || assert_holds(&mut disk, 0, &data)), 0);
}

#[test]
fn reading_ahead_past_a_volumes_end_evicts_nothing() {
    let (server, data) = (Server::start(&["--volume", "disk=16M"]), pattern(1, 16 * MIB));
    let mut disk = server.connect("disk");
    disk.call(nbd_client::Request::write(0, &data).fua()).unwrap().ok().unwrap();
    assert_eq!(missed_by(&server, || (0..3).for_each(|_| assert_holds(&mut disk, 0, &data))), 0);
}
