//! What wakes a runner, and what does not.
#![cfg(not(archip_loom))]

mod common;

use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use common::{bind, eventually, kill, request, segment, send};
use xseg::{Endpoint, Event, Op, Peer, Runner, Waker};

/// Answers every request, and counts its polls.
struct Counter {
    endpoint: Endpoint,
    polls: Arc<AtomicU64>,
    /// After how many of its first polls it sets a deadline.
    naps: u64,
    deadline: Option<Instant>,
    socket: Option<UnixStream>,
}

impl Counter {
    fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, polls: Arc::default(), naps: 0, deadline: None, socket: None }
    }
}

impl Peer for Counter {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        let naps = self.polls.fetch_add(1, SeqCst) < self.naps;
        self.deadline = naps.then_some(now + Duration::from_millis(1));
        let Some(Event::Request(request)) = self.endpoint.receive() else { return false };
        self.endpoint.reply(request, Ok(0));
        true
    }

    fn deadline(&self) -> Option<Instant> {
        self.deadline
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.socket.as_ref().map(AsFd::as_fd)
    }
}

struct Running {
    polls: Arc<AtomicU64>,
    stop: Arc<AtomicBool>,
    waker: Waker,
    thread: JoinHandle<Counter>,
}

impl Running {
    fn start(mut peer: Counter) -> Self {
        let (polls, waker) = (peer.polls.clone(), peer.endpoint.waker());
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = thread::spawn(move || {
            Runner::default().spin(Duration::ZERO).run(&mut [&mut peer], || stopped.load(SeqCst));
            peer
        });
        eventually("it has polled", || polls.load(SeqCst) > 0);
        Self { polls, stop, waker, thread }
    }

    fn stop(self) -> Counter {
        self.stop.store(true, SeqCst);
        self.waker.wake();
        eventually("it has stopped", || self.thread.is_finished());
        self.thread.join().unwrap()
    }
}

/// Makes `listener` the endpoint that sleeps on the doorbell, and returns a sibling: one that no
/// tick wakes.
fn sibling_of(listener: &mut Endpoint) -> Counter {
    listener.wait(Duration::ZERO);
    assert!(listener.receive().is_none());
    Counter::new(listener.port().endpoint().unwrap())
}

#[test]
fn an_idle_runner_polls_once_a_tick_and_reaps() {
    let (_dir, segment) = segment(3, 1);
    let started = Instant::now();
    let running = Running::start(Counter::new(bind(&segment, "idle")));
    kill(bind(&segment, "doomed"));
    eventually("the dead are buried", || segment.ports()[1].buffer_bytes == 0);
    let polls = running.stop().polls.load(SeqCst);
    assert!(polls <= 12 + 2 * started.elapsed().as_secs(), "{polls} polls");
}

#[test]
fn a_successor_sleeps_while_it_waits_to_settle() {
    let (_dir, segment) = segment(3, 1);
    let [mut store, mut cache, mut client] = ["s", "p", "c"].map(|name| bind(&segment, name));
    let id = cache.port().id();
    send(&mut cache, Op::Write, store.port().id(), 0);
    let held = request(&mut store);
    kill(cache);
    send(&mut client, Op::Read, id, 0);

    let started = Instant::now();
    let running = Running::start(Counter::new(bind(&segment, "p")));
    assert!(client.receive().is_none());
    (0..3).for_each(|_| client.wait(Duration::from_millis(30)));
    assert!(client.receive().is_none());
    assert!(running.polls.load(SeqCst) <= 12 + 2 * started.elapsed().as_secs());
    drop(held);
    eventually("the successor answers", || client.receive().is_some());
    running.stop();
}

#[test]
fn a_deadline_and_a_descriptor_each_end_a_sleep() {
    let (_dir, segment) = segment(1, 1);
    let mut listener = bind(&segment, "server");
    let mut peer = sibling_of(&mut listener);
    let (mut near, far) = UnixStream::pair().unwrap();
    (peer.naps, peer.socket) = (3, Some(far));
    let running = Running::start(peer);
    eventually("its deadlines wake it", || running.polls.load(SeqCst) > 3);
    near.write_all(b"!").unwrap();
    eventually("the socket keeps it awake", || running.polls.load(SeqCst) > 10);
    running.stop();
}

#[test]
fn a_runner_that_ends_leaves_the_port_to_its_other_threads() {
    let (_dir, segment) = segment(2, 1);
    let [mut listener, mut client] = ["server", "client"].map(|name| bind(&segment, name));
    let (id, stayer) = (listener.port().id(), Running::start(sibling_of(&mut listener)));
    let _kept = Running::start(Counter::new(listener)).stop();
    for _ in 0..3 {
        send(&mut client, Op::Ping, id, 0);
        eventually("the other thread answers", || client.receive().is_some());
    }
    stayer.stop();
}
