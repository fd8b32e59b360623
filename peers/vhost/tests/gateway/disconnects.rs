//! Guests and NBD clients that follow each other on a volume, or share it.

use std::io::Write;

use nbd_client::Request;
use vhost_user::vhost_user::message::FrontendReq;

use crate::front_end::*;
use crate::server::{OBJECT_BYTES, Server};
use crate::wait_until;

/// Both clients write here. No stuck request is in the same object.
const SHARED: u64 = 8 * OBJECT_BYTES;

/// A guest whose last write, of ones to `SHARED`, waits behind writes that wait for the store.
fn stuck_guest(server: &mut Server) -> Guest {
    let mut guest = Guest::with_features(&server.socket("disk"), !F_FLUSH);
    server.stop_store();
    for head in 0..QUEUE_SIZE - 1 {
        guest.send(head, header(OUT, head.into()), &[1; 512], 0);
    }
    guest.send(QUEUE_SIZE - 1, header(OUT, SHARED / 512), &[1; 512], 0);
    wait_until("the writes to reach the cache", || server.jobs() >= 100);
    guest
}

#[test]
fn a_killed_guests_requests_do_not_overwrite_an_nbd_clients_write() {
    for is_stopping_its_ring in [false, true] {
        let mut server = Server::start();
        let nbd = server.serve_nbd();
        let guest = stuck_guest(&mut server);
        if is_stopping_its_ring {
            // The connection thread now waits for the ring's requests, and reads no messages.
            let message = [FrontendReq::GET_VRING_BASE.into(), 1, 8, 0, 0].map(u32::to_ne_bytes);
            guest.socket().write_all(message.as_flattened()).unwrap();
        }
        drop(guest);
        let mut later = nbd.connect();
        later.write(SHARED, &[2; 512]).unwrap();
        server.start_store();
        later.flush().unwrap();
        wait_until("the guest to be gone", || server.control().connections() + server.jobs() == 0);
        assert_eq!(later.read(SHARED, 512).unwrap(), [2; 512]);
    }
}

#[test]
fn a_killed_guests_long_discard_stops() {
    const OBJECTS: u64 = 40;
    let mut server = Server::start();
    server.volumes().resize("disk", OBJECTS * OBJECT_BYTES).wait().unwrap();
    let (nbd, mut guest) = (server.serve_nbd(), Guest::connect(&server.socket("disk")));
    (0..OBJECTS).for_each(|object| guest.write(object * OBJECT_BYTES / 512, &[1; 512]));
    assert_eq!(guest.status(FLUSH, 0, &[]), OK);
    server.stop_store();
    guest.send(0, header(DISCARD, 0), &range(0, (OBJECTS * OBJECT_BYTES / 512) as u32, 0), 0);
    wait_until("the discard to begin", || server.jobs() >= 16);
    drop(guest);

    let (mut later, last) = (nbd.connect(), (OBJECTS - 1) * OBJECT_BYTES);
    later.write(last, &[2; 512]).unwrap();
    server.start_store();
    wait_until("the discard to end", || server.volumes().activity()["disk"].1.clients == 1);
    assert_eq!(later.read(last, 512).unwrap(), [2; 512]);
}

#[test]
fn a_guest_comes_after_an_nbd_client_that_has_gone() {
    for is_killed in [true, false] {
        let mut server = Server::start();
        let nbd = server.serve_nbd();
        let mut first = nbd.connect();
        server.stop_store();
        first.send_all((0..140).map(|sector| Request::write(sector * 512, b"x").fua())).unwrap();
        first.send(Request::write(SHARED, &[1; 1024])).unwrap();
        wait_until("the writes to reach the cache", || server.jobs() > 0);
        first.wire().finish().unwrap();
        let _first = (!is_killed).then_some(first);

        let mut guest = Guest::connect(&server.socket("disk"));
        let write = guest.send(0, header(OUT, SHARED / 512), &[2; 512], 0);
        server.start_store();
        assert_eq!((guest.collect(), guest.outcome(write).0), ((0, 1), OK));
        wait_until("the client to be gone", || server.volumes().activity()["disk"].1.clients == 1);
        guest.expect(SHARED / 512, &[[2; 512], [u8::from(!is_killed); 512]].concat());
    }
}

#[test]
fn a_guest_that_shares_its_volume_with_a_writer_is_a_problem_while_that_lasts() {
    let server = Server::start();
    let nbd = server.serve_nbd();
    let mut guest = Guest::connect(&server.socket("disk"));
    guest.write(0, &[1; 512]);
    let mut client = nbd.connect();
    client.read(0, 512).unwrap();
    assert_eq!(server.control().problems(), [""; 0]);

    client.write(0, &[2; 512]).unwrap();
    let problems = server.control().problems();
    assert!(
        matches!(&problems[..], [line] if line.contains("\"disk\" has a guest")),
        "{problems:?}"
    );
    client.disconnect().unwrap();
    assert_eq!(server.control().problems(), [""; 0]);
}

#[test]
fn a_guest_reads_while_an_earlier_clients_liveness_is_checked() {
    let server = Server::start();
    let segment_dir = tempfile::tempdir().unwrap();
    let port = xseg::Segment::open(&segment_dir).unwrap().bind("gateway", &Default::default());
    let inquiries = vlmcd::Inquiries::new(port.unwrap().endpoint().unwrap().waker());
    let disk = server.volumes().open("disk").wait().unwrap();
    let mut earlier = vlmcd::Attachment::new(disk, &inquiries);
    let mut guest = Guest::connect(&server.socket("disk"));
    let write = guest.send(0, header(OUT, 0), &[2; 512], 0);
    assert!(earlier.take_questions());
    earlier.allow_reads();
    (0..10).for_each(|_| guest.expect(0, &[0; 512]));
    earlier.answer();
    assert_eq!((guest.collect(), guest.outcome(write).0), ((0, 1), OK));
}
