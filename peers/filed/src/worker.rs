//! The threads that make the blocking calls, and the count that they keep.

use std::io::Write;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arrayvec::ArrayVec;
use parking_lot::Mutex;
use runtime::Throttle;
use xseg::{Data, Endpoint, Fault, ObjectName, Outcome};

use crate::error::Failure;
use crate::files::Node;
use crate::objects::Task;
use crate::queue::{BATCH, Load, Queue};
use crate::tree::Clerk;

/// What the peer and its workers have in common.
#[derive(Debug)]
pub(crate) struct Shared {
    pub(crate) identity: u64,
    pub(crate) queue: Queue,
    served: AtomicU64,
    failed: AtomicU64,
    last_fault: Mutex<Option<Fault>>,
    throttle: Throttle,
}

impl Shared {
    pub(crate) fn new(identity: u64, queue: Queue) -> Self {
        let (served, failed, last_fault, throttle) = Default::default();
        Self { identity, queue, served, failed, last_fault, throttle }
    }

    /// Serves requests as worker number `index` until the queue is closed.
    pub(crate) fn work(&self, index: usize, clerk: &Clerk<impl Node>, mut endpoint: Endpoint) {
        while let Some(batch) = self.queue.next(index) {
            let name = batch[0].object();
            let tasks = batch.iter().map(|request| Task::new(*request.header(), request.data()));
            let mut tasks: ArrayVec<_, BATCH> = tasks.collect();
            clerk.serve(&name, &mut tasks);
            let outcomes: ArrayVec<_, BATCH> =
                tasks.into_iter().map(|task| self.conclude(&name, &task)).collect();
            for (request, outcome) in batch.into_iter().zip(outcomes) {
                endpoint.reply(request, outcome);
            }
            endpoint.flush();
        }
    }

    fn conclude(&self, name: &ObjectName, task: &Task<'_>) -> Outcome {
        self.served.fetch_add(1, Relaxed);
        match task.outcome {
            // These are answers like any other.
            Ok(_) | Err(Failure::Refused(Fault::NotFound | Fault::Busy | Fault::Conflict)) => {}
            Err(failure) => {
                self.failed.fetch_add(1, Relaxed);
                *self.last_fault.lock() = Some(failure.fault());
                if let Some(suppressed) = self.throttle.admit(Instant::now()) {
                    let (op, volume) = (task.header.op, task.header.volume);
                    let volume = format_args!("{volume:016x}");
                    tracing::warn!(volume, suppressed, "{op:?} of {name:?} failed: {failure}");
                }
            }
        }
        task.outcome.map_err(Failure::fault)
    }

    /// Writes the answer to [`Op::Status`](xseg::Op::Status). No text in it needs escaping.
    pub(crate) fn report(&self, into: Data<'_>, now: Instant) -> Outcome {
        let Load { queued, running, longest } = self.queue.load(now);
        let (served, failed) = (self.served.load(Relaxed), self.failed.load(Relaxed));
        let (identity, longest_ms) = (self.identity, longest.as_millis());
        let mut json = ArrayVec::<u8, 512>::new();
        let written = write!(
            json,
            "{{\"peer\":\"filed\",\"identity\":\"{identity:016x}\",\"queued\":{queued},\
             \"running\":{running},\"longest_running_ms\":{longest_ms},\"served\":{served},\
             \"failed\":{failed},\"last_fault\":"
        )
        .and_then(|()| match *self.last_fault.lock() {
            Some(fault) => write!(json, "\"{fault}\"}}"),
            None => write!(json, "null}}"),
        });
        if written.is_err() || json.len() > into.len() {
            return Err(Fault::Invalid);
        }
        into.write(&json);
        Ok(json.len() as u64)
    }
}
