//! Requests that a client leaves queued never overwrite a later client's write.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use nbd_client::proto::*;
use nbd_client::{Client, Request};
use vlmcd::{Attachment, Inquiries};
use xseg::Runner;

use crate::common::*;

/// Both clients write here.
const SHARED: u64 = 5 * OBJECT;
/// Only the first client writes here, just before it does so at `SHARED`.
const WITNESS: u64 = 6 * OBJECT;
const OLD: &[u8] = &[1; 512];
const NEW: &[u8] = &[2; 512];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Ending {
    Killed,
    Disconnects,
    DisconnectsAndCloses,
    StopsSending,
}

impl Ending {
    const ALL: [Self; 4] =
        [Self::Killed, Self::Disconnects, Self::DisconnectsAndCloses, Self::StopsSending];

    /// Sends the client's last writes, and returns it if it keeps its socket.
    fn end(self, mut client: Client) -> Option<Client> {
        client.send_all([Request::write(WITNESS, OLD), Request::write(SHARED, OLD)]).unwrap();
        match self {
            Self::Killed => {}
            Self::StopsSending => client.wire().finish().unwrap(),
            _ => client.wire().send(&Request::new(CMD_DISC, 0, 0).encode(0)).unwrap(),
        }
        matches!(self, Self::Disconnects | Self::StopsSending).then_some(client)
    }
}

/// A client with so many requests stuck at the store that the gateway takes no more of them in.
fn stuck_client(server: &Server) -> Client {
    let mut client = server.connect();
    server.set_flow(Flow::HoldData);
    client.send_all((0..140).map(|sector| Request::write(sector * 512, b"stuck").fua())).unwrap();
    server.wait_until_held(1);
    client
}

/// Lets `later` write at `SHARED` before `resume` sets the first client's requests going again. A
/// correct server may keep `later` waiting, so it only gets a head start.
fn overtake(later: impl FnOnce() -> Client + Send, resume: impl FnOnce()) -> Client {
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut client = later();
            client.write(SHARED, NEW).unwrap();
            client
        });
        let start = Instant::now();
        wait_until("the head start", || writer.is_finished() || start.elapsed().as_millis() > 200);
        resume();
        writer.join().unwrap()
    })
}

/// Returns whether the first client's last requests were carried out.
#[track_caller]
fn expect_the_later_write(server: &Server, mut later: Client, case: &str) -> bool {
    later.flush().unwrap();
    wait_until("the first client is gone", || server.activity().clients == 1);
    assert_eq!(later.read(SHARED, 512).unwrap(), NEW, "{case}");
    later.read(WITNESS, 512).unwrap() == OLD
}

#[test]
fn a_new_client_comes_after_what_the_gateway_had_not_read() {
    for setup in [USUAL, Setup { threads: 2, ..USUAL }, TCP] {
        for ending in Ending::ALL {
            let (server, case) = (Server::start(setup), format!("{ending:?} in {setup:?}"));
            let first = ending.end(stuck_client(&server));
            let later = overtake(|| server.connect(), || server.set_flow(Flow::Open));
            if let Some(mut first) = first {
                assert!(first.receive_all().unwrap().iter().all(|it| it.errno == 0), "{case}");
            }
            let was_served = expect_the_later_write(&server, later, &case);
            // Over TCP, a killed client looks like one that has stopped sending until it is
            // answered.
            if !(setup.tcp && ending == Ending::Killed) {
                assert_eq!(was_served, ending != Ending::Killed, "{case}");
            }
        }
    }
}

#[test]
fn a_client_that_was_connected_already_comes_after_one_that_has_closed() {
    for setup in [USUAL, Setup { tcp: true, ..USUAL }] {
        for ending in [Ending::Killed, Ending::DisconnectsAndCloses, Ending::StopsSending] {
            let (server, case) = (Server::start(setup), format!("{ending:?} in {setup:?}"));
            let mut later = server.connect();
            let _first = ending.end(stuck_client(&server));
            // Reads go on, and give the one thread enough polls to check every socket.
            (0..50).for_each(|_| assert_eq!(later.read(SIZE - 1, 1).unwrap(), [0]));
            let later = overtake(|| later, || server.set_flow(Flow::Open));
            expect_the_later_write(&server, later, &case);
        }
    }
}

