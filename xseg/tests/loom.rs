//! The races between peers, and between a port's threads. Sleeps have no time limit here, so a lost
//! wake-up is a deadlock.
#![cfg(archip_loom)]

use std::ops::{Deref, DerefMut};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use loom::sync::atomic::AtomicBool;
use loom::thread;
use xseg::{Endpoint, Event, Geometry, Peer, Port, PortId, PortOptions, Runner, Segment};

fn model(preemptions: usize, body: fn(Segment)) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(preemptions);
    builder.max_branches = 10_000;
    builder.check(move || body(Segment::open_with("", Geometry::new(3, 1, 0).unwrap()).unwrap()));
}

/// An endpoint that ends as in a kill: a tidy exit would only multiply the interleavings.
struct Mortal(Endpoint);

impl Deref for Mortal {
    type Target = Endpoint;

    fn deref(&self) -> &Endpoint {
        &self.0
    }
}

impl DerefMut for Mortal {
    fn deref_mut(&mut self) -> &mut Endpoint {
        &mut self.0
    }
}

impl Drop for Mortal {
    fn drop(&mut self) {
        self.0.port().abandon();
    }
}

/// An endpoint that has had its first search, so that only a hint or a new search finds anything.
fn bind(segment: &Segment, name: &str) -> Mortal {
    let port = segment.bind(name, &PortOptions::default()).unwrap();
    let mut endpoint = port.endpoint().unwrap();
    assert!(endpoint.receive().is_none());
    Mortal(endpoint)
}

fn send(client: &mut Endpoint, target: PortId) {
    let request = client.alloc(0).unwrap();
    client.submit(request, target, 7);
    client.flush();
}

fn next_event(endpoint: &mut Endpoint) -> Event {
    loop {
        match endpoint.receive() {
            Some(event) => return event,
            None => endpoint.wait(Duration::MAX),
        }
    }
}

fn answer(server: &mut Endpoint, event: Event) {
    let Event::Request(request) = event else { panic!("not a request") };
    server.reply(request, Ok(9));
    server.flush();
}

#[test]
fn a_submit_or_a_reply_wakes_a_sleeper() {
    model(3, |segment| {
        let [mut server, mut client] = ["server", "client"].map(|name| bind(&segment, name));
        let target = server.port().id();
        let serving = thread::spawn(move || {
            let event = next_event(&mut server);
            answer(&mut server, event);
            server
        });
        send(&mut client, target);
        let Event::Reply(reply) = next_event(&mut client) else { panic!("not a reply") };
        assert_eq!((reply.outcome, reply.tag), (Ok(9), 7));
        serving.join().unwrap();
    });
}

#[test]
fn a_waker_ends_or_cancels_a_sleep() {
    model(4, |segment| {
        let mut sleeper = bind(&segment, "sleeper");
        let (waker, work) = (sleeper.waker(), Arc::new(AtomicBool::new(false)));
        let posted = work.clone();
        let waking = thread::spawn(move || {
            posted.store(true, Relaxed);
            waker.wake();
        });
        while !work.load(Relaxed) {
            sleeper.wait(Duration::MAX);
        }
        waking.join().unwrap();
    });
}

/// The second wake-up rings no alarm if the sleeper has yet to get up after the first.
#[test]
fn a_second_wake_up_shows_its_work_too() {
    model(3, |segment| {
        let mut sleeper = bind(&segment, "sleeper");
        let (waker, work) = (sleeper.waker(), Arc::new(AtomicBool::new(false)));
        let posted = work.clone();
        let waking = thread::spawn(move || {
            waker.wake();
            posted.store(true, Relaxed);
            waker.wake();
        });
        while !work.load(Relaxed) {
            sleeper.wait(Duration::MAX);
        }
        waking.join().unwrap();
    });
}

