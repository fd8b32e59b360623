//! Sockets, and front ends that misbehave.

use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::Duration;

use runtime::ListenError;
use vhost::{Error, Export, Listener};
use vhost_user::vhost_user::VhostUserFrontend;
use vhost_user::vhost_user::message::VhostUserInflight;
use vhost_user::{VhostBackend, VhostUserMemoryRegionInfo};
use vmm_sys_util::eventfd::EventFd;

use crate::front_end::*;
use crate::server::{DISK_BYTES, Server};
use crate::{noise, wait_until};

#[test]
fn an_export_is_a_name_and_a_path() {
    assert_eq!("a=/b=c".parse::<Export>().unwrap(), Export::new("a", "/b=c").unwrap());
    for text in ["a", "a=", ""] {
        assert!(matches!(text.parse::<Export>(), Err(Error::BadExport(_))), "{text}");
    }
    assert!(matches!("=b".parse::<Export>(), Err(Error::Volumes(_))));
}

#[test]
fn only_a_dead_servers_socket_is_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let bind = |name: &str| Listener::bind(&Export::new("disk", dir.path().join(name)).unwrap());
    std::fs::write(dir.path().join("file"), "precious").unwrap();
    assert!(matches!(bind("file"), Err(Error::Listen(ListenError::NotSocket(_)))));
    assert!(matches!(bind(&"x".repeat(108)), Err(Error::Listen(ListenError::PathTooLong(_)))));
    assert!(matches!(bind("no/such"), Err(Error::Listen(ListenError::Io { .. }))));
    let live = UnixListener::bind(dir.path().join("socket")).unwrap();
    assert!(matches!(bind("socket"), Err(Error::Listen(ListenError::InUse(_)))));
    drop(live);
    drop(bind("socket").unwrap());
    assert_eq!(dir.path().read_dir().unwrap().count(), 1);
}

#[test]
fn a_volume_is_open_only_while_its_one_front_end_is_there() {
    let server = Server::start();
    assert!(greet(&server.socket("other"), u64::MAX).is_err());
    server.volumes().create("other", 4096).wait().unwrap();
    let mut guest = Guest::connect(&server.socket("other"));
    assert!(greet(&server.socket("other"), u64::MAX).is_err());
    guest.write(0, &[1; 512]);
    assert!(matches!(server.volumes().remove("other").wait(), Err(vlmcd::Error::InUse(_))));
    drop(guest);
    wait_until("the hang-up", || server.control().connections() == 0);
    server.volumes().remove("other").wait().unwrap();
}

#[test]
fn a_stalled_front_end_holds_up_neither_rings_nor_a_shutdown() {
    let server = Server::start();
    server.volumes().create("other", 4096).wait().unwrap();
    let mut mute = UnixStream::connect(server.socket("other")).unwrap();
    mute.write_all(&[1, 0, 0]).unwrap();
    let mut guest = Guest::connect(&server.socket("disk"));
    wait_until("both connections", || server.control().connections() == 2);
    guest.write(0, &[1; 512]);
    guest.expect(0, &[1; 512]);
    server.control().shut_down();
    wait_until("the shutdown", || server.control().is_stopped());
}

#[test]
fn a_front_end_that_breaks_the_protocol_is_dropped_and_the_next_is_served() {
    type Mistake = fn(&mut Guest) -> vhost_user::Result<()>;
    let mistakes: [Mistake; _] = [
        |guest| guest.front.set_vring_num(0, 100),
        |guest| guest.front.set_vring_num(0, 8192),
        |guest| guest.front.set_vring_num(256, 128),
        |guest| guest.front.set_vring_kick(0, &EventFd::new(0).unwrap()),
        |guest| guest.front.set_mem_table(&[guest.region(0, MEMORY_BYTES + 1)]).map(drop),
        |guest| {
            guest.front.set_mem_table(&[guest.region(4096, 8192), guest.region(0, 4097)]).map(drop)
        },
        |guest| guest.front.remove_mem_region(&guest.region(0, 4096)),
        |guest| guest.front.get_inflight_fd(&VhostUserInflight::new(0, 0, 257, 128)).map(drop),
        |guest| {
            let VhostUserMemoryRegionInfo { mmap_handle: foreign, .. } = guest.region(0, 1);
            guest.front.set_inflight_fd(&VhostUserInflight::new(4096, 0, 1, 128), foreign)
        },
    ];
    let server = Server::start();
    let socket = server.socket("disk");
    for (index, mistake) in mistakes.into_iter().enumerate() {
        let mut guest = Guest::stopped(&socket, u64::MAX, 0);
        assert!(mistake(&mut guest).is_err(), "mistake {index}");
        assert!(guest.front.get_features().is_err(), "mistake {index}");
    }
    for seed in 0..20 {
        let body = noise(seed, 40);
        let head = [seed as u32 + 1, 1, body.len() as u32].map(u32::to_ne_bytes);
        let mut stream = UnixStream::connect(&socket).unwrap();
        stream.write_all(&[head.as_flattened(), &body].concat()).unwrap();
    }
    Guest::connect(&socket).write(0, &[1; 512]);
}

