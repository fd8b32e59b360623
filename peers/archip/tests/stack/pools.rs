//! A pool and a store that no longer belong together.

use std::fs;
use std::process::Command;

use lease::Notice;
use nbd_client::Request;
use xseg::Op;
use xseg::payload::CacheToken;

use crate::support::{Host, Process, Server, assert_holds, pattern};
use crate::{KIB, MIB};

const CACHE: [&str; 2] = ["--dirty-age", "1h"];

/// A server whose cache is a process of its own, and a client with one unflushed first write to an
/// object that a snapshot has.
fn after_a_first_write(data: &[u8], threads: &str) -> (Server, [Process; 2], nbd_client::Client) {
    let host = Host::new();
    let filed = host.peer("filed", &["--store", &host.store()]);
    let cached = host.peer("cached", &CACHE);
    let server =
        host.serve(&["--store", "port:cached", "--volume", "disk=8M", "--threads", threads]);
    let mut disk = server.connect("disk");
    disk.write(0, data).unwrap();
    server.json(&["volume", "snapshot", "disk", "before"]);
    disk.write(0, &[1; 4 * KIB]).unwrap();
    (server, [filed, cached], disk)
}

fn replace_pool(server: &Server, cached: &mut Process) {
    fs::remove_file(server.run_dir().join("cached.pool")).unwrap();
    *cached = server.peer("cached", &CACHE);
}

#[test]
fn a_pool_that_is_lost_behind_its_clients_fails_one_flush_of_each_and_no_flushed_data() {
    for threads in ["1", "4"] {
        let mut data = pattern(1, 4 * MIB);
        let (server, [_filed, mut cached], mut disk) = after_a_first_write(&data, threads);
        let mut second = server.connect("disk");
        cached.kill();
        // These are on their way when the new cache starts.
        let writes = (1..=32).map(|block| Request::write(block * 8192, &[2; 4 * KIB]));
        disk.send_all(writes).unwrap();
        (1..=32).for_each(|block| data[block * 8192..][..4096].fill(2));
        replace_pool(&server, &mut cached);
        disk.receive_all().unwrap().into_iter().for_each(|reply| _ = reply.ok().unwrap());
        for client in [&mut disk, &mut second] {
            client.flush().unwrap_err();
            client.flush().unwrap();
        }
        server.connect("disk").flush().unwrap();
        server.wait_for_problem("the cache has lost its pool");
        assert_holds(&mut disk, 0, &data);
    }
}

#[test]
fn a_pool_that_turns_up_again_stores_nothing_over_later_writes() {
    let (server, [_filed, mut cached], mut disk) = after_a_first_write(&[7; 4 * KIB], "1");
    let (pool, elsewhere) = (server.run_dir().join("cached.pool"), Host::new());
    cached.kill();
    drop(xseg::Segment::open(elsewhere.run_dir()).unwrap());
    fs::copy(pool, elsewhere.run_dir().join("cached.pool")).unwrap();
    replace_pool(&server, &mut cached);
    disk.call(Request::write(0, &[2; 4 * KIB]).fua()).unwrap().ok().unwrap();
    let _filed = elsewhere.peer("filed", &["--store", &server.store()]);
    elsewhere.peer("cached", &CACHE).terminate().success();
    cached.terminate().success();
    replace_pool(&server, &mut cached);
    assert_holds(&mut disk, 0, &[2; 4 * KIB]);
}

#[test]
fn a_command_that_covers_lost_writes_fails_and_the_client_is_still_told() {
    for command in [&["volume", "snapshot", "disk", "after"][..], &["cache", "flush"]] {
        let data = pattern(2, 4 * MIB);
        let (server, [_filed, mut cached], mut disk) = after_a_first_write(&data, "1");
        cached.kill();
        replace_pool(&server, &mut cached);
        server.run(command).failure(1, "the cache has lost writes to volume \"disk\"");
        server.run(command).success();
        disk.flush().unwrap_err();
        assert_holds(&mut disk, 0, &data);
    }
}

#[test]
fn a_client_is_told_of_lost_writes_even_if_its_server_is_restarted_first() {
    let (mut server, [_filed, mut cached], _disk) = after_a_first_write(&[7; 4 * KIB], "1");
    cached.kill();
    replace_pool(&server, &mut cached);
    server.stop();
    server.restart();
    let mut disk = server.connect("disk");
    disk.flush().unwrap_err();
    disk.flush().unwrap();
    server.stop();
    server.restart();
    server.connect("disk").flush().unwrap();
}

#[test]
fn a_client_is_told_of_lost_writes_even_if_its_volume_is_closed_and_warmed_first() {
    let (server, [_filed, mut cached], disk) = after_a_first_write(&[7; 4 * KIB], "1");
    cached.kill();
    replace_pool(&server, &mut cached);
    drop(disk);
    server.run(&["cache", "flush"]).failure(1, "the cache has lost writes");
    server.wait_until_closed("disk");
    server.json(&["cache", "warm", "disk"]);
    server.wait_until_closed("disk");
    let mut disk = server.connect("disk");
    disk.flush().unwrap_err();
    disk.flush().unwrap();
}

