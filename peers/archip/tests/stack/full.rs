//! The ways out of a store that takes no more data.

use std::fs;
use std::path::PathBuf;

use nbd_client::Request;
use rustix::process::Signal;

use crate::support::{Host, Pair, assert_holds, pattern, wait_until};
use crate::{KIB, MIB, serve_on_filed};

/// Under this limit on a file's size, leases and the catalog fit, and an object's data does not.
const SMALL_FILES: Option<u64> = Some(128 << 10);
const BEYOND: u64 = 512 << 10;

fn object_files(host: &Host) -> Vec<PathBuf> {
    let shards = fs::read_dir(host.path("store/objects/0")).into_iter().flatten().flatten();
    let files = shards.flat_map(|shard| fs::read_dir(shard.path()).into_iter().flatten());
    files.map(|file| file.unwrap().path()).collect()
}

fn objects(host: &Host) -> usize {
    object_files(host).len()
}

#[test]
fn a_server_that_was_killed_with_a_writer_waiting_starts_and_removes_a_volume() {
    for limit in [["--cache-size", "1M"], ["--max-objects", "1"]] {
        let volumes = ["--volume", "disk=256M", "--volume", "junk=1M", "--object-size", "1M"];
        let (mut server, filed) = serve_on_filed(&[&volumes[..], &limit].concat());
        server.connect("junk").call(Request::write(0, b"junk").fua()).unwrap().ok().unwrap();
        let (mut disk, data) = (server.connect("disk"), pattern(1, 16 * KIB));
        disk.write(BEYOND, &data).unwrap();
        filed.limit_file_size(SMALL_FILES);
        let writes = (1..100).map(|object| Request::write((object << 20) + BEYOND, &data));
        disk.send_all(writes).unwrap();
        wait_until("the writer to wait", || server.cache().waiting_requests > 0);
        server.kill();
        server.restart();
        server.json(&["volume", "remove", "junk"]);
        filed.limit_file_size(None);
        assert_holds(&mut server.connect("disk"), BEYOND, &data);
    }
}

#[test]
fn removing_a_snapshot_frees_what_it_can_while_its_volume_cannot_be_flushed() {
    let (server, filed) = serve_on_filed(&["--volume", "disk=2M", "--object-size", "1M"]);
    let (mut disk, mut data) = (server.connect("disk"), pattern(1, 2 * MIB));
    disk.write(0, &data).unwrap();
    server.json(&["volume", "snapshot", "disk", "old"]);
    disk.call(Request::write(0, b"stored").fua()).unwrap().ok().unwrap();
    filed.limit_file_size(SMALL_FILES);
    disk.write(MIB as u64, &[1; 4 * KIB]).unwrap();
    assert_eq!(objects(&server), 3);
    server.json(&["volume", "remove", "old"]);
    assert_eq!(objects(&server), 2);
    filed.limit_file_size(None);
    disk.flush().unwrap();
    data[..6].copy_from_slice(b"stored");
    data[MIB..][..4 * KIB].fill(1);
    assert_holds(&mut disk, 0, &data);
}

#[test]
fn the_volume_of_a_guest_that_was_killed_while_it_waited_can_be_removed() {
    let flags = ["--volume", "disk=256M", "--object-size", "1M", "--cache-size", "1M"];
    let (server, filed) = serve_on_filed(&flags);
    let (mut disk, data) = (server.connect("disk"), pattern(1, 16 * KIB));
    filed.limit_file_size(SMALL_FILES);
    disk.send_all((0..100).map(|object| Request::write((object << 20) + BEYOND, &data))).unwrap();
    wait_until("the writer to wait", || server.cache().waiting_requests > 0);
    drop(disk);
    wait_until("the removal", || server.run(&["volume", "remove", "disk"]).code == Some(0));
    filed.limit_file_size(None);
    server.json(&["cache", "flush"]);
    assert_eq!(objects(&server), 0);
}

