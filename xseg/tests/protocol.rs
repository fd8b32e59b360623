//! Corners of the protocol that the model reaches seldom or never.
#![cfg(not(archip_loom))]

mod common;

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use common::{PAGE, bind, kill, no_name, reply, request, segment, send};
use xseg::{Fault, Flags, Header, MAX_DATA_BYTES, Op, Port, PortId, PortOptions, Segment};

#[test]
fn a_queue_that_overflows_loses_and_repeats_nothing() {
    let (_dir, segment) = segment(16, 8);
    let mut server = bind(&segment, "server");
    let id = server.port().id();
    assert!(server.receive().is_none());
    let mut clients: Vec<_> = (1..16).map(|n| bind(&segment, &n.to_string())).collect();
    for _ in 0..3 {
        for client in &mut clients {
            (0..8).for_each(|tag| send(client, Op::Ping, id, tag));
        }
        let accepted: Vec<_> = (0..15 * 8).map(|_| request(&mut server)).collect();
        assert!(server.receive().is_none());
        accepted.into_iter().for_each(|request| server.reply(request, Ok(1)));
        server.flush();
        for client in &mut clients {
            assert_eq!((0..8).map(|_| 1 << reply(client).tag).sum::<u32>(), 255);
            assert!(client.receive().is_none());
        }
    }
}

#[test]
fn stale_hints_do_not_hide_a_request() {
    let (_dir, segment) = segment(3, 64);
    let [mut server, mut doomed, mut client] = ["s", "d", "c"].map(|name| bind(&segment, name));
    let id = server.port().id();
    (0..64).for_each(|tag| send(&mut doomed, Op::Read, id, tag));
    kill(doomed);
    segment.reap();
    // The search that follows a death finds the first. Only the queue knows of the second.
    for op in [Op::Ping, Op::Flush] {
        send(&mut client, op, id, 0);
        assert_eq!(request(&mut server).header().op, op);
    }
}

#[test]
fn an_answer_that_a_dead_peer_never_announced_arrives() {
    let (_dir, segment) = segment(2, 1);
    let [mut server, mut client] = ["s", "c"].map(|name| bind(&segment, name));
    send(&mut client, Op::Ping, server.port().id(), 0);
    assert!(client.receive().is_none());
    let ping = request(&mut server);
    server.reply(ping, Ok(5));
    kill(server);
    segment.reap();
    assert_eq!(reply(&mut client).outcome, Ok(5));
}

#[test]
fn a_path_ends_after_seven_hops() {
    let (_dir, segment) = segment(9, 1);
    let mut peers: Vec<_> = (0..9).map(|n| bind(&segment, &n.to_string())).collect();
    let ids: Vec<_> = peers.iter().map(|peer| peer.port().id()).collect();
    send(&mut peers[0], Op::Ping, ids[1], 0);
    for hop in 1..8 {
        let request = request(&mut peers[hop]);
        peers[hop].submit(request, ids[hop + 1], hop as u64);
        peers[hop].flush();
    }
    assert!(peers[8].receive().is_none());
    for (hop, peer) in peers[..8].iter_mut().enumerate().rev() {
        let reply = reply(peer);
        assert_eq!((reply.outcome, reply.tag), (Err(Fault::Unreachable), hop as u64));
        peer.reply(reply.request, reply.outcome);
        peer.flush();
    }
}

#[test]
fn a_holder_can_ask_the_next_for_durability() {
    let (_dir, segment) = segment(3, 1);
    let [mut store, mut cache, mut client] = ["s", "p", "c"].map(|name| bind(&segment, name));
    send(&mut client, Op::Write, cache.port().id(), 0);
    let mut write = request(&mut cache);
    write.require_durability();
    cache.submit(write, store.port().id(), 0);
    cache.flush();
    assert_eq!(*request(&mut store).header(), Header::new(Op::Write).flags(Flags::FUA));
}

#[test]
fn a_malformed_request_never_reaches_the_peer() {
    let (_dir, segment) = segment(2, 1);
    let [mut server, mut client] = ["s", "c"].map(|name| bind(&segment, name));
    for header in [
        Header::new(Op::Read).range(0, 513),
        Header::new(Op::Write).range(u64::MAX, 1),
        Header::new(Op::Zero).range(xseg::MAX_OBJECT_BYTES, 1),
        Header::new(Op::WriteExtents).arg(1),
        Header::new(Op::WriteExtents).arg(u64::MAX),
        Header::new(Op::Copy).range(0, 256),
        Header::new(Op::Acquire).lease(1, 0),
        Header::new(Op::Scan).range(0, 2049),
        Header::new(Op::Swap).range(505, 512),
    ] {
        let mut request = client.alloc(512).unwrap();
        request.set(header, &no_name());
        client.submit(request, server.port().id(), 0);
        client.flush();
        assert!(server.receive().is_none(), "{header:?}");
        server.flush();
        assert_eq!(reply(&mut client).outcome, Err(Fault::Invalid));
    }
}

