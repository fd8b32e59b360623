//! The jobs that run in an object's work queue, one at a time.
//!
//! The store keeps no order among the requests that it has. So an object never has two in flight
//! whose order would matter:
//!
//! - A load or a direct change excludes other loads and direct changes on the same sectors.
//! - A request of a write-back excludes every direct change, and any other write-back.
//!
//! A task that would break these rules is parked on the object. This module serves the parked tasks
//! again whenever one of the object's requests completes.

mod buckets;
mod context;
mod direct;
mod load;
mod log;
mod read;
mod read_ahead;
mod scans;
mod transfer;
mod validate;
mod write;
mod write_back;

use waiting::Resource;
use xseg::{Fault, Header, Op, Outcome, Request};

use self::context::ObjectContext;
use crate::context::WorkerContext;
use crate::in_flight::{InFlight, Purpose};
use crate::index::Entry;
use crate::job::Job;
use crate::object::{Object, Phase};
use crate::prefetch::Prefetch;
use crate::task::{Awaits, Origin, Task};
use crate::traffic::Count;

/// Runs `job` on the object now, or leaves it to the thread that is at the object.
pub(crate) fn submit(worker: &mut WorkerContext<'_>, entry: &Entry<'_>, job: Job) {
    submit_with_prefetch(worker, entry, job, None);
}

/// The same, for a thread that knows which bucket its next request will want.
#[inline(always)]
pub(crate) fn submit_with_prefetch(
    worker: &mut WorkerContext<'_>,
    entry: &Entry<'_>,
    job: Job,
    next_request: Option<&Prefetch<'_>>,
) {
    let jobs = worker.shared().jobs();
    let run_one = |object: &mut Object, job| {
        run(&mut ObjectContext::new(worker.reborrow(), entry, object, next_request), job);
    };
    let submitted = entry.queue().submit(jobs, job, run_one);
    assert!(
        submitted.is_ok(),
        "the job pool has a place for every request, write-back and eviction"
    );
}

#[inline]
fn run(cx: &mut ObjectContext<'_>, job: Job) {
    match job {
        Job::Serve(task) => {
            cx.shared().accounts().note_use(cx.entry().index(), cx.worker.uptime());
            serve(cx, task);
        }
        Job::ServeReinserted(task) => serve_reinserted(cx, task),
        Job::StoreReplied(request, outcome) => store_replied(cx, request, outcome),
        Job::RecallDirectChange(request) => {
            let held = cx.remove_in_flight(request.id() as u32).expect("it counts as in flight");
            assert!(held.purpose.is_direct(), "a write-back never starts over at a barrier");
            cx.leave_store_queue(&held, false);
            drop(cx.shared().index().attach(held.object));
            cx.worker.wait_for(Resource::SessionEnd, Task::new(request));
            resume_object(cx, None);
        }
        Job::Log { may_defer } => log::log_object(cx, may_defer),
        Job::SecondCopyReplied(request) => {
            // The request is kept until now, so that its id cannot have gone to another.
            let id = request.id() as u32;
            let in_flight = cx.remove_in_flight(id);
            cx.worker.free(request);
            second_copy_request_ended(cx, in_flight);
        }
        Job::Abandon(id) => {
            // The request may have come back since, and its id may have gone to another.
            if cx.shared().in_flight().with(id, |request| request.is_abandoned) == Some(true) {
                let in_flight = cx.remove_in_flight(id);
                second_copy_request_ended(cx, in_flight);
            }
        }
        Job::BeginWriteBack => {
            write_back::begin(cx);
            advance_write_back(cx);
        }
        Job::ResumeWriteBack => advance_write_back(cx),
        Job::ReleaseCleanBuckets => {
            cx.entry().end_release();
            buckets::release_clean(cx);
        }
        Job::Replay(id) => {
            cx.shared().waiting_tasks().with(id, |task| direct::replay(cx, &task.request));
        }
    }
    cx.update_accounts();
}

#[inline]
fn serve(cx: &mut ObjectContext<'_>, task: Task) {
    if cx.shared().token().refuses(task.header()) {
        return cx.worker.finish(task, Err(Fault::Conflict));
    }
    let Some(task) = validate::check_lease(cx, task) else { return };
    match task.header().op {
        Op::Read | Op::Prefetch => read::serve(cx, task),
        _ if task.origin == Origin::Replay => write::replay(cx, task),
        Op::Write => write::serve(cx, task),
        Op::Copy => write::serve_copy_up(cx, task),
        _ => direct::serve(cx, task),
    }
}

#[inline(never)]
fn serve_reinserted(cx: &mut ObjectContext<'_>, task: Task) {
    cx.shared().accounts().note_use(cx.entry().index(), cx.worker.uptime());
    cx.shared().accounts().object_reinserted(cx.object.contents.counts());
    serve(cx, task);
}