#[test]
fn a_resize_that_waits_behind_a_full_store_fails_and_lets_the_removal_in() {
    let flags = ["--volume", "disk=256M", "--object-size", "1M", "--cache-size", "1M"];
    let (server, filed) = serve_on_filed(&flags);
    let (mut disk, data) = (server.connect("disk"), pattern(1, 16 * KIB));
    filed.limit_file_size(SMALL_FILES);
    disk.send_all((0..100).map(|object| Request::write((object << 20) + BEYOND, &data))).unwrap();
    wait_until("the writer to wait", || server.cache().waiting_requests > 0);
    server.run(&["volume", "resize", "disk", "--size", "512M"]).failure(1, "the store is full");
    drop(disk);
    wait_until("the removal", || server.run(&["volume", "remove", "disk"]).code == Some(0));
}

#[test]
fn a_dead_guests_volume_gives_its_space_back_while_its_writes_cannot_be_stored() {
    let volumes = ["--volume", "disk=256M", "--volume", "other=256M", "--object-size", "1M"];
    // This dirty limit is too small to be shared, so one volume can fill it.
    let (server, filed) = serve_on_filed(&[&volumes[..], &["--cache-size", "32K"]].concat());
    let (mut disk, mut other) = (server.connect("disk"), server.connect("other"));
    // Once the snapshot is gone, the volume's data lies in a layer below its own.
    disk.write(0, b"old").unwrap();
    server.json(&["volume", "snapshot", "disk", "old"]);
    server.json(&["volume", "remove", "old"]);
    let stored = object_files(&server);
    assert_eq!(stored.len(), 1);
    filed.limit_file_size(SMALL_FILES);
    let data = pattern(1, 16 * KIB);
    other.send_all((1..10).map(|object| Request::write((object << 20) + BEYOND, &data))).unwrap();
    wait_until("the other writer to wait", || server.cache().waiting_requests > 0);
    // The answer to the read shows that the server has taken the write before it.
    disk.send_all([Request::write((1 << 20) + BEYOND, &data), Request::read(9 << 20, 512)])
        .unwrap();
    disk.receive().unwrap().ok().unwrap();
    drop(disk);
    let mut removal = None;
    wait_until("the removal to begin", || {
        let exit = removal.insert(server.run(&["volume", "remove", "disk"]));
        !exit.stderr.contains("is in use")
    });
    removal.unwrap().failure(1, "the volume is removed, but writes that its last client left");
    assert!(!stored[0].exists());
    filed.limit_file_size(None);
    other.receive_all().unwrap().into_iter().for_each(|reply| _ = reply.ok().unwrap());
    drop(other);
    wait_until("the dead guest's writes", || server.cache().waiting_requests == 0);
    wait_until("the removal", || server.run(&["volume", "remove", "other"]).code == Some(0));
    assert_eq!(objects(&server), 0);
}

#[test]
fn a_mirrored_volume_gives_its_space_back_although_its_dirty_objects_cannot_be_stored() {
    let storage = Host::new();
    let flags = ["--volume", "junk=64M", "--object-size", "1M", "--mirror-timeout", "1m"];
    let pair = Pair::start("filed", &storage.store(), &flags);
    let (server, mut junk) = (&pair.primary, pair.primary.connect("junk"));
    pair.wait_until_mirrored(true);
    // Deletes go in batches, by number, so most of these come after the dirty object.
    (1..64).for_each(|object| junk.write(object << 20, b"stored").unwrap());
    junk.flush().unwrap();
    server.process.limit_file_size(SMALL_FILES);
    junk.write(BEYOND, &[1; 4 * KIB]).unwrap();
    drop(junk);
    wait_until("the removal", || {
        !server.run(&["volume", "remove", "junk"]).stderr.contains("in use")
    });
    assert!(objects(&storage) <= 1, "{:?}", object_files(&storage));
}

#[test]
fn a_server_whose_pool_is_gone_does_not_stop_with_dirty_data() {
    let (mut server, filed) = serve_on_filed(&["--volume", "disk=4M", "--drain-timeout", "3s"]);
    let mut disk = server.connect("disk");
    filed.limit_file_size(SMALL_FILES);
    disk.write(BEYOND, b"dirty").unwrap();
    fs::remove_file(server.run_dir().join("cached.pool")).unwrap();
    server.process.signal(Signal::TERM);
    wait_until("the warning", || server.process.stderr().contains("this process stays"));
    filed.limit_file_size(None);
    server.process.wait().success();
    server.restart();
    assert_holds(&mut server.connect("disk"), BEYOND, b"dirty");
    assert_eq!(server.status().problems, [""; 0], "the lease was given up, and nothing is lost");
}
