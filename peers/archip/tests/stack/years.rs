//! Volumes that are backed up for years: space comes back, layers merge, and history can be used.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use nbd_client::{Client, Request};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Host, Server, assert_holds, fixtures, pattern, wait_until};
use crate::{KIB, MIB, serve_on_filed};

const OBJECT: usize = 64 * KIB;
const SMALL: [&str; 4] = ["--volume", "disk=1M", "--object-size", "64K"];

#[track_caller]
fn volume(host: &Host, words: &str) -> Value {
    host.json(&Vec::from_iter(["volume"].into_iter().chain(words.split(' '))))
}

#[track_caller]
fn refused(host: &Host, words: &str, code: i32, cause: &str) {
    host.run(&Vec::from_iter(["volume"].into_iter().chain(words.split(' ')))).failure(code, cause);
}

/// Everything under `path`, directories too.
fn tree(path: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(path).into_iter().flatten().flatten().map(|entry| entry.path());
    entries.flat_map(|path| [tree(&path), vec![path]].concat()).collect()
}

fn objects(host: &Host) -> Vec<PathBuf> {
    tree(host.path("store/objects/0").as_ref()).into_iter().filter(|it| it.is_file()).collect()
}

fn stored_bytes(host: &Host) -> usize {
    objects(host).iter().filter_map(|path| Some(path.metadata().ok()?.len() as usize)).sum()
}

fn layers(host: &Host) -> usize {
    let catalog = fs::read(host.path("store/objects/1/catalog")).unwrap();
    let catalog = serde_json::Deserializer::from_slice(&catalog[32..]).into_iter::<Value>().next();
    catalog.unwrap().unwrap()["layers"].as_object().unwrap().len()
}

fn trim(disk: &mut Client, model: &mut [u8], offset: usize, len: usize) {
    disk.call(Request::trim(offset as u64, len as u32)).unwrap().ok().unwrap();
    model[offset..offset + len].fill(0);
}

fn write(disk: &mut Client, model: &mut [u8], offset: usize, bytes: &[u8]) {
    disk.write(offset as u64, bytes).unwrap();
    model[offset..offset + bytes.len()].copy_from_slice(bytes);
}

/// Gives each of the first `nights` objects a layer of its own, and waits for their merge.
fn back_up_nightly(server: &Server, nights: usize) -> Vec<u8> {
    let (mut disk, mut model) = (server.connect("disk"), vec![0; MIB]);
    for night in 0..nights {
        write(&mut disk, &mut model, night * OBJECT, &pattern(night as u64, OBJECT));
        volume(server, "snapshot disk nightly");
        volume(server, "remove nightly");
    }
    wait_until("the merge", || layers(server) < 8);
    model
}

#[test]
fn layers_merge_under_another_hosts_reader_and_nothing_outlasts_the_volumes() {
    let mut server = Server::start(&SMALL);
    let (mut disk, mut model) = (server.connect("disk"), vec![0; MIB]);
    for night in 0..12 {
        write(&mut disk, &mut model, night * OBJECT, &pattern(night as u64, OBJECT));
        trim(&mut disk, &mut model, night / 2 * OBJECT + night * KIB, KIB);
        volume(&server, &format!("snapshot disk night{night}"));
    }
    let other = Host::new().serve(&["--store", &server.store()]);
    let mut reader = other.connect("night11");
    (0..11).for_each(|night| drop(volume(&server, &format!("remove night{night}"))));
    wait_until("the merge", || layers(&server) < 8);
    assert_holds(&mut reader, 0, &model);
    drop((disk, reader));
    server.kill();
    server.lose_memory();
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &model);

    volume(&server, "remove night11 --force");
    volume(&server, "remove disk");
    server.stop();
    for directory in ["objects/0", "objects/5", "leases"] {
        assert_eq!(tree(&Path::new(&server.store()).join(directory)), Vec::<PathBuf>::new());
    }
}