#[test]
fn a_client_is_told_of_lost_writes_even_if_it_is_away_for_two_restarts() {
    let (mut server, [_filed, mut cached], disk) = after_a_first_write(&[7; 4 * KIB], "1");
    cached.kill();
    replace_pool(&server, &mut cached);
    drop(disk);
    server.run(&["cache", "flush"]).failure(1, "the cache has lost writes");
    for _ in 0..2 {
        server.wait_until_closed("disk");
        server.stop();
        server.restart();
        // A client that only reads learns nothing.
        assert_holds(&mut server.connect("disk"), 0, &[7; 4 * KIB]);
    }
    let mut disk = server.connect("disk");
    disk.flush().unwrap_err();
    disk.flush().unwrap();
}

#[test]
fn a_pool_that_was_drained_before_it_went_fails_nothing() {
    let mut data = pattern(3, 4 * MIB);
    let (server, [_filed, mut cached], mut disk) = after_a_first_write(&data, "1");
    cached.terminate().success();
    replace_pool(&server, &mut cached);
    disk.flush().unwrap();
    data[..4096].fill(1);
    assert_holds(&mut disk, 0, &data);
    assert_eq!(server.status().problems, [""; 0]);

    // That a pool has been drained once says nothing of what it takes afterwards.
    disk.write(0, b"drained").unwrap();
    cached.terminate().success();
    cached = server.peer("cached", &CACHE);
    disk.write(0, b"lost").unwrap();
    cached.kill();
    replace_pool(&server, &mut cached);
    disk.flush().unwrap_err();
    assert_holds(&mut disk, 0, b"drained");
}

#[test]
fn a_pool_whose_notice_another_has_overwritten_fails_one_flush_and_loses_nothing() {
    let (server, [_filed, mut cached], mut disk) = after_a_first_write(&[7; 4 * KIB], "1");
    cached.terminate().success();
    overwrite_drained_notice(&server);
    replace_pool(&server, &mut cached);
    disk.flush().unwrap_err();
    disk.flush().unwrap();
    assert_holds(&mut disk, 0, &[1; 4 * KIB]);
}

/// Does what the clean stop of another pool does, if that has the same slot as the store's only one.
fn overwrite_drained_notice(host: &Host) {
    let file = format!("{}/objects/3/notices", host.store());
    let mut bytes = fs::read(&file).unwrap();
    let (slots, _) = bytes.as_chunks_mut();
    let drained = slots.iter_mut().find_map(|slot| match Notice::decode(slot)? {
        Notice::Drained(token) => Some((slot, token)),
        _ => None,
    });
    let (slot, token) = drained.expect("a cache that stops cleanly says so");
    let place = |notice: Notice| notice.locate(Op::Write).0.offset;
    let others = (1..).filter(|&pool| pool != token.pool());
    let mut others = others.map(|pool| Notice::Drained(CacheToken::new(pool, token.generation())));
    *slot = others.find(|&other| place(other) == place(Notice::Drained(token))).unwrap().encode();
    fs::write(file, bytes).unwrap();
}

fn back_up(host: &Host) {
    assert!(
        Command::new("cp")
            .args(["-a", &host.store(), &host.path("backup")])
            .status()
            .unwrap()
            .success()
    );
}

fn restore(host: &Host) {
    fs::remove_dir_all(host.store()).unwrap();
    fs::rename(host.path("backup"), host.store()).unwrap();
}

fn fill(server: &Server, byte: u8) -> nbd_client::Client {
    let mut disk = server.connect("disk");
    disk.write(0, &[byte; 64 * KIB]).unwrap();
    disk.flush().unwrap();
    disk
}

#[test]
fn a_warm_pool_serves_nothing_that_a_restored_store_lacks() {
    for (is_copied_running, is_killed) in
        [(false, false), (true, false), (false, true), (true, true)]
    {
        let mut server = Server::start(&["--volume", "disk=8M"]);
        let mut _disk = fill(&server, 1);
        if is_copied_running {
            back_up(&server);
        } else {
            server.stop();
            back_up(&server);
            server.restart();
        }
        _disk = fill(&server, 2);
        if is_killed {
            server.kill()
        } else {
            server.stop()
        }
        restore(&server);
        // A store that is rolled back in place shows only in its leases. After a kill under the
        // backup's own lease, those are the same.
        if !(is_copied_running && is_killed) {
            fs::remove_file(server.run_dir().join("last-store")).unwrap();
        }
        server.restart();
        assert_holds(&mut server.connect("disk"), 0, &[1; 64 * KIB]);
    }
}

#[test]
fn dirty_data_goes_to_a_copy_of_its_store_only_on_the_operators_word() {
    let mut server = Server::start(&["--volume", "disk=8M", "--dirty-age", "1h"]);
    let mut disk = fill(&server, 1);
    disk.write(0, b"dirty").unwrap();
    server.kill();
    back_up(&server);
    restore(&server);
    Process::spawn(server.serve_command(&[])).wait().failure(1, "is a copy of the store");
    fs::remove_file(server.run_dir().join("last-store")).unwrap();
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, b"dirty");
}
