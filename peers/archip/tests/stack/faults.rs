//! The faults that other block caches have shipped.

use nbd_client::{Client, Request};
use rustix::process::Signal;

use crate::support::{Load, Server, assert_holds, pattern, wait_until};
use crate::{DISK_BYTES, KIB, MIB, TIGHT, serve_on_filed};

/// Stops the server cleanly, and opens the disk again with no cache in between.
fn from_the_store(server: &mut Server, store: &str) -> (Client, Server) {
    server.stop();
    let bare = server.host.serve(&["--no-cache", "--store", store]);
    (bare.connect("disk"), bare)
}

/// Sends `change` while the write-back of an older write to the same block is at the store.
fn race_write_back(change: Request<'_>, expected: &[u8]) {
    let (mut server, mut filed) = serve_on_filed(&["--volume", "disk=8M", "--dirty-age", "0"]);
    let mut disk = server.connect("disk");
    filed.signal(Signal::STOP);
    disk.write(0, &[1; 8 * KIB]).unwrap();
    wait_until("write-back", || server.cache().oldest_store_request_ms > 0);
    disk.send(change).unwrap();
    // A request that is sent later has come back, so the change has arrived.
    disk.send(Request::read(4 * KIB as u64, 512)).unwrap();
    disk.receive().unwrap().ok().unwrap();
    filed.signal(Signal::CONT);
    disk.receive_all().unwrap().into_iter().for_each(|reply| drop(reply.ok().unwrap()));
    assert_holds(&mut disk, 0, expected);
    drop(disk);
    let (mut disk, _bare) = from_the_store(&mut server, "port:blocker");
    assert_holds(&mut disk, 0, &[expected, &[1; 4 * KIB]].concat());
}

#[test]
fn write_back_keeps_two_writes_to_one_block_in_order() {
    race_write_back(Request::write(0, &[2; 4 * KIB]), &[2; 4 * KIB]);
    race_write_back(Request::write(0, &[2; 4 * KIB]).fua(), &[2; 4 * KIB]);
}

#[test]
fn older_write_back_overtakes_no_zero_or_trim() {
    race_write_back(Request::zero(0, 4096), &[0; 4 * KIB]);
    race_write_back(Request::trim(0, 4096), &[0; 4 * KIB]);
}

#[test]
fn small_changes_leave_their_neighbours_alone() {
    let mut server = Server::start(&TIGHT);
    let (mut disk, mut model) = (server.connect("disk"), pattern(1, DISK_BYTES));
    disk.write(0, &model).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..600 {
        // Around the edge of a sector, a bucket or an object that may be dirty, clean or absent.
        let unit = [512, 4 * KIB, 256 * KIB][round % 3];
        let start = rng.usize(1..DISK_BYTES / unit - 2) * unit - rng.usize(..3);
        let (len, offset) = (rng.choice([1, 2, 511, 513, 700]).unwrap(), start as u64);
        let bytes = if round % 5 < 3 { pattern(round as u64, len) } else { vec![0; len] };
        match round % 5 {
            0..3 => disk.write(offset, &bytes).unwrap(),
            3 => disk.zero(offset, len as u32).unwrap(),
            _ => disk.trim(offset, len as u32).unwrap(),
        }
        model[start..start + len].copy_from_slice(&bytes);
    }
    assert_holds(&mut disk, 0, &model);
    drop(disk);
    let store = server.store();
    assert_holds(&mut from_the_store(&mut server, &store).0, 0, &model);
}

#[test]
fn dirty_data_is_no_hole_even_after_a_kill() {
    let mut server = Server::start(&["--volume", "disk=64M"]);
    let mut disk = server.connect("disk");
    disk.write(9 << 20, b"dirty").unwrap();
    for _ in 0..2 {
        assert_eq!(server.cache().traffic.store_writes, 0);
        let extents = disk.block_status(0, 64 << 20).unwrap();
        let found: Vec<_> = extents.iter().map(|it| (it.len >> 20, it.hole || it.zero)).collect();
        assert_eq!(found, [(8, true), (4, false), (52, true)]);
        server.kill();
        server.restart();
        disk = server.connect("disk");
    }
}

#[test]
fn offsets_do_not_wrap_at_32_bits() {
    // Where a count of bytes, sectors or buckets overflows, signed or not.
    let edges = [31, 32, 40, 41, 43, 44].map(|bits| (1 << bits) - 700);
    let mut server = Server::start(&["--volume", "disk=17T"]);
    let mut disk = server.connect("disk");
    edges.iter().for_each(|&at| disk.write(at, &pattern(at, 9000)).unwrap());
    edges.iter().for_each(|&at| disk.zero(at + 600, 200).unwrap());
    drop(disk);
    let store = server.store();
    let (mut disk, _bare) = from_the_store(&mut server, &store);
    for at in edges {
        let mut expected = pattern(at, 9000);
        expected[600..800].fill(0);
        assert_holds(&mut disk, at, &expected);
    }
    assert_holds(&mut disk, 0, &[0; 16 * KIB]);
}

#[test]
fn a_flush_ends_under_endless_writes() {
    let server = Server::start(&[&TIGHT[..], &["--store-delay", "2ms"]].concat());
    let mut load = Load::new(1, DISK_BYTES);
    load.syncs = false;
    let survived = load.beside(server.connect("disk"), |requests| {
        requests(100);
        server.connect("disk").flush().unwrap();
        server.run(&["cache", "flush"]).success();
        server.run(&["volume", "snapshot", "disk", "moment"]).success();
    });
    survived.unwrap();
}

#[test]
fn a_cache_that_is_all_dirty_does_not_deadlock() {
    let tiny =
        ["--cache-size", "16K", "--max-objects", "1", "--dirty-limit", "100%", "--threads", "4"];
    let server =
        Server::start(&[&["--volume", "disk=64M", "--dirty-age", "1h"], &tiny[..]].concat());
    std::thread::scope(|scope| {
        for client in 0..4 {
            let (mut disk, at) = (server.connect("disk"), (client << 23) + (4 << 20) - 100_001);
            scope.spawn(move || {
                let data = pattern(client, MIB / 2);
                disk.write(at, &data).unwrap();
                assert_holds(&mut disk, at, &data);
            });
        }
    });
}