/// Something that parked tasks may depend on has ended, with this result.
type Ended = (Awaits, Result<(), Fault>);

fn store_replied(cx: &mut ObjectContext<'_>, request: Request, outcome: Outcome) {
    let id = request.id() as u32;
    let in_flight =
        cx.remove_in_flight(id).expect("a request to the store stays listed until its reply");
    // With a log, a change may have waited at a barrier before it reached the store.
    let is_timed = match request.header().op {
        Op::Read => true,
        Op::Write | Op::WriteExtents => cx.shared().log().is_none(),
        _ => false,
    };
    cx.leave_store_queue(&in_flight, is_timed && outcome.is_ok());
    let InFlight { object, purpose, range, .. } = in_flight;
    drop(cx.shared().index().attach(object));
    let result = outcome.map(drop);
    match result {
        // That is how a load finds out that its object does not exist.
        Err(Fault::NotFound) if purpose == Purpose::Load => {}
        Err(fault) => log_store_fault(cx, request.header(), fault),
        Ok(()) => {}
    }
    match purpose {
        Purpose::Load => {
            load::complete(cx, request.data(), range, result);
            cx.worker.free(request);
            resume_object(cx, Some((Awaits::Load(id), result)));
        }
        Purpose::Direct { keep } => {
            direct::complete(cx, request, outcome, keep);
            resume_object(cx, None);
        }
        Purpose::CopyUp | Purpose::WriteBack | Purpose::SetAside => {
            cx.worker.free(request);
            let failure = write_back::complete(cx, purpose, range, result).err();
            resume_object(cx, failure.map(|fault| (Awaits::WriteBack, Err(fault))));
        }
        Purpose::Transfer | Purpose::Forget => unreachable!("those go to the second copy"),
    }
}

/// A request to the second copy has succeeded, or its volume has begun to drain. In both cases the
/// object can go on. `None` means that the request had ended in the other way already.
fn second_copy_request_ended(cx: &mut ObjectContext<'_>, request: Option<InFlight>) {
    let Some(InFlight { object, purpose, .. }) = request else { return };
    drop(cx.shared().index().attach(object));
    if purpose == Purpose::Forget {
        transfer::mark_stored_sectors_clean(cx);
    }
    resume_object(cx, None);
}

fn log_store_fault(cx: &mut ObjectContext<'_>, header: &Header, fault: Fault) {
    cx.worker.count(header.volume_id(), [(Count::StoreErrors, 1)]);
    if let Some(suppressed) = cx.shared().log_throttle().admit(cx.worker.now()) {
        let (object, op) = (cx.entry().name().escape_ascii(), header.op);
        tracing::warn!(
            suppressed,
            volume = header.volume,
            "{op:?} of object {object} failed: {fault}"
        );
    }
}

/// Goes on with all that may have waited for the request that has just completed.
fn resume_object(cx: &mut ObjectContext<'_>, ended: Option<Ended>) {
    serve_parked(cx, ended);
    let write_back_can_go_on = match cx.object.write_back.phase() {
        Phase::BetweenRequests | Phase::AwaitingDirectChanges | Phase::AwaitingTransfers => true,
        // These go on at their own reply, or from the queue for requests.
        Phase::Idle | Phase::AwaitingRequest | Phase::Sending | Phase::Forgetting => false,
    };
    if write_back_can_go_on {
        advance_write_back(cx);
    }
}

fn advance_write_back(cx: &mut ObjectContext<'_>) {
    write_back::advance(cx);
    // Tasks that stood back for the write-back can go on, if it has ended or waits for a request.
    if matches!(cx.object.write_back.phase(), Phase::Idle | Phase::AwaitingRequest) {
        serve_parked(cx, None);
    }
}

/// Serves the parked tasks again, oldest first. Those that depend on what has `ended` share its fault.
///
/// A task keeps its [`Awaits`] for as long as that is under way. If it forgot, it would miss the
/// failure and try again, perhaps for ever.
fn serve_parked(cx: &mut ObjectContext<'_>, ended: Option<Ended>) {
    for mut task in cx.object.backlog.unpark_all(cx.shared().waiting_tasks()) {
        let result = ended.filter(|&(what, _)| what == task.awaits).map(|(_, result)| result);
        let is_writing_back = cx.object.write_back.phase() != Phase::Idle;
        match (task.awaits, result) {
            (Awaits::Load(_), None) => cx.park(task),
            (Awaits::Load(_), Some(Err(Fault::NotFound))) => load::object_not_found(cx, task),
            (_, Some(Err(fault))) => cx.worker.finish(task, Err(fault)),
            (Awaits::WriteBack, None) if is_writing_back => serve(cx, task),
            _ => {
                task.awaits = Awaits::Nothing;
                serve(cx, task);
            }
        }
    }
}
