//! A cache that cannot start at once.

use std::process::{Command, Stdio};
use std::time::Instant;
use std::{fs, thread};

use cached::Cached;
use conformance::{Call, name};
use fastrand::Rng;
use runtime::Shutdown;
use rustix::process::{Pid, Signal, kill_process};
use xseg::{Event, Op, Peer};

use crate::rig::{self, PATIENCE, Rig};
use crate::store::IDENTITY;

fn wait_until(mut is_done: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_done() {
        assert!(Instant::now() < deadline, "it takes too long");
        thread::yield_now();
    }
}

#[test]
fn one_that_was_plugging_in_steps_out_again() {
    let rng = &mut Rng::with_seed(0);
    let (mut rig, config, shutdown) = (Rig::new(rng), rig::tiny(rng, false), &Shutdown::new());
    rig.send("blocker", &Call::bare(Op::Ping), 0);
    let Some(Event::Request(slow)) = rig.blocker.endpoint().receive() else { panic!("no request") };
    let (port, pool) = (rig::bind(&rig.segment, "cached"), rig.pool("cached"));
    let blocker = rig.blocker.port();
    thread::scope(|scope| {
        let start =
            scope.spawn(|| Cached::start(port.clone(), blocker, &pool, config, true, shutdown));
        wait_until(|| {
            rig.step();
            port.is_plugged(blocker)
        });
        rig.send("blocker", &Call::bare(Op::Ping), 1);
        shutdown.request();
        assert!(start.join().unwrap().unwrap().is_none());
    });
    drop(port);
    rig.segment.reap();
    rig.blocker.endpoint().reply(slow, Ok(0));
    assert_eq!(rig.collect(2), [Some(Ok(0)), Some(Ok(IDENTITY))]);
    assert!(!pool.exists());
}

#[test]
fn one_that_leaves_dirty_data_says_so() {
    let mut rig = Rig::with_cache(1 << 20);
    assert_eq!(rig.call("cached", Call::write(&name("object"), 0, &[1; 512])), Ok(0));
    rig.cache = None;
    let mut command = Command::new(env!("CARGO_BIN_EXE_cached"));
    command.args(["--cache-size", "1M", "--run-dir"]).arg(rig.segment.run_dir());
    let child = command.stderr(Stdio::piped()).spawn().unwrap();
    // Its ping gets no answer.
    let mut ping = None;
    wait_until(|| {
        ping = rig.blocker.endpoint().receive();
        ping.is_some()
    });
    kill_process(Pid::from_child(&child), Signal::TERM).unwrap();
    let output = child.wait_with_output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(1) && said.contains("still in the pool"), "{said}");
}

#[test]
fn one_that_waits_for_its_predecessors_requests_says_so() {
    let mut rig = Rig::new(&mut Rng::with_seed(0));
    let log = rig.segment.run_dir().join("log");
    let mut command = Command::new(env!("CARGO_BIN_EXE_cached"));
    command.args(["--cache-size", "1M", "--run-dir"]).arg(rig.segment.run_dir());
    command.stderr(fs::File::create(&log).unwrap());
    let next_ping = |rig: &mut Rig| {
        let mut event = None;
        wait_until(|| {
            event = rig.blocker.endpoint().receive();
            event.is_some()
        });
        let Some(Event::Request(ping)) = event else { panic!("no request") };
        ping
    };
    let mut predecessor = command.spawn().unwrap();
    let held = next_ping(&mut rig);
    predecessor.kill().unwrap();
    predecessor.wait().unwrap();

    let mut successor = command.spawn().unwrap();
    wait_until(|| fs::read_to_string(&log).unwrap().contains("waiting for the requests that"));
    rig.blocker.endpoint().reply(held, Ok(IDENTITY));
    rig.blocker.endpoint().flush();
    assert_eq!(next_ping(&mut rig).header().op, Op::Ping);
    successor.kill().unwrap();
    successor.wait().unwrap();
}
