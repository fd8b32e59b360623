//! Sending each request, reply and resumed waiter to where it is dealt with.

use waiting::Resource;
use xseg::payload::{Presence, PresenceMap};
use xseg::view::{Configure, CopyObject, Scan, Unstored};
use xseg::{ExtendedFlags, Fault, Flags, Namespace, ObjectName, Op, Reply, Request, SessionId};

use crate::context::WorkerContext;
use crate::in_flight::Tag;
use crate::job::{Job, Waiter};
use crate::routing::{route, route_again};
use crate::second_copy::Event;
use crate::shared::Mode;
use crate::task::{Task, copy_source};
use crate::token::NoticeStage;
use crate::volumes::QuotaLimits;
use crate::{copy_driver, evict, flush, jobs, leases, log_driver, recovery, report};

/// Deals with a request that has arrived.
#[inline]
pub(crate) fn request(worker: &mut WorkerContext<'_>, request: Request) {
    let (shared, header, object) = (worker.shared(), *request.header(), request.object());
    // Only data is cached. Other hosts change the other namespaces under no lease.
    let is_cached = object.namespace() == Namespace::DATA;
    let task = Task::new(request);
    match header.op {
        Op::Status => {
            worker.publish_traffic();
            let report = report::gather(shared, worker.now());
            let outcome = report::write_report(task.request.data(), &report);
            worker.finish(task, outcome);
        }
        _ if shared.mode() == Mode::Bypassing => pass_on(worker, task),
        Op::Configure => configure(worker, task),
        Op::Flush | Op::Recover if shared.token().refuses(&header) => {
            worker.finish(task, Err(Fault::Conflict));
        }
        Op::Flush => flush::flush_volume(worker, task),
        Op::Acquire | Op::Release => change_lease(worker, task),
        Op::Recover => recovery::recover(worker, task),
        _ if !is_cached => pass_on(worker, task),
        Op::Scan => scan(worker, task, &object),
        Op::Info => flush::flush_object(worker, task, &object),
        Op::Copy => copy(worker, task, &object),
        Op::Read
        | Op::Prefetch
        | Op::Write
        | Op::WriteExtents
        | Op::Zero
        | Op::Delete
        | Op::CopyMasked
        | Op::Swap => {
            route(worker, &object, task);
        }
        _ => pass_on(worker, task),
    }
}

/// Deals with the reply to a request that the cache sent or passed on.
pub(crate) fn reply(worker: &mut WorkerContext<'_>, reply: Reply) {
    match Tag::decode(reply.tag) {
        Tag::PassedOn => {
            leases::observe(worker, &reply);
            worker.endpoint().reply(reply.request, reply.outcome);
        }
        Tag::ObjectToStore => {
            let entry =
                worker.shared().object_of(&reply.request).expect("the store is never given up on");
            jobs::submit(worker, &entry, Job::StoreReplied(reply.request, reply.outcome));
        }
        Tag::ObjectToCopy => second_copy_replied(worker, reply),
        Tag::CopyCall => copy_driver::call_answered(worker, reply),
        Tag::CopyRegistration => copy_driver::registration_answered(worker, reply),
        Tag::LeaseCheck(flush) => flush::lease_checked(worker, flush, reply),
        Tag::Log(tag) => log_driver::store_replied(worker, tag, reply),
        Tag::DrainNotice => {
            let stage = if reply.outcome.is_ok() { NoticeStage::Done } else { NoticeStage::Due };
            worker.shared().token().set_notice_stage(stage);
            worker.free(reply.request);
        }
    }
}

/// Gives a waiter another try.
pub(crate) fn waiter(worker: &mut WorkerContext<'_>, waiter: Waiter) {
    let shared = worker.shared();
    match waiter {
        Waiter::WriteBack(object) => {
            jobs::submit(worker, &shared.index().attach(object), Job::ResumeWriteBack);
        }
        Waiter::Task(id) => {
            let task = shared.waiting_tasks().take(id);
            match task.header().op {
                // These have no object and no progress to keep.
                Op::Acquire | Op::Release | Op::Flush | Op::Recover => {
                    request(worker, task.request)
                }
                _ => route_again(worker, task),
            }
        }
    }
}

