//! Journals that must not be replayed, and the ways out.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use super::{
    BLOCK, DISK, JOURNAL, LONG_LAG, SHORT_LAG, check, commit, connect, cut_power, damage, find,
    flags, objects, report, run_refused, take_over, wait_until_shipped,
};
use crate::MIB;
use crate::support::{Host, Server, assert_holds, pattern, wait_until};

/// A server that has lost power, and three blocks that only its journal has, one for each commit.
fn crashed() -> (Server, [Vec<u8>; 3]) {
    let mut server = Server::start(&flags(&LONG_LAG));
    let mut disk = connect(&server);
    let blocks = [0, 1, 2].map(|number| commit(&mut disk, number * BLOCK as u64, number));
    cut_power(&mut server);
    (server, blocks)
}

#[test]
fn a_start_without_the_journal_is_refused_and_changes_nothing() {
    let (mut server, blocks) = crashed();
    run_refused(&server, &DISK).failure(1, "/journal, which this server lacks; start with that");
    let another = ["--journal", "another", "--journal-size", "1M"];
    run_refused(&server, &another).failure(1, "run `archip volume takeover disk`");
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &blocks.concat());
}

#[test]
fn after_a_takeover_the_old_journal_is_never_replayed() {
    let (mut server, _) = crashed();
    run_refused(&server, &DISK).failure(1, "run `archip volume takeover disk`");
    take_over(&server, &server.store()).success();
    let mut plain = server.host.serve(&DISK);
    let mut disk = plain.connect("disk");
    assert_holds(&mut disk, 0, &[0; 3 * BLOCK]);
    let later = commit(&mut disk, 0, 9);
    cut_power(&mut plain);

    server.restart();
    wait_until("the records to go", || report(&server).unrecovered_volumes.is_empty());
    assert_holds(&mut server.connect("disk"), 0, &[later, vec![0; 2 * BLOCK]].concat());
}

#[test]
fn another_stores_journal_is_refused_while_it_has_commits() {
    let ((mut server, blocks), other) = (crashed(), Host::new());
    fs::copy(server.path("journal"), other.path("journal")).unwrap();
    run_refused(&other, &flags(&[])).failure(1, "holds commits for another store");
    check(&other).failure(1, "holds commits for another store");

    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &blocks.concat());
    server.stop();
    fs::copy(server.path("journal"), other.path("journal")).unwrap();
    check(&other).success();
    assert_holds(&mut other.serve(&flags(&[])).connect("disk"), 0, &[0; 3 * BLOCK]);
}

#[test]
fn an_old_copy_of_the_journal_is_refused() {
    let mut server = Server::start(&flags(&SHORT_LAG));
    let (mut disk, path) = (connect(&server), server.path("journal"));
    commit(&mut disk, 0, 1);
    let old = fs::read(&path).unwrap();
    let later = commit(&mut disk, 0, 2);
    wait_until_shipped(&server);
    cut_power(&mut server);
    let current = fs::read(&path).unwrap();
    fs::write(&path, old).unwrap();
    run_refused(&server, &flags(&[])).failure(1, "this server has only an older state");
    check(&server).failure(1, "is an old copy of the one that volume \"disk\" needs");
    fs::write(&path, current).unwrap();
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &later);
}

#[test]
fn a_torn_tail_is_dropped() {
    let (mut server, [first, second, torn]) = crashed();
    damage(server.path("journal"), &torn);
    check(&server).success();
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &[first, second, vec![0; BLOCK]].concat());
}

#[test]
fn damage_before_the_tail_is_an_error_with_a_way_out() {
    let (mut server, blocks) = crashed();
    let path = server.path("journal");
    damage(&path, &blocks[1]);
    let damaged = fs::read(&path).unwrap();
    run_refused(&server, &flags(&[])).failure(1, "before its last commit, so none of it is");
    check(&server).failure(1, "is damaged at byte");
    assert!(fs::read(&path).unwrap() == damaged, "the journal has been changed");

    fs::rename(&path, server.path("damaged")).unwrap();
    run_refused(&server, &flags(&[])).failure(1, "run `archip volume takeover disk`");
    check(&server).failure(1, "is not the one that volume \"disk\" needs");
    take_over(&server, &server.store()).success();
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &[0; 3 * BLOCK]);
}

