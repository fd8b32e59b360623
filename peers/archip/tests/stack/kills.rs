//! Processes killed at random under a verifying client.

use std::time::Duration;

use fastrand::Rng;

use crate::support::{Host, Load, Process, Server, assert_holds, pattern};
use crate::{DISK_BYTES, MIB, TIGHT};

/// `KILL_CYCLES=1000` makes it a soak.
fn cycles() -> u64 {
    std::env::var("KILL_CYCLES").map_or(20, |count| count.parse().unwrap())
}

/// Picks the moment of a kill.
fn dawdle(rng: &mut Rng, most_micros: u64) {
    std::thread::sleep(Duration::from_micros(rng.u64(..most_micros)));
}

fn kill_the_server(cuts_power: bool) {
    let (mut rng, host) = (Rng::with_seed(cuts_power.into()), Host::new());
    let mut load = Load::new(rng.u64(..), DISK_BYTES);
    for cycle in 0..=cycles() {
        let threads = ["--threads", if cycle % 2 == 0 { "1" } else { "3" }];
        let args = [&TIGHT[..], &threads].concat();
        if cycle % 3 == 0 {
            // During the first start, or during recovery.
            let _doomed = Process::spawn(host.serve_command(&args));
            dawdle(&mut rng, 30_000);
        }
        let mut server = host.serve(&args);
        let mut disk = server.connect("disk");
        load.verify(&mut disk);
        if cycle == cycles() {
            drop(disk);
            server.stop();
            break;
        }
        // Whether the load notices the kill before it is told to stop is a matter of chance.
        let ended = load.beside(disk, |requests| {
            requests(rng.u64(1..200));
            dawdle(&mut rng, 5000);
            server.kill();
        });
        assert_eq!(ended.err().and_then(|error| error.code()), None, "a request has failed");
        if cuts_power {
            host.lose_memory();
            load.cut_power();
        }
    }
    host.run(&["check", "--store", &host.store()]).success();
}

#[test]
fn a_kill_loses_no_acknowledged_write() {
    kill_the_server(false);
}

#[test]
fn a_power_cut_loses_no_flushed_write() {
    kill_the_server(true);
}

#[test]
fn clients_outlive_100_kills_of_each_peer_and_nothing_leaks() {
    let (mut rng, host) = (Rng::with_seed(2), Host::new());
    let start = [
        &|| host.peer("filed", &["--store", &host.store()]) as _,
        &(|| host.peer("cached", &TIGHT[2..])) as &dyn Fn() -> Process,
    ];
    let mut peers = start.map(|start| start());
    let server =
        host.serve(&["--store", "port:cached", "--volume", "disk=8M", "--object-size", "256K"]);
    let (mut load, ports) = (Load::new(3, DISK_BYTES), server.status().ports.len());
    let survived = load.beside(server.connect("disk"), |requests| {
        for kill in 0..200 {
            requests(5);
            dawdle(&mut rng, 2000);
            peers[kill % 2].kill();
            peers[kill % 2] = start[kill % 2]();
        }
    });
    survived.unwrap();
    load.verify(&mut server.connect("disk"));
    server.run(&["cache", "flush"]).success();
    assert_eq!(server.status().ports.len(), ports);
    server.wait_for_answers();
    // Every bucket can still be had, and is charged to somebody.
    server.run(&["volume", "remove", "disk"]).success();
    let cache = server.cache();
    assert_eq!((cache.used_bytes, cache.dirty_objects, cache.waiting_requests), (0, 0, 0));
}

#[test]
fn clean_data_stays_warm_across_a_kill() {
    let (mut server, data) = (Server::start(&["--volume", "disk=1G"]), pattern(1, 6 * MIB));
    let mut disk = server.connect("disk");
    disk.write(0, &data).unwrap();
    disk.flush().unwrap();
    server.kill();
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &data);
    let traffic = server.cache().traffic;
    assert_eq!((traffic.read_hit_bytes, traffic.read_miss_bytes), (data.len() as u64, 0));
}

#[test]
fn dirty_data_is_kept_from_other_flags_and_other_stores() {
    let (mut server, data) = (Server::start(&["--volume", "disk=1G"]), pattern(1, MIB));
    let mut disk = server.connect("disk");
    disk.write(0, &data).unwrap();
    server.kill();
    let refused =
        |args: &[&str], words| Process::spawn(server.serve_command(args)).wait().failure(1, words);
    refused(&["--cache-size", "32M"], "start once with --cache-size 16777216");
    refused(&["--bucket-size", "8K"], "laid out for other flags");
    refused(&["--store", &server.path("other")], "of another store");
    assert!(!std::path::Path::new(&server.path("other/objects/0")).exists());

    let mut again =
        server.host.serve(&["--policy", "writethrough", "--threads", "2", "--dirty-limit", "5%"]);
    assert_holds(&mut again.connect("disk"), 0, &data);
    again.stop();
    assert_holds(&mut server.host.serve(&["--cache-size", "32M"]).connect("disk"), 0, &data);
}