/// Submits a write of ones on a disabled ring, whose data alone lies past `SEAM`.
fn hold_a_write(guest: &mut Guest) -> Descriptor {
    guest.front.set_vring_enable(0, false).unwrap();
    let (header, status) = (guest.readable(&header(OUT, 0)), guest.writable(1));
    guest.heap = 2 * SEAM;
    let data = guest.readable(&[1; 512]);
    guest.make_available(0, &link(&[header, data, status], 0));
    status
}

#[test]
fn a_front_end_whose_memory_shrinks_is_dropped_and_stores_nothing() {
    let server = Server::start();
    server.volumes().create("other", 4096).wait().unwrap();
    let mut neighbour = Guest::connect(&server.socket("other"));
    // The file shrinks: first it loses the data, and then the rings too.
    for len in [SEAM, 0] {
        let mut guest = Guest::connect(&server.socket("disk"));
        guest.write(0, &[2; 512]);
        hold_a_write(&mut guest);
        guest.memory_file().set_len(len).unwrap();
        // It may have been dropped already.
        let _ = guest.front.set_vring_enable(0, true);
        wait_until("the hang-up", || server.control().connections() == 1);
        neighbour.write(0, &[3; 512]);
        Guest::connect(&server.socket("disk")).expect(0, &[2; 512]);
    }
}

#[test]
fn a_request_that_met_missing_memory_is_served_after_a_reconnection() {
    let server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    let status = hold_a_write(&mut guest);
    guest.memory_file().set_len(SEAM).unwrap();
    guest.front.set_vring_enable(0, true).unwrap();
    wait_until("the hang-up", || server.control().connections() == 0);
    assert_eq!(guest.uncollected(), 0);

    guest.memory_file().set_len(MEMORY_BYTES).unwrap();
    guest.write_memory(2 * SEAM, &[1; 512]);
    guest.reconnect(&server.socket("disk"));
    assert_eq!((guest.collect(), guest.read_memory(status)), ((0, 1), vec![OK]));
    guest.expect(0, &[1; 512]);
}

#[test]
fn a_full_eventfd_that_blocks_holds_up_nobody() {
    let server = Server::start();
    server.volumes().create("other", 4096).wait().unwrap();
    let mut guest = Guest::connect(&server.socket("disk"));
    let call = EventFd::new(0).unwrap();
    guest.front.set_vring_call(0, &call).unwrap();
    assert_eq!(call.read().unwrap(), 1);
    call.write(u64::MAX - 1).unwrap();
    guest.send(0, header(OUT, 0), &[1; 512], 0);
    wait_until("the write", || guest.uncollected() == 1);
    Guest::connect(&server.socket("other")).write(0, &[2; 512]);
    assert_eq!(call.read().unwrap(), u64::MAX - 1);
}

#[test]
fn a_disabled_ring_waits_and_memory_may_come_and_go() {
    let server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    guest.front.set_vring_enable(0, false).unwrap();
    let held = guest.send(0, header(OUT, 0), &[1; 512], 0);
    guest.queue = 1;
    (0..3).for_each(|_| guest.expect(0, &[0; 512]));
    guest.queue = 0;
    guest.front.set_vring_enable(0, true).unwrap();
    assert_eq!((guest.collect(), guest.outcome(held).0), ((0, 1), OK));

    let upper = guest.region(SEAM, MEMORY_BYTES);
    guest.front.remove_mem_region(&upper).unwrap();
    guest.heap = SEAM;
    guest.send(0, header(IN, 0), &[], 512);
    assert_eq!(guest.collect(), (0, 0));
    guest.front.add_mem_region(&upper).unwrap();
    guest.expect(0, &[1; 512]);
}

#[test]
fn a_front_end_hears_of_a_resize() {
    let server = Server::start();
    let mut guest = Guest::connect(&server.socket("disk"));
    let (mut ours, theirs) = UnixStream::pair().unwrap();
    guest.front.set_backend_request_fd(&theirs.as_raw_fd()).unwrap();
    assert_eq!(guest.capacity(), DISK_BYTES / 512);
    server.volumes().resize("disk", 2 * DISK_BYTES + 100).wait().unwrap();
    let mut message = [0; 12];
    ours.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    ours.read_exact(&mut message).unwrap();
    assert_eq!(message, [2, 1, 0].map(u32::to_ne_bytes).as_flattened());
    assert_eq!(guest.capacity(), DISK_BYTES / 256);
    guest.write(DISK_BYTES / 256 - 1, &[1; 512]);
}
