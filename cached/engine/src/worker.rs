//! One thread of a cache: the peer that takes requests in, and keeps the queues moving.

use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use lease::Notice;
use waiting::{Resource, Seen};
use writeback::Action;
use xseg::{Endpoint, Fault, Op, Peer};

use crate::context::{WorkerContext, WorkerState};
use crate::error::Error;
use crate::in_flight::Tag;
use crate::index::Entry;
use crate::job::Job;
use crate::replay::Replay;
use crate::shared::{Mode, Shared};
use crate::token::NoticeStage;
use crate::{copy_driver, dispatch, flush, intake, jobs, log_driver};

/// The [`Peer`] that one thread runs for an [`Engine`](crate::Engine).
pub struct Worker {
    // The shared state goes first. If this is its last owner, that abandons the port, and the requests
    // in the fields below are left for a successor rather than answered.
    shared: Arc<Shared>,
    replay: Arc<Replay>,
    state: WorkerState,
    seen: Seen,
}

impl Worker {
    pub(crate) fn new(
        shared: Arc<Shared>,
        replay: Arc<Replay>,
        now: Instant,
    ) -> Result<Self, Error> {
        let state = WorkerState::new(shared.port().endpoint()?, jobs::submit, shared.opened(), now);
        // A worker that has stopped has taken its timers with it. These polls set them again.
        shared.dirty().request_poll();
        shared.copy_link().note_cache_changed();
        shared.signal_log();
        Ok(Self { shared, replay, state, seen: Seen::default() })
    }

    /// Takes one step towards stopping, and returns whether the cache has stopped. Call it between
    /// polls, once this is the cache's only worker.
    ///
    /// Writes go to the store from now on, so the dirty data runs out however many come. A cache
    /// that is plugged in then removes its pool, lets traffic flow around it, and sees the requests
    /// that it still has through. Any other keeps its pool, clean, for a successor.
    pub fn wind_down(&mut self) -> Result<bool, Error> {
        let shared = &*self.shared;
        match shared.mode() {
            Mode::Serving => {
                let unreplayed = |_| shared.copy_link().with_log(|log| log.next_to_recover(None));
                if shared.log().and_then(unreplayed).is_some() {
                    tracing::warn!("the journal has commits that were never replayed; keep it");
                }
                shared.advance_mode(Mode::Stopping);
            }
            Mode::Stopping => {
                let worker = &mut WorkerContext::new(shared, &mut self.state);
                if !shared.is_drained() || !announce_clean_stop(worker) {
                    return Ok(false);
                }
                if !shared.port().is_plugged(shared.blocker()) {
                    return Ok(true);
                }
                shared.pool_file().remove()?;
                shared.advance_mode(Mode::Bypassing);
                shared.port().unplug();
            }
            Mode::Bypassing => return Ok(shared.port().is_clear()),
        }
        Ok(false)
    }
}

impl Peer for Worker {
    fn endpoint(&mut self) -> &mut Endpoint {
        self.state.endpoint()
    }

    /// Any step that queues a waiter, frees a resource or changes the dirty list counts as work. So
    /// another poll follows it before the thread sleeps, and no wake-up is lost.
    fn poll(&mut self, now: Instant) -> bool {
        self.state.set_now(now);
        let (worker, seen) =
            (&mut WorkerContext::new(&self.shared, &mut self.state), &mut self.seen);
        if !self.replay.is_done() {
            return self.replay.poll(worker);
        }
        // Those who wait go before those who have just come.
        let mut worked = resume_waiters(worker, seen);
        worked |= intake::serve_batch(worker, |worker| _ = resume_waiters(worker, seen));
        worked |= copy_driver::poll(worker);
        worked |= log_driver::poll(worker);
        worked |= poll_dirty_list(worker);
        if worker.packing_budget().renew() {
            seen.timer_expired(Resource::Request);
            worked = true;
        }
        if worked {
            worker.publish_traffic();
        }
        worked
    }

    fn deadline(&self) -> Option<Instant> {
        self.state.deadline()
    }
}

/// Retries the waiters whose resource is back. Returns whether there were any.
#[inline]
fn resume_waiters(worker: &mut WorkerContext<'_>, seen: &mut Seen) -> bool {
    let (shared, now) = (worker.shared(), worker.now());
    if worker.timers().throttle.take_if(|due| now >= *due).is_some() {
        seen.timer_expired(Resource::DirtyRoom);
    }
    let is_available = |resource| shared.is_available(resource);
    shared.waits().resume(seen, is_available, |waiter| dispatch::waiter(worker, waiter)) > 0
}

/// An action of the dirty list, in a form that can leave the list's lock.
enum Step<'a> {
    CompleteFlush(u32, Result<(), Fault>),
    WriteBack(Entry<'a>),
    Wait(Option<Instant>),
}

/// Answers the flushes that are complete, and begins the write-backs that are due.
#[inline]
fn poll_dirty_list(worker: &mut WorkerContext<'_>) -> bool {
    let (shared, now) = (worker.shared(), worker.now());
    let is_due = worker.timers().write_back.is_some_and(|due| now >= due);
    (shared.dirty().take_poll_request() || is_due) && run_dirty_list(worker)
}

#[inline(never)]
fn run_dirty_list(worker: &mut WorkerContext<'_>) -> bool {
    let (shared, now) = (worker.shared(), worker.now());
    let (all_are_due, totals) = (shared.mode() != Mode::Serving, shared.dirty_totals());
    let is_under_pressure = |volume| all_are_due || shared.is_volume_under_pressure(volume, totals);
    let mut worked = false;
    loop {
        let step = shared.dirty().poll(now, is_under_pressure, |action| match action {
            Action::CompleteFlush(id, result) => Step::CompleteFlush(id, result),
            Action::WriteBack(object) => Step::WriteBack(shared.index().get(&object.handle)),
            Action::Wait(until) => Step::Wait(until),
        });
        match step {
            Step::CompleteFlush(id, result) => flush::complete(worker, id, result),
            Step::WriteBack(entry) => jobs::submit(worker, &entry, Job::BeginWriteBack),
            Step::Wait(until) => {
                worker.timers().write_back = until;
                return worked;
            }
        }
        worked = true;
    }
}

/// Takes a step towards the store's notice that the cache has drained. Returns whether that is done.
fn announce_clean_stop(worker: &mut WorkerContext<'_>) -> bool {
    let (shared, token) = (worker.shared(), worker.shared().token());
    let stage = token.notice_stage(shared.volumes().may_have_writers(), worker.now());
    if stage == NoticeStage::Due
        && let Some(mut request) = worker.alloc(Notice::BYTES)
    {
        let notice = Notice::Drained(token.current());
        let (header, object) = notice.locate(Op::Write);
        request.set(header, &object);
        request.data().write(&notice.encode());
        token.set_notice_stage(NoticeStage::Sent);
        worker.send_to_store(request.into_request(), Tag::DrainNotice);
        worker.endpoint().flush();
    }
    stage == NoticeStage::Done
}

impl fmt::Debug for Worker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Worker").field("port", self.shared.port()).finish_non_exhaustive()
    }
}
