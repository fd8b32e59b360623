//! One job's sole access to an object.

use std::ops::Range;

use bucketpool::Counts;
use records::Grid;
use runtime::WritePolicy;
use waiting::Resource;
use writeback::Urgency;
use xseg::{Header, ObjectName, Request};

use crate::context::WorkerContext;
use crate::in_flight::{InFlight, Purpose, Tag};
use crate::index::Entry;
use crate::job::Waiter;
use crate::object::{Object, Phase, overlap};
use crate::options::PAGE_BYTES;
use crate::prefetch::{JobPrefetch, Prefetch};
use crate::second_copy::CopyState;
use crate::shared::{Mode, Shared};
use crate::store_queue::Flow;
use crate::task::{Awaits, Task, data_name};
use crate::volumes::{Volume, VolumeSlot};

/// What every job is given: the object, and the thread that is at it.
pub(super) struct ObjectContext<'a> {
    pub(super) worker: WorkerContext<'a>,
    pub(super) object: &'a mut Object,
    pub(super) prefetch: JobPrefetch<'a>,
    entry: &'a Entry<'a>,
    /// The object's buckets as the accounts last heard of them.
    accounted: Counts,
}

impl<'a> ObjectContext<'a> {
    #[inline]
    pub(super) fn new(
        worker: WorkerContext<'a>,
        entry: &'a Entry<'a>,
        object: &'a mut Object,
        next_request: Option<&'a Prefetch<'a>>,
    ) -> Self {
        let prefetch = JobPrefetch::new(worker.shared(), entry, next_request);
        Self { accounted: object.contents.counts(), worker, object, prefetch, entry }
    }

