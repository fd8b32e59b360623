//! Requests that wait until the store has earlier writes: flushes, and the others that need one.
//!
//! | request | waits for | and then |
//! |---|---|---|
//! | flush | its volume, or all volumes | is answered |
//! | release of a lease | its volume | goes to the store |
//! | info | its object | goes to the store |
//! | copy of an object that is not frozen | its source | goes to the object that it replaces |

use lease::Notice;
use waiting::Resource;
use writeback::Scope;
use xseg::{Fault, Flags, Header, ObjectName, Op, Reply};

use crate::context::WorkerContext;
use crate::in_flight::Tag;
use crate::routing::route_again;
use crate::second_copy::CopyState;
use crate::task::Task;

/// Has the task wait for the earlier writes to its volume, or to all volumes if it names none.
pub(crate) fn flush_volume(worker: &mut WorkerContext<'_>, task: Task) {
    let (volumes, header) = (worker.shared().volumes(), task.header());
    if header.volume_id().is_none() {
        return await_write_backs(worker, task, Scope::All);
    }
    match volumes.find(header.volume_id()) {
        Some(slot) if !second_copy_suffices(worker, header, volumes.get(slot).copy_state()) => {
            await_write_backs(worker, task, Scope::Volume(slot.index()));
        }
        _ => proceed(worker, task),
    }
}

fn second_copy_suffices(worker: &WorkerContext<'_>, header: &Header, state: CopyState) -> bool {
    // With FUA, the sender needs the data in the store itself, as a snapshot does.
    let is_plain_flush = header.op == Op::Flush && !header.flags.contains(Flags::FUA);
    let copy_has_all_writes =
        matches!(state, CopyState::Active { epoch, .. } if Some(epoch) == header.lease_epoch());
    worker.shared().options().copy_completes_flushes && is_plain_flush && copy_has_all_writes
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

/// The dirty list says that the wait of task `id` is over.
pub(crate) fn complete(worker: &mut WorkerContext<'_>, id: u32, result: Result<(), Fault>) {
    let task = worker.shared().waiting_tasks().take(id);
    match result {
        Ok(()) => proceed(worker, task),
        Err(fault) => worker.finish(task, Err(fault)),
    }
}

fn proceed(worker: &mut WorkerContext<'_>, task: Task) {
    match task.header().op {
        Op::Flush => answer_flush(worker, task),
        Op::Copy => route_again(worker, task),
        Op::Info | Op::Release => worker.send_to_store(task.request, Tag::PassedOn),
        op => unreachable!("{op:?} waits for no flush"),
    }
}

/// Nothing that the flush covers is dirty any more. But it may have been set aside, not stored.
fn answer_flush(worker: &mut WorkerContext<'_>, flush: Task) {
    let (volumes, id, epoch) =
        (worker.shared().volumes(), flush.header().volume_id(), flush.header().lease_epoch());
    let volume = volumes.find(id).map(|slot| volumes.get(slot));
    if volume.is_some_and(|volume| volume.copy_state() == CopyState::Draining) {
        // A recovery from the second copy could still write to what a snapshot is about to freeze.
        worker.wait_for(Resource::SessionEnd, flush);
    } else if volume.is_some_and(|volume| volume.is_fenced(epoch)) {
        worker.finish(flush, Err(Fault::Fenced));
    } else if id.zip(epoch).is_some_and(|(id, epoch)| volumes.may_have_forgotten_fence(id, epoch)) {
        check_lease(worker, flush);
    } else {
        worker.finish(flush, Ok(0));
    }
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
    worker.finish(flush, reply.outcome);
}
