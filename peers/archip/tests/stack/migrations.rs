//! A volume moves between two running servers, as under a guest that migrates.

use nbd_client::{Client, Request};
use rustix::process::Signal;
use vlmcd::{MigrationStatus, Role};

use crate::support::{Host, Load, Pair, Process, Server, assert_holds, pattern, wait_until};
use crate::{DISK_BYTES, KIB, MIB, TIGHT, serve_on_filed};

const DISK: [&str; 4] = ["--volume", "disk=8M", "--dirty-age", "1h"];
const JOURNAL: [&str; 6] = ["--journal", "journal", "--journal-size", "1M", "--journal-lag", "1h"];

/// Two servers with `flags` on one store.
fn hosts(flags: &[&str]) -> [Server; 2] {
    let first = Server::start(flags);
    let second = Host::new().serve(&[&["--store", &first.store()], flags].concat());
    first.wait_until_closed("disk");
    second.wait_until_closed("disk");
    [first, second]
}

#[track_caller]
fn receive(host: &Host) -> Client {
    host.run(&["volume", "receive", "disk"]).success();
    host.connect("disk")
}

fn migration(host: &Host) -> Option<MigrationStatus> {
    host.status().volumes.into_iter().find(|volume| volume.name == "disk")?.migration
}

fn is_writing_through(host: &Host) -> bool {
    migration(host).is_some_and(|it| it.writes_through)
}

fn is_visitor(host: &Host) -> bool {
    migration(host).is_some_and(|it| !it.holds_lease)
}

#[track_caller]
fn assert_refused(host: &Host) {
    let refusal = Client::connect(&host.uri("disk")).unwrap_err().to_string();
    assert!(refusal.contains("is held by"), "{refusal}");
}

/// The guest never flushes at a switch, as over vhost-user.
fn move_back_and_forth(hosts: [&Host; 2]) {
    let (mut load, mut old) = (Load::new(1, DISK_BYTES), hosts[0].connect("disk"));
    for turn in 0..6 {
        let (source, destination) = (hosts[turn % 2], hosts[1 - turn % 2]);
        load.run(&mut old, 200);
        let mut new = receive(destination);
        load.verify(&mut new);
        load.run(&mut old, 100);
        load.verify(&mut new);
        assert!(is_visitor(destination), "a read has moved the lease");
        load.run(&mut new, 100);
        assert!(is_visitor(source));
        assert_eq!([source, destination].map(|host| host.status().problems.len()), [0; 2]);
        old = new;
        source.wait_until_closed("disk");
    }
    load.verify(&mut old);
}

#[test]
fn a_volume_moves_back_and_forth_and_no_read_is_stale() {
    let [first, second] = hosts(&[&TIGHT[..], &["--threads", "2"]].concat());
    move_back_and_forth([&first, &second]);
}

#[test]
fn it_moves_with_a_journal_and_with_no_cache() {
    let first = Server::start(&[&DISK[..], &JOURNAL].concat());
    let second = Host::new().serve(&["--store", &first.store(), "--no-cache"]);
    move_back_and_forth([&first, &second]);
}

#[test]
fn it_moves_with_a_mirror() {
    let store = Host::new();
    let pair = Pair::start("filed", &store.store(), &["--mirror-flush", "--mirror-timeout", "1m"]);
    drop(pair.connect());
    let other = Host::new().serve(&[&["--store", &store.store()][..], &JOURNAL].concat());
    move_back_and_forth([&pair.primary, &other]);
}

