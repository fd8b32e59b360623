//! A record that write-back has overtaken must never be replayed over a later commit.

use rustix::process::Signal;

use super::{BLOCK, DISK, JOURNAL, LONG_LAG, commit, connect, cut_power, report};
use crate::support::{Host, Process, assert_holds, pattern, wait_until};
use crate::{MIB, serve_on_filed};

#[test]
fn a_cancel_that_a_kill_has_lost_is_made_again() {
    let host = Host::new();
    let flags = |age| [&DISK[..4], &["--dirty-age", age], &JOURNAL, &LONG_LAG].concat();
    let mut server = host.serve(&flags("500ms"));
    let (mut disk, newer) = (connect(&server), pattern(2, BLOCK));
    commit(&mut disk, 0, 1);
    disk.write(0, &newer).unwrap();
    // Nothing asks for a sync, so the cancel of this write-back stays in the server's memory.
    wait_until("the write-back", || host.cache().dirty_bytes == 0);
    server.kill();

    let mut server = host.serve(&flags("1h"));
    let mut disk = server.connect("disk");
    disk.flush().unwrap();
    cut_power(&mut server);
    server.restart();
    assert_holds(&mut server.connect("disk"), 0, &newer);
}

#[test]
fn a_sector_that_is_logged_and_written_again_during_its_write_back_is_logged_again() {
    let disk_flags = ["--volume", "disk=8M", "--object-size", "8M", "--dirty-age", "1h"];
    let journal = ["--journal", "journal", "--journal-size", "64M"];
    let flags = [&disk_flags[..], &journal, &LONG_LAG].concat();
    let (mut server, mut filed) = serve_on_filed(&flags);
    let mut disk = connect(&server);
    // The write-back takes several requests, and this sector goes with the last.
    let offset = 6 * MIB as u64;
    for mib in 0..7 {
        disk.write(mib * MIB as u64, &pattern(mib, MIB)).unwrap();
        disk.flush().unwrap();
    }
    filed.signal(Signal::STOP);
    let mut flush = Process::spawn(server.archip(&["cache", "flush"]));
    wait_until("the write-back to begin", || server.cache().oldest_store_request_ms > 200);
    commit(&mut disk, offset, 10);
    let newest = pattern(11, BLOCK);
    disk.write(offset, &newest).unwrap();
    filed.signal(Signal::CONT);
    flush.wait().success();
    assert_eq!(report(&server).error, None);

    disk.flush().unwrap();
    filed.kill();
    cut_power(&mut server);
    assert_holds(&mut server.host.serve(&flags).connect("disk"), offset, &newest);
}
