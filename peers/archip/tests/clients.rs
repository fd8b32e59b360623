//! What `archip serve` does for clients that come early, come twice, or come in crowds.

mod support;

use std::io::{IoSlice, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;

use nbd_client::proto::REP_ERR_POLICY;
use nbd_client::{Client, Request};
use rustix::event::{EventfdFlags, eventfd};
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use support::{DEADLINE, Host, Process, Server, assert_holds, pattern, wait_for, wait_until};

const MIB: u64 = 1 << 20;

/// The start of a vhost-user front end, which never runs a ring.
struct FrontEnd(UnixStream);

impl FrontEnd {
    const GET_FEATURES: u32 = 1;
    const SET_VRING_CALL: u32 = 13;

    fn connect(host: &Host, socket: &str) -> Option<Self> {
        let stream = UnixStream::connect(host.path(socket)).ok()?;
        stream.set_read_timeout(Some(DEADLINE)).unwrap();
        Some(Self(stream))
    }

    #[track_caller]
    fn greet(host: &Host, socket: &str) -> Self {
        let mut this = Self::connect(host, socket).expect("the socket listens");
        assert!(this.is_answered());
        this
    }

    fn is_answered(&mut self) -> bool {
        let message = [Self::GET_FEATURES, 1, 0].map(u32::to_ne_bytes);
        self.0.write_all(message.as_flattened()).is_ok() && self.0.read_exact(&mut [0; 20]).is_ok()
    }

    /// Gives the server one more descriptor to keep. Returns false if it has hung up.
    fn set_call(&mut self, queue: u32, call: &OwnedFd) -> bool {
        let message = [Self::SET_VRING_CALL, 1, 8, queue, 0].map(u32::to_le_bytes);
        let (fds, mut space) = ([call.as_fd()], [MaybeUninit::uninit(); 64]);
        let mut attached = SendAncillaryBuffer::new(&mut space);
        assert!(attached.push(SendAncillaryMessage::ScmRights(&fds)));
        let parts = [IoSlice::new(message.as_flattened())];
        sendmsg(&self.0, &parts, &mut attached, SendFlags::NOSIGNAL).is_ok() && self.is_answered()
    }
}

#[track_caller]
fn wait_for_log(process: &Process, words: &str) {
    wait_until(words, || process.stderr().contains(words));
}

/// Serves `disk`, of 1 GiB, in a process that may open `limit` files.
fn serve_with_file_limit(host: &Host, limit: u32, args: &[&str]) -> Process {
    let script = format!("ulimit -n {limit} && exec \"$@\"");
    let (program, store) = (env!("CARGO_BIN_EXE_archip"), host.store());
    let words = ["-c", &script, "sh", program, "serve", "--store", &store, "--volume", "disk=1G"];
    Process::start(host.command("sh", &[&words, args].concat()))
}

/// Connects NBD clients until one is refused for want of descriptors.
fn crowd(host: &Host) -> Vec<Client> {
    let mut clients = Vec::new();
    loop {
        match Client::connect(&host.uri("disk")) {
            Ok(client) => clients.push(client),
            Err(error) => {
                assert_eq!(error.code(), Some(REP_ERR_POLICY), "{error}");
                assert!(error.to_string().contains("ulimit -n"), "{error}");
                return clients;
            }
        }
    }
}

/// Keeps every thread of the store busy with copies, which need the most files at once.
fn write_and_flush(host: &Host, clients: &mut [Client]) {
    for round in 0..2 {
        let data = pattern(round, 4096);
        for (client, object) in clients.iter_mut().zip(0..) {
            client.write(object * 4 * MIB, &data).unwrap();
        }
        clients.iter_mut().for_each(|client| _ = client.send(Request::flush()).unwrap());
        clients.iter_mut().for_each(|client| _ = client.receive().unwrap().ok().unwrap());
        host.run(&["volume", "snapshot", "disk", &format!("round{round}")]).success();
        assert_holds(&mut clients[0], 0, &data);
    }
}

#[test]
fn a_crowd_of_clients_leaves_the_store_its_descriptors() {
    for (limit, threads, at_least) in [(256, "1", 128), (256, "4", 128), (128, "1", 32)] {
        let host = Host::new();
        let mut server = serve_with_file_limit(&host, limit, &["--threads", threads]);
        let mut clients = crowd(&host);
        assert!(clients.len() >= at_least, "{} clients under {limit} files", clients.len());
        wait_for_log(&server, "raise the server's `ulimit -n`");

        // More than can be refused at once wait for their turn to be told.
        std::thread::scope(|scope| {
            for _ in 0..20 {
                scope.spawn(|| assert!(crowd(&host).is_empty()));
            }
        });
        write_and_flush(&host, &mut clients);
        clients.pop().unwrap().disconnect().unwrap();
        host.connect("disk").flush().unwrap();
        let log = server.terminate().stderr;
        assert!(!log.contains("Too many open files"), "{log}");
    }
}

#[test]
fn guests_and_nbd_clients_take_neither_each_others_descriptors_nor_the_stores() {
    let host = Host::new();
    let server = serve_with_file_limit(&host, 256, &["--vhost-user", "disk=disk.sock"]);
    let mut clients = crowd(&host);
    let mut guest = FrontEnd::greet(&host, "disk.sock");
    let call = eventfd(0, EventfdFlags::NONBLOCK).unwrap();
    let queues = (0..256).take_while(|&queue| guest.set_call(queue, &call)).count();
    assert!((8..128).contains(&queues), "the server kept {queues} eventfds");
    wait_for_log(&server, "give the disk fewer queues");
    write_and_flush(&host, &mut clients);
}

#[test]
fn a_start_that_is_cut_short_lets_no_guest_in() {
    let host = Host::new();
    host.serve(&["--volume", "disk=1M"]).stop();
    let args = ["--vhost-user", "disk=disk.sock", "--store-delay", "1h"];
    let mut server = Process::spawn(host.serve_command(&args));
    wait_until("the socket", || std::fs::exists(host.path("disk.sock")).unwrap());
    assert!(FrontEnd::connect(&host, "disk.sock").is_none());
    server.kill();

    // A server that says that it is ready takes guests, however slow its store is.
    let _server = host.serve(&["--vhost-user", "disk=disk.sock", "--store-delay", "50ms"]);
    FrontEnd::greet(&host, "disk.sock");
}

#[test]
fn a_guest_is_not_dropped_while_another_host_holds_its_volume() {
    let other = Server::start(&["--volume", "disk=1M"]);
    let holder = other.connect("disk");
    let server = Server::start(&["--store", &other.store(), "--vhost-user", "disk=disk.sock"]);
    wait_for_log(&server.process, "is held by");
    assert!(FrontEnd::connect(&server, "disk.sock").is_none());
    holder.disconnect().unwrap();
    let mut guest = wait_for("the socket to listen", || FrontEnd::connect(&server, "disk.sock"));
    assert!(guest.is_answered());
    drop(guest);

    // With no guest the lease is given up, and a guest that comes then has to wait for it.
    let holder = wait_for("the lease", || Client::connect(&other.uri("disk")).ok());
    let mut guest = FrontEnd::connect(&server, "disk.sock").unwrap();
    server.wait_for_problem("waits for its volume");
    holder.disconnect().unwrap();
    assert!(guest.is_answered());
    assert_eq!(server.status().problems, [""; 0]);
}

#[test]
fn a_device_with_no_guest_does_not_keep_its_volume_from_being_removed() {
    let server = Server::start(&["--volume", "disk=1M", "--vhost-user", "disk=disk.sock"]);
    server.run(&["volume", "remove", "disk"]).success();
    assert!(FrontEnd::connect(&server, "disk.sock").is_none());
}

#[test]
fn a_stop_warns_of_a_guest_whose_rings_are_stopped() {
    let mut server = Server::start(&["--volume", "disk=1M", "--vhost-user", "disk=disk.sock"]);
    let _guest = FrontEnd::greet(&server, "disk.sock");
    let log = server.terminate().stderr;
    assert!(log.contains("the guest of volume \"disk\" is paused"), "{log}");
}

#[test]
fn volumes_with_one_serial_number_are_warned_of() {
    let names = ["twenty-bytes-in-both-a", "twenty-bytes-in-both-b", "twenty-bytes-in-bot"];
    let devices = names.map(|name| format!("--vhost-user={name}={name}.sock"));
    let server = Server::start(&devices.each_ref().map(String::as_str));
    let log = server.process.stderr();
    let warnings: Vec<_> = log.lines().filter(|line| line.contains("serial number")).collect();
    assert!(
        matches!(warnings[..], [it] if it.contains(names[0]) && it.contains(names[1])),
        "{log}"
    );
}

#[test]
fn a_second_guest_is_a_problem_unless_the_volume_is_a_snapshot() {
    let devices = ["disk=a.sock", "disk=b.sock", "frozen=c.sock", "frozen=d.sock"];
    let devices = devices.map(|device| ["--vhost-user", device]);
    let server = Server::start(&[&["--volume", "disk=1M"], devices.as_flattened()].concat());
    server.run(&["volume", "snapshot", "disk", "frozen"]).success();
    let _guests = ["a.sock", "c.sock", "d.sock"].map(|socket| {
        wait_until("the socket to listen", || FrontEnd::connect(&server, socket).is_some());
        FrontEnd::greet(&server, socket)
    });
    assert_eq!(server.status().problems, [""; 0]);

    let second = FrontEnd::greet(&server, "b.sock");
    server.wait_for_problem("b.sock\" and another client that writes");
    wait_for_log(&server.process, "another client that writes");
    drop(second);
    wait_until("the problem to end", || server.status().problems.is_empty());
}
