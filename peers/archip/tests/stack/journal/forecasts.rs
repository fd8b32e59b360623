//! A guest that flushes after each write, as a database does with its log.

use nbd_client::Client;
use rustix::process::Signal;

use super::{
    BLOCK, DISK, JOURNAL, LONG_LAG, commit, connect, cut_power, flags, is_in_place, report,
};
use crate::serve_on_filed;
use crate::support::{Server, assert_holds, pattern, wait_until};

/// Enough commits of one write for the cache to expect more.
fn show_the_habit(disk: &mut Client) {
    (1..=20).for_each(|seed| drop(commit(disk, 0, seed)));
}

#[test]
fn a_write_is_logged_before_its_flush_comes() {
    let mut server = Server::start(&flags(&LONG_LAG));
    let mut disk = connect(&server);
    show_the_habit(&mut disk);
    let (syncs, block) = (report(&server).syncs, pattern(100, BLOCK));
    disk.write(0, &block).unwrap();
    wait_until("the early sync", || report(&server).syncs > syncs);
    disk.flush().unwrap();
    assert_eq!(report(&server).syncs, syncs + 1);
    cut_power(&mut server);
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &block);
}

#[test]
fn a_wrong_guess_costs_one_sync() {
    let mut server = Server::start(&flags(&LONG_LAG));
    let mut disk = connect(&server);
    show_the_habit(&mut disk);
    let syncs = report(&server).syncs;
    (100..200).for_each(|seed| disk.write(0, &pattern(seed, BLOCK)).unwrap());
    disk.flush().unwrap();
    assert!(report(&server).syncs <= syncs + 2);
    cut_power(&mut server);
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &pattern(199, BLOCK));
}

#[test]
fn only_the_changed_part_of_a_rewritten_page_is_logged() {
    const COMMITS: usize = 64;
    let mut server = Server::start(&flags(&LONG_LAG));
    let mut disk = connect(&server);
    show_the_habit(&mut disk);
    let mut page = pattern(100, 8 * BLOCK);
    let mut rewrite = |changed_byte: usize| {
        page[changed_byte] ^= 1;
        disk.write(0, &page).unwrap();
        disk.flush().unwrap();
        report(&server).written_bytes
    };
    let first = rewrite(0);
    // Each changes another sector, and another byte of it.
    let last = (0..COMMITS).map(|index| rewrite(index * 519)).fold(0, u64::max);
    assert_eq!(last - first, (COMMITS * BLOCK) as u64, "each commit takes one block");
    cut_power(&mut server);
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &page);
}

#[test]
fn without_a_journal_the_write_back_begins_before_the_flush_comes() {
    let server = Server::start(&DISK);
    let mut disk = server.connect("disk");
    show_the_habit(&mut disk);
    let block = pattern(100, BLOCK);
    disk.write(0, &block).unwrap();
    wait_until("the early write-back", || is_in_place(&server, &block));
}

#[test]
fn an_object_that_is_being_written_back_is_logged_by_the_flush_and_in_full() {
    let at_once = [&DISK[..4], &["--dirty-age", "0"], &JOURNAL, &LONG_LAG].concat();
    let (server, mut filed) = serve_on_filed(&at_once);
    let mut disk = connect(&server);
    show_the_habit(&mut disk);
    server.json(&["cache", "flush"]);
    filed.signal(Signal::STOP);
    let block = commit(&mut disk, 0, 100);
    // The store takes nothing, so the lag grows with each record.
    let logged_bytes = report(&server).lag_bytes;
    disk.write(BLOCK as u64, &block).unwrap();
    assert_eq!(report(&server).lag_bytes, logged_bytes, "the write was logged early");
    disk.flush().unwrap();

    // The write-back's cancel may leave such a sector with no record.
    let logged_bytes = report(&server).lag_bytes;
    commit(&mut disk, 0, 100);
    assert!(report(&server).lag_bytes > logged_bytes + BLOCK as u64, "the sectors were left out");
}
