//! What a segment says of its ports, and what becomes of a request whose port has gone.
#![cfg(not(archip_loom))]

mod common;

use common::{PAGE, bind, kill, no_name, reply, request, segment, send};
use xseg::payload::CacheToken;
use xseg::{Error, Fault, Header, MAX_DATA_BYTES, Op, PortOptions, Segment};

/// Whether each port is alive and settled, and how many requests it has sent, has queued and holds.
fn summary(segment: &Segment) -> Vec<(bool, bool, [usize; 3])> {
    let ports = segment.ports().into_iter();
    ports.map(|it| (it.alive, it.settled, [it.sent, it.queued, it.held])).collect()
}

#[test]
fn the_list_of_ports_follows_requests_through_a_kill() {
    let (dir, segment) = segment(2, 4);
    assert_eq!(segment.run_dir(), dir.path());
    let [mut client, mut server] = ["client", "server"].map(|name| bind(&segment, name));
    (0..3).for_each(|tag| send(&mut client, Op::Ping, server.port().id(), tag));
    let held = request(&mut server);
    assert_eq!(summary(&segment), [(true, true, [3, 0, 0]), (true, true, [0, 2, 1])]);
    assert!(!held.is_orphan() && !server.port().is_clear());

    kill(client);
    assert_eq!(summary(&segment)[0], (false, false, [3, 0, 0]));
    segment.reap();
    assert_eq!(summary(&segment), [(false, false, [1, 0, 0]), (true, true, [0, 0, 1])]);
    assert!(held.is_orphan());
    drop(held);
    segment.reap();
    assert_eq!(summary(&segment), [(false, true, [0; 3]), (true, true, [0; 3])]);
    let buffers = segment.ports().into_iter().map(|port| port.buffer_bytes as usize);
    assert_eq!(Vec::from_iter(buffers), [0, 16 * PAGE]);
}

#[test]
fn a_port_that_is_let_go_gives_its_buffers_back_at_once() {
    let (_dir, segment) = segment(1, 1);
    drop(bind(&segment, "client"));
    assert_eq!((segment.ports()[0].buffer_bytes, segment.ports()[0].settled), (0, true));
}

#[test]
fn a_port_may_ask_for_all_of_its_share_and_no_more() {
    let (_dir, segment) = segment(1, 2);
    let bind = |bytes, requests| {
        segment.bind("peer", &PortOptions::default().buffers(bytes).reserve(requests, PAGE)).is_ok()
    };
    assert_eq!([bind(7 * PAGE, 2), bind(7 * PAGE + 1, 2), bind(0, 3)], [true, false, false]);
}

#[test]
fn the_largest_buffer_and_the_last_page_reach_their_target() {
    let dir = tempfile::tempdir().unwrap();
    let segment = Segment::open(&dir).unwrap();
    let options = PortOptions::default().buffers(MAX_DATA_BYTES + PAGE);
    let bind = |name| segment.bind(name, &options).unwrap().endpoint().unwrap();
    let (mut server, mut client) = (bind("server"), bind("client"));
    let sent = [MAX_DATA_BYTES, PAGE].map(|bytes| {
        let ping = client.alloc(bytes).unwrap();
        let id = ping.id();
        client.submit(ping, server.port().id(), 0);
        (id, bytes)
    });
    client.flush();
    let held = [(); 2].map(|()| request(&mut server));
    assert_eq!(held.each_ref().map(|it| (it.id(), it.data().len())), sent);
    assert!(sent[0].0 != sent[1].0 && sent.iter().all(|(id, _)| (256..512).contains(id)));
    assert!(format!("{:?}", held[0]).contains("op: Ping"));
}

#[test]
#[should_panic = "the request is another port's"]
fn a_request_leaves_only_through_its_own_port() {
    let (_dir, segment) = segment(2, 1);
    let [mut one, mut other] = ["one", "other"].map(|name| bind(&segment, name));
    other.submit(one.alloc(0).unwrap(), one.port().id(), 0);
}

#[test]
fn a_holder_can_take_the_cache_token_out_and_nothing_else() {
    let (plain, other) = (Header::new(Op::Flush), Header::new(Op::Flush).arg(7));
    for (sent, passed) in [(plain.with_cache_token(CacheToken::new(1, 2)), plain), (other, other)] {
        let (_dir, segment) = segment(3, 1);
        let [mut store, mut cache, mut client] = ["s", "p", "c"].map(|name| bind(&segment, name));
        let mut flush = client.alloc(0).unwrap();
        flush.set(sent, &no_name());
        client.submit(flush, cache.port().id(), 0);
        client.flush();
        let mut flush = request(&mut cache);
        flush.remove_cache_token();
        cache.submit(flush, store.port().id(), 0);
        cache.flush();
        assert_eq!(*request(&mut store).header(), passed);
    }
}

