//! The log of the guest's pages that the server has written, which a migration copies again.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use fastrand::Rng;
use rustix::fs::{MemfdFlags, memfd_create};
use vhost_user::{VhostBackend, VhostUserDirtyLogRegion};

use crate::front_end::*;
use crate::server::Server;
use crate::{noise, wait_until};

const PAGE_BYTES: usize = 4096;
const PAGES: usize = MEMORY_BYTES as usize / PAGE_BYTES;

struct Log(File);

impl Log {
    fn send_sized(guest: &Guest, bytes: u64) -> vhost_user::Result<Self> {
        let file = File::from(memfd_create("log", MemfdFlags::CLOEXEC).unwrap());
        file.set_len(bytes).unwrap();
        let mmap_handle = file.as_raw_fd();
        let region = VhostUserDirtyLogRegion { mmap_size: bytes, mmap_offset: 0, mmap_handle };
        guest.front.set_log_base(0, Some(region)).map(|()| Self(file))
    }

    fn send(guest: &Guest) -> Self {
        Self::send_sized(guest, PAGES as u64 / 8).unwrap()
    }

    fn pages(&self) -> BTreeSet<usize> {
        let mut bits = [0; PAGES / 8];
        self.0.read_exact_at(&mut bits, 0).unwrap();
        (0..PAGES).filter(|page| bits[page / 8] >> (page % 8) & 1 == 1).collect()
    }

    fn clear(&self) {
        self.0.write_all_at(&[0; PAGES / 8], 0).unwrap();
    }
}

/// A guest whose migration has begun.
fn migrating(server: &Server, features: u64) -> (Guest, Log) {
    let mut guest = Guest::with_features(&server.socket("disk"), features & !F_LOG_ALL);
    let log = Log::send(&guest);
    guest.set_logging(true);
    (guest, log)
}

fn pages_of(buffer: Descriptor) -> impl Iterator<Item = usize> {
    let start = buffer.address as usize;
    start / PAGE_BYTES..=(start + buffer.len as usize - 1) / PAGE_BYTES
}

/// The page of queue 0's used ring.
const USED_RING_PAGE: usize = 2;

#[test]
fn exactly_the_pages_that_a_request_writes_are_logged() {
    let server = Server::start();
    for features in [u64::MAX, !F_EVENT_IDX] {
        let (mut guest, log) = migrating(&server, features);
        guest.write(0, &noise(1, 1 << 20));
        let mut rng = Rng::with_seed(features);
        for round in 0..300 {
            // A read, a write, a request for the serial number, and one that fails.
            let (kind, sector, data, room) = match round % 4 {
                0 => (IN, rng.u64(..1000), 0, 512 * rng.usize(1..300)),
                1 => (OUT, rng.u64(..1000), 512 * rng.usize(1..100), 0),
                2 => (GET_ID, 0, 0, 20),
                _ => (OUT, u64::MAX / 512, 512, 0),
            };
            let mut buffers = vec![guest.readable(&header(kind, sector))];
            buffers.extend((data > 0).then(|| guest.readable(&vec![7; data])));
            let first = rng.usize(..=room);
            for len in [first, room - first, 1].into_iter().filter(|&len| len > 0) {
                guest.heap += rng.u64(..3 * PAGE_BYTES as u64);
                buffers.push(guest.writable(len));
            }
            log.clear();
            guest.make_available(0, &link(&buffers, 0));
            guest.collect();

            let written = buffers.iter().filter(|buffer| buffer.flags & WRITE != 0);
            let expected = BTreeSet::from_iter(written.flat_map(|&buffer| pages_of(buffer)));
            // The ring is marked just after its index is stored, and the idle rings ask for kicks.
            wait_until("the used ring's mark", || log.pages().contains(&USED_RING_PAGE));
            assert_eq!(log.pages().split_off(&(HEAP as usize / PAGE_BYTES)), expected);
        }
        drop(guest);
        wait_until("the hang-up", || server.control().connections() == 0);
    }
}

#[test]
fn a_read_that_began_before_the_migration_is_logged_and_one_after_it_is_not() {
    let mut server = Server::start();
    let mut guest = Guest::with_features(&server.socket("disk"), !F_LOG_ALL);
    guest.write(0, &[1; 512]);
    server.stop_store();
    let read = guest.send(0, header(IN, 64), &[], 8192);
    wait_until("the miss", || server.jobs() > 0);
    let log = Log::send(&guest);
    guest.set_logging(true);
    server.start_store();
    guest.collect();
    assert!(log.pages().is_superset(&pages_of(read.output).collect()));

    guest.set_logging(false);
    log.clear();
    guest.expect(0, &[1; 512]);
    assert_eq!(log.pages(), BTreeSet::new());
}

#[test]
fn a_new_log_gets_the_marks_of_the_old_one() {
    let server = Server::start();
    let (mut guest, old) = migrating(&server, u64::MAX);
    guest.expect(0, &[0; 1 << 16]);
    let marked = old.pages();
    assert!(marked.len() > 16 && Log::send(&guest).pages().is_superset(&marked));
}

#[test]
fn a_log_that_is_too_small_is_refused() {
    let server = Server::start();
    let guest = Guest::connect(&server.socket("disk"));
    assert!(Log::send_sized(&guest, PAGES as u64 / 8 - 1).is_err());
}

#[test]
fn after_a_restart_nothing_is_written_until_the_log_comes_and_then_all_pages_count_as_written() {
    let mut server = Server::start();
    let (mut guest, _) = migrating(&server, u64::MAX);
    server.kill();
    let read = guest.send(0, header(IN, 0), &[], 512);
    server.restart();
    guest.reconnect(&server.socket("disk"));
    // The gateway polls both devices, so it has looked at the ring by the time that these end.
    server.volumes().create("other", 1 << 20).wait().unwrap();
    wait_until("the other socket", || server.socket("other").exists());
    let mut neighbour = Guest::connect(&server.socket("other"));
    (0..50).for_each(|_| neighbour.expect(0, &[0; 512]));
    assert_eq!((guest.uncollected(), guest.outcome(read).0), (0, UNTOUCHED));

    let log = Log::send(&guest);
    assert_eq!((guest.collect(), guest.outcome(read).0), ((0, 513), OK));
    assert_eq!(log.pages().len(), PAGES);
}

#[test]
fn requests_complete_in_order_during_a_migration() {
    let mut server = Server::start();
    let (mut guest, _log) = migrating(&server, u64::MAX);
    guest.write(0, &[1; 8192]);
    server.stop_store();
    guest.send(0, header(FLUSH, 0), &[], 0);
    guest.send(1, header(OUT, 8), &[2; 4096], 0);
    guest.queue = 1;
    wait_until("the write", || guest.ask(header(IN, 8), &[], 512).1 == [2; 512]);
    guest.queue = 0;
    assert_eq!(guest.uncollected(), 0);
    server.start_store();
    assert_eq!([guest.collect(), guest.collect()], [(0, 1), (1, 1)]);
}
