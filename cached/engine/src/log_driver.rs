//! Driving the [`CommitLog`](crate::CommitLog): its requests to the store, the flushes that have
//! objects logged, and all that waits at its barriers.

use std::time::Instant;

use waiting::Resource;
use writeback::{CommitAction, Urgency};
use xseg::{Data, Epoch, Header, ObjectName, Reply, VolumeId};

use crate::commit_log::{LogHost, Verdict};
use crate::context::WorkerContext;
use crate::in_flight::Tag;
use crate::index::Entry;
use crate::job::Job;
use crate::log_link::{Held, LogLink, for_store};
use crate::second_copy::CacheView;
use crate::{copy_driver, flush, jobs, recovery};

/// Polls the log if it has been signalled or its timer has expired. Returns whether it did.
#[inline]
pub(crate) fn poll(worker: &mut WorkerContext<'_>) -> bool {
    let (Some(link), now) = (worker.shared().log(), worker.now()) else { return false };
    let is_due = link.signal().take() || worker.timers().log.is_some_and(|due| now >= due);
    if is_due {
        poll_now(worker, link);
    }
    is_due
}

#[inline(never)]
fn poll_now(worker: &mut WorkerContext<'_>, link: &LogLink) {
    let (copy_link, now) = (worker.shared().copy_link(), worker.now());
    link.signal().set_waker(worker.endpoint().waker());
    // Commits come first: they are what a guest is waiting for.
    let patience_ends = run_commit_list(worker, link);
    {
        let copy = &mut **copy_link.lock();
        copy.log().expect("it had one at the start").advance(now, &mut Host(worker.reborrow()));
        copy_driver::run_actions(worker, copy);
    }
    release_held(worker, link);
    recovery::replay(worker, link);
    let deadline = copy_link.with_log(|log| log.deadline());
    worker.timers().log = [patience_ends, deadline].into_iter().flatten().min();
}

/// An action of the commit list, in a form that can leave the list's lock.
enum Step<'a> {
    Covered(u32),
    Refused(u32),
    Log(Entry<'a>, bool),
}

/// Logs the objects that flushes wait for. Returns when the list has to be polled again.
fn run_commit_list(worker: &mut WorkerContext<'_>, link: &LogLink) -> Option<Instant> {
    let (shared, now) = (worker.shared(), worker.now());
    loop {
        let has_room = shared.copy_link().with_log(|log| log.has_room(now));
        let step = match link.commits().poll(now, has_room) {
            CommitAction::Covered(id) => Step::Covered(id),
            CommitAction::Refused(id) => Step::Refused(id),
            CommitAction::Log { handle, may_defer } => {
                Step::Log(shared.index().get(handle), may_defer)
            }
            CommitAction::Wait(until) => return until,
        };
        match step {
            Step::Covered(id) => flush::complete(worker, id, Ok(())),
            Step::Refused(id) => flush::fall_back_to_store(worker, id),
            Step::Log(entry, may_defer) => jobs::submit(worker, &entry, Job::Log { may_defer }),
        }
    }
}

/// Lets everything go on whose barrier has a verdict.
fn release_held(worker: &mut WorkerContext<'_>, link: &LogLink) {
    let shared = worker.shared();
    loop {
        let next = shared.copy_link().with_log(|log| {
            let mut held = link.held();
            let verdicts = held.iter().map(|(barrier, _)| log.check(barrier));
            let (index, verdict) = verdicts.enumerate().find(|(_, it)| *it != Verdict::Pending)?;
            Some((held.remove(index).1, verdict))
        });
        match next {
            None => return,
            Some((Held::Answer(task), Verdict::Passed)) => flush::answer(worker, task),
            Some((Held::Answer(task), Verdict::Failed(fault))) => worker.finish(task, Err(fault)),
            Some((Held::Answer(task), _)) => worker.wait_for(Resource::SessionEnd, task),
            Some((Held::Request(request), Verdict::Passed)) => {
                worker.send_to_store(for_store(request), Tag::ObjectToStore);
            }
            Some((Held::Request(request), verdict)) => {
                let entry = shared.object_of(&request).expect("a held request counts as in flight");
                let job = match verdict {
                    Verdict::Failed(fault) => Job::StoreReplied(request, Err(fault)),
                    _ => Job::RecallDirectChange(request),
                };
                jobs::submit(worker, &entry, job);
            }
        }
    }
}

/// Takes in the store's reply to one of the log's own requests.
pub(crate) fn store_replied(worker: &mut WorkerContext<'_>, tag: u32, reply: Reply) {
    let (shared, now) = (worker.shared(), worker.now());
    shared
        .copy_link()
        .with_log(|log| log.store_replied(tag, reply.request.data(), reply.outcome, now));
    worker.free(reply.request);
    shared.signal_log();
}

struct Host<'a>(WorkerContext<'a>);

impl LogHost for Host<'_> {
    fn send(
        &mut self,
        bytes: usize,
        tag: u32,
        fill: &mut dyn FnMut(Data<'_>) -> (Header, ObjectName),
    ) -> bool {
        // Write-backs that wait for the log may hold the whole reserve, so that comes second.
        let Some(mut request) = self.0.alloc(bytes).or_else(|| self.0.alloc_reserved(bytes)) else {
            return false;
        };
        let (header, object) = fill(request.data());
        request.set(header, &object);
        self.0.send_to_store(request.into_request(), Tag::Log(tag));
        true
    }

    fn expedite(&mut self, index: usize) {
        self.0.shared().dirty().update(|list| list.expedite(index, Urgency::Evicted));
    }

    fn is_stopping(&self) -> bool {
        self.0.shared().is_stopping()
    }

    fn is_clean(&self, volume: VolumeId) -> bool {
        self.0.shared().is_clean(volume)
    }

    fn is_fenced(&self, volume: VolumeId, epoch: Epoch) -> bool {
        self.0.shared().is_fenced(volume, epoch)
    }
}
