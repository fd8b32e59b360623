//! `archip serve`: starting, stopping, and starting again.

mod support;

use std::fs;
use std::time::{Duration, Instant};

use nbd_client::{Client, proto};
use rustix::process::Signal;
use support::{Host, Process, Server, assert_holds, pattern, wait_for, wait_until};

const MIB: u64 = 1 << 20;
/// Only a flush or a stop writes anything back.
const HOARDING: [&str; 4] = ["--volume", "disk=64M", "--dirty-age", "1h"];

/// Leaves a mebibyte of dirty data in the second half of the first object, and returns it.
fn write_dirty(host: &Host) -> (Client, Vec<u8>) {
    let (mut disk, data) = (host.connect("disk"), pattern(1, MIB as usize));
    disk.write(2 * MIB, &data).unwrap();
    assert_eq!(host.json(&["status"])["cache"]["dirty_bytes"], MIB);
    (disk, data)
}

/// Reads the store through a server that has neither the pool nor the leases of the last one.
fn assert_stored(host: &Host, data: &[u8]) {
    let other = Host::new().serve(&["--store", &host.store(), "--no-cache"]);
    assert_holds(&mut other.connect("disk"), 2 * MIB, data);
}

#[test]
fn prints_each_export_and_cleans_up() {
    let mut server = Server::start(&["--volume", "a=1G", "--volume", "b=10m"]);
    assert_eq!(server.process.stdout(), format!("{}\n{}\n", server.uri("a"), server.uri("b")));
    assert_eq!(server.connect("b").export().size_bytes, 10 * MIB);
    server.process.signal(Signal::INT);
    server.process.wait_for_notice("STOPPING=1");
    server.process.wait().success();
    assert!(!server.nbd_socket().exists() && !server.run_dir().join("control.sock").exists());
}

#[test]
fn printed_uris_work_for_odd_names_and_chosen_ports() {
    let args = ["--volume", "δίσκος 1?=1M", "--nbd", "127.0.0.1:0", "--nbd", "unix:my.sock"];
    let server = Server::start(&args);
    let uris = server.process.stdout();
    assert_eq!(uris.lines().count(), 2);
    for uri in uris.lines() {
        assert_eq!(Client::connect(uri).unwrap().export().size_bytes, MIB);
    }
    assert!(server.run(&["status", "--json"]).success().contains("δίσκος 1?"));
}

#[test]
fn needs_no_flag_but_a_volume() {
    let host = Host::new();
    let mut server = Process::start(host.archip(&["serve", "--volume", "disk=1M"]));
    host.connect("disk").write(0, b"hello").unwrap();
    server.terminate().success();
    let volumes = host.json(&["volume", "list", "--store", &host.path("data/archip")]);
    assert_eq!(volumes[0]["name"], "disk");
}

#[test]
fn an_existing_volume_keeps_its_size() {
    let mut server = Server::start(&["--volume", "disk=2M"]);
    server.stop();
    let server = server.serve(&["--volume", "disk=1M"]);
    assert_eq!(server.connect("disk").export().size_bytes, 2 * MIB);
    assert!(server.process.stderr().contains("keeps its size of 2 MiB"));
}

#[test]
fn a_request_past_the_end_fails_alone() {
    let server = Server::start(&HOARDING);
    let (mut disk, data) = write_dirty(&server);
    assert_eq!(disk.read(64 * MIB - 1, 2).unwrap_err().code(), Some(proto::EINVAL));
    assert_eq!(disk.write(64 * MIB - 1, b"no").unwrap_err().code(), Some(proto::ENOSPC));
    assert_holds(&mut disk, 64 * MIB - 1, &[0]);
    assert_holds(&mut disk, 2 * MIB, &data);
}

#[test]
fn every_policy_keeps_data_through_a_tiny_cache_on_many_threads() {
    for policy in ["writeback", "writethrough", "writearound"] {
        let tiny = ["--cache-size", "1M", "--max-objects", "4", "--object-size", "256K"];
        let flags = ["--volume", "disk=64M", "--threads", "3", "--spin", "0", "--policy", policy];
        let mut server = Server::start(&[&tiny[..], &flags].concat());
        let data = pattern(2, 6 * MIB as usize);
        std::thread::scope(|scope| {
            for (at, part) in (1..).map(|n| n * 2 * MIB).zip(data.chunks(2 * MIB as usize)) {
                let mut disk = server.connect("disk");
                scope.spawn(move || disk.write(at, part).unwrap());
            }
        });
        assert_holds(&mut server.connect("disk"), 2 * MIB, &data);
        server.stop();
        assert_stored(&server, &data);
    }
}