#[test]
fn one_of_two_threads_listens_for_the_doorbell() {
    model(3, |segment| {
        let [first, mut client] = ["server", "client"].map(|name| bind(&segment, name));
        let (target, second) = (first.port().id(), Mortal(first.port().endpoint().unwrap()));
        let (wakers, served) = ([second.waker(), first.waker()], Arc::new(AtomicBool::new(false)));
        let threads = [first, second].into_iter().zip(wakers).map(|(mut endpoint, other)| {
            let served = served.clone();
            thread::spawn(move || {
                while !served.load(Relaxed) {
                    if endpoint.receive().is_some() {
                        served.store(true, Relaxed);
                        other.wake();
                        return 1;
                    }
                    endpoint.wait(Duration::MAX);
                }
                0
            })
        });
        let threads: Vec<_> = threads.collect();
        send(&mut client, target);
        assert_eq!(threads.into_iter().map(|thread| thread.join().unwrap()).sum::<u32>(), 1);
    });
}

#[test]
fn a_listener_that_leaves_hands_the_doorbell_over() {
    model(3, |segment| {
        let mut client = bind(&segment, "client");
        let port = segment.bind("server", &PortOptions::default()).unwrap();
        let [mut leaver, mut stayer] = [(); 2].map(|()| port.endpoint().unwrap());
        leaver.wait(Duration::MAX);
        assert!(leaver.receive().is_none());
        let staying = thread::spawn(move || (next_event(&mut stayer), stayer));
        drop(leaver);
        send(&mut client, port.id());
        assert!(matches!(staying.join().unwrap().0, Event::Request(_)));
    });
}

#[test]
fn a_request_that_races_a_plug_is_diverted_or_waited_for() {
    model(3, |segment| {
        let [mut store, mut cache, mut client] = ["s", "p", "c"].map(|name| bind(&segment, name));
        let target = store.port().id();
        send(&mut client, target);
        let accepting = thread::spawn(move || {
            let event = store.receive();
            store.flush();
            (event, store)
        });
        cache.port().plug(target).unwrap();
        let sole = cache.port().is_sole_sender(target);
        let (accepted, _store) = accepting.join().unwrap();
        assert!(!(sole && accepted.is_some()), "a request went around the cache unseen");
        assert_ne!(accepted.is_some(), cache.receive().is_some());
    });
}

#[test]
fn a_dead_senders_request_is_taken_back_or_accepted_but_not_both() {
    model(3, |segment| {
        let [mut server, mut client] = ["server", "client"].map(|name| bind(&segment, name));
        send(&mut client, server.port().id());
        drop(client);
        let accepting = thread::spawn(move || (server.receive(), server));
        let reused = bind(&segment, "client").alloc(0).is_some();
        assert_ne!(reused, accepting.join().unwrap().0.is_some());
    });
}

/// A server that holds a dead client's request, and two threads of that client's successor.
fn unsettled(segment: &Segment) -> (Mortal, Event, [Mortal; 2]) {
    let [mut server, mut client] = ["server", "client"].map(|name| bind(segment, name));
    send(&mut client, server.port().id());
    let held = server.receive().unwrap();
    drop(client);
    let successor = bind(segment, "client");
    let sibling = Mortal(successor.port().endpoint().unwrap());
    (server, held, [successor, sibling])
}

#[test]
fn clearing_a_predecessors_hints_loses_no_new_reply() {
    model(3, |segment| {
        let (mut server, held, [mut clearer, mut sender]) = unsettled(&segment);
        let clearing = thread::spawn(move || (clearer.receive(), clearer));
        answer(&mut server, held);
        let request = loop {
            match sender.alloc(0) {
                Some(request) => break request,
                None => thread::yield_now(),
            }
        };
        assert!(sender.receive().is_none());
        sender.submit(request, server.port().id(), 7);
        sender.flush();
        let event = next_event(&mut server);
        answer(&mut server, event);
        let (seen, _clearer) = clearing.join().unwrap();
        assert!(seen.or_else(|| sender.receive()).is_some(), "the reply was lost");
    });
}

#[test]
fn a_successor_does_not_sleep_through_its_settling() {
    model(4, |segment| {
        let (mut server, held, [mut sleeper, mut sibling]) = unsettled(&segment);
        // The port has no buffers, so all that this does is try to settle it.
        let trying = thread::spawn(move || (sibling.alloc(1), sibling));
        answer(&mut server, held);
        while sleeper.alloc(0).is_none() {
            assert!(sleeper.receive().is_none());
            sleeper.wait(Duration::MAX);
            thread::yield_now();
        }
        trying.join().unwrap();
    });
}

