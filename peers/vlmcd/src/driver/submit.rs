//! Submitting a job's next requests.

use std::time::Instant;

use xseg::view::CopyObject;
use xseg::{Endpoint, ExtendedFlags, Fault, Flags, Header, Namespace, ObjectName, Op, Request};

use super::job::{Job, Kind, Purpose, RequestTag};
use crate::context::Context;
use crate::map::{MAX_WRITERS, Slot};
use crate::migration::Tenure;
use crate::volume::{Activity, CopyUp, State, Volume};
use crate::{Disk, IoError, WritePolicy};

const SECTOR_BYTES: u32 = 512;
/// The most requests that one command has in flight. A command can span any number of objects.
const MAX_IN_FLIGHT: u32 = 16;

/// Where a job stands once it has submitted all that it can for now.
pub(super) enum Status {
    /// It waits for replies, and goes on when the next one arrives.
    InFlight,
    /// It waits for something other than a reply of its own, and must be retried at each poll.
    Blocked,
    /// It has succeeded or failed, and has no request in flight.
    Finished,
}

/// Why a job cannot submit its next request.
pub(super) enum Obstacle {
    Blocked,
    Failed(IoError),
}

/// One job, and all that it needs to submit requests. The volume's state stays locked meanwhile, so
/// the map cannot change between choosing an object and counting the request as in flight.
pub(super) struct Submitter<'a> {
    pub(super) endpoint: &'a mut Endpoint,
    pub(super) context: &'a Context,
    pub(super) disk: &'a Disk,
    pub(super) volume: &'a Volume,
    pub(super) state: &'a mut State,
    pub(super) job: &'a mut Job,
    /// The job's index in the driver's table.
    pub(super) index: u16,
    pub(super) now: Instant,
}