#[test]
fn sigterm_drains_and_frees_the_leases() {
    let mut server = Server::start(&HOARDING);
    let (_still_connected, data) = write_dirty(&server);
    server.stop();
    assert_stored(&server, &data);
}

#[test]
fn the_same_command_works_after_a_kill() {
    let mut server = Server::start(&HOARDING);
    let (_disk, data) = write_dirty(&server);
    let ports = server.status().ports.len();
    for _ in 0..5 {
        // The successor does not wait for the end of its predecessor.
        server.process.signal(Signal::KILL);
        server.restart();
        assert_holds(&mut server.connect("disk"), 2 * MIB, &data);
    }
    assert_eq!(server.status().ports.len(), ports);
    server.stop();
    assert_stored(&server, &data);
}

#[test]
fn sigterm_with_a_full_store_fails_and_keeps_the_data() {
    let mut server = Server::start(&[&HOARDING[..], &["--drain-timeout", "1s"]].concat());
    let (_disk, data) = write_dirty(&server);
    server.process.limit_file_size(Some(MIB));
    server.run(&["cache", "flush"]).failure(1, "the store is full");
    assert!(server.run(&["status"]).success().contains("write-back fails: the store is full"));
    server.terminate().failure(1, "1 MiB of dirty data is still in the pool");
    server.serve(&[]).stop();
    assert_stored(&server, &data);
}

#[test]
fn sigterm_outlasts_a_store_that_recovers() {
    let mut server = Server::start(&[&HOARDING[..], &["--drain-timeout", "2m"]].concat());
    let (disk, data) = write_dirty(&server);
    drop(disk);
    server.process.limit_file_size(Some(MIB));
    server.process.signal(Signal::TERM);
    wait_until("a failed drain", || !server.status().problems.is_empty());
    server.run(&["volume", "create", "late", "--size", "1M"]).failure(1, "stopping");
    server.process.limit_file_size(None);
    server.process.wait().success();
    assert_stored(&server, &data);
}

#[test]
fn sigterm_with_a_store_that_hangs_fails_and_keeps_the_data() {
    let host = Host::new();
    let mut filed = host.peer("filed", &["--store", &host.store()]);
    let flags = ["--store", "port:blocker", "--drain-timeout", "1s"];
    let mut server = host.serve(&[&HOARDING[..], &flags].concat());
    let (_disk, data) = write_dirty(&server);
    filed.kill();
    let status = server.status();
    assert!(status.problems[0].contains("no peer serves port blocker"), "{status:?}");
    assert_eq!(status.volumes[0].name, "disk");
    server.run(&["cache", "flush", "--timeout", "500ms"]).failure(1, "nothing done");
    server.terminate().failure(1, "1 MiB of dirty data is still in the pool");
    let _filed = host.peer("filed", &["--store", &host.store()]);
    host.serve(&["--store", "port:blocker"]).stop();
    assert_stored(&host, &data);
}

#[test]
fn sigterm_ends_the_wait_for_a_store() {
    let host = Host::new();
    let mut server = Process::spawn(host.serve_command(&["--store", "port:cached"]));
    wait_until("the wait", || server.stderr().contains("waiting for a peer to serve port cached"));
    server.terminate().success();
}

#[test]
fn no_cache_refuses_to_bypass_dirty_data() {
    let mut server = Server::start(&HOARDING);
    let (_disk, data) = write_dirty(&server);
    server.kill();
    Process::spawn(server.serve_command(&["--no-cache"])).wait().failure(1, "1 MiB of dirty data");
    let _filed = server.peer("filed", &["--store", &server.store()]);
    let mut around =
        Process::spawn(server.serve_command(&["--store", "port:blocker", "--no-cache"]));
    around.wait().failure(1, "1 MiB of dirty data");
    assert_holds(&mut server.serve(&["--store", "port:blocker"]).connect("disk"), 2 * MIB, &data);
}