/// Counts what it receives.
struct Counter {
    endpoint: Mortal,
    events: Arc<AtomicUsize>,
}

impl Peer for Counter {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, _: Instant) -> bool {
        self.endpoint.receive().inspect(|_| _ = self.events.fetch_add(1, Relaxed)).is_some()
    }
}

/// Runs the real runner on `endpoints` until `is_done`, which is told how many events they have had.
fn run<const N: usize>(endpoints: [Mortal; N], is_done: impl Fn(usize) -> bool) {
    let events = Arc::new(AtomicUsize::new(0));
    let mut peers = endpoints.map(|endpoint| Counter { endpoint, events: events.clone() });
    let mut peers = peers.each_mut().map(|peer| peer as &mut dyn Peer);
    Runner::default().spin(Duration::ZERO).run(&mut peers, || is_done(events.load(Relaxed)));
}

#[test]
fn a_runner_sleeps_through_no_request_for_either_of_its_peers() {
    fn race(segment: &Segment, target: &str) {
        let [first, second, mut client] = ["a", "b", "c"].map(|name| bind(segment, name));
        let target = segment.find(target).unwrap();
        let running = thread::spawn(|| run([first, second], |events| events == 1));
        send(&mut client, target);
        running.join().unwrap();
    }
    model(3, |segment| race(&segment, "a"));
    model(3, |segment| race(&segment, "b"));
}

#[test]
fn a_runner_sleeps_through_no_order_to_stop() {
    model(4, |segment| {
        let (peer, stop) = (bind(&segment, "peer"), Arc::new(AtomicBool::new(false)));
        let (waker, stopped) = (peer.waker(), stop.clone());
        let running = thread::spawn(move || run([peer], |_| stopped.load(Relaxed)));
        stop.store(true, Relaxed);
        waker.wake();
        running.join().unwrap();
    });
}

/// The sender never announces its request, so only a search can find that. An endpoint that leaves
/// asks for one.
#[test]
fn a_search_finds_all_that_was_handed_over_before_it_was_asked_for() {
    model(3, |segment| {
        let [mut server, mut client] = ["server", "client"].map(|name| bind(&segment, name));
        let target = server.port().id();
        let mut leaver = server.port().endpoint().unwrap();
        assert!(leaver.receive().is_none());
        let searching = thread::spawn(move || (server.receive(), server));
        let request = client.alloc(0).unwrap();
        client.submit(request, target, 7);
        drop(leaver);
        let (found, mut server) = searching.join().unwrap();
        assert!(found.or_else(|| server.receive()).is_some(), "the search missed it");
    });
}

/// Whoever finds `is_seen` to hold must also see what the thread that ran `change` did before.
///
/// The reader is the spawned thread: loom can miss a write that comes after a read in its first run.
fn publishes<T>(change: impl FnOnce() -> T, is_seen: impl FnOnce() -> bool + 'static) {
    let written = Arc::new(AtomicBool::new(false));
    let read = written.clone();
    let reader = thread::spawn(move || !is_seen() || read.load(Relaxed));
    written.store(true, Relaxed);
    let _kept = change();
    assert!(reader.join().unwrap(), "a change was seen without what came before it");
}

#[test]
fn a_ports_name_is_seen_whole_or_not_at_all() {
    model(2, |segment| {
        let other = segment.clone();
        let reader = thread::spawn(move || other.ports());
        segment.bind("a-long-name", &PortOptions::default()).unwrap().abandon();
        segment.reap();
        assert!(reader.join().unwrap().iter().all(|port| port.name == "a-long-name"));
    });
}

#[test]
fn a_route_is_seen_with_all_that_came_before_it() {
    model(2, |segment| {
        let [store, cache] = ["store", "cache"].map(|name| bind(&segment, name));
        let (target, port) = (store.port().id(), cache.port());
        publishes(|| cache.port().plug(target).unwrap(), move || port.is_plugged(target));
    });
}

