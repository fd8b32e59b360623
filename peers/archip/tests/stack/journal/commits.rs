//! What a commit survives.

use nbd_client::Request;

use super::{
    BLOCK, DISK, JOURNAL, LONG_LAG, SHORT_LAG, Series, check, commit, connect, cut_power, flags,
    is_in_place, report, serve_elsewhere, wait_until_shipped,
};
use crate::support::{Host, Load, Server, assert_holds, pattern};
use crate::{DISK_BYTES, MIB, TIGHT};

#[test]
fn flushed_and_fua_writes_survive_a_power_cut_without_having_been_stored() {
    let mut server = Server::start(&flags(&LONG_LAG));
    let mut disk = connect(&server);
    let (flushed, forced) = (commit(&mut disk, 0, 1), pattern(2, BLOCK));
    disk.call(Request::write(MIB as u64, &forced).fua()).unwrap().ok().unwrap();
    cut_power(&mut server);
    assert!(!is_in_place(&server, &flushed) && !is_in_place(&server, &forced));

    server.restart();
    let mut disk = server.connect("disk");
    assert_holds(&mut disk, 0, &flushed);
    assert_holds(&mut disk, MIB as u64, &forced);
    server.wait_for_problem("its journal has been replayed");
    drop(disk);
    server.stop();
    assert!(is_in_place(&server, &flushed) && is_in_place(&server, &forced));
}

#[test]
fn a_kill_keeps_unflushed_writes_and_the_next_flush_commits_them() {
    let mut server = Server::start(&flags(&LONG_LAG));
    let mut disk = connect(&server);
    let (flushed, unflushed) = (commit(&mut disk, 0, 1), pattern(2, BLOCK));
    disk.write(BLOCK as u64, &unflushed).unwrap();
    server.kill();
    server.restart();
    let (mut disk, both) = (server.connect("disk"), [flushed, unflushed].concat());
    assert_holds(&mut disk, 0, &both);
    disk.flush().unwrap();
    cut_power(&mut server);
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &both);
}

#[test]
fn kills_and_power_cuts_under_load_lose_nothing_that_is_owed() {
    let (mut rng, host) = (fastrand::Rng::with_seed(1), Host::new());
    let mut load = Load::new(1, DISK_BYTES);
    for cycle in 0..9 {
        let threads = ["--threads", if cycle % 2 == 0 { "1" } else { "3" }];
        let mut server = host.serve(&[&TIGHT[..], &JOURNAL, &threads].concat());
        let mut disk = server.connect("disk");
        load.verify(&mut disk);
        let ended = load.beside(disk, |requests| {
            requests(rng.u64(100..400));
            server.kill();
        });
        assert_eq!(ended.err().and_then(|error| error.code()), None, "a request has failed");
        if cycle % 3 != 0 {
            host.lose_memory();
            load.cut_power();
        }
        check(&host).success();
    }
    load.verify(&mut host.serve(&[&TIGHT[..], &JOURNAL].concat()).connect("disk"));
}

#[test]
fn a_small_journal_is_written_many_times_over() {
    let small = ["--journal", "journal", "--journal-size", "128K"];
    let mut server = Server::start(&[&DISK[..], &small].concat());
    let (mut disk, mut series) = (connect(&server), Series::default());
    series.extend(&mut disk, 300);
    let journal = report(&server);
    assert!(journal.written_bytes > 10 * journal.size_bytes, "{journal:?}");
    assert_eq!(std::fs::metadata(server.path("journal")).unwrap().len(), 128 << 10);
    cut_power(&mut server);
    server.restart();
    assert_eq!(series.last_on(&mut server.connect("disk")), 300);
}

#[test]
fn a_lost_host_leaves_the_volume_as_it_was_at_a_commit() {
    let small = ["--journal", "journal", "--journal-size", "512K"];
    let mut server = Server::start(&[&DISK[..], &small, &SHORT_LAG].concat());
    let (mut disk, mut series) = (connect(&server), Series::default());
    series.extend(&mut disk, 150);
    wait_until_shipped(&server);
    series.extend(&mut disk, 20);
    server.kill();
    assert!(series.last_on(&mut serve_elsewhere(&server.store()).connect("disk")) >= 150);
}

#[test]
fn a_snapshot_a_cache_flush_and_a_stop_put_everything_in_place() {
    let steps: [fn(&mut Server); 3] = [
        |server| _ = server.json(&["volume", "snapshot", "disk", "frozen"]),
        |server| _ = server.json(&["cache", "flush"]),
        Server::stop,
    ];
    for step in steps {
        let mut server = Server::start(&flags(&LONG_LAG));
        let mut disk = connect(&server);
        commit(&mut disk, 0, 1);
        let (flushed, unflushed) = (commit(&mut disk, MIB as u64, 2), pattern(3, BLOCK));
        // A replay of the first commit would undo this write.
        disk.write(0, &unflushed).unwrap();
        assert!(!is_in_place(&server, &flushed));
        step(&mut server);
        server.kill();
        assert!(is_in_place(&server, &flushed) && is_in_place(&server, &unflushed));
        let other = serve_elsewhere(&server.store());
        assert_holds(&mut other.connect("disk"), 0, &unflushed);
        assert_holds(&mut other.connect("disk"), MIB as u64, &flushed);
    }
}

#[test]
fn a_separate_cache_keeps_its_commits_until_a_server_asks_for_them() {
    let host = Host::new();
    let filed = || host.peer("filed", &["--store", &host.store()]);
    let cached = || host.peer("cached", &[&DISK[2..], &JOURNAL, &LONG_LAG].concat());
    let mut peers = [filed(), cached()];
    let mut server = host.serve(&[&DISK[..4], &["--store", "port:cached"]].concat());
    let (mut disk, mut series) = (connect(&server), Series::default());
    series.extend(&mut disk, 4);
    peers[1].kill();
    peers[1] = cached();
    series.extend(&mut disk, 4);
    server.kill();
    drop(peers);
    host.lose_memory();
    assert!(!is_in_place(&host, &pattern(8, BLOCK)));

    let _peers = [filed(), cached()];
    host.wait_for_problem("wait in the journal");
    server.restart();
    assert_eq!(series.last_on(&mut server.connect("disk")), 8);
    assert_eq!(report(&server).unrecovered_volumes, [0; 0]);
}
