//! Nothing allocates once the endpoints exist.
#![cfg(not(archip_loom))]

mod common;

use std::sync::Barrier;
use std::time::{Duration, Instant};

use common::{PAGE, bind, kill, reply, request, segment, send};
use xseg::{Endpoint, Event, Fault, Header, Namespace, ObjectName, Op, Peer, Runner, Segment};

#[track_caller]
fn assert_no_alloc(body: impl FnOnce()) {
    assert_eq!(allocation_counter::measure(body).count_total, 0);
}

#[test]
fn traffic_first_rings_and_sleeps() {
    let (dir, _segment) = segment(3, 4);
    // With a mapping each, every peer has yet to open the others' doorbells.
    let [mut server, mut middle, mut client] =
        ["server", "middle", "client"].map(|name| bind(&Segment::open(&dir).unwrap(), name));
    let (server_id, middle_id, waker) = (server.port().id(), middle.port().id(), client.waker());
    assert_no_alloc(|| {
        for number in 0..20 {
            let mut write = client.alloc(2 * PAGE).unwrap();
            let name = ObjectName::numbered(Namespace::DATA, b"disk.", number).unwrap();
            write.set(Header::new(Op::Write).range(0, 512), &name);
            client.submit(write, middle_id, 0);
            client.flush();
            let write = request(&mut middle);
            middle.submit(write, server_id, 0);
            middle.flush();
            assert_eq!(request(&mut server).object(), name);
            let answer = reply(&mut middle);
            middle.reply(answer.request, answer.outcome);
            middle.wait(Duration::from_micros(10));
            assert_eq!(reply(&mut client).outcome, Err(Fault::Dropped));
            waker.wake();
            client.wait(Duration::MAX);
        }
    });
}

#[test]
fn overflow_reaping_and_settling() {
    let (_dir, segment) = segment(8, 2);
    let [mut server, cache] = ["server", "cache"].map(|name| bind(&segment, name));
    let mut clients = ["a", "b", "c", "d", "e", "f"].map(|name| bind(&segment, name));
    cache.port().plug(server.port().id()).unwrap();
    assert_no_alloc(|| {
        for client in &mut clients {
            (0..2).for_each(|tag| send(client, Op::Write, server.port().id(), tag));
        }
        assert!(cache.port().is_sole_sender(server.port().id()));
        cache.port().unplug();
        kill(cache);
        segment.reap();
    });
    let held = [(); 12].map(|()| request(&mut server));
    clients.into_iter().for_each(kill);
    let mut successor = bind(&segment, "a");
    assert_no_alloc(|| {
        assert!(successor.alloc(0).is_none());
        drop(held);
        segment.reap();
        assert!(successor.receive().is_none() && successor.alloc(0).is_some());
    });
    assert!(segment.ports().iter().all(|port| port.settled && port.sent == 0));
}

#[test]
fn threads_that_fight_over_one_ports_buffers() {
    let (_dir, segment) = segment(1, 16);
    let (port, start) = (bind(&segment, "cache").port(), Barrier::new(8));
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                let mut endpoint = port.endpoint().unwrap();
                start.wait();
                assert_no_alloc(|| (0..50_000).for_each(|_| drop(endpoint.alloc(PAGE).unwrap())));
            });
        }
    });
}

/// Sends a ping whenever its deadline passes, and answers pings.
struct Pinger {
    endpoint: Endpoint,
    target: xseg::PortId,
    due: Instant,
    answered: u32,
}

impl Peer for Pinger {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        if now >= self.due
            && let Some(ping) = self.endpoint.alloc(0)
        {
            self.endpoint.submit(ping, self.target, 0);
            self.due = now + Duration::from_millis(20);
        }
        match self.endpoint.receive() {
            Some(Event::Request(ping)) => self.endpoint.reply(ping, Ok(0)),
            Some(Event::Reply(_)) => self.answered += 1,
            None => return false,
        }
        true
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.due)
    }
}

#[test]
fn a_runner_through_its_spins_sleeps_and_tick() {
    let (_dir, segment) = segment(3, 4);
    let [left, right, doomed] = ["left", "right", "doomed"].map(|name| bind(&segment, name));
    let pinger = |target, endpoint| Pinger { endpoint, target, due: Instant::now(), answered: 0 };
    let (left_id, right_id) = (left.port().id(), right.port().id());
    let (mut left, mut right) = (pinger(right_id, left), pinger(left_id, right));
    kill(doomed);
    while segment.ports()[2].buffer_bytes > 0 {
        let end = Instant::now() + Duration::from_millis(1200);
        assert_no_alloc(|| {
            Runner::default().run(&mut [&mut left, &mut right], || Instant::now() > end);
        });
        assert!(left.answered < 1000, "the runner never reaps");
    }
    assert!(left.answered > 0 && right.answered > 0);
}