#[test]
fn a_plugged_peer_is_the_sole_sender_once_the_target_holds_nobody_elses_request() {
    let (_dir, segment) = segment(3, 2);
    let [mut store, mut cache, mut client] = ["s", "p", "c"].map(|name| bind(&segment, name));
    let (port, target) = (cache.port(), store.port().id());
    send(&mut store, Op::Ping, client.port().id(), 0);
    send(&mut client, Op::Ping, target, 0);
    assert!(port.is_sole_sender(target), "one is the target's own, and one will be diverted");
    let others = request(&mut store);
    assert!(!port.is_plugged(target));
    port.plug(target).unwrap();
    assert!(port.is_plugged(target) && !client.port().is_plugged(target));
    assert!(!port.is_sole_sender(target));
    drop(others);
    send(&mut cache, Op::Ping, target, 0);
    let _own = request(&mut store);
    assert!(port.is_sole_sender(target));
}

/// The request waits at the cache's port as one does whose sender read the route just before the unplug.
#[test]
fn a_request_that_is_late_for_an_unplug_goes_to_the_former_target_unless_it_came_from_there() {
    let (_dir, segment) = segment(4, 2);
    let [mut client, cache, mut store, mut other] =
        ["c", "p", "s", "o"].map(|name| bind(&segment, name));
    let gone = cache.port().id();
    cache.port().plug(store.port().id()).unwrap();
    cache.port().unplug();
    drop(cache);
    assert!(store.receive().is_none() && client.receive().is_none());

    send(&mut client, Op::Ping, other.port().id(), 0);
    send(&mut client, Op::Flush, gone, 1);
    segment.reap();
    assert_eq!(request(&mut store).header().op, Op::Flush);
    assert_eq!(request(&mut other).header().op, Op::Ping);
    assert_eq!(summary(&segment)[1], (false, true, [0; 3]));

    send(&mut store, Op::Ping, gone, 2);
    segment.reap();
    assert_eq!(reply(&mut store).outcome, Err(Fault::Unreachable));
}

#[test]
fn retiring_a_dead_cache_lets_traffic_and_its_interrupted_writes_go() {
    let (_dir, segment) = segment(3, 2);
    let [mut store, mut client] = ["store", "client"].map(|name| bind(&segment, name));
    let cache = segment.bind("cache", &PortOptions::default().finish_writes()).unwrap();
    let (id, target) = (cache.id(), store.port().id());
    cache.plug(target).unwrap();
    assert!(matches!(segment.retire(id), Err(Error::PortBusy(_))));
    send(&mut client, Op::Write, target, 0);
    let held = request(&mut cache.endpoint().unwrap());
    cache.abandon();
    drop((cache, held));
    kill(client);
    segment.reap();
    assert_eq!(summary(&segment)[1], (false, false, [1, 0, 0]));

    segment.retire(id).unwrap();
    assert_eq!(summary(&segment)[1..], [(false, true, [0; 3]); 2]);
    let mut client = bind(&segment, "client");
    send(&mut client, Op::Ping, target, 0);
    assert_eq!(request(&mut store).header().op, Op::Ping);
}

#[test]
fn a_write_dies_with_its_sender_unless_it_was_interrupted_at_a_port_that_finishes_writes() {
    for (finishes, is_accepted) in [(true, false), (false, true)] {
        let (_dir, segment) = segment(2, 1);
        let options = PortOptions::default();
        let options = if finishes { options.finish_writes() } else { options };
        let mut cache = segment.bind("cache", &options).unwrap().endpoint().unwrap();
        let mut client = bind(&segment, "client");
        send(&mut client, Op::Write, cache.port().id(), 0);
        let held = is_accepted.then(|| request(&mut cache));
        kill(cache);
        drop(held);
        kill(client);
        segment.reap();
        assert_eq!(summary(&segment), [(false, true, [0; 3]); 2]);
    }
}

#[test]
fn numbered_ports_take_the_first_free_number() {
    let (_dir, segment) = segment(2, 1);
    let bind = || segment.bind_any("tool", &PortOptions::default());
    let _held = [bind().unwrap(), bind().unwrap()];
    assert_eq!(Vec::from_iter(segment.ports().into_iter().map(|it| it.name)), ["tool.0", "tool.1"]);
    assert!(matches!(bind(), Err(Error::NoFreePort(2))));
}