#[test]
fn overwritten_and_trimmed_space_comes_back_while_the_guest_runs() {
    let server = Server::start(&SMALL);
    let (mut disk, mut model) = (server.connect("disk"), back_up_nightly(&server, 16));
    write(&mut disk, &mut model, 0, &pattern(99, MIB));
    disk.flush().unwrap();
    wait_until("the old data to go", || stored_bytes(&server) == MIB);
    assert_holds(&mut disk, 0, &model);
    volume(&server, "snapshot disk nightly");
    volume(&server, "remove nightly");
    trim(&mut disk, &mut model, 0, MIB);
    wait_until("the trimmed data to go", || stored_bytes(&server) == 0);
    assert_holds(&mut disk, 0, &model);
}

#[test]
fn a_small_trim_of_shared_data_copies_nothing_and_stays_zeros() {
    let mut server = Server::start(&SMALL);
    let (mut disk, image) = (server.connect("disk"), pattern(1, MIB));
    let mut model = image.clone();
    disk.write(0, &image).unwrap();
    for (round, snapshot) in ["first", "second"].into_iter().enumerate() {
        volume(&server, &format!("snapshot disk {snapshot}"));
        for offset in (round * 8 * KIB..MIB).step_by(16 * KIB) {
            trim(&mut disk, &mut model, offset + 512, 4 * KIB);
        }
    }
    assert!(stored_bytes(&server) <= MIB + 2 * MIB / 512, "{}", stored_bytes(&server));
    assert_holds(&mut disk, 777, &model[777..]);
    write(&mut disk, &mut model, OBJECT + KIB, b"over a trimmed sector");
    disk.flush().unwrap();
    server.kill();
    server.lose_memory();
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &model);
    assert_holds(&mut server.connect("first"), 0, &image);
}

#[test]
fn a_rollback_keeps_settings_and_exports_and_can_go_forward_again() {
    let server = Server::start(&SMALL);
    let (old, new) = (pattern(1, MIB), pattern(2, 2 * MIB));
    server.connect("disk").write(0, &old).unwrap();
    volume(&server, "snapshot disk monday");
    volume(&server, "resize disk --size 2M");
    server.connect("disk").write(0, &new).unwrap();
    volume(&server, "snapshot disk tuesday");
    server.connect("disk").write(0, &pattern(3, MIB)).unwrap();
    let before = volume(&server, "set disk --policy writethrough");
    let export = server.json(&["export", "add", "disk", "--nbd", "unix:a.sock"]);
    for (snapshot, data) in [("monday", &old), ("tuesday", &new)] {
        let after = volume(&server, &format!("rollback disk {snapshot}"));
        for field in ["id", "settings", "created_at"] {
            assert_eq!(after[field], before[field]);
        }
        let mut disk = Client::connect(export["uri"].as_str().unwrap()).unwrap();
        assert_eq!(disk.export().size_bytes, data.len() as u64);
        assert_holds(&mut disk, 0, data);
        assert_eq!(stored_bytes(&server), 3 * MIB);
    }
}

#[test]
fn a_mistaken_rollback_changes_nothing() {
    let mut server = Server::start(&SMALL);
    volume(&server, "snapshot disk image");
    volume(&server, "clone image sibling");
    volume(&server, "snapshot sibling theirs");
    let mut disk = server.connect("disk");
    disk.write(0, b"kept").unwrap();
    refused(&server, "rollback disk image", 1, "is in use");
    refused(&server, "rollback disk theirs", 1, "neither a snapshot of");
    refused(&server, "rollback disk sibling", 1, "is not a snapshot");
    refused(&server, "rollback image image", 1, "is a snapshot");
    refused(&server, "rollback disk absent", 1, "there is no volume");
    assert_holds(&mut disk, 0, b"kept");
    // Its guest is still there, and waits for the server.
    server.kill();
    server.restart();
    refused(&server, "rollback disk image", 1, "would reconnect");
    volume(&server, "rollback disk image --force");
    volume(&server, "rollback disk image");
    assert_holds(&mut server.connect("disk"), 0, &[0; 4]);
}