#[test]
fn the_source_stores_its_dirty_data_at_once_and_caches_again_after_a_cancel() {
    let [source, destination] = hosts(&DISK);
    let mut old = source.connect("disk");
    old.write(0, &pattern(1, MIB)).unwrap();
    assert_refused(&destination);
    let new = receive(&destination);
    old.write(0, &pattern(2, MIB)).unwrap();
    assert_eq!(source.cache().dirty_bytes, 0);
    let status = migration(&source).unwrap();
    let partner = destination.status().server.unwrap().holder;
    assert_eq!((status.role, status.partner, status.holds_lease), (Role::Source, partner, true));
    assert!(source.run(&["status"]).success().contains("held here, and written through"));
    destination.run(&["volume", "receive", "disk", "--cancel"]).failure(1, "is in use");
    // On the source it does nothing, as when libvirt releases a guest that has left.
    source.run(&["volume", "receive", "disk", "--cancel"]).success();
    assert!(is_writing_through(&source));

    drop(new);
    wait_until("write-back", || !is_writing_through(&source));
    old.write(0, &pattern(3, MIB)).unwrap();
    assert_eq!(source.cache().dirty_bytes, MIB as u64);
    // Within the term, the destination's QEMU may be started again.
    assert_holds(&mut destination.connect("disk"), 0, &pattern(3, MIB));
    destination.run(&["volume", "receive", "disk", "--cancel"]).success();
    assert_refused(&destination);
    wait_until("the migration to end", || migration(&source).is_none());
}

#[test]
fn a_receive_that_no_client_uses_expires() {
    let [source, destination] = hosts(&DISK);
    let _old = source.connect("disk");
    destination.run(&["volume", "receive", "disk", "--expire", "1s"]).success();
    wait_until("the migration to end", || migration(&source).is_none());
    assert_refused(&destination);
}

#[test]
fn the_lease_goes_back_to_a_source_that_resumes_and_then_stays() {
    let [source, destination] = hosts(&DISK);
    let mut old = source.connect("disk");
    let mut new = receive(&destination);
    new.write(0, b"on the destination").unwrap();
    assert_holds(&mut old, 0, b"on the destination");
    old.flush().unwrap();
    new.write(0, b"still").unwrap();
    assert_holds(&mut old, 0, b"still");
    assert!(is_visitor(&source), "a read or a flush has moved the lease");

    old.write(0, b"back").unwrap();
    new.write(0, b"again").unwrap_err();
    destination.wait_for_problem("another writer has taken volume");
    assert_holds(&mut old, 0, b"backl");
}

#[test]
fn once_the_guest_has_moved_its_old_host_is_refused() {
    let [source, destination] = hosts(&DISK);
    let old = source.connect("disk");
    let mut new = receive(&destination);
    // A second `receive` must not keep the volume open once the guest has gone.
    destination.run(&["volume", "receive", "disk"]).success();
    // The lease comes unasked when the source's client leaves.
    drop(old);
    wait_until("the migration to end", || migration(&destination).is_none());
    assert_refused(&source);
    new.write(0, b"moved").unwrap();
    new.flush().unwrap();
    drop(new);
    destination.wait_until_closed("disk");
}

