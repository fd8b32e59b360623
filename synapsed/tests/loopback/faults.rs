//! Verified load while the network and the processes fail.

use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use conformance::{Call, Process, name, noise, wait_until};
use rustix::process::Signal;
use tempfile::TempDir;
use xseg::{Fault, Op};

use crate::proxy::Proxy;
use crate::rig::{Far, client, connect, keygen};

const LENS: [usize; 6] = [1, 512, 4096, 4096, 70_000, 300_000];

/// Rewrites some objects and reads them back. Every request must succeed.
fn load(run_dir: &Path, rounds: &AtomicU64, stop: &AtomicBool) {
    let mut client = client(run_dir);
    let objects: Vec<_> = (0..LENS.len()).map(|index| name(format!("object{index}"))).collect();
    while !stop.load(Relaxed) {
        let round = rounds.load(Relaxed);
        let each = || objects.iter().zip(LENS);
        let writes = each().map(|(object, len)| Call::write(object, 0, &noise(round, len)));
        assert!(client.call_all(writes).iter().all(|answer| answer.outcome == Ok(0)));
        // A swap that was made twice, or not at all, would break the chain of tokens.
        client.ok(Call::swap(&name("chain"), 0, round, &(round + 1).to_le_bytes()));
        let reads = client.call_all(each().map(|(object, len)| Call::read(object, 0, len)));
        for (answer, len) in reads.into_iter().zip(LENS) {
            assert!(answer.outcome == Ok(0) && answer.buffer == noise(round, len), "{round}");
        }
        rounds.fetch_add(1, Relaxed);
    }
}

struct Stage {
    listener: Process,
    connector: Process,
    proxy: Proxy,
    flags: [String; 2],
    near: TempDir,
    far: Far,
}

impl Stage {
    fn new(encrypted: bool) -> Self {
        let (far, near) = (Far::new(), TempDir::new().unwrap());
        let security = if encrypted { keygen(&far.dir) } else { "--insecure".to_owned() };
        let flags = [security, "--link-timeout=1s".to_owned()];
        let (listener, address) = far.listen("127.0.0.1:0", &[&flags[0], &flags[1]]);
        let proxy = Proxy::new(&address);
        let connector = connect(&near, &proxy.address, &[&flags[0], &flags[1]]);
        Self { listener, connector, proxy, flags, near, far }
    }

    fn restart_connector(&mut self, signal: Signal) {
        assert_eq!(self.connector.stop(signal).success(), signal == Signal::TERM);
        let flags = self.flags.each_ref().map(String::as_str);
        self.connector = connect(&self.near, &self.proxy.address, &flags);
    }

    fn restart_listener(&mut self, signal: Signal) {
        // The proxy must not dial the old port, which another test may get.
        let mut rules = self.proxy.rules();
        assert_eq!(self.listener.stop(signal).success(), signal == Signal::TERM);
        let flags = self.flags.each_ref().map(String::as_str);
        (self.listener, rules.upstream) = self.far.listen("127.0.0.1:0", &flags);
    }

    fn await_connection(&self, known: usize) {
        wait_until("it connects again", || self.proxy.rules().connections > known);
    }

    /// Calls `mishap` with each number below `times`, and lets the load move on in between.
    fn under_load(&mut self, times: usize, mut mishap: impl FnMut(&mut Self, usize)) {
        struct StopOnDrop<'a>(&'a AtomicBool);
        impl Drop for StopOnDrop<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let (rounds, stop) = (AtomicU64::new(0), AtomicBool::new(false));
        let run_dir = self.near.path().to_owned();
        thread::scope(|scope| {
            let (load, _stop) = (scope.spawn(|| load(&run_dir, &rounds, &stop)), StopOnDrop(&stop));
            let move_on = || {
                let goal = rounds.load(Relaxed) + 2;
                wait_until("load moves", || rounds.load(Relaxed) >= goal || load.is_finished());
                assert!(!load.is_finished(), "the load failed");
            };
            move_on();
            for number in 0..times {
                mishap(self, number);
                move_on();
            }
        });
    }
}

#[test]
fn links_are_cut_in_the_middle_of_frames() {
    for encrypted in [false, true] {
        let mut rng = fastrand::Rng::with_seed(1);
        Stage::new(encrypted).under_load(5, |stage, _| {
            // The later cuts fall into the next connection's handshake, and its first frames.
            for most in [700_000, 300, 3000] {
                stage.proxy.rules().cut_after = Some(rng.usize(..most));
                wait_until("it is cut", || stage.proxy.rules().cut_after.is_none());
            }
        });
    }
}

#[test]
fn a_stalled_link_delivers_its_bytes_late() {
    Stage::new(false).under_load(4, |stage, number| {
        let known = stage.proxy.rules().connections;
        // By the next time, newer writes have been made over those that it holds.
        stage.proxy.rules().frozen_below = if number % 2 == 0 { known } else { 0 };
    });
}

#[test]
fn the_network_is_partitioned() {
    Stage::new(true).under_load(1, |stage, _| {
        let known = stage.proxy.rules().connections;
        stage.proxy.rules().frozen_below = usize::MAX;
        stage.await_connection(known + 1);
        stage.connector.expect("stayed silent");
        stage.listener.expect("lost ");
        stage.proxy.rules().frozen_below = 0;
    });
}

#[test]
fn either_end_is_killed_or_stopped() {
    Stage::new(true).under_load(12, |stage, number| {
        let signal = if number < 9 { Signal::KILL } else { Signal::TERM };
        if number % 3 != 0 {
            stage.restart_connector(signal);
        }
        if number % 3 != 1 {
            stage.restart_listener(signal);
        }
    });
}

#[test]
fn a_frozen_listener_wakes_to_old_and_new_connections() {
    Stage::new(false).under_load(1, |stage, _| {
        let known = stage.proxy.rules().connections;
        stage.listener.signal(Signal::STOP);
        stage.await_connection(known + 1);
        stage.listener.signal(Signal::CONT);
    });
}

#[test]
fn a_long_outage_is_an_error_and_then_it_is_over() {
    let mut stage = Stage::new(false);
    stage.flags[1] = "--give-up=300ms".to_owned();
    stage.proxy.rules().frozen_below = usize::MAX;
    stage.restart_connector(Signal::KILL);
    let mut client = client(&stage.near);
    assert_eq!(client.ask(Call::bare(Op::Ping)), Err(Fault::Unreachable));
    stage.connector.expect("failing requests that waited 300ms");
    stage.proxy.rules().frozen_below = 0;
    wait_until("it serves", || client.ask(Call::bare(Op::Ping)).is_ok());
}
