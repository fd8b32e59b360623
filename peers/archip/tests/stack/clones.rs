//! What the cache and the store make of copy-on-write.

use std::path::Path;

use rustix::process::Signal;

use crate::support::{Host, Server, assert_holds, pattern};
use crate::{KIB, MIB, serve_on_filed};

/// The data objects in the host's store.
fn objects(host: &Host) -> usize {
    fn count(path: &Path) -> usize {
        let entries = std::fs::read_dir(path).into_iter().flatten();
        if path.is_file() { 1 } else { entries.map(|entry| count(&entry.unwrap().path())).sum() }
    }
    count(&Path::new(&host.store()).join("objects/0"))
}

fn volume(host: &Host, args: &[&str]) {
    host.run(&[&["volume"], args].concat()).success();
}

/// Fills `disk`, and freezes it as `image`.
fn make_image(host: &Host, bytes: usize) -> Vec<u8> {
    let image = pattern(1, bytes);
    host.connect("disk").write(0, &image).unwrap();
    volume(host, &["snapshot", "disk", "image"]);
    image
}

#[test]
fn twenty_clones_share_one_cached_copy() {
    let server = Server::start(&["--volume", "disk=16M", "--cache-size", "64M"]);
    let image = make_image(&server, 16 * MIB);
    for clone in 0..20 {
        volume(&server, &["clone", "image", &format!("vm{clone}")]);
        let (mut disk, mut expected) = (server.connect(&format!("vm{clone}")), image.clone());
        // Even where each has written to every object.
        for at in (0..image.len()).step_by(4 * MIB) {
            expected[at..at + 4 * KIB].fill(clone);
            disk.write(at as u64, &expected[at..at + 4 * KIB]).unwrap();
        }
        if clone % 2 == 0 {
            disk.flush().unwrap();
        }
        assert_holds(&mut disk, 0, &expected);
    }
    // Read-ahead beyond the image's end holds buckets until the store has answered.
    server.wait_for_answers();
    let used = server.cache().used_bytes;
    assert!(used * 10 <= image.len() as u64 * 11, "{used} bytes are cached");
}

#[test]
fn a_first_write_waits_for_no_store_and_a_power_cut_keeps_the_inherited_data() {
    let (mut server, mut filed) = serve_on_filed(&["--volume", "disk=4M", "--read-ahead", "0"]);
    let image = make_image(&server, 4 * MIB);
    volume(&server, &["clone", "image", "vm"]);
    let (mut disk, used) = (server.connect("vm"), server.cache().used_bytes);
    filed.signal(Signal::STOP);
    disk.write(0, &[7; 4 * KIB]).unwrap();
    assert_holds(&mut disk, 0, &[&[7; 4 * KIB], &image[4 * KIB..]].concat());
    assert_eq!(server.cache().used_bytes, used + 4 * KIB as u64);

    server.kill();
    filed.kill();
    server.lose_memory();
    assert_holds(&mut server.host.serve(&[]).connect("vm"), 0, &image);
}

#[test]
fn a_read_fifty_levels_deep_is_one_request() {
    let server = Server::start(&["--volume", "disk=8M", "--read-ahead", "0"]);
    let (image, mut parent) = (make_image(&server, 4 * MIB), "image".to_owned());
    for level in 0..50 {
        volume(&server, &["clone", &parent, &format!("level{level}")]);
        parent = format!("frozen{level}");
        volume(&server, &["snapshot", &format!("level{level}"), &parent]);
    }
    let (mut disk, before) = (server.connect("level49"), server.cache().traffic);
    assert_holds(&mut disk, 4096, &image[4096..8192]);
    let after = server.cache().traffic;
    assert_eq!((after.reads - before.reads, after.store_reads - before.store_reads), (1, 0));
}

#[test]
fn trimming_gives_space_back_and_never_shows_the_parent() {
    let mut server = Server::start(&["--volume", "disk=16M"]);
    let image = make_image(&server, 12 * MIB);
    volume(&server, &["clone", "image", "vm"]);
    let mut disk = server.connect("vm");
    disk.write(4 << 20, &vec![1; 12 * MIB]).unwrap();
    disk.flush().unwrap();
    assert_eq!(objects(&server), 6);
    disk.trim(0, 8 << 20).unwrap();
    disk.trim(12 << 20, 4 << 20).unwrap();
    server.kill();
    server.lose_memory();
    server.restart();

    let mut disk = server.connect("vm");
    assert_holds(&mut disk, 0, &[vec![0; 8 * MIB], vec![1; 4 * MIB], vec![0; 4 * MIB]].concat());
    let holes: Vec<_> =
        disk.block_status(0, 16 << 20).unwrap().iter().map(|it| (it.len >> 20, it.hole)).collect();
    assert_eq!(holes, [(8, true), (4, false), (4, true)]);
    assert_holds(&mut server.connect("image"), 0, &image);
    drop(disk);
    // What only the image had goes with it, and the rest with the clone.
    ["disk", "image"].iter().for_each(|name| volume(&server, &["remove", name]));
    assert_eq!(objects(&server), 3);
    volume(&server, &["remove", "vm"]);
    assert_eq!(objects(&server), 0);
}

#[test]
fn zeroing_an_empty_volume_of_2_tib_never_reaches_the_store() {
    let (server, mut filed) = serve_on_filed(&["--volume", "disk=2T"]);
    let mut disk = server.connect("disk");
    filed.signal(Signal::STOP);
    for gib in (0..2048).step_by(2) {
        disk.trim(gib << 30, 2 << 30).unwrap();
        disk.zero(gib << 30, 2 << 30).unwrap();
    }
    filed.signal(Signal::CONT);
    disk.flush().unwrap();
    assert_eq!(objects(&server), 0);
}