#[test]
fn snapshots_of_several_volumes_are_of_one_instant() {
    let server = Server::start(&["--volume", "a=64K", "--volume", "b=64K", "--threads", "2"]);
    let (is_done, written) = (AtomicBool::new(false), AtomicU64::new(0));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut disks = ["a", "b"].map(|name| server.connect(name));
            for count in (1u64..).take_while(|_| !is_done.load(SeqCst)) {
                disks.iter_mut().for_each(|disk| disk.write(0, &count.to_le_bytes()).unwrap());
                written.store(count, SeqCst);
            }
        });
        let snapshots = scope.spawn(|| {
            for round in 0..10 {
                let before = written.load(SeqCst);
                wait_until("more writes", || written.load(SeqCst) > before);
                let words = match round % 2 {
                    0 => format!("snapshot a a{round} b b{round}"),
                    _ => format!("snapshot b b{round} a a{round}"),
                };
                assert_eq!(volume(&server, &words).as_array().unwrap().len(), 2);
                let [a, b] = ["a", "b"].map(|name| {
                    let bytes = server.connect(&format!("{name}{round}")).read(0, 8).unwrap();
                    u64::from_le_bytes(bytes.try_into().unwrap())
                });
                assert!(b > before && (a == b || a == b + 1), "{a} and {b}");
            }
        });
        let outcome = snapshots.join();
        is_done.store(true, SeqCst);
        outcome.unwrap();
    });
    let before = volume(&server, "list");
    refused(&server, "snapshot a new b a0", 1, "exists already");
    refused(&server, "snapshot a new absent other", 1, "there is no volume");
    refused(&server, "snapshot a new a other", 2, "named twice");
    refused(&server, "snapshot a new b", 2, "lacks a name");
    assert_eq!(volume(&server, "list"), before);
}

#[test]
fn diff_usage_and_times_come_from_metadata() {
    let began = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let mut server = Server::start(&[&SMALL[..], &["--volume", "stranger=1M"]].concat());
    let (mut disk, mut model) = (server.connect("disk"), vec![0; MIB]);
    write(&mut disk, &mut model, 0, &pattern(1, 8 * OBJECT));
    volume(&server, "snapshot disk old");
    write(&mut disk, &mut model, OBJECT + 5, b"x");
    trim(&mut disk, &mut model, 2 * OBJECT, OBJECT);
    trim(&mut disk, &mut model, 5 * OBJECT, 512);
    write(&mut disk, &mut model, 12 * OBJECT, b"x");
    let extent = |first, count| json!({"offset": first * OBJECT, "length": count * OBJECT});
    let expected = json!({"extents": [extent(1, 2), extent(5, 1), extent(12, 1)]});
    assert_eq!(volume(&server, "diff old disk"), expected);
    assert_eq!(volume(&server, "diff old old"), json!({"extents": []}));
    refused(&server, "diff old stranger", 1, "not of one line of descent");
    refused(&server, "diff disk old", 1, "is not a snapshot");
    let usage = |name| {
        let usage = volume(&server, &format!("usage {name}"));
        ["referenced_bytes", "exclusive_bytes"]
            .map(|it| usage[it].as_u64().unwrap() as usize / OBJECT)
    };
    assert_eq!([usage("disk"), usage("old"), usage("stranger")], [[8, 2], [8, 2], [0, 0]]);
    assert_eq!(volume(&server, "usage").as_array().unwrap().len(), 3);

    let new = volume(&server, "snapshot disk new");
    assert!(new["created_at"].as_u64().unwrap() >= began);
    assert_eq!(server.cache().traffic.read_miss_bytes, 0);
    server.stop();
    assert_eq!(volume(&server, &format!("diff old new --store {}", server.store())), expected);
}

#[test]
fn check_finds_an_object_that_has_gone_from_a_sealed_or_a_merged_layer() {
    for nights in [2, 9] {
        let mut server = Server::start(&SMALL);
        back_up_nightly(&server, nights);
        server.connect("disk").write(0, b"this object's former copy is garbage").unwrap();
        volume(&server, "snapshot disk kept");
        server.stop();
        let check = || server.run(&["check", "--store", &server.store()]);
        check().success();
        let victim = objects(&server).into_iter().find(|path| path.ends_with("00001")).unwrap();
        fs::rename(&victim, server.path("victim")).unwrap();
        // A start neither hides the loss nor makes it worse.
        server.serve(&[]).stop();
        check().failure(1, "00000001 at offset 65536");
        fs::rename(server.path("victim"), &victim).unwrap();
        check().success();
    }
}

