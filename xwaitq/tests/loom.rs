//! A signal against an enqueue, with up to three preemptions.
//!
//! The condition is a relaxed flag, so all the ordering has to come from the queue.
#![cfg(archip_loom)]

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use loom::sync::atomic::AtomicBool;
use loom::thread;
use xwaitq::WaitQueue;

struct Gate {
    queue: WaitQueue<u32>,
    open: AtomicBool,
    /// Not loom's lock, which would order the threads.
    ran: Mutex<Vec<u32>>,
}

impl Gate {
    fn is_open(&self) -> bool {
        self.open.load(Relaxed)
    }

    fn run(&self, job: u32) {
        self.ran.lock().unwrap().push(job);
    }

    fn submit(&self, job: u32) {
        let result = self.queue.submit(job, || self.is_open(), |job| self.run(job));
        result.unwrap();
    }

    fn signal(&self) {
        self.queue.signal(|| self.is_open(), |job| self.run(job));
    }

    fn open_and_signal(&self) {
        self.open.store(true, Relaxed);
        self.signal();
    }
}

/// Runs each body on a thread, after which exactly the `expected` jobs must have run.
fn race<const N: usize>(bodies: [fn(&Gate); N], expected: &'static [u32]) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(3);
    builder.check(move || {
        let gate = Arc::new(Gate {
            queue: WaitQueue::new(2),
            open: AtomicBool::new(false),
            ran: Mutex::default(),
        });
        let threads = bodies.map(|body| {
            let gate = Arc::clone(&gate);
            thread::spawn(move || body(&gate))
        });
        for thread in threads {
            thread.join().unwrap();
        }
        let mut ran = gate.ran.lock().unwrap().clone();
        ran.sort_unstable();
        assert_eq!(ran, expected);
    });
}

#[test]
fn a_signal_racing_a_submit_loses_no_job() {
    race([|gate| gate.submit(1), Gate::open_and_signal], &[1]);
}

#[test]
fn a_signal_racing_a_park_and_signal_loses_no_job() {
    let park_and_signal = |gate: &Gate| {
        gate.queue.park(1).unwrap();
        gate.signal();
    };
    race([park_and_signal, Gate::open_and_signal], &[1]);
}

/// The second job can arrive after the signal has counted the jobs it will run.
#[test]
fn a_job_beyond_a_signals_count_is_run_by_its_submitter() {
    race([|gate| gate.submit(1), |gate| gate.submit(2), Gate::open_and_signal], &[1, 2]);
}

/// The models' limit is three signals. While one thread has that many under way, another opens the
/// gate for a job that they have already found shut.
#[test]
fn a_signal_over_the_limit_loses_no_job() {
    /// Job 1 waits for the gate. A higher one passes it shut, and queues the next lower one.
    fn run(gate: &Gate, job: u32) {
        if job == 1 { gate.run(job) } else { queue(gate, job - 1) }
    }
    fn queue(gate: &Gate, job: u32) {
        gate.queue.park(job).unwrap();
        let mut may_pass = job > 1;
        let condition = || std::mem::take(&mut may_pass) || gate.is_open();
        gate.queue.signal(condition, |job| run(gate, job));
    }
    let open_and_signal = |gate: &Gate| {
        gate.open.store(true, Relaxed);
        gate.queue.signal(|| gate.is_open(), |job| run(gate, job));
    };
    race([|gate| queue(gate, 4), open_and_signal], &[1]);
}
