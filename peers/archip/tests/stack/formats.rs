//! Stores, pools and journals of every released format open whole.

use crate::support::assert_holds;
use crate::support::fixtures::{all, assert_whole, host, hosts_with_journals};

const SIZES: [&str; 4] = ["--cache-size", "64K", "--max-objects", "8"];
const FIRST_WRITE: (u8, usize, usize) = (3, 1024, 1536);

/// The fixtures' leases name another host, so the data is written back before they are forced.
fn drain_and_check(store: &str, pool: &str, unflushed: &[(u8, usize, usize)]) {
    for fixture in all() {
        let host = host(&fixture, store, pool, "cached");
        assert!(
            host.json(&["check", "--store", &host.store()])["pools"][0]["dirty_bytes"].as_u64()
                > Some(0)
        );
        host.serve(&SIZES).stop();
        assert_whole(&host.serve(&["--force"]), unflushed);
    }
}

#[test]
fn a_dirty_pool() {
    drain_and_check("store", "cached.pool", &[FIRST_WRITE, (4, 32 << 10, 33 << 10)]);
}

#[test]
fn the_pool_of_a_mirrored_cache() {
    drain_and_check("mirrored-store", "mirrored.pool", &[FIRST_WRITE]);
}

#[test]
fn the_pool_of_a_standby() {
    for fixture in all() {
        let host = host(&fixture, "mirrored-store", "standby.pool", "standby");
        let _filed = host.peer("filed", &["--store", &host.store()]);
        let _standby = host.peer("cached", &[&SIZES[..], &["--standby"]].concat());
        host.run(&["promote"]).success();
        assert_whole(&host.serve(&["--store", "port:blocker"]), &[FIRST_WRITE]);
    }
}

/// The journal fixtures' volume, up to the last commit that had reached the store.
fn shipped_commits() -> Vec<u8> {
    let mut bytes = vec![1; 64 << 10];
    bytes[512..1024].fill(2);
    bytes[16 << 10..20 << 10].fill(3);
    bytes[16 << 10..][..512].fill(0);
    bytes
}

#[test]
fn a_journal() {
    for host in hosts_with_journals() {
        let mut expected = shipped_commits();
        expected[32 << 10..33 << 10].fill(4);
        let journal = host.path("journal");
        let server = host.serve(&["--force", "--journal", &journal, "--journal-size", "128K"]);
        assert_holds(&mut server.connect("vm"), 0, &expected);
    }
}

#[test]
fn the_stores_copy_of_a_journal() {
    for host in hosts_with_journals() {
        assert_holds(&mut host.serve(&["--force"]).connect("vm"), 0, &shipped_commits());
    }
}
