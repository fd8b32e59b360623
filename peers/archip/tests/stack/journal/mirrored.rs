//! A journal beside a mirror, and the order that `--mirror-flush` keeps without one.

use super::{
    BLOCK, JOURNAL, LONG_LAG, SHORT_LAG, Series, commit, connect, is_in_place, report,
    serve_elsewhere, wait_until_shipped,
};
use crate::support::{Host, Pair, assert_holds, pattern};

/// The host owns the store's directory.
fn pair(args: &[&[&str]]) -> (Pair, Host) {
    let storage = Host::new();
    let args = [&["--object-size", "1M", "--mirror-timeout", "1m"], &args.concat()[..]].concat();
    (Pair::start("filed", &storage.store(), &args), storage)
}

fn lose_both(pair: &mut Pair) {
    pair.lose_primary();
    for process in [&mut pair.listener, &mut pair.standby, &mut pair.blocker] {
        process.kill();
    }
    pair.far.lose_memory();
}

#[test]
fn a_promoted_standby_has_more_than_the_journal_which_is_not_replayed_over_it() {
    let (mut pair, storage) = pair(&[&JOURNAL, &LONG_LAG]);
    let _mirrored = pair.connect();
    let mut disk = connect(&pair.primary);
    commit(&mut disk, 0, 1);
    let (flushed, unflushed) = (commit(&mut disk, BLOCK as u64, 2), pattern(3, BLOCK));
    disk.write(0, &unflushed).unwrap();
    assert!(!is_in_place(&storage, &flushed));
    pair.lose_primary();
    pair.far.run(&["promote"]).success();
    pair.primary.restart();
    assert_holds(&mut pair.primary.connect("disk"), 0, &[unflushed, flushed].concat());
}

#[test]
fn the_journal_has_every_commit_when_both_hosts_lose_power() {
    let (mut pair, storage) = pair(&[&JOURNAL, &LONG_LAG]);
    let _mirrored = pair.connect();
    let (mut disk, mut series) = (connect(&pair.primary), Series::default());
    series.extend(&mut disk, 10);
    lose_both(&mut pair);
    assert!(!is_in_place(&storage, &pattern(10, BLOCK)));
    let store = storage.store();
    let server = pair.primary.host.serve(&[&JOURNAL[..], &["--store", &store, "--force"]].concat());
    assert_eq!(series.last_on(&mut server.connect("disk")), 10);
}

#[test]
fn mirrored_flushes_leave_the_volume_as_it_was_at_a_commit_when_both_hosts_are_lost() {
    let (mut pair, storage) = pair(&[&["--mirror-flush", "--cache-size", "8M"], &SHORT_LAG]);
    let _mirrored = pair.connect();
    let (mut disk, mut series) = (connect(&pair.primary), Series::default());
    series.extend(&mut disk, 200);
    wait_until_shipped(&pair.primary);
    assert!(!report(&pair.primary).durable);
    let status = pair.primary.run(&["status"]).success();
    assert!(status.contains("for --mirror-flush") && !status.contains("journal"), "{status}");
    series.extend(&mut disk, 20);
    lose_both(&mut pair);
    assert!(series.last_on(&mut serve_elsewhere(&storage.store()).connect("disk")) >= 200);
}
