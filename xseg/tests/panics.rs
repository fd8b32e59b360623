//! A panic that unwinds costs a sender no more than a kill does.
#![cfg(not(archip_loom))]

mod common;

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::thread;
use std::time::{Duration, Instant};

use common::{bind, eventually, reply, request, segment, send};
use xseg::{Endpoint, Event, Fault, Op, Peer, Request, Runner, Segment};

/// Sends a request to a server, which `crash` disposes of. Its successor must then get the request.
fn successor_answers(crash: impl FnOnce(Endpoint)) {
    let (_dir, segment) = segment(2, 1);
    let [server, mut client] = ["server", "client"].map(|name| bind(&segment, name));
    send(&mut client, Op::Write, server.port().id(), 0);
    crash(server);
    assert!(client.receive().is_none(), "the request was answered");

    let mut successor = bind(&segment, "server");
    let again = request(&mut successor);
    successor.reply(again, Ok(7));
    successor.flush();
    assert_eq!(reply(&mut client).outcome, Ok(7));
}

fn panic_with<T>(held: T) {
    let unwind = || {
        let _held = held;
        resume_unwind(Box::new(()))
    };
    assert!(catch_unwind(AssertUnwindSafe(unwind)).is_err());
}

/// Keeps what it accepts, and then panics if it is told to.
struct Hoarder {
    endpoint: Endpoint,
    held: Vec<Request>,
    panics: bool,
    is_busy: bool,
}

impl Hoarder {
    fn new(endpoint: Endpoint) -> Self {
        Self { endpoint, held: Vec::new(), panics: false, is_busy: false }
    }
}

impl Peer for Hoarder {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, _: Instant) -> bool {
        while let Some(Event::Request(request)) = self.endpoint.receive() {
            self.held.push(request);
        }
        assert!(!self.panics, "the peer has a bug");
        self.is_busy
    }
}

#[test]
fn a_panic_that_unwinds_through_a_request() {
    successor_answers(|mut server| panic_with(request(&mut server)));
}

#[test]
fn a_panic_that_unwinds_through_the_endpoint_while_the_request_is_elsewhere() {
    successor_answers(|mut server| {
        let _parked = request(&mut server);
        panic_with(server);
    });
}

#[test]
fn a_panic_that_unwinds_through_a_runner_whose_peer_lives_on() {
    successor_answers(|server| {
        let mut peer = Hoarder { panics: true, ..Hoarder::new(server) };
        let run = || Runner::default().run(&mut [&mut peer], || false);
        assert!(catch_unwind(AssertUnwindSafe(run)).is_err());
        assert_eq!(peer.held.len(), 1);
    });
}

#[test]
fn a_panic_ends_the_runners_of_the_ports_other_threads() {
    for is_busy in [false, true] {
        successor_answers(|mut server| {
            // This makes it the listener, so that no tick wakes the other thread.
            server.wait(Duration::ZERO);
            let held = request(&mut server);
            let mut sibling =
                Hoarder { is_busy, ..Hoarder::new(server.port().endpoint().unwrap()) };
            let runner = Runner::default().spin(Duration::ZERO);
            let (polls, polled) = std::sync::mpsc::channel();
            let running = thread::spawn(move || {
                let mut polls = Some(polls);
                runner.run(&mut [&mut sibling], || {
                    polls.take().is_some_and(|it| it.send(()).is_err())
                });
            });
            polled.recv().unwrap();
            panic_with(held);
            eventually("the other thread has ended", || running.is_finished());
            let message = running.join().unwrap_err().downcast::<String>().unwrap();
            assert_eq!(*message, "a thread of port server has panicked");
        });
    }
}

#[test]
fn after_a_panic_an_endpoint_neither_receives_nor_waits() {
    successor_answers(|mut server| {
        panic_with(request(&mut server));
        assert!(catch_unwind(AssertUnwindSafe(|| server.receive())).is_err());
        assert!(catch_unwind(AssertUnwindSafe(|| server.wait(Duration::ZERO))).is_err());
    });
}

#[test]
fn a_destructor_can_receive_on_the_port_that_its_panic_has_abandoned() {
    struct Drains(Endpoint);

    impl Drop for Drains {
        fn drop(&mut self) {
            while self.0.receive().is_some() {}
        }
    }

    successor_answers(|mut server| panic_with((request(&mut server), Drains(server))));
}

#[test]
fn a_panic_that_holds_only_a_request_of_the_ports_own_frees_it() {
    let (_dir, segment) = segment(1, 1);
    let mut client = bind(&segment, "client");
    panic_with(client.alloc(0).unwrap());
    assert!(client.alloc(0).is_some());
}

#[test]
fn a_destructor_can_use_a_port_of_its_own_during_a_panic() {
    struct Refuses(Segment);

    impl Drop for Refuses {
        fn drop(&mut self) {
            drop(request(&mut bind(&self.0, "server")));
        }
    }

    let (_dir, segment) = segment(2, 1);
    let (server, mut client) = (bind(&segment, "server").port().id(), bind(&segment, "client"));
    send(&mut client, Op::Write, server, 0);
    panic_with(Refuses(segment));
    assert_eq!(reply(&mut client).outcome, Err(Fault::Dropped));
}

#[test]
fn an_endpoint_that_was_made_during_one_panic_is_killed_by_the_next() {
    struct Makes<'a>(xseg::Port, &'a mut Option<Endpoint>);

    impl Drop for Makes<'_> {
        fn drop(&mut self) {
            *self.1 = self.0.endpoint().ok();
        }
    }

    successor_answers(|server| {
        let mut made = None;
        panic_with(Makes(server.port(), &mut made));
        panic_with(request(&mut made.unwrap()));
    });
}
