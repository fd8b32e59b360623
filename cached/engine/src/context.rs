//! One thread's access to the cache: its endpoint, its clock, and the ways that a task can end.

use std::ops::{Deref, DerefMut};
use std::time::Instant;

use waiting::{Resource, Waits};
use xseg::{Endpoint, Fault, Outcome, PortId, Request, VolumeId};

use crate::in_flight::Tag;
use crate::index::Entry;
use crate::job::{Job, Waiter};
use crate::packing_budget::PackingBudget;
use crate::shared::Shared;
use crate::task::{Origin, Task};
use crate::traffic::{Amounts, Count};
use crate::uptime::Uptime;
use crate::volumes::VolumeSlot;

const REMEMBERED_SLOTS: usize = 64;

/// Runs a job on an object, or leaves it to the thread that is at that object.
///
/// A job can start a job on another object: it evicts one, reads ahead in one, or reads from a
/// clone's source. The worker passes this function in, so that the code below the jobs need not
/// import them.
pub(crate) type SubmitJob = fn(&mut WorkerContext<'_>, &Entry<'_>, Job);

/// When a thread has something to do though no event has come.
#[derive(Debug, Default)]
pub(crate) struct Timers {
    /// A throttle lets a waiting writer go on.
    pub(crate) throttle: Option<Instant>,
    /// The dirty list has an object that comes due.
    pub(crate) write_back: Option<Instant>,
    /// The second copy wants to be polled.
    pub(crate) second_copy: Option<Instant>,
    /// Its log, or the commit list, does.
    pub(crate) log: Option<Instant>,
}

/// What belongs to one thread, between its polls too.
pub(crate) struct WorkerState {
    endpoint: Endpoint,
    submit_job: SubmitJob,
    opened: Instant,
    now: Instant,
    uptime: Uptime,
    timers: Timers,
    packing_budget: PackingBudget,
    /// Traffic of one volume that the shared meters have yet to get. They get it once a poll rather
    /// than once a request, since they are on cache lines that all threads write to.
    unpublished: Amounts,
    unpublished_volume: Option<VolumeId>,
    /// The slots that volumes last had, so that publishing seldom locks the table of volumes.
    remembered_slots: [Option<VolumeSlot>; REMEMBERED_SLOTS],
}

impl WorkerState {
    pub(crate) fn new(
        endpoint: Endpoint,
        submit_job: SubmitJob,
        opened: Instant,
        now: Instant,
    ) -> Self {
        Self {
            endpoint,
            submit_job,
            opened,
            now,
            uptime: Uptime::at(now, opened),
            timers: Timers::default(),
            packing_budget: PackingBudget::default(),
            unpublished: Amounts::default(),
            unpublished_volume: None,
            remembered_slots: [None; REMEMBERED_SLOTS],
        }
    }

    pub(crate) fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    #[inline]
    pub(crate) fn set_now(&mut self, now: Instant) {
        (self.now, self.uptime) = (now, Uptime::at(now, self.opened));
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let Timers { throttle, write_back, second_copy, log } = self.timers;
        [throttle, write_back, second_copy, log].into_iter().flatten().min()
    }
}

/// A request from the cache's own port. Dropping it frees it, and wakes those who wait for one.
pub(crate) struct OwnRequest<'a> {
    // Fields are dropped in order, so the request is free before anybody is woken.
    request: Request,
    wake: WakeOnDrop<'a>,
}

struct WakeOnDrop<'a>(&'a Waits<Waiter>);

impl Drop for WakeOnDrop<'_> {
    fn drop(&mut self) {
        self.0.released(Resource::Request);
    }
}

impl OwnRequest<'_> {
    /// Lets the request leave. When it is done with, it must be [adopted](WorkerContext::adopt).
    pub(crate) fn into_request(self) -> Request {
        std::mem::forget(self.wake);
        self.request
    }
}

impl Deref for OwnRequest<'_> {
    type Target = Request;

    fn deref(&self) -> &Request {
        &self.request
    }
}

impl DerefMut for OwnRequest<'_> {
    fn deref_mut(&mut self) -> &mut Request {
        &mut self.request
    }
}

/// The shared cache together with one thread's own state, for the length of one poll.
pub(crate) struct WorkerContext<'a> {
    shared: &'a Shared,
    state: &'a mut WorkerState,
}

impl<'a> WorkerContext<'a> {
    #[inline]
    pub(crate) fn new(shared: &'a Shared, state: &'a mut WorkerState) -> Self {
        Self { shared, state }
    }

