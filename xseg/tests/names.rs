//! When a port's name makes way for a new one, and when it must not.
#![cfg(not(archip_loom))]

mod common;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Instant;

use common::{bind, kill, reply, request, segment, send};
use tempfile::TempDir;
use xseg::{Error, Op, PortOptions, Segment};

/// Binds a new name, as another process would, and says whether there was a port for it.
fn has_room(dir: &TempDir) -> bool {
    let segment = Segment::open(dir).unwrap();
    let name = format!("newcomer.{}", fastrand::u64(..));
    match segment.bind(&name, &PortOptions::default()) {
        Err(Error::NoFreePort(_)) => false,
        other => other.map(|_| true).unwrap(),
    }
}

/// Has another process bind `name`, and stop.
fn leave_name(dir: &TempDir, name: &str) {
    bind(&Segment::open(dir).unwrap(), name);
}

#[test]
fn any_number_of_names_can_come_and_go_beside_a_server() {
    let (dir, segment) = segment(3, 1);
    let mut server = bind(&segment, "server");
    for number in 0..200 {
        let other = Segment::open(&dir).unwrap();
        let own = if number < 100 { &other } else { &segment };
        let mut client = bind(own, &format!("client-{number}"));
        assert_eq!(other.find(&format!("client-{number}")), Some(client.port().id()));
        send(&mut client, Op::Ping, own.find("server").unwrap(), 0);
        let held = request(&mut server);
        server.reply(held, Ok(number));
        server.flush();
        assert_eq!(reply(&mut client).outcome, Ok(number));
        if number % 3 == 0 {
            kill(client);
        }
    }
}

#[test]
fn a_crowd_takes_the_ports_only_while_it_runs() {
    let (dir, segment) = segment(64, 1);
    let options = PortOptions::default();
    let crowd = Vec::from_iter((0..64).map(|_| segment.bind_any("client", &options).unwrap()));
    assert!(!has_room(&dir));
    drop(crowd);
    assert!(has_room(&dir));
}

#[test]
fn an_address_that_was_given_out_keeps_its_name_until_its_segment_is_closed() {
    let (dir, first) = segment(1, 1);
    bind(&first, "store").port().id();
    assert!(!has_room(&dir));

    let second = Segment::open(&dir).unwrap();
    second.find("store").unwrap();
    assert!(first.bind("other", &PortOptions::default()).is_err());
    drop(first);
    assert!(!has_room(&dir) && second.bind("other", &PortOptions::default()).is_err());
    drop(second);
    assert!(has_room(&dir));
}

#[test]
fn a_segment_reuses_a_port_that_it_knows_last_and_not_if_it_has_looked_for_it() {
    let (dir, segment) = segment(2, 1);
    let known = bind(&segment, "known").port().id();
    leave_name(&dir, "unknown");
    let first = bind(&segment, "first");
    assert_ne!(first.port().id(), known);
    let second = bind(&segment, "second");
    assert_eq!(second.port().id(), known);

    assert_eq!((segment.find("known"), segment.find("second")), (None, Some(known)));
    drop(second);
    assert!(segment.bind("third", &PortOptions::default()).is_err());
}

#[test]
fn a_segment_never_reuses_the_address_of_a_store_that_it_has_given_out() {
    let (_dir, segment) = segment(1, 1);
    segment.bind("store", &PortOptions::default().identity(1)).unwrap().id();
    assert!(segment.bind("other", &PortOptions::default()).is_err());
}

#[test]
fn a_segment_that_fails_to_reuse_its_port_still_keeps_the_address() {
    let (dir, segment) = segment(2, 1);
    let (store, mut client) = (bind(&segment, "store").port().id(), bind(&segment, "client"));
    send(&mut client, Op::Ping, store, 0);
    assert!(segment.bind("other", &PortOptions::default()).is_err());
    drop(request(&mut bind(&Segment::open(&dir).unwrap(), "store")));
    reply(&mut client);
    assert!(!has_room(&dir));
}

