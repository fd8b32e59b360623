//! Requests that wait until the store has earlier writes: flushes, and the others that need one.
//!
//! | request | waits for | and then |
//! |---|---|---|
//! | flush | its volume, or all volumes | is answered |
//! | release of a lease | its volume | goes to the store |
//! | info | its object | goes to the store |
//! | copy of an object that is not frozen | its source | goes to the object that it replaces |
//!
//! With a commit log, a flush without FUA waits in the commit list instead, as does a write with FUA.
//! Either way they then wait at a barrier, until the log is durable.

use lease::Notice;
use waiting::Resource;
use writeback::Scope;
use xseg::{Fault, Flags, Header, ObjectName, Op, Reply};

use crate::commit_log::Goal;
use crate::context::WorkerContext;
use crate::copy_driver::request_session;
use crate::in_flight::Tag;
use crate::log_link::Held;
use crate::routing::route_again;
use crate::second_copy::CopyState;
use crate::task::Task;

/// Has the task wait for the earlier writes to its volume, or to all volumes if it names none.
pub(crate) fn flush_volume(worker: &mut WorkerContext<'_>, task: Task) {
    let (shared, volumes, header) = (worker.shared(), worker.shared().volumes(), *task.header());
    shared.log().inspect(|link| link.note_arrival(task.id(), worker.now()));
    // A recovery lists objects as dirty so that their write-backs cancel their records. A flush that
    // began before that would not wait for them, and a replay could undo what it has stored.
    if header.volume_id().is_none() {
        return match shared.copy_link().has_recovering_sessions() {
            true => worker.wait_for(Resource::SessionEnd, task),
            false => await_write_backs(worker, task, Scope::All),
        };
    }
    let Some(slot) = volumes.find(header.volume_id()) else { return proceed(worker, task) };
    let state = volumes.get(slot).copy_state();
    if state == CopyState::Recovering {
        return worker.wait_for(Resource::SessionEnd, task);
    }
    // With FUA, the sender needs the data in the store itself, as a snapshot does.
    let is_plain_flush = header.op == Op::Flush && !header.flags.contains(Flags::FUA);
    if is_plain_flush {
        volumes.get(slot).flush_forecast().note_flush();
    }
    let is_active =
        matches!(state, CopyState::Active { epoch, .. } if Some(epoch) == header.lease_epoch());
    match shared.log().filter(|_| is_plain_flush) {
        Some(link) if is_active => {
            let id = task.id();
            shared.waiting_tasks().put(id, task);
            link.update_commits(|list| list.flush(id, slot.index(), None));
        }
        None if is_plain_flush && is_active && shared.options().copy_completes_flushes => {
            proceed(worker, task);
        }
        log => {
            if let Some((volume, epoch)) = log.and(header.volume_id().zip(header.lease_epoch())) {
                request_session(worker, volume, epoch);
            }
            await_write_backs(worker, task, Scope::Volume(slot.index()));
        }
    }
}

/// The commit list says that the log cannot take what task `id` covers.
pub(crate) fn fall_back_to_store(worker: &mut WorkerContext<'_>, id: u32) {
    let task = worker.shared().waiting_tasks().take(id);
    if task.header().op == Op::Write {
        let object = task.request.object();
        return flush_object(worker, task, &object);
    }
    match worker.shared().volumes().find(task.header().volume_id()) {
        Some(slot) => await_write_backs(worker, task, Scope::Volume(slot.index())),
        None => proceed(worker, task),
    }
}

/// Has the task wait for the earlier writes to `object`.
pub(crate) fn flush_object(worker: &mut WorkerContext<'_>, task: Task, object: &ObjectName) {
    match worker.shared().index().peek(object.as_bytes()) {
        Some(entry) => await_write_backs(worker, task, Scope::Object(entry.index().get())),
        None => proceed(worker, task),
    }
}

fn await_write_backs(worker: &mut WorkerContext<'_>, task: Task, scope: Scope) {
    let (shared, id) = (worker.shared(), task.id());
    shared.waiting_tasks().put(id, task);
    shared.dirty().update(|list| list.flush(id, scope));
}