impl Submitter<'_> {
    /// Submits as many of the job's requests as it can now.
    #[inline]
    pub(super) fn advance(mut self) -> Status {
        let now = self.now;
        let has_more = self.job.cursor < self.job.end;
        // A job of no bytes submits nothing, but fails in the same cases as any other.
        let is_empty = self.job.start == self.job.end && self.job.in_flight == 0;
        if self.job.result.is_ok() && (has_more || is_empty) {
            match self.admit(now).and_then(|()| self.submit_next_objects()) {
                Ok(()) => {}
                Err(Obstacle::Failed(error)) => {
                    self.job.result = Err(error);
                    self.forget_stored_read();
                }
                Err(Obstacle::Blocked) => {
                    // Waiting for the volume's own rate limits is not a stall.
                    if !self.job.is_throttled(now) {
                        self.state.stalls.begin_wait(&mut self.job.waiting_since);
                    }
                    return Status::Blocked;
                }
            }
        }
        let Self { job, state, .. } = self;
        if job.in_flight > 0 {
            state.stalls.begin_wait(&mut job.waiting_since);
            return Status::InFlight;
        }
        state.stalls.end_wait(&mut job.waiting_since);
        let nanos = now.saturating_duration_since(job.started_at).as_nanos() as u64;
        count_job(&mut state.activity, job.kind, job.result.is_ok(), job.end - job.start, nanos);
        Status::Finished
    }

    /// Checks that the client, the volume and the rate limits allow the job to submit now.
    fn admit(&mut self, now: Instant) -> Result<(), Obstacle> {
        let Self { job, state, .. } = self;
        if self.disk.is_abandoned(state) {
            return Err(Obstacle::Failed(IoError::Abandoned));
        }
        if !job.kind.only_reads() && (state.is_paused || state.reads.has_outdated()) {
            return Err(Obstacle::Blocked);
        }
        if matches!(job.kind, Kind::Write { .. } | Kind::Zero { .. }) && self.disk.is_read_only() {
            return Err(Obstacle::Failed(IoError::ReadOnly));
        }
        if job.end > state.size_bytes {
            return Err(Obstacle::Failed(IoError::OutOfRange));
        }
        if state.is_fenced() {
            return Err(Obstacle::Failed(Fault::Fenced.into()));
        }
        if state.pool.needs_recovery() {
            // The job waits for one whole attempt at recovery, and fails if that attempt does.
            return Err(match state.pool.failed_recovery {
                Some((began, fault)) if began > job.started_at => Obstacle::Failed(fault.into()),
                _ => Obstacle::Blocked,
            });
        }
        let limits_version = state.rate_limiter.version();
        if job.not_before.is_none()
            || (job.is_throttled(now) && job.limits_version != limits_version)
        {
            job.limits_version = limits_version;
            // Only reads and writes count against the rate limits.
            let delayed_until = match job.buffer {
                Some(_) => state.rate_limiter.reserve(&state.settings, job.end - job.cursor, now),
                None => None,
            };
            job.not_before = Some(delayed_until.unwrap_or(now));
        }
        if job.is_throttled(now) {
            if !self.disk.is_draining() {
                return Err(Obstacle::Blocked);
            }
            job.not_before = Some(now);
        }
        match state.tenure {
            Tenure::Holder => Ok(()),
            Tenure::Leaving => Err(Obstacle::Blocked),
            Tenure::Visitor => self.serve_as_visitor(),
        }
    }

    /// Moves the job's cursor on, one object at a time. After an obstacle the cursor stays at the
    /// object that met it, and the next attempt begins that object again.
    fn submit_next_objects(&mut self) -> Result<(), Obstacle> {
        while self.job.cursor < self.job.end && self.job.in_flight < MAX_IN_FLIGHT {
            let (number, offset) = self.volume.split(self.job.cursor);
            let remaining = self.job.end - self.job.cursor;
            let mut len = (self.volume.object_bytes - offset).min(remaining) as u32;
            let kind = self.job.kind;
            match kind {
                Kind::Read { copy_first } => {
                    if copy_first {
                        self.copy_up_if_inherited(number)?;
                    }
                    self.wait_for_orphaned_changes(number)?;
                    if self.read_mask_first(number, offset, len)? {
                        return Ok(());
                    }
                    self.read(number, offset, len);
                }
                Kind::Write { fua } => self.write(number, offset, len, fua)?,
                Kind::Zero { allocate: false } if self.can_mask(number, offset, len)? => {
                    len = self.mark_in_mask(number, offset, len)?;
                }
                Kind::Zero { allocate } => self.zero(number, offset, len, allocate)?,
                Kind::Prefetch => self.prefetch(number, offset, len)?,
                Kind::Flush => self.flush()?,
            }
            self.job.cursor += u64::from(len);
        }
        Ok(())
    }

    /// Reads from the layer that has the object. A hole is filled with zeros here, with no request.
    fn read(&mut self, number: u32, offset: u64, len: u32) {
        let has_data = self.state.map.slot(number).has_data();
        self.job.is_hole = !has_data;
        match self.job.buffer.take_if(|_| has_data) {
            Some(request) => {
                self.state.hot_ranges.note_read(number, offset, len);
                let (header, object) = self.volume.locate(&self.state.map, Op::Read, number);
                self.submit(request, header.range(offset, len), &object, Purpose::Read, number);
            }
            None => self.job.buffer.iter().for_each(|request| request.data().fill(0)),
        }
    }

    fn prefetch(&mut self, number: u32, offset: u64, len: u32) -> Result<(), Obstacle> {
        if self.state.map.slot(number).has_data() {
            let request = self.alloc_request(0)?;
            let (header, object) = self.volume.locate(&self.state.map, Op::Prefetch, number);
            self.submit(request, header.range(offset, len), &object, Purpose::Prefetch, number);
        }
        Ok(())
    }

    /// A client learns that a cache has lost its unflushed writes by one failed flush. One that cannot
    /// write must not use that report up.
    pub(super) fn report_loss(&mut self) -> Result<(), Obstacle> {
        let must_report = !self.disk.is_read_only() && self.disk.take_unreported_loss(self.state);
        if must_report { Err(Obstacle::Failed(Fault::Io.into())) } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<(), Obstacle> {
        self.report_loss()?;
        self.job.writes_covered = self.state.writes_completed;
        let (request, no_object) = (self.alloc_request(0)?, ObjectName::empty(Namespace::DATA));
        self.submit(request, self.volume.header(Op::Flush), &no_object, Purpose::Flush, 0);
        Ok(())
    }

    fn write(&mut self, number: u32, offset: u64, len: u32, fua: bool) -> Result<(), Obstacle> {
        self.copy_up_if_inherited(number)?;
        let mut flags = self.state.settings.write_flags();
        if self.state.migration.writes_through {
            flags |= WritePolicy::WriteThrough.flags();
        }
        let mut header = self.volume.header(Op::Write).range(offset, len).flags(flags);
        // A volume that is set to write through wants each write in the store itself.
        if fua && !flags.contains(Flags::FUA) {
            header =
                header.flags(flags | Flags::FUA).extended_flags(ExtendedFlags::JOURNAL_SUFFICES);
        }
        if let Some(request) = self.job.buffer.take() {
            self.submit_partial_change(request, header, Purpose::Write, number);
        }
        Ok(())
    }

    /// Zeroes a range of an object. If that is the whole object, it becomes a hole, unless
    /// `allocate` is set.
    fn zero(&mut self, number: u32, offset: u64, len: u32, allocate: bool) -> Result<(), Obstacle> {
        let slot = self.replaceable_slot(number)?;
        if !slot.has_data() {
            return if allocate { self.fill_hole(number, offset, len) } else { Ok(()) };
        }
        let is_whole_object = offset == 0 && self.reaches_end(offset, len);
        // An object with a write in flight is zeroed in place too. If it were deleted, that write
        // could create it again after the map had recorded a hole.
        let stays_allocated = allocate && !self.state.map.is_inherited(slot);
        if !is_whole_object || slot.writers > 0 || stays_allocated {
            self.copy_up_if_inherited(number)?;
            let request = self.alloc_request(0)?;
            let header = self.volume.header(Op::Zero).range(offset, len);
            self.submit_partial_change(request, header, Purpose::Zero, number);
            return Ok(());
        }
        // Deleting the object would uncover a lower layer's data. An empty object hides that data,
        // and a copy with no source creates an empty object.
        let has_data_below = slot.shadows || self.state.map.is_inherited(slot);
        let (header, purpose) = match has_data_below {
            true => (CopyObject::new(0).header(), Purpose::Hide),
            false => (Header::new(Op::Delete), Purpose::Delete),
        };
        let request = self.alloc_request(0)?;
        self.submit_replacement(request, self.volume.under_lease(header), purpose, number);
        // The next attempt finds a hole here, and fills it.
        if allocate { Err(Obstacle::Blocked) } else { Ok(()) }
    }

    /// Whether the range at the job's cursor ends where its object or the volume does.
    pub(super) fn reaches_end(&self, offset: u64, len: u32) -> bool {
        offset + u64::from(len) == self.volume.object_bytes
            || self.job.cursor + u64::from(len) == self.state.size_bytes
    }

    /// Gives a hole its object, by writing at most a sector of zeros around the cache.
    fn fill_hole(&mut self, number: u32, offset: u64, len: u32) -> Result<(), Obstacle> {
        let len = len.min(SECTOR_BYTES);
        let request = self.alloc_request(len as usize)?;
        request.data().fill(0);
        let header = self.volume.header(Op::Write).range(offset, len);
        let header = header.flags(WritePolicy::WriteAround.flags());
        self.submit_partial_change(request, header, Purpose::Zero, number);
        Ok(())
    }

    /// The slot of object `number`, if a change to that object may be submitted now.
    pub(super) fn changeable_slot(&mut self, number: u32) -> Result<Slot, Obstacle> {
        self.wait_for_orphaned_changes(number)?;
        let slot = self.state.map.slot(number);
        let must_wait = slot.busy || slot.writers == MAX_WRITERS;
        self.state.has_blocked_jobs |= must_wait;
        if must_wait { Err(Obstacle::Blocked) } else { Ok(slot) }
    }

    /// Like [`changeable_slot`](Self::changeable_slot), and waits for the writes to an inherited
    /// object's mask. They would have no effect once the top layer had the object.
    #[inline]
    fn replaceable_slot(&mut self, number: u32) -> Result<Slot, Obstacle> {
        let slot = self.changeable_slot(number)?;
        let must_wait = slot.writers > 0 && self.state.map.is_inherited(slot);
        self.state.has_blocked_jobs |= must_wait;
        if must_wait { Err(Obstacle::Blocked) } else { Ok(slot) }
    }

    /// Blocks the job while a client that is gone may have a change to object `number` in flight.
    /// Requests in flight have no order, so that change could overwrite a later client's write.
    ///
    /// Orphaned changes are counted by volume, not by object. While there are any, every change in
    /// flight is taken for one.
    #[inline]
    fn wait_for_orphaned_changes(&mut self, number: u32) -> Result<(), Obstacle> {
        if self.state.orphaned_changes > 0 && self.state.map.slot(number).has_change_in_flight() {
            self.state.has_blocked_jobs = true;
            return Err(Obstacle::Blocked);
        }
        Ok(())
    }

    /// Succeeds if object `number` can be changed in the top layer. If its data is in a lower
    /// layer, this submits the copy and blocks the job until the copy has completed.
    fn copy_up_if_inherited(&mut self, number: u32) -> Result<(), Obstacle> {
        let slot = self.replaceable_slot(number)?;
        if slot.has_data() && self.state.map.is_inherited(slot) {
            self.submit_copy(
                &self.volume.copy_up(&self.state.map, number),
                Purpose::CopyUp,
                number,
            )?;
            return Err(Obstacle::Blocked);
        }
        Ok(())
    }

    pub(super) fn submit_copy(
        &mut self,
        copy: &CopyUp,
        purpose: Purpose,
        number: u32,
    ) -> Result<(), Obstacle> {
        let request = self.alloc_request(copy.len())?;
        copy.fill(request.data());
        self.submit_replacement(request, copy.header, purpose, number);
        Ok(())
    }

    /// Submits a change to part of an object in the top layer. The map records the object before
    /// the request goes out, so that it never shows a hole where there is data.
    fn submit_partial_change(
        &mut self,
        request: Request,
        header: Header,
        purpose: Purpose,
        number: u32,
    ) {
        self.state.move_to_top(number, false);
        let map = &mut self.state.map;
        let slot = map.slot(number);
        map.set(number, Slot { writers: slot.writers + 1, ..slot });
        let object = map.top().object(number);
        self.disk.begin_change(self.state);
        self.submit(request, header, &object, purpose, number);
    }

    /// Submits a change to a whole object or mask in the top layer. Other changes to the object wait for
    /// it, and the map records the result only when it has succeeded.
    pub(super) fn submit_replacement(
        &mut self,
        request: Request,
        header: Header,
        purpose: Purpose,
        number: u32,
    ) {
        let map = &mut self.state.map;
        map.set(number, Slot { busy: true, ..map.slot(number) });
        let object = match purpose {
            Purpose::MakeMask => map.top().mask(number),
            _ => map.top().object(number),
        };
        self.disk.begin_change(self.state);
        self.submit(request, header, &object, purpose, number);
    }

    /// A request other than a piece's own. It comes from the port's reserve if possible, since
    /// pieces can hold all the other requests.
    pub(super) fn alloc_request(&mut self, bytes: usize) -> Result<Request, Obstacle> {
        let request = self.endpoint.alloc_reserved(bytes);
        request.or_else(|| self.endpoint.alloc(bytes)).ok_or(Obstacle::Blocked)
    }

    pub(super) fn submit(
        &mut self,
        mut request: Request,
        header: Header,
        object: &ObjectName,
        purpose: Purpose,
        number: u32,
    ) {
        // With the token, a cache that has lost the volume's writes refuses the request. A snapshot
        // needs no token: all of its data is in the store.
        let header = match self.volume.is_read_only() {
            true => header,
            false => header.with_cache_token(self.state.pool.token),
        };
        request.set(header, object);
        let tag = RequestTag {
            purpose,
            job: self.index,
            object: number,
            map_version: self.state.reads.version(),
        };
        self.endpoint.submit(request, self.context.target, tag.pack());
        if purpose.is_read() {
            self.state.reads.begin();
        }
        self.state.in_flight += 1;
        self.job.in_flight += 1;
    }
}