/// The sender acts at many moments of the newcomer's search, which the many requests make long.
#[test]
fn a_request_whose_sender_leaves_during_a_search_for_a_port_reaches_no_stranger() {
    for step in 1..8 {
        let (dir, segment) = segment(6, 4096);
        let options = PortOptions::default();
        let sender = Segment::open(&dir).unwrap();
        let mut client = sender.bind("client", &options).unwrap().endpoint().unwrap();
        sender.bind("store", &options).unwrap();
        let store = sender.find("store").unwrap();
        let _crowd = Vec::from_iter((2..6).map(|_| segment.bind_any("idle", &options).unwrap()));
        let start = Instant::now();
        assert!(segment.bind("stranger", &options).is_err());
        let (search, start) = (start.elapsed(), Instant::now());
        std::thread::scope(|scope| {
            scope.spawn(move || {
                while start.elapsed() < search * step / 8 {}
                let ping = client.alloc(0).unwrap();
                client.submit(ping, store, 0);
                kill(client);
                drop(sender);
            });
            if let Ok(stranger) = segment.bind("stranger", &options) {
                assert!(stranger.endpoint().unwrap().receive().is_none());
            }
        });
    }
}

#[test]
fn a_port_that_has_been_renamed_is_no_longer_kept_for_its_old_name() {
    let (dir, segment) = segment(1, 1);
    bind(&segment, "old").port().id();
    drop(bind(&segment, "new"));
    assert!(has_room(&dir));
    let name = segment.ports().remove(0).name;
    segment.find(&name).unwrap();
    assert!(!has_room(&dir));
}

#[test]
fn a_port_keeps_its_name_while_a_request_waits_at_it_or_one_of_its_own_is_out() {
    let (dir, segment) = segment(2, 1);
    leave_name(&dir, "server");
    let mut client = bind(&segment, "client");
    send(&mut client, Op::Ping, segment.ports()[0].id, 0);
    assert!(!has_room(&dir));

    let mut server = bind(&segment, "server");
    let held = request(&mut server);
    kill(client);
    assert!(!has_room(&dir));
    drop(held);
    assert!(has_room(&dir));
}

#[test]
fn both_ends_of_a_route_keep_their_names() {
    let (dir, segment) = segment(2, 1);
    leave_name(&dir, "store");
    bind(&segment, "cache").port().plug(segment.ports()[0].id).unwrap();
    assert!(!has_room(&dir));
    segment.retire(segment.ports()[1].id).unwrap();
    assert!(has_room(&dir));
}

#[test]
fn a_port_that_has_unplugged_keeps_its_name_while_a_request_may_be_late() {
    let (dir, segment) = segment(2, 1);
    let (store, cache) = (bind(&segment, "store"), bind(&segment, "cache").port());
    cache.plug(segment.ports()[0].id).unwrap();
    cache.unplug();
    drop(cache);
    assert!(!has_room(&dir));

    let sender = Segment::open(&dir).unwrap();
    sender.find("store").unwrap();
    drop(store);
    assert!(!has_room(&dir) && sender.bind("other", &PortOptions::default()).is_err());
    drop(sender);
    let _both = [bind(&segment, "first"), bind(&segment, "second")];
}

#[test]
fn a_new_name_inherits_neither_requests_nor_an_identity() {
    let (_dir, segment) = segment(3, 1);
    let store = segment.bind("store", &PortOptions::default().identity(1)).unwrap();
    let (cache, mut client) = (bind(&segment, "cache").port(), bind(&segment, "client"));
    cache.plug(segment.ports()[0].id).unwrap();
    cache.unplug();
    drop((store, cache));

    let stranger = segment.bind("stranger", &PortOptions::default().identity(2)).unwrap();
    send(&mut client, Op::Write, segment.find("cache").unwrap(), 0);
    segment.reap();
    assert!(stranger.endpoint().unwrap().receive().is_none());
}

/// The first release does not lock the addresses that it keeps, and lacks the flag that says so.
fn make_first_port_old(dir: &TempDir) {
    const FIRST_PORTS_FLAGS: u64 = 16 * 8;
    const NAMED_AND_BOUND: u64 = 3;
    let file = File::options().write(true).open(dir.path().join("segment")).unwrap();
    file.write_all_at(&NAMED_AND_BOUND.to_ne_bytes(), FIRST_PORTS_FLAGS).unwrap();
}

#[test]
fn nothing_is_renamed_while_a_peer_of_the_first_release_runs() {
    let (dir, segment) = segment(2, 1);
    let old = bind(&segment, "old");
    leave_name(&dir, "store");
    make_first_port_old(&dir);
    assert!(!has_room(&dir));
    drop(old);
    assert!(has_room(&dir));
}

#[test]
fn a_store_of_the_first_release_keeps_its_name_until_it_has_had_a_successor() {
    let (dir, segment) = segment(1, 1);
    let options = PortOptions::default().identity(1);
    segment.bind("store", &options).unwrap();
    make_first_port_old(&dir);
    assert!(!has_room(&dir));
    segment.bind("store", &options).unwrap();
    assert!(has_room(&dir));
}
