//! Real processes and real kills. A test starts its children by running itself again.
#![cfg(not(archip_loom))]

mod common;
mod roles;

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{self, Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;
use std::{env, fs, thread};

use common::{PAGE, bind, eventually, segment, send};
use roles::{Role, Shared};
use xseg::{Endpoint, Event, Geometry, Op, PortOptions, Segment};

const KILLS: u64 = 100;

/// Killed when dropped.
struct Child(process::Child);

impl Child {
    fn spawn(run_dir: &Path, number: u64) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
        command.env("XSEG_TEST_RUN_DIR", run_dir).env("XSEG_TEST_NUMBER", number.to_string());
        Self(command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap())
    }

    fn go(mut self) -> Self {
        self.0.stdin.as_mut().unwrap().write_all(b"!").unwrap();
        self
    }

    /// Whether all of its threads are blocked in the kernel.
    fn is_asleep(&self) -> bool {
        fs::read_dir(format!("/proc/{}/task", self.0.id())).unwrap().all(|task| {
            let status = fs::read_to_string(task.unwrap().path().join("status"));
            status.is_ok_and(|status| status.contains("State:\tS"))
        })
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        let status = self.0.wait().unwrap();
        assert!(thread::panicking() || status.signal() == Some(libc::SIGKILL), "child: {status}");
    }
}

/// In a child, waits for `go` and plays its part until it is killed or its parent is gone.
fn if_child(part: impl FnOnce(&Path, u64)) {
    let Some(run_dir) = env::var_os("XSEG_TEST_RUN_DIR") else { return };
    std::io::stdin().read_exact(&mut [0]).unwrap();
    thread::spawn(|| {
        let _ = std::io::stdin().read(&mut [0]);
        process::exit(1);
    });
    part(run_dir.as_ref(), env::var("XSEG_TEST_NUMBER").unwrap().parse().unwrap());
    unreachable!("a child's part has no end");
}

/// Runs `victim` in one process after another, and the other roles in threads.
fn survives_kills_of(victim: &str) {
    if_child(|dir, life| {
        Role::new(&Segment::open(dir).unwrap(), victim, life, Arc::default()).run()
    });
    let (dir, segment) = segment(4, 16);
    let shared = Arc::new(Shared::default());
    let names = ["server", "middle", "client", "cache"];
    names.iter().for_each(|name| drop(bind(&segment, name)));
    let victim_id = segment.find(victim).unwrap();
    let start = |name: &&str| {
        let mut role = Role::new(&segment, name, 0, shared.clone());
        (xseg::Peer::endpoint(&mut role).waker(), thread::spawn(|| role.run()))
    };
    let threads: Vec<_> = names[..3].iter().filter(|&&name| name != victim).map(start).collect();

    let mut random = fastrand::Rng::with_seed(1);
    for life in 1..=2 * KILLS {
        let child = Child::spawn(dir.path(), life);
        eventually("the child is ready", || child.is_asleep());
        let _child = child.go();
        // Every other life is cut short about when it opens the segment, binds and recovers.
        if life % 2 == 0 {
            eventually("the child is up", || segment.is_alive(victim_id));
            let before = shared.answered.load(SeqCst);
            eventually("requests flow", || {
                assert!(threads.iter().all(|(_, thread)| !thread.is_finished()));
                shared.answered.load(SeqCst) > before + 64
                    || shared.newest_life.load(SeqCst) == life
            });
        }
        thread::sleep(Duration::from_micros(random.u64(..1000)));
    }

    let last = (victim == "server" || victim == "middle").then(|| Child::spawn(dir.path(), 0).go());
    if victim == "cache" {
        segment.retire(victim_id).unwrap();
    }
    shared.stop_sending.store(true, SeqCst);
    eventually("every request is home", || {
        segment.reap();
        segment.ports().iter().all(|port| port.sent == 0)
    });
    shared.stop.store(true, SeqCst);
    for (waker, thread) in threads {
        waker.wake();
        thread.join().unwrap();
    }
    drop(last);
    segment.reap();
    let ports = segment.ports();
    assert_eq!(ports.len(), names.len());
    for port in ports {
        assert!(port.settled && !port.alive && port.route.is_none(), "{port:?}");
        assert_eq!((port.sent, port.queued, port.held, port.buffer_bytes), (0, 0, 0, 0));
    }
}

