//! Stores that fill up or hang.

use nbd_client::{Client, Request, proto};
use rustix::process::Signal;

use crate::support::{Server, assert_holds, pattern, wait_until};
use crate::{KIB, MIB, serve_on_filed};

const ARGS: [&str; 6] = ["--volume", "disk=64M", "--cache-size", "2M", "--object-size", "256K"];
const WARM_AT: u64 = 60 << 20;

/// Writes twice the cache's size to a store that takes nothing, and sees what must hold meanwhile.
fn flood(server: &Server, mut break_store: impl FnMut(bool), problem: &str) {
    let (mut reader, mut writer) = (server.connect("disk"), server.connect("disk"));
    let (warm, data) = (pattern(1, 64 * KIB), pattern(2, 4 * MIB));
    reader.call(Request::write(WARM_AT, &warm).fua()).unwrap().ok().unwrap();
    break_store(true);
    writer.send(Request::write(0, &data)).unwrap();
    wait_until("the writer to wait", || {
        assert_holds(&mut reader, WARM_AT, &warm);
        server.cache().waiting_requests > 0
    });
    server.wait_for_problem(problem);
    let cache = server.cache();
    assert!((1..=cache.dirty_limit_bytes).contains(&cache.dirty_bytes), "{cache:?}");
    assert_holds(&mut reader, WARM_AT, &warm);

    break_store(false);
    writer.receive().unwrap().ok().unwrap();
    writer.flush().unwrap();
    assert_eq!((server.cache().dirty_bytes, server.status().problems), (0, vec![]));
    assert_stored(server, &mut reader, &data);
}

/// Reads `data` back after other data has pushed it out of the cache.
fn assert_stored(server: &Server, disk: &mut Client, data: &[u8]) {
    disk.write(32 << 20, &vec![1; 4 * MIB]).unwrap();
    let loaded = server.cache().traffic.store_read_bytes;
    assert_holds(disk, 0, data);
    assert!(server.cache().traffic.store_read_bytes - loaded >= data.len() as u64);
}

#[test]
fn writers_wait_for_a_full_store_and_cached_reads_go_on() {
    let (server, filed) = serve_on_filed(&ARGS);
    flood(&server, |is_full| filed.limit_file_size(is_full.then_some(1024)), "write-back fails");
}

#[test]
fn writers_wait_for_a_store_that_hangs_and_cached_reads_go_on() {
    let (server, mut filed) = serve_on_filed(&ARGS);
    let hang = |hangs| filed.signal(if hangs { Signal::STOP } else { Signal::CONT });
    flood(&server, hang, "left a request unanswered");
}

#[test]
fn a_flush_fails_for_as_long_as_the_store_does() {
    let (server, filed) = serve_on_filed(&ARGS);
    let (mut disk, data) = (server.connect("disk"), pattern(3, 512 * KIB));
    filed.limit_file_size(Some(1024));
    disk.write(0, &data).unwrap();
    for _ in 0..3 {
        assert_eq!(disk.flush().unwrap_err().code(), Some(proto::ENOSPC));
        assert_holds(&mut disk, 0, &data);
    }
    filed.limit_file_size(None);
    disk.flush().unwrap();
    assert_stored(&server, &mut disk, &data);
}