#[test]
fn a_source_that_restarts_after_the_move_is_refused() {
    let [mut source, destination] = hosts(&DISK);
    let _old = source.connect("disk");
    let mut new = receive(&destination);
    new.write(0, b"moved").unwrap();
    wait_until("the move to be recorded", || {
        let grep = source.command("grep", &["-r", r#""has_moved":true"#, "store/objects/1"]);
        Process::spawn(grep).wait().code == Some(0)
    });
    source.kill();
    source.restart();
    assert_refused(&source);
    wait_until("the migration to end", || migration(&destination).is_none());
}

#[test]
fn the_source_gets_errors_once_a_rebooted_destination_runs_the_guest_again() {
    let [source, mut destination] = hosts(&DISK);
    let (mut old, mut new) = (source.connect("disk"), receive(&destination));
    new.write(0, b"moved").unwrap();
    // The destination has recorded the move by the time that it answers this.
    assert_holds(&mut old, 0, b"moved");
    destination.kill();
    destination.lose_memory();
    destination.restart();
    let _new = destination.connect("disk");
    old.write(0, b"stale").unwrap_err();
}

#[test]
fn a_receive_can_be_cancelled_while_the_source_drains() {
    let (source, mut filed) = serve_on_filed(&DISK);
    let mut old = source.connect("disk");
    old.write(0, &pattern(1, MIB)).unwrap();
    // The source's store is stopped before it can answer, and the destination has a blocker of its own.
    let destination = Host::new().serve(&["--store", &source.store()]);
    source.wait_for_answers();
    filed.signal(Signal::STOP);
    let mut receive = Process::spawn(destination.archip(&["volume", "receive", "disk"]));
    wait_until("the migration", || is_visitor(&destination));
    destination.run(&["volume", "receive", "disk", "--cancel"]).success();
    assert_eq!(receive.wait().code, Some(1));
    filed.signal(Signal::CONT);
    assert_refused(&destination);
}

#[test]
fn a_visitor_reads_through_snapshots_and_trims() {
    let [source, destination] = hosts(&[&TIGHT[..], &["--force"]].concat());
    let (mut load, mut old) = (Load::new(2, DISK_BYTES), source.connect("disk"));
    let mut new = receive(&destination);
    for round in 0..12 {
        source.json(&["volume", "snapshot", "disk", &format!("s{round}")]);
        load.run(&mut old, 40);
        source.json(&["volume", "remove", &format!("s{round}")]);
        load.verify(&mut new);
    }
    // Its map knows of no data, so a backup must not be told of holes.
    let status = new.call(Request::block_status(0, 1 << 20)).unwrap().ok().unwrap();
    assert!(status.extents.iter().all(|extent| !extent.hole && !extent.zero), "{status:?}");
    assert!(is_visitor(&destination));
}

#[test]
fn commands_that_would_pull_the_volume_from_under_the_other_host_are_refused() {
    let [source, destination] = hosts(&DISK);
    let third = Host::new().serve(&["--store", &source.store()]);
    source.json(&["volume", "snapshot", "disk", "before"]);
    let old = source.connect("disk");
    destination.run(&["volume", "receive", "disk"]).success();
    let refusals = [
        (&destination, &["snapshot", "disk", "now", "--force"][..], "is in a migration with"),
        (&destination, &["diff", "before", "disk"], "is in a migration with"),
        (&source, &["resize", "disk", "--size", "12M"], "is in a migration with"),
        (&third, &["receive", "disk"], "is in a migration with"),
        (&source, &["rename", "disk", "other", "--force"], "is in a migration with"),
    ];
    for (host, command, words) in refusals {
        host.run(&[&["volume"], command].concat()).failure(1, words);
    }
    assert_refused(&third);
    drop(old);
    source.run(&["volume", "remove", "disk"]).failure(1, "is in a migration with");
    source.run(&["volume", "rollback", "disk", "before"]).failure(1, "is in a migration with");
    source.run(&["volume", "receive", "disk", "--cancel", "--force"]).success();
    source.json(&["volume", "remove", "disk"]);
    let left = Process::spawn(source.command("find", &["store", "-type", "f"])).wait().success();
    assert!(left.contains("catalog") && !left.contains(".migration"), "{left}");
}

#[test]
fn receive_says_why_it_cannot_work() {
    let (mut source, mut filed) = serve_on_filed(&DISK);
    let destination = Host::new().serve(&["--store", &source.store()]);
    let run = |args: &[&str]| destination.run(&[&["volume", "receive"], args].concat());
    run(&["absent"]).failure(1, "there is no volume");
    run(&["disk", "--force"]).failure(2, "never received by force");
    assert_eq!(run(&["disk", "--expire", "0"]).code, Some(2));
    Host::new()
        .run(&["volume", "receive", "disk", "--store", &source.store()])
        .failure(1, "only a server");

    let mut old = source.connect("disk");
    old.write(MIB as u64, &pattern(1, 4 * KIB)).unwrap();
    filed.limit_file_size(Some(64 << 10));
    run(&["disk"]).failure(1, "cannot store its dirty data of volume \"disk\": the store is full");
    filed.limit_file_size(None);
    source.kill();
    run(&["disk"]).failure(1, "does not answer");
    assert_refused(&destination);
    assert!(filed.is_running());
}

#[test]
fn a_source_that_is_killed_keeps_writing_through_and_hands_over_with_no_client() {
    let [mut source, destination] = hosts(&[&DISK[..], &JOURNAL].concat());
    let _old = source.connect("disk");
    let mut new = receive(&destination);
    for (seed, loses_power) in [(1, false), (2, false), (3, true)] {
        source.kill();
        source.restart();
        source.connect("disk").write(0, &pattern(seed, 4 * KIB)).unwrap();
        assert_holds(&mut new, 0, &pattern(seed, 4 * KIB));
        let _old = source.connect("disk");
        if loses_power {
            source.kill();
            source.lose_memory();
        }
    }
    new.send(Request::write(4096, b"waits")).unwrap();
    source.restart();
    new.receive().unwrap().ok().unwrap();
    assert_holds(&mut new, 0, &[&pattern(3, 4 * KIB)[..], b"waits"].concat());
}

#[test]
fn a_guest_whose_source_is_lost_reads_on_and_writes_after_a_takeover() {
    let [mut source, destination] = hosts(&DISK);
    let mut old = source.connect("disk");
    let mut new = receive(&destination);
    old.write(0, b"never flushed").unwrap();
    source.kill();
    assert_holds(&mut new, 0, b"never flushed");
    new.send(Request::write(0, b"was")).unwrap();
    destination.wait_for_problem("for its migration from");
    destination.json(&["volume", "takeover", "disk"]);
    new.receive().unwrap().ok().unwrap();
    assert_holds(&mut new, 0, b"waser flushed");
}

#[test]
fn a_source_gives_a_frozen_destination_up_and_that_reads_nothing_stale_afterwards() {
    let [source, mut destination] = hosts(&DISK);
    let mut old = source.connect("disk");
    let mut new = receive(&destination);
    destination.process.signal(Signal::STOP);
    wait_until("write-back", || !is_writing_through(&source));
    old.write(0, b"cached").unwrap();
    destination.process.signal(Signal::CONT);
    assert_holds(&mut new, 0, b"cached");
}

#[test]
fn both_servers_may_restart_and_the_store_may_hang_before_the_switch() {
    let (mut source, mut filed) = serve_on_filed(&DISK);
    let mut destination = Host::new().serve(&["--store", &source.store()]);
    let mut clients = vec![source.connect("disk"), receive(&destination)];
    for end in [Server::stop, Server::kill] {
        end(&mut source);
        end(&mut destination);
        destination.restart();
        // After a clean stop the lease is free, so the destination gets it before its time.
        let mut new = destination.connect("disk");
        source.restart();
        let mut old = source.connect("disk");
        old.write(0, b"from the source").unwrap();
        assert_holds(&mut new, 0, b"from the source");
        clients.extend([old, new]);
    }
    filed.signal(Signal::STOP);
    let mut new = destination.connect("disk");
    new.send(Request::write(0, b"past")).unwrap();
    source.wait_for_problem("port blocker");
    assert!(is_visitor(&destination));
    filed.signal(Signal::CONT);
    new.receive().unwrap().ok().unwrap();
    assert_holds(&mut new, 0, b"past the source");
}

#[test]
fn a_loss_of_unflushed_writes_is_told_on_the_destination() {
    let host = Host::new();
    let _filed = host.peer("filed", &["--store", &host.store()]);
    let mut cached = host.peer("cached", &["--dirty-age", "1h"]);
    let source = host.serve(&["--store", "port:cached", "--volume", "disk=8M"]);
    let destination = Host::new().serve(&["--store", &host.store()]);
    let mut old = source.connect("disk");
    old.write(0, b"lost").unwrap();
    cached.kill();
    std::fs::remove_file(host.run_dir().join("cached.pool")).unwrap();
    let _cached = host.peer("cached", &[]);
    let mut new = receive(&destination);
    new.write(4096, b"moved").unwrap();
    new.flush().unwrap_err();
    new.flush().unwrap();
}
