//! Requests in flight when the server or the connection goes.

use std::io::Write;
use std::os::unix::fs::FileExt;

use fastrand::Rng;
use vhost_user::VhostBackend;
use vhost_user::vhost_user::message::FrontendReq;

use crate::front_end::*;
use crate::server::Server;
use crate::{noise, wait_until};

/// Leaves a flush at head 0 that waits for the store, and a later write that has overtaken it.
fn overtake_a_flush(server: &mut Server) -> (Guest, Sent) {
    let mut guest = Guest::connect(&server.socket("disk"));
    guest.write(0, &[1; 4096]);
    server.stop_store();
    let flush = guest.send(0, header(FLUSH, 0), &[], 0);
    guest.write(8, &[2; 4096]);
    (guest, flush)
}

/// The flush comes back once, and nothing else does.
#[track_caller]
fn expect_the_flush(guest: &mut Guest, flush: Sent) {
    assert_eq!((guest.collect(), guest.outcome(flush).0), ((0, 1), OK));
    guest.expect(0, &[[1; 4096], [2; 4096]].concat());
    assert_eq!(guest.front.get_vring_base(0).unwrap(), 4);
    assert_eq!(guest.uncollected(), 0);
}

#[test]
fn a_request_that_was_overtaken_survives_a_kill() {
    let mut server = Server::start();
    let (mut guest, flush) = overtake_a_flush(&mut server);
    // So many requests overtake the flush that its entry in the available ring is overwritten.
    (0..QUEUE_SIZE).for_each(|_| guest.expect(8, &[2; 512]));
    server.kill();
    let unseen = guest.send(1, header(OUT, 16), &[3; 512], 0);
    server.start_store();
    server.restart();
    guest.reconnect(&server.socket("disk"));
    let mut used = [guest.collect(), guest.collect()];
    used.sort_unstable();
    assert_eq!(used, [(0, 1), (1, 1)]);
    assert_eq!([flush, unseen].map(|sent| guest.outcome(sent).0), [OK; 2]);
    guest.expect(8, &[&[2; 4096][..], &[3; 512]].concat());
    assert_eq!(guest.front.get_vring_base(0).unwrap(), u32::from(QUEUE_SIZE) + 5);
    assert_eq!(guest.uncollected(), 0);
}

#[test]
fn a_kill_between_a_completion_and_its_record_repeats_nothing() {
    let mut server = Server::start();
    let (mut guest, flush) = overtake_a_flush(&mut server);
    server.kill();
    // The record of queue 0 as it was just before the last write's mark was cleared.
    let (progress, mark) = (16, 24 + 8 * u64::from(QUEUE_SIZE - 1));
    guest.inflight_file().write_all_at(&u64::to_ne_bytes(1 << 16 | 1), progress).unwrap();
    guest.inflight_file().write_all_at(&u64::to_ne_bytes(3), mark).unwrap();
    server.start_store();
    server.restart();
    guest.reconnect(&server.socket("disk"));
    expect_the_flush(&mut guest, flush);
}

#[test]
fn a_front_end_that_has_left_is_not_written_to_and_can_come_back() {
    let mut server = Server::start();
    let (mut guest, flush) = overtake_a_flush(&mut server);
    guest.hang_up();
    wait_until("the hang-up", || server.control().connections() == 0);
    server.start_store();
    wait_until("the flush to end", || server.jobs() == 0);
    assert_eq!((guest.uncollected(), guest.outcome(flush).0), (0, UNTOUCHED));
    guest.reconnect(&server.socket("disk"));
    expect_the_flush(&mut guest, flush);
}

#[test]
fn a_ring_stops_after_its_requests_and_starts_again() {
    let mut server = Server::start();
    let (mut guest, flush) = overtake_a_flush(&mut server);
    let front = guest.front.clone();
    let stopping = std::thread::spawn(move || front.get_vring_base(0).unwrap());
    guest.queue = 1;
    (0..50).for_each(|_| guest.expect(8, &[2; 512]));
    guest.queue = 0;
    assert!(!stopping.is_finished());
    server.start_store();
    assert_eq!((stopping.join().unwrap(), guest.uncollected()), (3, 1));
    (1..QUEUES).for_each(|queue| _ = guest.front.get_vring_base(queue).unwrap());
    guest.start_rings();
    expect_the_flush(&mut guest, flush);
}