#[test]
fn kills_of_the_server_lose_nothing() {
    survives_kills_of("server");
}

#[test]
fn kills_of_a_middle_peer_lose_nothing() {
    survives_kills_of("middle");
}

#[test]
fn kills_of_the_client_leak_nothing() {
    survives_kills_of("client");
}

#[test]
fn kills_of_a_peer_that_plugs_and_unplugs_lose_nothing() {
    survives_kills_of("cache");
}

/// Answers each request with how often it has woken. No time limit covers for a lost ring.
fn count_wakeups(mut server: Endpoint) {
    for wakeups in 0.. {
        while let Some(Event::Request(request)) = server.receive() {
            server.reply(request, Ok(wakeups));
        }
        server.wait(Duration::MAX);
    }
}

fn ping(client: &mut Endpoint, name: &str) -> u64 {
    send(client, Op::Ping, client.port().segment().find(name).unwrap(), 0);
    let mut event = None;
    eventually("the ping is answered", || {
        event = client.receive();
        event.is_some()
    });
    let Some(Event::Reply(reply)) = event else { panic!("not a reply") };
    reply.outcome.unwrap()
}

#[test]
fn a_sleeping_peer_wakes_for_its_own_requests_only() {
    if_child(|dir, number| count_wakeups(bind(&Segment::open(dir).unwrap(), &number.to_string())));
    let (dir, segment) = segment(3, 1);
    let mut client = bind(&segment, "client");
    let [idle, busy] = [0, 1].map(|number| Child::spawn(dir.path(), number).go());
    eventually("both are up", || segment.ports().iter().filter(|port| port.alive).count() == 3);
    ping(&mut client, "1");
    eventually("the idle one sleeps", || idle.is_asleep());
    let before = ping(&mut client, "0");
    let mut wakeups = 0;
    for _ in 0..50 {
        eventually("both sleep", || idle.is_asleep() && busy.is_asleep());
        segment.reap();
        assert!(std::mem::replace(&mut wakeups, ping(&mut client, "1")) < wakeups);
    }
    // One ring may have been left over from the first ping.
    assert!((1..=2).contains(&(ping(&mut client, "0") - before)));
}

#[test]
fn racing_first_starts_agree_on_one_segment() {
    if_child(|dir, number| {
        let geometry = Geometry::new(8 + number as usize, 64, PAGE).unwrap();
        let segment = Segment::open_with(dir, geometry).unwrap();
        let port = segment.bind_any("racer", &PortOptions::default()).unwrap();
        count_wakeups(port.endpoint().unwrap());
    });
    let mut random = fastrand::Rng::with_seed(2);
    for _ in 0..15 {
        let dir = tempfile::tempdir().unwrap();
        let run_dir = dir.path().join("run");
        let children: Vec<_> = (0..6).map(|number| Child::spawn(&run_dir, number)).collect();
        eventually("all are ready", || children.iter().all(Child::is_asleep));
        let mut children: Vec<_> = children.into_iter().map(Child::go).collect();
        thread::sleep(Duration::from_micros(random.u64(..300)));
        // The first to start are the likeliest to be creating the segment.
        children.drain(..2);

        eventually("a port is bound", || run_dir.join("bell.00").exists());
        let segment = Segment::open(&run_dir).unwrap();
        let mut client = bind(&segment, "client");
        let racers =
            || segment.ports().into_iter().filter(|port| port.alive && port.name != "client");
        eventually("each has a port", || racers().count() == children.len());
        racers().for_each(|racer| _ = ping(&mut client, &racer.name));
    }
}