    #[inline]
    pub(super) fn shared(&self) -> &'a Shared {
        self.worker.shared()
    }

    #[inline]
    pub(super) fn grid(&self) -> Grid {
        self.shared().grid()
    }

    #[inline]
    pub(super) fn entry(&self) -> &'a Entry<'a> {
        self.entry
    }

    /// The object's number in the dirty list.
    pub(super) fn node(&self) -> usize {
        self.entry.index().get()
    }

    pub(super) fn name(&self) -> ObjectName {
        data_name(self.entry.name())
    }

    #[inline]
    pub(super) fn slot(&self) -> VolumeSlot {
        self.object.contents.volume().expect("an object joins a volume before it serves a task")
    }

    /// The volume that the object counts for.
    #[inline]
    pub(super) fn volume(&self) -> &'a Volume {
        self.shared().volumes().get(self.slot())
    }

    /// `header`, under the lease that the object's data belongs to.
    pub(super) fn under_lease(&self, header: Header) -> Header {
        header.under(self.volume().id(), self.object.contents.epoch())
    }

    /// The policy of a change. A cache that is stopping keeps nothing more.
    #[inline]
    pub(super) fn policy(&self, change: &Header) -> WritePolicy {
        match self.shared().mode() {
            Mode::Serving => self.shared().options().policy.for_write(change.flags),
            Mode::Stopping | Mode::Bypassing => WritePolicy::WriteAround,
        }
    }

    /// Brings the accounts up to date with the object's buckets. It runs after every job. A job calls
    /// it earlier only if it is about to act on the accounts.
    #[inline]
    pub(super) fn update_accounts(&mut self) {
        let counts = self.object.contents.counts();
        if counts != self.accounted {
            let before = std::mem::replace(&mut self.accounted, counts);
            self.shared().accounts().buckets_changed(self.slot(), before, counts);
        }
    }

    /// Forgets all of the object's data, dirty or not. A kill cannot split this step.
    pub(super) fn drop_contents(&mut self) {
        self.update_accounts();
        if let Some(record) = self.object.contents.take_record() {
            self.shared().accounts().release_record(self.slot(), record);
            self.accounted = Counts::default();
        }
    }

    /// Keeps the task until one of the object's requests completes, or its write-back ends.
    pub(super) fn park(&mut self, task: Task) {
        self.object.backlog.park(self.shared().waiting_tasks(), task);
    }

    /// Parks the task, and keeps later ones from overtaking it on `bytes`.
    pub(super) fn park_reserving(&mut self, task: Task, bytes: Range<u32>) {
        self.object.backlog.reserve(bytes);
        self.park(task);
    }

    /// Has the object written back now, and parks the task. If a write-back that began after the task
    /// fails, so does the task.
    pub(super) fn await_write_back(&mut self, mut task: Task) {
        self.shared().dirty().update(|list| list.expedite(self.node(), Urgency::Awaited));
        task.precedes_write_backs |= self.object.write_back.phase() == Phase::Idle;
        task.awaits = if task.precedes_write_backs { Awaits::WriteBack } else { Awaits::Nothing };
        self.park(task);
    }

    /// Has the object's write-back resumed once a request has been freed.
    pub(super) fn write_back_waits_for_request(&self) {
        let waiter = Waiter::WriteBack(self.entry.clone().detach());
        self.shared().waits().enqueue(Resource::Request, waiter);
    }

    /// Sends `request`, which concerns `range` of the object, to where its `purpose` says.
    pub(super) fn send(&mut self, request: Request, purpose: Purpose, range: Range<u32>) {
        self.add_in_flight(&request, purpose, range);
        if purpose.is_for_second_copy() {
            let shared = self.shared();
            let port = shared.copy_link().port(shared.port().segment());
            self.worker.send(request, port.expect("an active copy has a port"), Tag::ObjectToCopy);
        } else {
            self.worker.send_to_store(request, Tag::ObjectToStore);
        }
    }

    /// Counts `request` as in flight, though the caller may send it later.
    pub(super) fn add_in_flight(&mut self, request: &Request, purpose: Purpose, range: Range<u32>) {
        let (object, sent) = (self.entry.clone().detach(), self.worker.now());
        let (queue, now) = (self.shared().store_queue(), self.worker.uptime());
        let charge = purpose
            .flow()
            .map(|flow| queue.charge(self.volume().flows(), flow, request.data().len(), now));
        let in_flight = InFlight { object, purpose, range, sent, charge, is_abandoned: false };
        self.object.backlog.add_in_flight(
            self.shared().in_flight(),
            request.id() as u32,
            in_flight,
        );
    }

    /// Whether the volume's `flow` may send a request to the store now. If not, the caller
    /// waits for [`Resource::Request`].
    pub(super) fn has_room_at_store(&self, flow: Flow) -> bool {
        self.shared().store_queue().has_room(self.volume().flows(), flow, self.worker.uptime())
    }

    /// The most bytes that one request of `flow` should have now: `limit`, or less while the flow has to
    /// give way to others.
    pub(super) fn max_request_bytes(&self, flow: Flow, limit: usize) -> usize {
        let bytes = self.shared().store_queue().max_request_bytes(flow, self.worker.uptime());
        // A write-back needs a page for its table of extents, and room for data after that.
        bytes.max(PAGE_BYTES + 2 * self.grid().bucket_bytes()).min(limit)
    }

    /// Gives back a request's part of the store's queue. `is_timed` says that its time tells how long
    /// that queue is.
    pub(super) fn leave_store_queue(&self, request: &InFlight, is_timed: bool) {
        let Some(charge) = request.charge else { return };
        let time = is_timed.then(|| self.worker.now().saturating_duration_since(request.sent));
        let shared = self.shared();
        shared.store_queue().complete(self.volume().flows(), charge, time, self.worker.uptime());
        shared.waits().released(Resource::Request);
    }

    /// Whether a standby has a copy of the volume's dirty sectors.
    pub(super) fn is_mirrored(&self) -> bool {
        self.shared().copy_link().is_required()
            && matches!(self.volume().copy_state(), CopyState::Active { .. })
    }

    pub(super) fn remove_in_flight(&mut self, id: u32) -> Option<InFlight> {
        self.object.backlog.remove_in_flight(self.shared().in_flight(), id)
    }

    /// Whether the object has a request in flight whose purpose `is_wanted`.
    pub(super) fn has_in_flight(&self, is_wanted: impl Fn(Purpose) -> bool) -> bool {
        self.object.backlog.in_flight(self.shared().in_flight()).any(|(it, _)| is_wanted(it))
    }

    /// Whether the object has such a request in flight for any of `bytes`.
    pub(super) fn has_in_flight_on(
        &self,
        bytes: &Range<u32>,
        is_wanted: impl Fn(Purpose) -> bool,
    ) -> bool {
        let mut in_flight = self.object.backlog.in_flight(self.shared().in_flight());
        in_flight.any(|(purpose, range)| is_wanted(purpose) && overlap(&range, bytes))
    }

    /// The first byte of `range` that a new load or direct change must stay off for now.
    pub(super) fn first_conflict(&self, range: &Range<u32>) -> Option<u32> {
        self.object.backlog.first_conflict(self.shared().in_flight(), range)
    }
}