#[test]
fn a_new_client_waits_for_a_thread_that_has_not_seen_the_hang_up() {
    for ending in Ending::ALL {
        let (server, mut peer_lists) = Server::prepare(Setup { threads: 2, ..USUAL });
        let (is_paused, is_over) = (AtomicBool::new(false), AtomicBool::new(false));
        let (is_asleep, case) = (AtomicBool::new(false), format!("{ending:?}"));
        let wakers: Vec<_> =
            peer_lists.iter_mut().map(|it| it.peers()[0].endpoint().waker()).collect();
        let set = |flag: &AtomicBool, value| {
            flag.store(value, SeqCst);
            wakers.iter().for_each(xseg::Waker::wake);
        };
        let [accepting, pausing] = &mut peer_lists[..] else { panic!("there are two threads") };
        std::thread::scope(|scope| {
            scope.spawn(|| Runner::default().run(&mut accepting.peers(), || is_over.load(SeqCst)));
            scope.spawn(|| {
                let stops = || is_paused.load(SeqCst) || is_over.load(SeqCst);
                Runner::default().run(&mut pausing.peers(), stops);
                is_asleep.store(true, SeqCst);
                wait_until("the pause ends", || !is_paused.load(SeqCst));
                Runner::default().run(&mut pausing.peers(), || is_over.load(SeqCst));
            });
            let clients = scope.spawn(|| {
                // New clients go to the two threads alternately.
                let (filler, first) = (server.connect(), server.connect());
                set(&is_paused, true);
                wait_until("the pause", || is_asleep.load(SeqCst));
                let _first = ending.end(first);
                filler.disconnect().unwrap();
                let later = overtake(|| server.connect(), || set(&is_paused, false));
                expect_the_later_write(&server, later, &case)
            });
            let was_served = clients.join();
            set(&is_over, true);
            assert_eq!(was_served.unwrap(), ending != Ending::Killed, "{case}");
        });
    }
}

#[test]
fn a_death_that_a_full_tcp_window_hides_is_found_out() {
    let server = Server::start(TCP);
    let mut first = server.connect();
    first.write(0, OLD).unwrap();
    server.set_flow(Flow::HoldData);
    // These take every slot, and the first to end makes room for a write at `SHARED`.
    first.send_all([Request::flush(); 128]).unwrap();
    first.wire().set_timeout(Duration::from_millis(100)).unwrap();
    let data = [1; 64 << 10];
    while first.send(Request::write(SHARED, &data)).is_ok() {}
    drop(first);
    let later = overtake(|| server.connect(), || server.set_flow(Flow::Open));
    expect_the_later_write(&server, later, "a full window");
}

#[test]
fn a_live_client_that_fills_its_tcp_window_lets_a_new_one_in() {
    let server = Server::start(Setup { tcp: true, ..CRAMPED });
    let (mut busy, data, is_over) = (server.connect(), noise(1, MIB), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(SeqCst) {
                busy.send(Request::write(0, &data).fua()).unwrap();
                if busy.in_flight() > 16 {
                    busy.receive().unwrap().ok().unwrap();
                }
            }
        });
        wait_until("the writes flow", || server.activity().writes > 8);
        let later = Client::connect(&server.uri("disk"));
        is_over.store(true, SeqCst);
        later.unwrap().write(SHARED, NEW).unwrap();
    });
}

#[test]
fn a_killed_clients_long_trim_stops() {
    let server = Server::start(Setup { object_bytes: 256 * KIB, ..USUAL });
    let mut first = server.connect();
    (0..=SHARED).step_by(256 << 10).for_each(|offset| first.write(offset, OLD).unwrap());
    first.flush().unwrap();
    server.set_flow(Flow::HoldAll);
    first.send(Request::trim(0, (SHARED + OBJECT) as u32)).unwrap();
    server.wait_until_held(16);
    drop(first);
    let mut later = server.connect();
    later.write(SHARED, NEW).unwrap();
    server.set_flow(Flow::Open);
    // A snapshot waits for every request that the volume has out.
    server.volumes.snapshot("disk", "settled").wait().unwrap();
    assert_eq!(later.read(SHARED - 256 * KIB, 512).unwrap(), OLD);
    expect_the_later_write(&server, later, "a trim");
}

