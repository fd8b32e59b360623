//! Several threads send requests to a device that takes four at a time, and none of them blocks.
//!
//! A request that finds the device busy waits in the queue. The thread that completes a request
//! sends the next one.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{self, Sender};
use std::thread;

use xwaitq::WaitQueue;

const DEPTH: usize = 4;
const THREADS: usize = 3;
const REQUESTS_PER_THREAD: usize = 1000;
const REQUESTS: usize = THREADS * REQUESTS_PER_THREAD;

struct Gate {
    waiting: WaitQueue<usize>,
    free_tags: AtomicUsize,
    device: Sender<usize>,
}

// Every caller must give the queue the same condition and handler, so they are named only here.
impl Gate {
    fn submit(&self, request: usize) {
        let submitted = self.waiting.submit(request, || self.has_tag(), |it| self.start(it));
        submitted.expect("the queue has room for every request");
    }

    fn complete(&self) {
        self.free_tags.fetch_add(1, Relaxed);
        self.waiting.signal(|| self.has_tag(), |it| self.start(it));
    }

    fn has_tag(&self) -> bool {
        self.free_tags.load(Relaxed) > 0
    }

    /// Another thread may have taken the tag that the condition saw. The request then waits again.
    fn start(&self, request: usize) {
        match self.free_tags.try_update(Relaxed, Relaxed, |tags| tags.checked_sub(1)) {
            Ok(_) => self.device.send(request).expect("the device is running"),
            Err(_) => self.submit(request),
        }
    }
}

fn main() {
    let (device, in_flight) = mpsc::channel();
    let gate = &Gate { waiting: WaitQueue::new(REQUESTS), free_tags: DEPTH.into(), device };
    let mut is_done = [false; REQUESTS];
    thread::scope(|scope| {
        for first in (0..REQUESTS).step_by(REQUESTS_PER_THREAD) {
            scope
                .spawn(move || (first..first + REQUESTS_PER_THREAD).for_each(|it| gate.submit(it)));
        }
        for request in in_flight.iter().take(REQUESTS) {
            is_done[request] = true;
            gate.complete();
        }
    });
    assert!(is_done.iter().all(|&is_done| is_done) && gate.waiting.is_empty());
    println!("{REQUESTS} requests went through a device of depth {DEPTH}");
}
