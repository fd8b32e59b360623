//! What requests cost the gateway, and each other.

use std::sync::atomic::Ordering::SeqCst;

use xseg::Geometry;

use crate::front_end::*;
use crate::server::Server;
use crate::{noise, wait_until};

#[test]
fn hits_pass_full_queues_of_stuck_requests() {
    let mut server = Server::start();
    server.volumes().create("other", 1 << 20).wait().unwrap();
    // Its writes wait for the store.
    let mut stuck = Guest::with_features(&server.socket("other"), !F_FLUSH);
    let mut guest = Guest::connect(&server.socket("disk"));
    guest.write(0, &[1; 4096]);
    server.stop_store();
    let write = |head| stuck.send(head, header(OUT, 8 * u64::from(head)), &[2; 4096], 0);
    let writes: Vec<_> = (0..QUEUE_SIZE).map(write).collect();
    let flush = |head| guest.send(head, header(FLUSH, 0), &[], 0);
    let flushes: Vec<_> = (0..QUEUE_SIZE - 1).map(flush).collect();
    wait_until("the stuck requests to start", || server.jobs() > 128);
    (0..100).for_each(|_| guest.expect(0, &[1; 4096]));

    server.start_store();
    for (guest, sent) in [(&mut stuck, writes), (&mut guest, flushes)] {
        sent.iter().for_each(|_| _ = guest.collect());
        assert!(sent.into_iter().all(|sent| guest.outcome(sent).0 == OK));
    }
}

#[test]
fn a_small_port_serves_requests_larger_than_itself() {
    let server = Server::with_geometry(Geometry::new(8, 16, 2 << 20).unwrap());
    let (mut guest, data) = (Guest::connect(&server.socket("disk")), noise(1, 12 << 20));
    guest.write(1, &data);
    guest.expect(1, &data);
}

#[test]
fn requests_allocate_nothing() {
    let server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    let data = noise(1, 600 << 10);
    // After two requests, the gateway's thread has certainly seen the new setting.
    let count = |guest: &mut Guest, on| {
        server.counting.store(on, SeqCst);
        (0..2).for_each(|_| assert_eq!(guest.status(FLUSH, 0, &[]), OK));
    };
    count(&mut guest, true);
    for iteration in 0..20 {
        guest.queue = iteration as usize % QUEUES;
        guest.write(iteration * 1500, &data);
        guest.expect(iteration * 1500, &data);
        (0..200).for_each(|head| _ = guest.send(head, header(IN, iteration * 700), &[], 4096));
        (0..200).for_each(|_| _ = guest.collect());
        assert_eq!(guest.status(DISCARD, 0, &range(iteration * 1500, 8, 0)), OK);
        assert_eq!(guest.ask(header(GET_ID, 0), &[], 20).0, OK);
    }
    count(&mut guest, false);
    assert_eq!(server.allocations.load(SeqCst), 0);
}

#[test]
fn a_throttled_ring_stops_without_waiting_for_its_limit() {
    let server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    // Each write would wait for an hour after the one before it.
    server.volumes().configure("disk", |it| it.bandwidth_limit_bytes = Some(1)).wait().unwrap();
    let writes = Vec::from_iter((0..4).map(|head| guest.send(head, header(OUT, 0), &[2; 4096], 0)));
    guest.collect();
    assert_eq!(vhost_user::VhostBackend::get_vring_base(&guest.front, 0).unwrap(), 4);
    assert!(writes.into_iter().all(|sent| guest.outcome(sent).0 == OK));
}

#[test]
fn an_idle_guest_is_heard_beside_one_that_keeps_the_gateway_awake() {
    let server = Server::start();
    server.volumes().create("other", 1 << 20).wait().unwrap();
    let (mut busy, mut idle) =
        (Guest::connect(&server.socket("disk")), Guest::connect(&server.socket("other")));
    std::thread::scope(|scope| {
        let sleeper = scope.spawn(move || {
            for byte in 0..20 {
                // Long enough for the device to be parked, which shows nowhere.
                std::thread::sleep(std::time::Duration::from_millis(8 + u64::from(byte)));
                idle.write(0, &[byte; 512]);
            }
        });
        while !sleeper.is_finished() {
            busy.write(0, &[1; 4096]);
        }
    });
}
