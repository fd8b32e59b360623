//! The cache is warmed from a volume's hot list: after a migration, a reboot or a lost host.

use nbd_client::Client;

use crate::support::{Host, Process, Server, pattern, wait_until};
use crate::{KIB, MIB};

const DISK: [&str; 2] = ["--volume", "disk=64M"];
/// The working set is the first MiB of these objects, and the rest of the disk has data too.
const HOT_OBJECTS: [u64; 4] = [1, 4, 9, 15];
const HOT_BYTES: u64 = (HOT_OBJECTS.len() * MIB) as u64;

/// A client of a volume that is full, and a clone in part.
fn fill(server: &Host) -> Client {
    let mut disk = server.connect("disk");
    (0..8).for_each(|part| disk.write(part << 23, &pattern(part, 8 * MIB)).unwrap());
    server.json(&["volume", "snapshot", "disk", "before"]);
    disk.write(4 << 22, b"in the top layer").unwrap();
    disk.flush().unwrap();
    disk
}

/// Reads the working set backwards, so that nothing is read ahead.
fn read_working_set(disk: &mut Client) {
    for (object, block) in
        HOT_OBJECTS.into_iter().flat_map(|it| (0..16).rev().map(move |at| (it, at)))
    {
        disk.read(object << 22 | block << 16, 64 << 10).unwrap();
    }
}

fn warmed_bytes(host: &Host) -> u64 {
    let volumes = host.status().volumes.into_iter();
    volumes.filter_map(|volume| volume.activity).map(|activity| activity.warmed_bytes).sum()
}

/// Expects the working set, and little else, to come into the cache unasked.
fn assert_gets_warm(host: &Host, disk: &mut Client) {
    wait_until("the working set", || warmed_bytes(host) == HOT_BYTES);
    let before = host.cache().traffic;
    read_working_set(disk);
    assert_eq!(host.cache().traffic.read_miss_bytes, before.read_miss_bytes);
    assert!(before.store_read_bytes <= HOT_BYTES + 64 * KIB as u64, "{before:?}");
}

fn has_list(host: &Host) -> bool {
    let find = host.command("find", &["store", "-name", "*.hot"]);
    !Process::spawn(find).wait().success().is_empty()
}

#[test]
fn the_working_set_follows_a_migration_and_goes_with_its_volume() {
    let source = Server::start(&DISK);
    let mut old = fill(&source);
    read_working_set(&mut old);
    let destination = Host::new().serve(&["--store", &source.store()]);
    destination.run(&["volume", "receive", "disk"]).success();
    let mut new = destination.connect("disk");
    new.write(4 << 22, &[1; 4 * KIB]).unwrap();
    assert_gets_warm(&destination, &mut new);
    drop((old, new));
    assert!(has_list(&source));
    destination.json(&["volume", "remove", "disk"]);
    assert!(!has_list(&source));
}

#[test]
fn it_outlasts_a_reboot_and_a_brief_client_unless_that_is_turned_off() {
    let mut server = Server::start(&DISK);
    read_working_set(&mut fill(&server));
    server.wait_until_closed("disk");
    server.connect("disk").read(1 << 22, 512).unwrap();
    server.stop();
    server.lose_memory();

    let mut cold = server.host.serve(&["--no-warm"]);
    let mut disk = cold.connect("disk");
    disk.read(0, 2 * MIB as u32).unwrap();
    assert_eq!(warmed_bytes(&cold), 0);
    cold.stop();
    server.lose_memory();
    server.restart();
    assert_gets_warm(&server, &mut server.connect("disk"));
}

#[test]
fn it_is_stored_while_the_guest_runs_and_so_outlasts_a_lost_host() {
    let mut lost = Server::start(&DISK);
    let mut old = fill(&lost);
    read_working_set(&mut old);
    wait_until("the list", || has_list(&lost));
    lost.wait_for_answers();
    lost.kill();
    let other = Host::new().serve(&["--store", &lost.store()]);
    other.json(&["volume", "takeover", "disk"]);
    assert_gets_warm(&other, &mut other.connect("disk"));
}

#[test]
fn only_the_hottest_ranges_are_loaded_if_not_all_fit() {
    let mut server = Server::start(&DISK);
    let mut disk = fill(&server);
    // A backup reads everything once.
    (0..64).for_each(|part| _ = disk.read(part << 20, MIB as u32).unwrap());
    (0..20).for_each(|_| _ = disk.read(9 << 22, 512).unwrap());
    server.json(&["volume", "set", "disk", "--cache-quota", "8M"]);
    server.stop();
    server.lose_memory();
    server.restart();
    let mut disk = server.connect("disk");
    wait_until("seven eighths of the quota", || warmed_bytes(&server) == 7 << 20);
    disk.read(9 << 22, 4 * MIB as u32).unwrap();
    assert_eq!((server.cache().traffic.read_miss_bytes, warmed_bytes(&server)), (0, 7 << 20));
}
