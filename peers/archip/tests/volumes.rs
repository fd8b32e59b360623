//! `archip volume`, `cache`, `status` and `check`, with a server and without one.

mod support;

use std::fs;

use nbd_client::Client;
use serde_json::{Value, json};
use support::{Exit, Host, Server, assert_holds, pattern};

const MIB: u64 = 1 << 20;

/// Runs `archip volume LINE` on the host's store.
fn volume(host: &Host, line: &str) -> Exit {
    let words: Vec<_> = line.split(' ').collect();
    host.run(&[&["volume"], &words[..], &["--store", &host.store()]].concat())
}

fn volume_json(host: &Host, line: &str) -> Value {
    serde_json::from_str(&volume(host, &format!("{line} --json")).success()).unwrap()
}

fn go_through_a_life(host: &Host) {
    assert_eq!(volume_json(host, "create base --size 1.5T")["size_bytes"], 3u64 << 39);
    volume(host, "create base --size 1G").failure(1, "exists already");
    volume(host, "clone base guest").failure(1, "not a snapshot");
    assert_eq!(volume_json(host, "snapshot base golden")["read_only"], true);
    volume(host, "resize golden --size 1G").failure(1, "is a snapshot");
    assert_eq!(volume_json(host, "clone golden guest")["parent"], "golden");
    assert_eq!(volume(host, "resize guest --size 10g").success(), "resized guest to 10 GiB\n");
    volume(host, "rename guest base").failure(1, "exists already");
    volume(host, "rename guest vm").success();
    volume(host, "info guest").failure(1, "there is no volume");

    volume(host, "set vm --policy writethrough --cache-quota 8M --iops-limit 100").success();
    volume(host, "set vm --iops-limit none --dirty-limit 1M --bandwidth-limit 2M").success();
    let expected = json!({
        "policy": "writethrough", "cache_quota_bytes": 8 * MIB, "dirty_limit_bytes": MIB,
        "iops_limit": null, "bandwidth_limit_bytes": 2 * MIB,
    });
    assert_eq!(volume_json(host, "info vm")["settings"], expected);
    assert!(volume(host, "set vm --policy default").success().contains("policy           default"));

    assert_eq!(volume_json(host, "remove base"), json!({"removed": "base"}));
    volume(host, "remove base").failure(1, "there is no volume");
    let [golden, vm] = ["golden", "vm"].map(|name| {
        let seconds = volume_json(host, &format!("info {name}"))["created_at"].as_u64().unwrap();
        humantime::format_rfc3339_seconds(
            std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds),
        )
    });
    let listed = format!(
        "NAME    SIZE     KIND      PARENT  CREATED\n\
         golden  1.5 TiB  snapshot  -       {golden}\n\
         vm      10 GiB   volume    golden  {vm}\n"
    );
    assert_eq!(volume(host, "list").success(), listed);
}

#[test]
fn a_life_through_a_server() {
    let server = Server::start(&[]);
    go_through_a_life(&server);
    assert_eq!(server.connect("vm").export().size_bytes, 10 << 30);
}

#[test]
fn a_life_without_a_server() {
    let host = Host::new();
    go_through_a_life(&host);
    assert!(!host.run_dir().exists());
    assert_eq!(host.json(&["check", "--store", &host.store()])["leases"], json!([]));
    assert_eq!(host.serve(&[]).connect("vm").export().size_bytes, 10 << 30);
}

#[test]
fn a_life_on_another_peer() {
    let host = Host::new();
    let _filed = host.peer("filed", &["--store", &host.store()]);
    host.json(&["volume", "create", "a", "--size", "1G", "--store", "port:blocker"]);
    host.json(&["volume", "rename", "a", "b", "--store", "port:blocker"]);
    assert_eq!(volume_json(&host, "list")[0]["name"], "b");
}

#[test]
fn a_snapshot_holds_what_was_never_flushed() {
    let server = Server::start(&["--volume", "disk=8M"]);
    let mut disk = server.connect("disk");
    disk.write(100, b"before").unwrap();
    volume(&server, "snapshot disk then").success();
    disk.write(100, b"after!").unwrap();
    volume(&server, "clone then copy").success();
    assert_holds(&mut server.connect("copy"), 100, b"before");
}

#[test]
fn remove_waits_for_a_client_that_has_left_but_not_for_one_that_stays() {
    let server = Server::start(&["--store-delay", "5ms"]);
    for _ in 0..10 {
        volume(&server, "create disk --size 1G").success();
        let mut disk = server.connect("disk");
        for object in 0..8 {
            disk.send(nbd_client::Request::write(object * 4 * MIB, b"data").fua()).unwrap();
        }
        drop(disk);
        volume(&server, "remove disk").success();
    }
    volume(&server, "create disk --size 1G").success();
    let mut disk = server.connect("disk");
    volume(&server, "remove disk").failure(1, "is in use");
    disk.write(0, b"still here").unwrap();
}

#[test]
fn another_store_is_not_the_servers() {
    let server = Server::start(&["--volume", "served=1M"]);
    server.json(&["volume", "create", "apart", "--size", "1M", "--store", "other"]);
    assert_eq!(server.json(&["volume", "list"]).as_array().unwrap().len(), 1);
    // Another spelling of the server's store does lead to the server, which holds the lease.
    let _disk = server.connect("served");
    server.json(&["volume", "resize", "served", "--size", "2M", "--store", "./other/../store/"]);
}

