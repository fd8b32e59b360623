//! Taking events from the port in batches, so that a hit seldom waits for memory.
//!
//! The objects and buckets of a whole batch are looked up first. Then, while one request is served,
//! the processor fetches the next one's bytes.

use arrayvec::ArrayVec;
use xseg::{Event, Namespace, Op, Request};

use crate::context::WorkerContext;
use crate::index::Entry;
use crate::job::Job;
use crate::prefetch::Prefetch;
use crate::shared::{Mode, Shared};
use crate::task::{Task, bytes_of};
use crate::{dispatch, jobs};

/// The most events that one poll takes, so that the thread's other peers get to run.
const EVENTS_PER_POLL: usize = 16;
/// Replies go out this often, so that a sender prepares more while the rest of its batch is served.
const EVENTS_PER_ANNOUNCEMENT: usize = 4;

enum Arrival<'a> {
    /// A read or write of an object that is in the index.
    AtCachedObject(Request, Entry<'a>),
    Other(Event),
}

/// Serves one batch, and returns whether there was any event. `after_reply` runs after each reply,
/// so that waiters get what the reply has freed before the rest of the batch does.
#[inline]
pub(crate) fn serve_batch(
    worker: &mut WorkerContext<'_>,
    mut after_reply: impl FnMut(&mut WorkerContext<'_>),
) -> bool {
    let shared = worker.shared();
    let mut batch = ArrayVec::<_, EVENTS_PER_POLL>::new();
    while !batch.is_full()
        && let Some(event) = worker.endpoint().receive()
    {
        batch.push(look_up(shared, event));
    }
    if batch.is_empty() {
        return false;
    }
    let first_buckets: ArrayVec<_, EVENTS_PER_POLL> =
        batch.iter().map(|arrival| first_bucket(shared, arrival)).collect();
    first_buckets.iter().for_each(Prefetch::first_line);
    for (count, arrival) in (1..).zip(batch.drain(..)) {
        let next = first_buckets.get(count);
        if let Some(next) = next {
            next.first_stride();
        }
        match arrival {
            Arrival::AtCachedObject(request, entry) => {
                jobs::submit_with_prefetch(worker, &entry, Job::Serve(Task::new(request)), next);
            }
            Arrival::Other(Event::Request(request)) => dispatch::request(worker, request),
            Arrival::Other(Event::Reply(reply)) => {
                dispatch::reply(worker, reply);
                after_reply(worker);
            }
        }
        if count % EVENTS_PER_ANNOUNCEMENT == 0 {
            worker.endpoint().flush();
        }
    }
    true
}

#[inline]
fn look_up(shared: &Shared, event: Event) -> Arrival<'_> {
    let Event::Request(request) = event else { return Arrival::Other(event) };
    let Some(entry) = cached_object(shared, &request) else {
        return Arrival::Other(Event::Request(request));
    };
    Prefetch::prepare(shared, &entry, bytes_of(&request).start);
    Arrival::AtCachedObject(request, entry)
}

#[inline]
fn cached_object<'a>(shared: &'a Shared, request: &Request) -> Option<Entry<'a>> {
    let name = request.object();
    let may_hit = matches!(request.header().op, Op::Read | Op::Write)
        && name.namespace() == Namespace::DATA
        && shared.mode() == Mode::Serving;
    may_hit.then(|| shared.index().lookup(name.as_bytes()))?
}

#[inline]
fn first_bucket<'a>(shared: &'a Shared, arrival: &Arrival<'_>) -> Prefetch<'a> {
    match arrival {
        Arrival::AtCachedObject(request, entry) => Prefetch::of(shared, entry, bytes_of(request)),
        Arrival::Other(_) => Prefetch::default(),
    }
}