#[test]
fn a_damaged_log_in_the_store_is_not_replayed_and_the_manuals_way_out_works() {
    let mut server = Server::start(&flags(&SHORT_LAG));
    let mut disk = connect(&server);
    let stored = commit(&mut disk, MIB as u64, 1);
    server.json(&["cache", "flush"]);
    let logged = commit(&mut disk, 0, 2);
    wait_until_shipped(&server);
    let id = server.status().volumes[0].id;
    server.kill();
    damage(objects(&server, 4).iter().find(|path| find(path, &logged).is_some()).unwrap(), &logged);

    let (other, store) = (Host::new(), server.store());
    take_over(&other, &store).failure(1, "the store's copy of the journal is damaged");
    let head = format!("{store}/objects/4/{id:016x}.head");
    damage(&head, &fs::read(&head).unwrap());
    check(&server).failure(1, &format!("cannot read object {id:016x}.head of namespace 4"));
    fs::remove_file(head).unwrap();
    take_over(&other, &store).success();
    let other = other.serve(&["--store", &store]);
    assert_holds(&mut other.connect("disk"), 0, &[0; BLOCK]);
    assert_holds(&mut other.connect("disk"), MIB as u64, &stored);
}

#[test]
fn a_foreign_file_is_left_untouched() {
    let (host, path) = (Host::new(), "journal");
    let late = [vec![0; MIB], pattern(1, 100)].concat();
    for contents in [b"a note".to_vec(), pattern(1, MIB), late] {
        fs::write(host.path(path), &contents).unwrap();
        run_refused(&host, &JOURNAL).failure(1, "holds something else");
        check(&host).failure(1, "holds something else");
        assert!(fs::read(host.path(path)).unwrap() == contents, "the file has been changed");
    }
    run_refused(&host, &["--journal", "."]).failure(1, "neither a file nor a block device");
}

#[test]
fn an_image_that_begins_with_zeros_is_left_untouched() {
    let host = Host::new();
    let image = File::create(host.path("journal")).unwrap();
    image.set_len(100 << 20).unwrap();
    run_refused(&host, &JOURNAL).failure(1, "holds something else");
    image.write_all_at(b"precious", 90 << 20).unwrap();
    let larger = ["--journal", "journal", "--journal-size", "128M"];
    run_refused(&host, &larger).failure(1, "holds something else");
    assert_eq!(image.metadata().unwrap().len(), 100 << 20);
}

#[test]
fn a_former_journal_that_has_been_put_to_another_use_is_left_untouched() {
    let mut server = Server::start(&flags(&[]));
    server.stop();
    // As `mkswap` does, which leaves the second copy of the header alone.
    let swap_header = [&[0; BLOCK - 10][..], b"SWAPSPACE2"].concat();
    let file = File::options().write(true).open(server.path("journal")).unwrap();
    file.write_all_at(&swap_header, 0).unwrap();
    run_refused(&server, &JOURNAL).failure(1, "holds something else");
    assert!(fs::read(server.path("journal")).unwrap().starts_with(&swap_header));
}

#[test]
fn a_journal_that_is_cut_short_is_replayed_once_it_has_its_size_back() {
    let (mut server, blocks) = crashed();
    let file = File::options().write(true).open(server.path("journal")).unwrap();
    file.set_len(1 << 20).unwrap();
    run_refused(&server, &flags(&[])).failure(1, "has only 1 MiB of its 4 MiB");
    file.set_len(4 << 20).unwrap();
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &blocks.concat());
}

#[test]
fn a_journal_that_has_been_used_elsewhere_does_not_pass_for_complete() {
    let mut server = Server::start(&flags(&SHORT_LAG));
    let mut disk = connect(&server);
    let shipped = commit(&mut disk, 0, 1);
    wait_until_shipped(&server);
    cut_power(&mut server);
    let (store, original) = (server.store(), server.path("original"));
    assert!(Command::new("cp").args(["-a", &store, &original]).status().unwrap().success());
    server.restart();
    server.stop();

    fs::remove_dir_all(&store).unwrap();
    fs::rename(original, store).unwrap();
    server.lose_memory();
    server.restart();
    server.wait_for_problem("its journal does not match the store");
    assert_holds(&mut server.connect("disk"), 0, &shipped);
}

#[test]
fn a_second_server_does_not_get_a_journal_that_is_in_use() {
    let (mut server, other) = (Server::start(&flags(&LONG_LAG)), Host::new());
    let mut disk = connect(&server);
    let block = commit(&mut disk, 0, 1);
    let same = ["--store", &other.store(), "--journal", &server.path("journal")];
    run_refused(&other, &same).failure(1, "is in use; stop the cache that has it");
    other.run(&[&["check"], &same[..]].concat()).failure(1, "is in use");
    cut_power(&mut server);
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &block);
}
