//! A record that write-back has overtaken must never be replayed over a later commit.

use std::thread;
use std::time::{Duration, Instant};

use commitlog::{Head, Recovery};
use conformance::{Call, name};
use runtime::Client;
use rustix::process::Signal;
use xseg::{ExtendedFlags, Header, Namespace, ObjectName, Op, Segment, VolumeId};

use super::{BLOCK, DISK, JOURNAL, LONG_LAG, commit, connect, cut_power, report};
use crate::support::{Host, assert_holds, pattern, wait_until};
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

/// Has each dirty object written back once. `archip cache flush` would go on to a second write-back.
fn flush_once(segment: &Segment) {
    let (cache, no_object) = (segment.find("cached").unwrap(), ObjectName::empty(Namespace::DATA));
    let (mut client, deadline) =
        (Client::new(segment, "test").unwrap(), Instant::now() + Duration::from_secs(60));
    let answer = client.call(cache, Header::new(Op::Flush), &no_object, &[], deadline).unwrap();
    assert_eq!(answer.outcome, Ok(0));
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
    let segment = Segment::open(server.host.run_dir()).unwrap();
    let flush = thread::spawn(move || flush_once(&segment));
    wait_until("the write-back to begin", || server.cache().oldest_store_request_ms > 200);
    commit(&mut disk, offset, 10);
    let newest = pattern(11, BLOCK);
    disk.write(offset, &newest).unwrap();
    filed.signal(Signal::CONT);
    flush.join().unwrap();
    assert_eq!(report(&server).error, None);

    disk.flush().unwrap();
    filed.kill();
    cut_power(&mut server);
    assert_holds(&mut server.host.serve(&flags).connect("disk"), offset, &newest);
}

#[test]
fn a_session_that_a_killed_cache_has_struck_is_not_replayed_for_a_server_that_asks_late() {
    let host = Host::new();
    let _filed = host.peer("filed", &["--store", &host.store()]);
    let start_cache = || host.peer("cached", &[&DISK[2..], &JOURNAL, &LONG_LAG].concat());
    let mut cache = start_cache();
    let segment = Segment::open(host.run_dir()).unwrap();
    let mut server = conformance::Client::new(&segment, segment.find("cached").unwrap());
    let write = |object, seed| Call::write(&name(object), 0, &pattern(seed, BLOCK));

    // The neighbour's session keeps the ring from being emptied when the other ends.
    let [_, grant] = [(1, "neighbour"), (2, "object")].map(|(volume, object)| {
        let grant = server.acquire(volume, "host");
        server.ok(write(object, 0).under(grant));
        wait_until("the journal's session", || report(&host).volumes == volume);
        server.ok(write(object, 1).under(grant));
        let mut flush = Call::bare(Op::Flush).under(grant);
        flush.header.extended_flags = ExtendedFlags::JOURNAL_SUFFICES;
        server.ok(flush);
        grant
    });
    server.ok(write("object", 2).under(grant));
    let head_object = Head::object(VolumeId::new(grant.volume).unwrap());
    let head = server.ok(Call::read(&head_object, 0, Head::BYTES));
    // This ends the session. No sync follows the cancel of its write-back.
    assert_eq!(server.acquire(grant.volume, "host").epoch, grant.epoch);
    cache.kill();

    let mut recover = Call::bare(Op::Recover).under(grant);
    (recover.header.len, recover.buffer) = (Head::BYTES as u32, head);
    let tag = server.send(&recover);
    let _cache = start_cache();
    let answer = Recovery::of(server.finish(tag).outcome);
    server.expect_read(Call::read(&name("object"), 0, BLOCK).under(grant), &pattern(2, BLOCK));
    assert_eq!(answer, Ok(Recovery::NothingToAdd));
}