#[test]
fn a_requests_move_is_seen_with_all_that_came_before_it() {
    model(2, |segment| {
        let [server, mut client] = ["server", "client"].map(|name| bind(&segment, name));
        let port = server.port();
        publishes(|| send(&mut client, server.port().id()), move || !port.is_clear());
    });
    model(2, |segment| {
        let [mut server, mut client] = ["server", "client"].map(|name| bind(&segment, name));
        send(&mut client, server.port().id());
        publishes(|| server.receive(), move || segment.ports()[0].held == 1);
    });
}

/// A thread can see the first reply, and then take the second, whose state is the same.
#[test]
fn a_reply_that_follows_one_like_it_has_its_own_value() {
    model(2, |segment| {
        let [mut server, mut client] = ["server", "client"].map(|name| bind(&segment, name));
        let (target, mut rival) = (server.port().id(), Mortal(client.port().endpoint().unwrap()));
        send(&mut client, target);
        let first = next_event(&mut server);
        answer(&mut server, first);
        // An endpoint that leaves asks for a search, so both threads can have a hint.
        let mut leaver = client.port().endpoint().unwrap();
        leaver.wait(Duration::MAX);
        drop(leaver);
        let resending = thread::spawn(move || {
            let mut expected = Ok(9);
            if let Some(Event::Reply(reply)) = client.receive() {
                client.submit(reply.request, target, 7);
                client.flush();
                let Event::Request(second) = next_event(&mut server) else { panic!("no request") };
                expected = Ok(10);
                server.reply(second, expected);
            }
            (expected, client, server)
        });
        let (taken, (expected, _client, _server)) = (rival.receive(), resending.join().unwrap());
        if let Some(Event::Reply(reply)) = taken {
            assert_eq!(reply.outcome, expected);
        }
    });
}

#[test]
fn a_port_that_is_seen_settled_has_its_requests_back() {
    fn race(segment: &Segment, is_seen: fn(&Port) -> bool) {
        let (mut server, held, [settler, _sibling]) = unsettled(segment);
        let port = settler.port();
        let reader = thread::spawn(move || !is_seen(&port) || port.is_clear());
        answer(&mut server, held);
        settler.port().is_settled();
        assert!(reader.join().unwrap());
    }
    model(3, |segment| race(&segment, |port| port.segment().ports()[1].settled));
    model(3, |segment| race(&segment, Port::is_settled));
    model(2, |segment| {
        let [server, mut client] = ["server", "client"].map(|name| bind(&segment, name));
        let port = server.port();
        send(&mut client, port.id());
        drop(client);
        let reader = thread::spawn(move || !port.segment().ports()[1].settled || port.is_clear());
        segment.reap();
        assert!(reader.join().unwrap());
    });
}

#[test]
fn a_port_is_settled_once_and_keeps_the_request_that_it_sends_then() {
    model(3, |segment| {
        let (mut server, held, [mut sender, sibling]) = unsettled(&segment);
        answer(&mut server, held);
        let settling = thread::spawn(move || (sibling.port().is_settled(), sibling));
        let is_sent = sender.alloc(0).map(|it| sender.submit(it, server.port().id(), 7)).is_some();
        sender.flush();
        let _sibling = settling.join().unwrap();
        assert_eq!(is_sent, server.receive().is_some());
    });
}

/// A peer that has unplugged may miss a sender's request. That sender's next one must not come to it.
#[test]
fn a_sender_is_late_for_an_unplug_only_once() {
    model(3, |segment| {
        let [store, cache, mut client] = ["s", "p", "c"].map(|name| bind(&segment, name));
        let (target, port) = (store.port().id(), cache.port());
        port.plug(target).unwrap();
        let sending = thread::spawn(move || {
            send(&mut client, target);
            (port.is_plugged(target), client)
        });
        cache.port().unplug();
        let is_clear = cache.port().is_clear();
        let (sees_the_route, _client) = sending.join().unwrap();
        assert!(!(is_clear && sees_the_route));
    });
}