/// Adds a finished job to its volume's statistics.
fn count_job(activity: &mut Activity, kind: Kind, succeeded: bool, bytes: u64, nanos: u64) {
    match kind {
        _ if !succeeded => activity.errors += 1,
        Kind::Read { .. } => {
            activity.reads += 1;
            activity.read_bytes = activity.read_bytes.wrapping_add(bytes);
            activity.read_nanos = activity.read_nanos.wrapping_add(nanos);
        }
        Kind::Write { .. } => {
            activity.writes += 1;
            activity.write_bytes = activity.write_bytes.wrapping_add(bytes);
            activity.write_nanos = activity.write_nanos.wrapping_add(nanos);
        }
        Kind::Flush => activity.flushes += 1,
        Kind::Zero { .. } | Kind::Prefetch => {}
    }
}

#[test]
fn sums_of_bytes_and_time_wrap() {
    let mut activity = Activity::default();
    for kind in [Kind::Read { copy_first: false }, Kind::Write { fua: false }] {
        count_job(&mut activity, kind, true, u64::MAX, u64::MAX);
        count_job(&mut activity, kind, true, 4096, 10);
    }
    assert_eq!((activity.reads, activity.read_bytes, activity.read_nanos), (2, 4095, 9));
    assert_eq!((activity.writes, activity.write_bytes, activity.write_nanos), (2, 4095, 9));
}