#[test]
fn a_shutdown_finishes_what_it_took_and_leaves_the_rest() {
    let mut server = Server::start();
    let (mut guest, flush) = overtake_a_flush(&mut server);
    server.control().shut_down();
    let late = guest.send(1, header(IN, 8), &[], 512);
    server.start_store();
    wait_until("the shutdown", || server.control().is_stopped());
    assert!(guest.front.get_features().is_err());
    server.kill();
    assert!(!server.socket("disk").exists());
    assert_eq!(guest.outcome(late).0, UNTOUCHED);
    server.restart();
    guest.reconnect(&server.socket("disk"));
    assert_eq!(guest.collect().0 + guest.collect().0, 1);
    assert_eq!((guest.outcome(flush).0, guest.outcome(late)), (OK, (OK, vec![2; 512])));
}

#[test]
fn a_shutdown_does_not_wait_for_ever_for_the_store() {
    let mut server = Server::start();
    let (mut guest, flush) = overtake_a_flush(&mut server);
    server.control().shut_down();
    wait_until("the shutdown", || server.control().is_stopped());
    server.kill();
    server.start_store();
    server.restart();
    guest.reconnect(&server.socket("disk"));
    expect_the_flush(&mut guest, flush);
}

#[test]
fn kills_under_load_lose_and_repeat_nothing() {
    const HEADS: u16 = 48;
    const BYTES: usize = 96 << 10;
    let mut server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    // Each head has a stretch of the volume to itself.
    let mut stretches = vec![vec![0; BYTES]; HEADS.into()];
    let (rng, mut interrupted) = (&mut Rng::with_seed(1), 0);
    for iteration in 0..20 {
        guest.queue = iteration % QUEUES;
        let send = |head: u16| {
            let (stretch, sector) = (&mut stretches[usize::from(head)], u64::from(head) * 600);
            match rng.u8(..9) {
                0 => (guest.send(head, header(FLUSH, 0), &[], 0), vec![]),
                1..5 => (guest.send(head, header(IN, sector), &[], BYTES), stretch.clone()),
                _ => {
                    *stretch = noise(rng.u64(..), BYTES);
                    (guest.send(head, header(OUT, sector), stretch, 0), vec![])
                }
            }
        };
        let sent: Vec<_> = (0..HEADS).map(send).collect();
        server.kill();
        interrupted += usize::from(guest.uncollected() < HEADS);
        server.restart();
        guest.reconnect(&server.socket("disk"));
        let mut heads: Vec<_> = (0..HEADS).map(|_| guest.collect().0).collect();
        heads.sort_unstable();
        assert!(heads.into_iter().eq(0..HEADS), "iteration {iteration}");
        assert!(sent.into_iter().all(|(sent, data)| guest.outcome(sent) == (OK, data)));
    }
    assert!(interrupted > 0);
    stretches.iter().zip(0..).for_each(|(stretch, head)| guest.expect(head * 600, stretch));
}

#[test]
fn requests_survive_a_kill_while_the_indexes_and_the_marks_are_at_their_ends() {
    let mut server = Server::start();
    let mut guest = Guest::stopped(&server.socket("disk"), u64::MAX, u16::MAX - 1);
    guest.start_rings();
    guest.write(0, &[1; 512]);
    server.stop_store();
    let flush = guest.send(0, header(FLUSH, 0), &[], 0);
    guest.write(1, &[2; 512]);
    server.kill();
    // Give the flush's mark the highest possible serial number.
    guest.inflight_file().write_all_at(&u64::MAX.to_ne_bytes(), 24).unwrap();
    server.start_store();
    server.restart();
    guest.reconnect(&server.socket("disk"));
    assert_eq!((guest.collect(), guest.outcome(flush).0), ((0, 1), OK));

    // A request that comes after that last mark must still be marked.
    guest.write(2, &[3; 512]);
    server.stop_store();
    let flush = guest.send(0, header(FLUSH, 0), &[], 0);
    guest.expect(0, &[[1; 512], [2; 512], [3; 512]].concat());
    server.kill();
    server.start_store();
    server.restart();
    guest.reconnect(&server.socket("disk"));
    assert_eq!((guest.collect(), guest.outcome(flush).0), ((0, 1), OK));
    assert_eq!((guest.front.get_vring_base(0).unwrap(), guest.uncollected()), (4, 0));
}

#[test]
fn a_base_that_does_not_fit_a_rings_index_is_refused() {
    let server = Server::start();
    let guest = Guest::stopped(&server.socket("disk"), u64::MAX, 0);
    let message = [FrontendReq::SET_VRING_BASE.into(), 1, 8, 0, 1 << 16].map(u32::to_ne_bytes);
    guest.socket().write_all(message.as_flattened()).unwrap();
    assert!(guest.front.get_features().is_err());
}
