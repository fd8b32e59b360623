//! A store that hangs or is full, and a journal that fails.

use rustix::process::Signal;

use super::{
    BLOCK, LONG_LAG, SHORT_LAG, Series, check, connect, cut_power, flags, is_in_place, report,
    serve_elsewhere, take_over, wait_until_shipped,
};
use crate::serve_on_filed;
use crate::support::{Host, Server, pattern, wait_until};

#[test]
fn commits_go_on_while_the_store_is_stopped() {
    let (mut server, mut filed) = serve_on_filed(&flags(&SHORT_LAG));
    let (mut disk, mut series) = (connect(&server), Series::default());
    filed.signal(Signal::STOP);
    series.extend(&mut disk, 50);
    server.wait_for_problem("well beyond --journal-lag");
    series.extend(&mut disk, 50);
    filed.kill();
    cut_power(&mut server);
    assert_eq!(series.last_on(&mut server.host.serve(&flags(&[])).connect("disk")), 100);
}

#[test]
fn commits_go_on_while_the_store_is_full_and_reach_it_afterwards() {
    let (mut server, mut filed) = serve_on_filed(&flags(&SHORT_LAG));
    let (mut disk, mut series) = (connect(&server), Series::default());
    filed.limit_file_size(Some(16 << 10));
    series.extend(&mut disk, 20);
    server.wait_for_problem("the store refuses the commit log: the store is full");
    server.run(&["cache", "flush"]).failure(1, "the store is full");
    series.extend(&mut disk, 20);

    filed.limit_file_size(None);
    wait_until_shipped(&server);
    wait_until("the refusal to end", || report(&server).store_error.is_none());
    server.kill();
    filed.kill();
    assert_eq!(series.last_on(&mut serve_elsewhere(&server.store()).connect("disk")), 40);
}

#[test]
fn flushes_go_to_the_store_once_the_journal_has_failed() {
    let (mut server, mut filed) = serve_on_filed(&flags(&LONG_LAG));
    let (mut disk, mut series) = (connect(&server), Series::default());
    series.extend(&mut disk, 5);
    // The journal's next batch lies beyond this, and the store's files are another process's.
    server.process.limit_file_size(Some(16 << 10));
    series.extend(&mut disk, 5);
    server.wait_for_problem("so flushes go to the store");
    filed.kill();
    cut_power(&mut server);
    assert!(is_in_place(&server, &pattern(10, BLOCK)));
    assert_eq!(series.last_on(&mut server.host.serve(&flags(&[])).connect("disk")), 10);
}

#[test]
fn flushes_go_to_the_store_once_the_journal_has_been_removed() {
    let mut server = Server::start(&flags(&LONG_LAG));
    let (mut disk, mut series) = (connect(&server), Series::default());
    series.extend(&mut disk, 5);
    std::fs::remove_file(server.path("journal")).unwrap();
    series.extend(&mut disk, 5);
    server.wait_for_problem("so flushes go to the store");
    cut_power(&mut server);
    server.restart();
    assert_eq!(series.last_on(&mut server.connect("disk")), 10);
}

#[test]
fn a_takeover_that_a_full_store_cuts_short_is_reported_and_can_be_finished() {
    let mut server = Server::start(&flags(&SHORT_LAG));
    let (mut disk, mut series) = (connect(&server), Series::default());
    series.extend(&mut disk, 20);
    wait_until_shipped(&server);
    cut_power(&mut server);

    let other = Host::new();
    let filed = other.peer("filed", &["--store", &server.store()]);
    filed.limit_file_size(Some(16 << 10));
    take_over(&other, "port:blocker").failure(1, "the store is full; mend the store, and run this");
    drop(filed);
    check(&server).failure(1, "a takeover of volume \"disk\" has begun");
    assert_eq!(series.last_on(&mut serve_elsewhere(&server.store()).connect("disk")), 20);
    check(&server).success();
}