/// The dirty list or the commit list says that the wait of task `id` is over.
pub(crate) fn complete(worker: &mut WorkerContext<'_>, id: u32, result: Result<(), Fault>) {
    let task = worker.shared().waiting_tasks().take(id);
    match result {
        Ok(()) => proceed(worker, task),
        Err(fault) => worker.finish(task, Err(fault)),
    }
}

fn proceed(worker: &mut WorkerContext<'_>, task: Task) {
    match task.header().op {
        Op::Flush | Op::Write => await_log(worker, task),
        Op::Copy => route_again(worker, task),
        Op::Info | Op::Release => worker.send_to_store(task.request, Tag::PassedOn),
        op => unreachable!("{op:?} waits for no flush"),
    }
}

/// Whether the sender needs no more than a log can give.
fn is_commit(header: &Header) -> bool {
    header.volume_id().is_some() && (header.op == Op::Write || !header.flags.contains(Flags::FUA))
}

/// Has the task wait for the records that it covers. Even if all of its data is in the store, those
/// include the cancels that keep a replay from undoing that.
fn await_log(worker: &mut WorkerContext<'_>, task: Task) {
    let (shared, now) = (worker.shared(), worker.now());
    let Some(link) = shared.log() else { return answer(worker, task) };
    let goal = if is_commit(task.header()) { Goal::Commit } else { Goal::Store };
    shared.copy_link().with_log(|log| {
        let barrier = log.barrier(task.header().volume_id(), goal, now);
        link.held().push((barrier, Held::Answer(task)));
    });
    link.signal().raise();
}

/// The store or the log has all that the flush covers. But it may have been set aside, not stored.
pub(crate) fn answer(worker: &mut WorkerContext<'_>, flush: Task) {
    let (volumes, id, epoch) =
        (worker.shared().volumes(), flush.header().volume_id(), flush.header().lease_epoch());
    let volume = volumes.find(id).map(|slot| volumes.get(slot));
    if volume.is_some_and(|volume| volume.copy_state().holds_changes_back()) {
        // A recovery from the second copy could still write to what a snapshot is about to freeze.
        worker.wait_for(Resource::SessionEnd, flush);
    } else if volume.is_some_and(|volume| volume.is_fenced(epoch)) {
        worker.finish(flush, Err(Fault::Fenced));
    } else if id.zip(epoch).is_some_and(|(id, epoch)| volumes.may_have_forgotten_fence(id, epoch)) {
        check_lease(worker, flush);
    } else {
        succeed(worker, flush);
    }
}

fn succeed(worker: &mut WorkerContext<'_>, flush: Task) {
    let (shared, header) = (worker.shared(), flush.header());
    if let Some(link) = shared.log().filter(|_| is_commit(header)) {
        let latency = link.latency(flush.id(), worker.now());
        shared.copy_link().with_log(|log| log.commit_answered(latency, worker.now()));
    }
    let outcome = if header.op == Op::Write { shared.token().receipt(header) } else { Ok(0) };
    worker.finish(flush, outcome);
}

/// Asks the store whether the flush's lease is still good. Its answer becomes the flush's.
fn check_lease(worker: &mut WorkerContext<'_>, flush: Task) {
    let Some(mut request) = worker.alloc(0) else {
        return worker.wait_for(Resource::Request, flush);
    };
    let (header, object) = Notice::lease_check(flush.header().volume, flush.header().epoch);
    request.set(header, &object);
    let id = flush.id();
    worker.shared().waiting_tasks().put(id, flush);
    worker.send_to_store(request.into_request(), Tag::LeaseCheck(id));
}

pub(crate) fn lease_checked(worker: &mut WorkerContext<'_>, flush: u32, reply: Reply) {
    worker.free(reply.request);
    let flush = worker.shared().waiting_tasks().take(flush);
    match reply.outcome {
        Ok(_) => succeed(worker, flush),
        failure => worker.finish(flush, failure),
    }
}