#[test]
fn no_cache_discards_a_pool_that_would_go_stale() {
    let mut server = Server::start(&HOARDING);
    write_dirty(&server).0.flush().unwrap();
    server.kill();
    let (mut bare, newer) = (server.serve(&["--no-cache"]), pattern(3, 4096));
    assert!(bare.status().cache.is_none() && !bare.run_dir().join("cached.pool").exists());
    bare.connect("disk").write(2 * MIB, &newer).unwrap();
    bare.kill();
    server.restart();
    assert_holds(&mut server.connect("disk"), 2 * MIB, &newer);
}

#[test]
fn a_plugged_cache_is_reported_and_outlives_the_server() {
    let mut server = Server::start(&["--volume", "disk=64M", "--no-cache"]);
    let mut cached = server.peer("cached", &["--plug", "--dirty-age", "1h"]);
    let (_disk, data) = write_dirty(&server);
    server.kill();
    server.restart();
    assert_holds(&mut server.connect("disk"), 2 * MIB, &data);
    cached.terminate().success();
    let status = server.status();
    assert!(status.cache.is_none() && status.problems.is_empty(), "{status:?}");
    server.stop();
    assert_stored(&server, &data);
}

#[test]
fn no_cache_retires_a_dead_plugged_cache_that_is_clean() {
    let mut server = Server::start(&["--volume", "disk=64M", "--no-cache"]);
    let mut cached = server.peer("cached", &["--plug", "--dirty-age", "1h"]);
    let (mut disk, data) = write_dirty(&server);
    disk.flush().unwrap();
    cached.kill();
    assert!(server.status().problems[0].contains("no peer serves port cached"));
    server.kill();
    server.restart();
    assert_holds(&mut server.connect("disk"), 2 * MIB, &data);
}

#[test]
fn a_separate_cache_is_waited_for_and_never_bypassed() {
    let host = Host::new();
    let _filed = host.peer("filed", &["--store", &host.store()]);
    let mut cached = host.peer("cached", &["--dirty-age", "1h"]);
    let flags = ["--store", "port:cached", "--volume", "disk=64M", "--drain-timeout", "1s"];
    let mut server = host.serve(&flags);
    let (disk, data) = write_dirty(&server);
    assert_eq!(server.json(&["status"])["store"]["peer"], "filed");
    drop(disk);
    cached.kill();
    server.terminate().failure(1, "dirty data is still in the pool");

    let mut server = Process::spawn(host.serve_command(&flags));
    wait_until("the wait", || server.stderr().contains("waiting for a peer to serve port cached"));
    let _cached = host.peer("cached", &["--dirty-age", "1h"]);
    server.wait_for_notice("READY=1");
    assert_holds(&mut host.connect("disk"), 2 * MIB, &data);
    server.kill();

    assert_eq!(host.json(&["status"])["server"], serde_json::Value::Null);
    host.json(&["cache", "flush"]);
    assert_eq!(host.json(&["status"])["cache"]["dirty_bytes"], 0);
    let mut doubled = Process::spawn(host.serve_command(&["--store", "port:blocker"]));
    doubled.wait().failure(1, "--store port:cached");
}

/// The time that the process's threads have spent on a processor.
fn processor_time(process: &Process) -> Duration {
    let threads = fs::read_dir(format!("/proc/{}/task", process.id())).unwrap();
    let nanos = |thread: fs::DirEntry| {
        let counts = fs::read_to_string(thread.path().join("schedstat")).ok()?;
        counts.split(' ').next()?.parse::<u64>().ok()
    };
    Duration::from_nanos(threads.flatten().filter_map(nanos).sum())
}

#[test]
fn an_idle_server_uses_under_one_percent_of_a_core() {
    let server = Server::start(&[&HOARDING[..], &["--threads", "4"]].concat());
    server.json(&["volume", "set", "disk", "--cache-quota", "8M"]);
    let _connected_and_dirty = write_dirty(&server);
    // A thread that ends takes its time with it, so the first windows may make no sense.
    let (used, passed) = wait_for("the commands' threads to end", || {
        let (before, start) = (processor_time(&server.process), Instant::now());
        std::thread::sleep(Duration::from_secs(3));
        Some((processor_time(&server.process).checked_sub(before)?, start.elapsed()))
    });
    assert!(!used.is_zero() && used < passed / 100, "{used:?} in {passed:?}");
}