#[test]
fn a_hung_store_holds_no_cached_read_up_behind_a_first_trim_or_a_merge() {
    let (server, mut filed) = serve_on_filed(&SMALL);
    let (mut disk, mut model) = (server.connect("disk"), back_up_nightly(&server, 9));
    assert_holds(&mut disk, 0, &model);
    let mut trimmer = server.connect("disk");
    filed.signal(Signal::STOP);
    trimmer.send(Request::trim(512, 512)).unwrap();
    assert_holds(&mut disk, OBJECT as u64, &model[OBJECT..]);
    filed.signal(Signal::CONT);
    trimmer.receive().unwrap().ok().unwrap();
    model[512..1024].fill(0);
    assert_holds(&mut disk, 0, &model);
}

#[test]
fn the_merged_layers_and_masks_of_every_release_are_read() {
    for host in fixtures::hosts_with_merged_layers() {
        host.run(&["check", "--store", &host.store()]).success();
        // See `scripts/make-layer-fixture`.
        let mut expected = Vec::from_iter((1..=10).flat_map(|night| [night; 4096]));
        expected[512..1024].fill(0);
        let server = host.serve(&[]);
        assert_holds(&mut server.connect("kept"), 0, &expected);
        expected[5120..5632].fill(0);
        let mut disk = server.connect("disk");
        write(&mut disk, &mut expected, 0, b"new");
        assert_holds(&mut disk, 0, &expected);
    }
}

#[test]
fn a_volume_that_is_slow_to_list_holds_neither_the_start_nor_another_volume_up() {
    let mut server = Server::start(&[&SMALL[..], &["--volume", "other=1M"]].concat());
    server.connect("disk").write(0, b"kept").unwrap();
    (0..50).for_each(|number| drop(volume(&server, &format!("snapshot disk {number}"))));
    server.stop();
    // Each of its layers takes one request to list.
    let slow = ["--store-delay", "100ms", "--volume", "disk=1M", "--vhost-user", "disk=v.sock"];
    let server = server.serve(&slow);
    assert!(server.process.stderr().contains("disk is slow to list its objects"));
    assert_holds(&mut server.connect("other"), 0, &[0; 4]);
    assert_holds(&mut server.connect("disk"), 0, b"kept");
}

#[test]
fn what_a_snapshot_has_lost_cannot_be_read_and_can_be_trimmed() {
    let mut server = Server::start(&SMALL);
    let mut model = back_up_nightly(&server, 2);
    let old = objects(&server);
    server.connect("disk").write(0, b"new").unwrap();
    volume(&server, "snapshot disk kept");
    server.stop();
    fs::remove_file(objects(&server).into_iter().find(|it| !old.contains(it)).unwrap()).unwrap();
    server.lose_memory();
    server.restart();
    let mut disk = server.connect("disk");
    assert!(disk.read(0, 512).is_err() && server.connect("kept").read(0, 512).is_err());
    assert!(server.process.stderr().contains(r#"snapshot "kept" lacks 1 of its objects"#));
    trim(&mut disk, &mut model, 0, OBJECT);
    assert_holds(&mut disk, 0, &model);
}

#[test]
fn a_lost_manifest_or_catalog_is_named_and_other_volumes_go_on() {
    let mut server = Server::start(&SMALL);
    back_up_nightly(&server, 8);
    server.stop();
    fs::remove_dir_all(server.path("store/objects/5")).unwrap();
    let check = |cause| server.host.run(&["check", "--store", &server.store()]).failure(1, cause);
    check(r#""disk" needs "#);
    let mut next = server.serve(&["--volume", "other=1M"]);
    refused(&next, "snapshot disk new", 1, ".manifest of namespace 5 is missing");
    volume(&next, "remove other");
    next.stop();
    fs::remove_file(server.path("store/objects/1/catalog")).unwrap();
    check("no catalog");
}