#[test]
fn an_interrupted_write_outlives_its_sender() {
    for forwarded in [false, true] {
        let (_dir, segment) = segment(3, 2);
        let options = PortOptions::default().finish_writes();
        let bind_cache = || segment.bind("cache", &options).unwrap().endpoint().unwrap();
        let (mut cache, mut client) = (bind_cache(), bind(&segment, "client"));
        let store = bind(&segment, "store");
        send(&mut client, Op::Write, cache.port().id(), 0);
        send(&mut client, Op::Read, cache.port().id(), 1);
        let mut accepted = vec![request(&mut cache), request(&mut cache)];
        accepted[0].data().fill(7);
        if forwarded {
            accepted.drain(..).for_each(|request| cache.submit(request, store.port().id(), 0));
        }
        kill(cache);
        drop(accepted);
        kill(client);

        let mut client = bind(&segment, "client");
        assert!(client.alloc(0).is_none());
        let mut cache = bind_cache();
        let write = request(&mut cache);
        assert_eq!((write.header().op, write.data().read_array()), (Op::Write, [7; PAGE]));
        assert!(cache.receive().is_none() && client.alloc(0).is_none());
        cache.reply(write, Ok(0));
        cache.flush();
        assert!(client.receive().is_none() && client.alloc(0).is_some());
    }
}

/// Plugs and unplugs, and returns what writes the route back into the segment.
fn plug_and_unplug(run_dir: &Path, port: &Port, target: PortId) -> impl FnOnce() + use<> {
    let path = run_dir.join("segment");
    let unplugged = std::fs::read(&path).unwrap();
    port.plug(target).unwrap();
    let plugged = std::fs::read(&path).unwrap();
    port.unplug();
    let route = plugged.iter().zip(&unplugged).position(|(new, old)| new != old).unwrap();
    let file = File::options().write(true).open(&path).unwrap();
    move || file.write_all_at(&plugged[route..=route], route as u64).unwrap()
}

#[test]
fn routes_damaged_into_a_circle_are_ignored() {
    let (dir, segment) = segment(3, 1);
    let [mut store, cache, mut client] = ["s", "p", "c"].map(|name| bind(&segment, name));
    let restore_route = plug_and_unplug(dir.path(), &cache.port(), store.port().id());
    store.port().plug(cache.port().id()).unwrap();
    restore_route();
    send(&mut client, Op::Ping, store.port().id(), 0);
    assert_eq!(request(&mut store).header().op, Op::Ping);
}

#[test]
fn a_kill_in_the_middle_of_an_unplug_is_made_good() {
    let (dir, segment) = segment(2, 1);
    let [store, cache] = ["store", "cache"].map(|name| bind(&segment, name));
    // Removing the route is an unplug's last store.
    plug_and_unplug(dir.path(), &cache.port(), store.port().id())();
    assert!(cache.port().is_plugged(store.port().id()));
    kill(cache);
    segment.reap();
    assert_eq!(segment.ports()[0].route, None);
}

#[test]
fn the_reserve_is_out_of_ordinary_reach() {
    let (_dir, segment) = segment(1, 4);
    let options = PortOptions::default().buffers(3 * PAGE).reserve(1, 2 * PAGE);
    let mut endpoint = segment.bind("cache", &options).unwrap().endpoint().unwrap();
    for _ in 0..2 {
        let ordinary: Vec<_> = std::iter::from_fn(|| endpoint.alloc(PAGE)).collect();
        assert_eq!(ordinary.len(), 3);
        let reserved = endpoint.alloc_reserved(2 * PAGE).unwrap();
        assert!(endpoint.alloc(0).is_none() && endpoint.alloc_reserved(0).is_none());
        ordinary.iter().for_each(|request| request.data().fill(1));
        reserved.data().fill(2);
        assert!(ordinary.iter().all(|request| request.data().read_array() == [1; PAGE]));
    }
}

#[test]
fn buffers_are_reserved_at_bind_and_given_back_after_a_kill() {
    let dir = tempfile::tempdir().unwrap();
    let segment = Segment::open(&dir).unwrap();
    let mebibytes = || dir.path().join("segment").metadata().unwrap().blocks() / 2048;
    let bare = mebibytes();
    let mut endpoint = bind(&segment, "client");
    assert!(mebibytes() >= bare + 32);
    assert!(endpoint.alloc(MAX_DATA_BYTES + 1).is_none());
    assert_eq!(endpoint.alloc(MAX_DATA_BYTES).unwrap().data().len(), MAX_DATA_BYTES);
    kill(endpoint);
    segment.reap();
    assert!(mebibytes() <= bare + 1);
}
