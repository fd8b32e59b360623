//! The ways out of a store that takes no more data.

use std::fs;

use nbd_client::Request;
use rustix::process::Signal;

use crate::support::{Host, assert_holds, pattern, wait_until};
use crate::{KIB, MIB, serve_on_filed};

/// Under this limit on a file's size, leases and the catalog fit, and an object's data does not.
const SMALL_FILES: Option<u64> = Some(128 << 10);
const BEYOND: u64 = 512 << 10;

fn objects(host: &Host) -> usize {
    let shards = fs::read_dir(host.path("store/objects/0")).into_iter().flatten().flatten();
    shards.map(|shard| fs::read_dir(shard.path()).unwrap().count()).sum()
}

#[test]
fn a_server_that_was_killed_with_a_writer_waiting_starts_and_removes_a_volume() {
    for limit in [["--cache-size", "1M"], ["--max-objects", "1"]] {
        let volumes = ["--volume", "disk=256M", "--volume", "junk=1M", "--object-size", "1M"];
        let (mut server, filed) = serve_on_filed(&[&volumes[..], &limit].concat());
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
fn a_server_whose_pool_is_gone_does_not_stop_with_dirty_data() {
    let (mut server, filed) = serve_on_filed(&["--volume", "disk=4M", "--drain-timeout", "100ms"]);
    let mut disk = server.connect("disk");
    filed.limit_file_size(SMALL_FILES);
    disk.write(BEYOND, b"dirty").unwrap();
    fs::remove_file(server.run_dir().join("cached.pool")).unwrap();
    server.process.signal(Signal::TERM);
    wait_until("the warning", || server.process.stderr().contains("this process stays"));
    filed.limit_file_size(None);
    server.process.wait();
    server.restart();
    assert_holds(&mut server.connect("disk"), BEYOND, b"dirty");
}