#[test]
fn a_leaving_client_that_reads_no_replies_holds_others_up_only_for_its_changes() {
    let server = Server::start(USUAL);
    let [mut reader, mut writer] = server.both_kinds();
    reader.send_all([Request::read(0, 8 << 20); 130]).unwrap();
    reader.wire().finish().unwrap();
    let mut bystander = server.connect();

    writer.send_all([Request::read(0, 8 << 20); 130]).unwrap();
    let _writer = Ending::StopsSending.end(writer);
    // These give the one thread enough polls to fill the writer's socket.
    (0..50).for_each(|_| assert_eq!(bystander.read(0, 1).unwrap(), [0]));
    server.skip_seconds(10);
    assert_eq!(server.connect().read(SHARED, 512).unwrap(), OLD);
}

#[test]
fn a_leaving_client_with_only_reads_keeps_its_replies() {
    let server = Server::start(USUAL);
    let [mut reader, mut bystander] = server.both_kinds();
    reader.send_all([Request::read(0, 8 << 20); 2]).unwrap();
    reader.wire().finish().unwrap();
    // These give the one thread enough polls to fill the reader's socket.
    (0..50).for_each(|_| assert_eq!(bystander.read(0, 1).unwrap(), [0]));
    server.skip_seconds(11);
    server.connect();
    assert_eq!(reader.receive_all().unwrap().iter().filter(|it| it.errno == 0).count(), 2);
}

#[test]
fn new_clients_read_beside_a_stuck_tcp_writer_and_write_after_it() {
    let server = Server::start(Setup { tcp: true, ..USUAL });
    let mut first = server.connect();
    first.write(SHARED, OLD).unwrap();
    server.set_flow(Flow::HoldData);
    first.send_all([Request::flush(); 128]).unwrap();
    first.send(Request::write(SHARED, &[1; 160 << 10])).unwrap();
    server.wait_until_held(1);
    let [mut later, mut reader] = server.both_kinds();
    assert_eq!(later.read(SHARED, 512).unwrap(), OLD);

    // Both leave with a change, the later one first. Neither may wait for the other for ever.
    later.send(Request::write(SHARED, NEW)).unwrap();
    for client in [&mut later, &mut first] {
        client.wire().finish().unwrap();
        (0..50).for_each(|_| assert_eq!(reader.read(SHARED, 512).unwrap(), OLD));
    }
    server.set_flow(Flow::Open);
    for client in [&mut first, &mut later] {
        assert!(client.receive_all().unwrap().iter().all(|it| it.errno == 0));
    }
    assert_eq!(reader.read(SHARED, 512).unwrap(), NEW);
}

#[test]
fn a_tcp_window_that_opens_for_a_moment_does_not_end_the_liveness_check() {
    let (server, mut peer_lists) = Server::prepare(Setup { tcp: true, ..USUAL });
    let mut peers = peer_lists[0].peers();
    let (waker, is_over) = (peers[0].endpoint().waker(), AtomicBool::new(false));
    let (mut first, disk) = std::thread::scope(|scope| {
        let clients = scope.spawn(|| {
            let clients = (server.connect(), server.volumes.open("disk").wait().unwrap());
            is_over.store(true, SeqCst);
            waker.wake();
            clients
        });
        Runner::default().run(&mut peers, || is_over.load(SeqCst));
        clients.join().unwrap()
    });
    server.set_flow(Flow::HoldData);
    let start = Instant::now();
    let mut run_at = |millis| {
        for _ in 0..200 {
            for peer in &mut peers {
                peer.poll(start + Duration::from_millis(millis));
                peer.endpoint().flush();
            }
        }
    };

    // The gateway first finds this payload unread, and then reads it without sending a reply.
    let data = [1; 32 << 10];
    first.send(Request::write(0, &data).fua()).unwrap();
    let later = Attachment::new(disk, &Inquiries::new(waker));
    run_at(0);
    first.send_all((0..127).map(|sector| Request::write(sector * 512, b"stuck").fua())).unwrap();
    first.send_all([Request::write(SHARED, &data); 6]).unwrap();
    run_at(50);
    run_at(500);
    assert!(!later.is_admitted() && !later.may_read());
    run_at(1500);
    assert!(!later.is_admitted() && later.may_read());
}
