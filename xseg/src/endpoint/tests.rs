//! Who is woken and who may sleep. A fault here costs time and no data, so the tests of whole round
//! trips do not see it.

use tempfile::TempDir;

use super::*;
use crate::{Geometry, PortOptions, Segment};

/// A client and a server, with the searches that follow a bind done.
fn pair() -> (TempDir, Endpoint, Endpoint) {
    let dir = tempfile::tempdir().unwrap();
    let segment = Segment::open_with(&dir, Geometry::new(2, 256, 0).unwrap()).unwrap();
    let [client, server] = ["client", "server"].map(|name| {
        let port = segment.bind(name, &PortOptions::default()).unwrap();
        let mut endpoint = port.endpoint().unwrap();
        assert!(endpoint.receive().is_none());
        endpoint
    });
    (dir, client, server)
}

fn send(client: &mut Endpoint, server: &Endpoint, count: usize) {
    for _ in 0..count {
        let ping = client.alloc(0).unwrap();
        client.submit(ping, server.binding().id, 0);
    }
    client.flush();
}

fn word(endpoint: &Endpoint, index: usize) -> u64 {
    endpoint.binding().control().port(endpoint.binding().id)[index].load(Relaxed)
}

fn lie_down(endpoint: &mut Endpoint) -> bool {
    endpoint.prepare_sleep(&mut Sleep::<1>::new(), 0)
}

fn may_sleep(endpoint: &mut Endpoint) -> bool {
    let is_idle = lie_down(endpoint);
    endpoint.finish_sleep([false; 2]);
    is_idle
}

/// Lies down, and says whether the doorbell and the alarm are ringing.
fn ringing(endpoint: &mut Endpoint, meanwhile: impl FnOnce(&Endpoint)) -> [bool; 2] {
    let mut sleep = Sleep::<1>::new();
    let _ = endpoint.prepare_sleep(&mut sleep, 0);
    meanwhile(endpoint);
    let [rung] = sleep.wait(Some(Duration::ZERO));
    endpoint.finish_sleep(rung);
    rung
}

#[test]
fn each_kind_of_work_alone_keeps_a_thread_awake() {
    let (_dir, mut client, mut server) = pair();
    assert!(may_sleep(&mut server) && may_sleep(&mut client));

    send(&mut client, &server, 2);
    assert!(!may_sleep(&mut server), "a request is queued");
    drop(server.receive());
    assert!(!may_sleep(&mut server), "a hint is taken and not yet read");
    assert!(!may_sleep(&mut client), "a reply is queued");
    drop(server.receive());
    assert!(may_sleep(&mut server));

    server.binding().control().ask_rescan(server.binding().id);
    assert!(!may_sleep(&mut server), "a search is asked for");
    assert!(server.receive().is_none() && may_sleep(&mut server));
    server.search = 0..1;
    assert!(!may_sleep(&mut server), "a search is under way");
    assert!(server.receive().is_none());

    server.waker().wake();
    assert!(!may_sleep(&mut server) && may_sleep(&mut server));
}

#[test]
fn only_a_sleeper_is_rung_and_only_once() {
    let (_dir, mut client, mut server) = pair();
    ringing(&mut server, |_| ());
    send(&mut client, &server, 1);
    server.waker().wake();
    assert_eq!(ringing(&mut server, |_| ()), [false, false]);
    assert_eq!(ringing(&mut server, |server| send(&mut client, server, 1)), [true, false]);
    assert_eq!(ringing(&mut server, |server| server.waker().wake()), [false, true]);
    assert_eq!(ringing(&mut server, |_| ()), [false, false]);
}

#[test]
fn a_full_batch_wakes_a_second_thread_if_a_processor_is_spare_or_the_backlog_is_long() {
    for (processors, requests, is_woken) in [
        (3, BATCH - 1, false),
        (3, BATCH, false),
        (3, BATCH + 1, true),
        (4, BATCH + 1, true),
        (2, BATCH + 1, false),
        (1, BATCH + LONG_BACKLOG - 1, false),
        (1, BATCH + LONG_BACKLOG, true),
    ] {
        let (_dir, mut client, mut server) = pair();
        let mut second = server.port().endpoint().unwrap();
        assert!(lie_down(&mut second) && second.waker.is_asleep());
        server.processors = processors;
        send(&mut client, &server, requests);
        assert!(server.receive().is_some());
        assert_eq!(
            !second.waker.is_asleep(),
            is_woken,
            "{processors} processors, {requests} requests"
        );
    }
}

#[test]
fn a_thread_that_leaves_hands_over_only_if_it_was_awake_or_the_listener() {
    let (_dir, _client, mut first) = pair();
    let [mut second, unused] = [(); 2].map(|()| first.port().endpoint().unwrap());
    assert!(lie_down(&mut first) && lie_down(&mut second));
    assert_eq!([first.is_listener(), second.is_listener()], [true, false]);
    drop(unused);
    assert!(second.waker.is_asleep() && word(&second, port::RESCAN) == 0);

    drop(first);
    assert!(!second.waker.is_asleep() && word(&second, port::RESCAN) == 1);
    second.finish_sleep([true; 2]);
    assert!(second.receive().is_none() && may_sleep(&mut second) && second.is_listener());

    let mut awake = second.port().endpoint().unwrap();
    assert!(awake.receive().is_none());
    assert_eq!(word(&second, port::AWAKE), 2);
    drop(awake);
    assert_eq!([port::AWAKE, port::RESCAN].map(|index| word(&second, index)), [1, 1]);
}

#[test]
fn a_search_takes_only_what_waits_at_its_own_port() {
    let (_dir, mut client, mut server) = pair();
    send(&mut client, &server, 1);
    client.search = 0..512;
    client.refill();
    assert!(client.unread.is_empty());

    let _held = server.receive();
    server.search = 0..512;
    server.refill();
    assert!(server.unread.is_empty());
}

#[test]
fn a_hint_of_the_request_after_the_last_is_ignored() {
    let (_dir, _client, mut server) = pair();
    server.binding().control().hint(server.binding().id, Lane::Requests, &[512]);
    assert!(server.receive().is_none());
}

#[test]
fn hints_wait_for_a_flush_or_a_full_outbox() {
    let (_dir, mut client, server) = pair();
    let queued = || server.binding().control().queue(server.binding().id, Lane::Requests).len();
    for sent in 1..=129 {
        let ping = client.alloc(0).unwrap();
        client.submit(ping, server.binding().id, 0);
        assert_eq!(queued(), (sent - 1) / 64 * 64);
    }
    client.flush();
    assert_eq!(queued(), 129);
}
