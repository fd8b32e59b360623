//! What must happen after a start, before the first request is served.
//!
//! A kill in the middle of a write leaves a dirty sector half old and half new. xseg delivers that
//! write again, but a read or a write-back could get to the sector first. So every change that is
//! waiting at the port is first copied over the dirty sectors that it covers. That needs no room.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use parking_lot::Mutex;
use xseg::{Event, Namespace, Op, Request};

use crate::context::WorkerContext;
use crate::job::Job;
use crate::task::Task;
use crate::{dispatch, jobs};

#[derive(Default)]
pub(crate) struct Replay {
    /// The requests that have come so far. The thread that has this lock does the replay.
    requests: Mutex<Vec<Request>>,
    is_done: AtomicBool,
}

impl Replay {
    #[inline]
    pub(crate) fn is_done(&self) -> bool {
        self.is_done.load(Acquire)
    }

    /// Adds requests that were taken from the port before the engine was opened.
    pub(crate) fn add(&self, requests: Vec<Request>) {
        assert!(!self.is_done(), "early requests come before the first poll");
        self.requests.lock().extend(requests);
    }

    /// Does the replay if it can be done now. Returns whether the thread should poll again at once.
    #[cold]
    pub(crate) fn poll(&self, worker: &mut WorkerContext<'_>) -> bool {
        let shared = worker.shared();
        let Some(mut requests) = self.requests.try_lock() else { return true };
        if self.is_done() {
            return true;
        }
        // Until the port is settled, a request that the last process passed on may yet come back.
        let is_settled = shared.port().is_settled();
        // No reply can come, since this process has sent nothing.
        while let Some(Event::Request(request)) = worker.endpoint().receive() {
            requests.push(request);
        }
        if !is_settled {
            return false;
        }
        let ids: Vec<_> = requests.iter().map(|request| request.id() as u32).collect();
        for request in requests.drain(..) {
            replay(worker, Task::new(request));
        }
        for id in ids {
            dispatch::request(worker, shared.waiting_tasks().take(id).request);
        }
        worker.publish_traffic();
        self.is_done.store(true, Release);
        true
    }
}

/// Repeats the task over its object's dirty sectors, and leaves it among the waiting tasks.
fn replay(worker: &mut WorkerContext<'_>, task: Task) {
    let (shared, id, name) = (worker.shared(), task.id(), task.request.object());
    let can_tear_a_sector = name.namespace() == Namespace::DATA
        && matches!(task.header().op, Op::Write | Op::WriteExtents | Op::Zero);
    shared.waiting_tasks().put(id, task);
    if can_tear_a_sector && let Some(entry) = shared.index().peek(name.as_bytes()) {
        jobs::submit(worker, &entry, Job::Replay(id));
    }
}