fn pass_on(worker: &mut WorkerContext<'_>, task: Task) {
    worker.send_to_store(task.request, Tag::PassedOn);
}

fn second_copy_replied(worker: &mut WorkerContext<'_>, Reply { request, outcome, .. }: Reply) {
    let header = *request.header();
    // Report a failure before the object's job runs, so that the volume is `Draining` by then. The
    // job does not see the outcome, and would otherwise acknowledge the write.
    if let Err(fault) = outcome {
        let session = SessionId::new(header.epoch).expect("a session's requests carry its number");
        copy_driver::notify(worker, Event::TransferFailed(session, fault));
    }
    worker.shared().copy_link().return_budget(header.len as usize);
    match worker.shared().object_of(&request) {
        Some(entry) => jobs::submit(worker, &entry, Job::SecondCopyReplied(request)),
        None => worker.free(request),
    }
}

/// The lease names the volume's session, so the session must end before the lease is taken or given up.
/// A journal's session lasts while its holder only asks again, as after a kill.
fn change_lease(worker: &mut WorkerContext<'_>, task: Task) {
    let (shared, header) = (worker.shared(), task.header());
    let volume = header.volume_id().expect("xseg delivers no lease of no volume");
    let keeps_session = header.op == Op::Acquire
        && header.extended_flags.contains(ExtendedFlags::KEEP_SESSION)
        && !header.flags.contains(Flags::FORCE)
        && shared.lasting_session(volume).is_some();
    if !keeps_session && !copy_driver::end_session(worker, volume) {
        worker.wait_for(Resource::SessionEnd, task);
    } else if task.header().op == Op::Release {
        flush::flush_volume(worker, task);
    } else {
        pass_on(worker, task);
    }
}

/// The store makes a copy from its own version of the source, so it must have all writes to that.
fn copy(worker: &mut WorkerContext<'_>, task: Task, object: &ObjectName) {
    let copy = CopyObject::of(*task.header()).expect("only copies come here");
    if copy.is_frozen() || copy.source_name_bytes() == 0 {
        route(worker, object, task);
    } else {
        let source = copy_source(copy, &task.request);
        flush::flush_object(worker, task, &source);
    }
}

/// Marks the dirty objects in the answer before the store adds its own. An object that is written back
/// in between is then seen twice, and never missed.
fn scan(worker: &mut WorkerContext<'_>, task: Task, prefix: &ObjectName) {
    let scan = Scan::of(*task.header()).expect("only scans come here");
    let (shared, answer) = (worker.shared(), PresenceMap(task.request.data()));
    let wanted_epoch = match scan.unstored() {
        Unstored::Included => None,
        Unstored::WrittenUnder(epoch) => Some(epoch),
        _ => return pass_on(worker, task),
    };
    shared.dirty().for_each_existing(|object| {
        if wanted_epoch.is_none() || wanted_epoch == object.epoch {
            let entry = shared.index().get(&object.handle);
            let number = ObjectName::number_of(entry.name(), prefix.as_bytes());
            if let Some(index) = number.and_then(|number| scan.index_of(number)) {
                answer.mark(index, Presence::Data);
            }
        }
    });
    pass_on(worker, task);
}

/// Sets a volume's quota and dirty limit.
fn configure(worker: &mut WorkerContext<'_>, task: Task) {
    let (shared, asked) = (worker.shared(), Configure::of(*task.header()).expect("it is one"));
    let limits = QuotaLimits::new(
        asked.quota_bytes(),
        asked.dirty_limit_bytes(),
        shared.grid().bucket_bytes(),
        shared.options().dirty_limit_percent,
    );
    if let Some(slot) = shared.volumes().open(task.header().volume_id()) {
        shared.volumes().set_limits(slot, limits);
        shared.volumes().get(slot).last_used().set(worker.uptime());
        evict::enforce_quota(worker, slot);
        shared.rules_changed();
    }
    worker.finish(task, Ok(0));
}