    /// The same context, for a shorter time.
    #[inline]
    pub(crate) fn reborrow(&mut self) -> WorkerContext<'_> {
        WorkerContext { shared: self.shared, state: self.state }
    }

    #[inline]
    pub(crate) fn shared(&self) -> &'a Shared {
        self.shared
    }

    /// The time at which this poll began.
    #[inline]
    pub(crate) fn now(&self) -> Instant {
        self.state.now
    }

    /// The same time, in another form.
    #[inline]
    pub(crate) fn uptime(&self) -> Uptime {
        self.state.uptime
    }

    #[inline]
    pub(crate) fn packing_budget(&mut self) -> &mut PackingBudget {
        &mut self.state.packing_budget
    }

    #[inline]
    pub(crate) fn timers(&mut self) -> &mut Timers {
        &mut self.state.timers
    }

    #[inline]
    pub(crate) fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.state.endpoint
    }

    /// See [`SubmitJob`].
    pub(crate) fn submit_job(&mut self, entry: &Entry<'_>, job: Job) {
        (self.state.submit_job)(self, entry, job);
    }

    /// A request with a buffer of `bytes`, if the port has one.
    pub(crate) fn alloc(&mut self, bytes: usize) -> Option<OwnRequest<'a>> {
        self.state.endpoint.alloc(bytes).map(|request| self.adopt(request))
    }

    /// The same, from the part of the port that is reserved for write-back.
    pub(crate) fn alloc_reserved(&mut self, bytes: usize) -> Option<OwnRequest<'a>> {
        self.state.endpoint.alloc_reserved(bytes).map(|request| self.adopt(request))
    }

    /// Takes back one of the cache's own requests.
    pub(crate) fn adopt(&self, request: Request) -> OwnRequest<'a> {
        OwnRequest { request, wake: WakeOnDrop(self.shared.waits()) }
    }

    /// Frees one of the cache's own requests.
    pub(crate) fn free(&self, request: Request) {
        drop(self.adopt(request));
    }

    pub(crate) fn send(&mut self, request: Request, target: PortId, tag: Tag) {
        self.state.endpoint.submit(request, target, tag.encode());
    }

    pub(crate) fn send_to_store(&mut self, request: Request, tag: Tag) {
        self.send(request, self.shared.blocker(), tag);
    }

    /// Answers a task. Nobody waits for a read-ahead, so its request is only freed.
    #[inline]
    pub(crate) fn finish(&mut self, task: Task, outcome: Outcome) {
        match task.origin {
            Origin::Client => self.state.endpoint.reply(task.request, outcome),
            Origin::ReadAhead => {
                self.shared.end_read_ahead();
                self.free(task.request);
            }
            Origin::Replay => self.finish_replay(task, outcome),
        }
    }

    /// The `outcome` of a replay is the index of the object that it has made dirty.
    #[inline(never)]
    fn finish_replay(&mut self, task: Task, outcome: Outcome) {
        let volume = task.header().volume_id().expect("a record names its volume");
        let result = outcome.map(|index| index as usize);
        self.shared.copy_link().with_log(|log| log.replayed(volume, result, self.now()));
        self.free(task.request);
        self.shared.signal_log();
    }

    /// Has the task wait for `resource`, and then start again from the index.
    pub(crate) fn wait_for(&mut self, resource: Resource, task: Task) {
        // A read-ahead is only a guess, and not worth a place in a queue. But it may have evicted
        // objects for its buckets, so it does wait for those.
        if task.is_read_ahead() && resource != Resource::Buckets {
            return self.finish(task, Ok(0));
        }
        // A dead sender's successor can send nothing until this request is answered, and it may be
        // the one that would make room in a full store. So the request does not wait for a failing
        // store. Nobody was promised it, and it leaves no sector torn.
        if task.request.is_orphan() && self.shared.dirty().health().failing_objects > 0 {
            return self.finish(task, Err(Fault::Dropped));
        }
        let id = task.id();
        self.shared.waiting_tasks().put(id, task);
        self.shared.waits().enqueue(resource, Waiter::Task(id));
    }

    /// Counts traffic for `volume`.
    #[inline]
    pub(crate) fn count<const N: usize>(
        &mut self,
        volume: Option<VolumeId>,
        amounts: [(Count, u64); N],
    ) {
        if volume != self.state.unpublished_volume {
            self.publish_traffic();
            self.state.unpublished_volume = volume;
        }
        for (count, amount) in amounts {
            self.state.unpublished[count as usize] += amount;
        }
    }

    /// Adds what this thread has counted to the meters of the cache and of the volume.
    pub(crate) fn publish_traffic(&mut self) {
        let amounts = std::mem::take(&mut self.state.unpublished);
        if amounts == Amounts::default() {
            return;
        }
        self.shared.meter().add(&amounts);
        let (volumes, volume) = (self.shared.volumes(), self.state.unpublished_volume);
        let slot =
            &mut self.state.remembered_slots[VolumeId::encode(volume) as usize % REMEMBERED_SLOTS];
        *slot =
            slot.filter(|&slot| volumes.get(slot).id() == volume).or_else(|| volumes.open(volume));
        if let Some(slot) = *slot {
            volumes.get(slot).meter().add(&amounts);
            volumes.get(slot).last_used().set(self.state.uptime);
        }
    }
}