/// A host whose server was killed with `b"flushed"` in the store and `b"pending"` in the pool.
fn crashed() -> Host {
    let mut server = Server::start(&["--volume", "disk=8M", "--dirty-age", "1h"]);
    let mut disk = server.connect("disk");
    disk.write(0, b"flushed").unwrap();
    disk.flush().unwrap();
    disk.write(0, b"pending").unwrap();
    server.kill();
    server.host
}

#[test]
fn a_crashed_servers_lease_stops_offline_commands() {
    let host = crashed();
    for line in ["snapshot disk s", "resize disk --size 1M", "remove disk", "rename disk d"] {
        volume(&host, line).failure(1, host.run_dir().to_str().unwrap());
    }
    assert_eq!(volume_json(&host, "list")[0]["size_bytes"], 8 * MIB);
    assert_holds(&mut host.serve(&[]).connect("disk"), 0, b"pending");
}

#[test]
fn force_takes_the_lease_and_the_dirty_data_is_set_aside() {
    let host = crashed();
    volume(&host, "snapshot disk s --force").success();
    let mut server = host.serve(&[]);
    assert_holds(&mut server.connect("s"), 0, b"flushed");
    assert_holds(&mut server.connect("disk"), 0, b"flushed");
    support::wait_until("the report", || server.run(&["status"]).success().contains("set aside"));
    server.stop();
}

#[test]
fn another_server_needs_force_or_a_takeover() {
    for way in ["takeover", "--force"] {
        let (host, other) = (crashed(), Host::new());
        let flags = ["--store", &host.store(), "--volume", "disk=8M"];
        let mut server = other.serve(&flags);
        assert!(server.process.stderr().contains(host.run_dir().to_str().unwrap()));
        assert!(Client::connect(&server.uri("disk")).is_err());
        if way == "takeover" {
            server.json(&["volume", "takeover", "disk"]);
        } else {
            server.stop();
            server = other.serve(&[&flags[..], &[way]].concat());
        }
        assert_holds(&mut server.connect("disk"), 0, b"flushed");
    }
}

#[test]
fn flush_and_warm_show_in_the_status() {
    let mut server = Server::start(&["--volume", "disk=1T", "--dirty-age", "1h"]);
    let (mut disk, data) = (server.connect("disk"), pattern(1, 4 * MIB as usize));
    disk.write(1 << 39, &data).unwrap();
    assert_eq!(server.json(&["status"])["volumes"][0]["cache"]["dirty_bytes"], 4 * MIB);
    assert_eq!(server.json(&["cache", "flush"]), json!({"flushed_bytes": 4 * MIB}));
    assert_eq!(server.json(&["status"])["cache"]["dirty_bytes"], 0);
    drop(disk);
    server.stop();

    let mut bare = server.serve(&["--no-cache"]);
    bare.run(&["cache", "warm", "disk"]).failure(1, "no cache runs");
    bare.stop();
    server.restart();
    server.run(&["cache", "warm", "nothing"]).failure(1, "there is no volume");
    assert_eq!(server.run(&["cache", "warm", "disk"]).success(), "warmed 4 MiB\n");
    assert_holds(&mut server.connect("disk"), 1 << 39, &data);
    let cache = &server.json(&["status"])["cache"];
    assert_eq!((&cache["read_hit_bytes"], &cache["read_miss_bytes"]), (&json!(4 * MIB), &json!(0)));
    let text = server.run(&["status"]).success();
    assert!(
        text.lines().any(|line| line.starts_with("disk ") && line.contains("100.0%")),
        "{text}"
    );

    volume(&server, "set disk --cache-quota 1M").success();
    let warmed = json!({"warmed_bytes": MIB, "allocated_bytes": 4 * MIB});
    assert_eq!(server.json(&["cache", "warm", "disk"]), warmed);
    volume(&server, "remove disk").success();
}

#[test]
fn check_reports_a_crash_and_changes_nothing() {
    let host = crashed();
    let findings = host.json(&["check", "--store", &host.store()]);
    assert_eq!((&findings["ok"], &findings["volumes"]), (&json!(true), &json!(1)));
    assert_eq!(findings["leases"][0]["volume"], "disk");
    assert_eq!(findings["pools"][0]["dirty_bytes"], 4096);

    host.json(&["volume", "create", "a", "--size", "1M", "--store", "other"]);
    host.run(&["check", "--store", "other"]).failure(1, "dirty data of another store");
    let server = host.serve(&[]);
    host.run(&["check", "--store", &host.store()]).failure(1, "a server runs");
    assert_holds(&mut server.connect("disk"), 0, b"pending");
}

#[test]
fn check_finds_damage_in_each_kind_of_metadata() {
    let host = crashed();
    let only_file =
        |directory| fs::read_dir(host.path(directory)).unwrap().next().unwrap().unwrap().path();
    for (path, words) in [
        (host.path("store/header").into(), "header"),
        (only_file("store/leases"), "the lease is damaged"),
        (only_file("store/objects/1"), "catalog is damaged"),
        (host.run_dir().join("cached.pool"), "cached.pool"),
    ] {
        let sound = fs::read(&path).unwrap();
        fs::write(&path, [&[!sound[0]], &sound[1..]].concat()).unwrap();
        let exit = host.run(&["check", "--store", &host.store(), "--json"]);
        assert_eq!(serde_json::from_str::<Value>(&exit.stdout).unwrap()["ok"], false);
        exit.failure(1, words);
        fs::write(&path, sound).unwrap();
    }
    assert!(host.run(&["check", "--store", &host.store()]).success().contains("no problem found"));
}
