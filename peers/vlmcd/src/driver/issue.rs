//! Sending a job's next requests.

use std::time::Instant;

use xseg::{Endpoint, Fault, Flags, Header, Namespace, ObjectName, Op, PortId, Request};

use super::land::Sent;
use super::{Driver, Job, Kind};
use crate::map::{MAX_WRITERS, Slot};
use crate::volume::{Activity, State, Volume};
use crate::{Disk, IoError};

/// How many requests a long command has out at once.
const FAN_OUT: u32 = 16;

/// Why a job stopped short of its end.
enum Stop {
    /// It is tried again in every round.
    HeldBack,
    Failed(IoError),
}

/// One job, with its volume locked.
struct Step<'a> {
    endpoint: &'a mut Endpoint,
    target: PortId,
    disk: &'a Disk,
    volume: &'a Volume,
    state: &'a mut State,
    index: u16,
    cursor: &'a mut u64,
    end: u64,
    buffer: &'a mut Option<Request>,
    out: &'a mut u32,
}

impl Driver {
    /// Sends what job `index` can send now, and files it as held back or finished.
    pub(super) fn advance(&mut self, index: u16) {
        let Some(job) = &mut self.jobs[usize::from(index)] else { return };
        if job.held_back {
            return;
        }
        let Job { kind, disk, cursor, end, buffer, out, covers, result, turn, .. } = job;
        let volume = disk.volume();
        let state = &mut *volume.state.lock();
        if result.is_ok() && (*cursor < *end || *out == 0 && job.start == *end) {
            let (endpoint, target, end) = (&mut self.endpoint, self.context.target, *end);
            let mut step =
                Step { endpoint, target, disk, volume, state, index, cursor, end, buffer, out };
            let admitted = step.admit(*kind, job.began, turn, self.now);
            match admitted.and_then(|()| step.run(*kind, covers)) {
                Ok(()) => {}
                Err(Stop::Failed(error)) => *result = Err(error),
                Err(Stop::HeldBack) => {
                    // A job that waits for the volume's own limits is not stuck.
                    if turn.is_none_or(|turn| turn <= self.now) {
                        state.progress.begin_wait(&mut job.waiting);
                    }
                    job.held_back = true;
                    self.held_back.push_back(index);
                    return;
                }
            }
        }
        if job.out > 0 {
            state.progress.begin_wait(&mut job.waiting);
        } else {
            state.progress.end_wait(&mut job.waiting);
            let nanos = self.now.saturating_duration_since(job.began).as_nanos() as u64;
            tally(&mut state.activity, job.kind, job.result.is_ok(), job.end - job.start, nanos);
            self.finished.push_back(index);
        }
    }
}

fn tally(activity: &mut Activity, kind: Kind, succeeded: bool, bytes: u64, nanos: u64) {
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
        Kind::Zero | Kind::Prefetch => {}
    }
}

impl Step<'_> {
    fn admit(
        &mut self,
        kind: Kind,
        began: Instant,
        turn: &mut Option<Instant>,
        now: Instant,
    ) -> Result<(), Stop> {
        if self.disk.is_abandoned(self.state) {
            return Err(Stop::Failed(IoError::Abandoned));
        }
        if self.state.paused {
            return Err(Stop::HeldBack);
        }
        if self.volume.is_read_only() && matches!(kind, Kind::Write { .. } | Kind::Zero) {
            return Err(Stop::Failed(IoError::ReadOnly));
        }
        if self.end > self.state.size_bytes {
            return Err(Stop::Failed(IoError::OutOfRange));
        }
        if self.state.is_fenced() {
            return Err(Stop::Failed(Fault::Fenced.into()));
        }
        if self.state.pool.successor.is_some() {
            return Err(match self.state.pool.failed_recovery {
                Some((attempt, fault)) if attempt > began => Stop::Failed(fault.into()),
                _ => Stop::HeldBack,
            });
        }
        if turn.is_none() && self.buffer.is_some() {
            *turn = self.state.pacer.book(&self.state.settings, self.end - *self.cursor, now);
        }
        match *turn.get_or_insert(now) > now {
            true => Err(Stop::HeldBack),
            false => Ok(()),
        }
    }

    fn run(&mut self, kind: Kind, covers: &mut u64) -> Result<(), Stop> {
        while *self.cursor < self.end && *self.out < FAN_OUT {
            let (number, offset) = self.volume.split(*self.cursor);
            let len = (self.volume.object_bytes - offset).min(self.end - *self.cursor) as u32;
            match kind {
                Kind::Read { copy_first } => {
                    if copy_first {
                        self.make_own(number)?;
                    }
                    self.outlast_orphans(number)?;
                    self.read(number, offset, len);
                }
                Kind::Write { fua } => self.write(number, offset, len, fua)?,
                Kind::Zero => self.zero(number, offset, len)?,
                Kind::Prefetch => self.prefetch(number, offset, len)?,
                Kind::Flush => {
                    if self.disk.take_loss(self.state) {
                        return Err(Stop::Failed(Fault::Io.into()));
                    }
                    *covers = self.state.written;
                    let (request, none) = (self.spare(0)?, ObjectName::empty(Namespace::DATA));
                    self.send(request, self.volume.header(Op::Flush), &none, Sent::Flush, 0);
                }
            }
            *self.cursor += u64::from(len);
        }
        Ok(())
    }

    fn read(&mut self, number: u32, offset: u64, len: u32) {
        let has_data = self.state.map.slot(number).has_data();
        match self.buffer.take_if(|_| has_data) {
            Some(request) => {
                let (header, object) = self.volume.locate(&self.state.map, Op::Read, number);
                self.send(request, header.range(offset, len), &object, Sent::Read, number);
            }
            None => self.buffer.iter().for_each(|request| request.data().fill(0)),
        }
    }

    fn prefetch(&mut self, number: u32, offset: u64, len: u32) -> Result<(), Stop> {
        if self.state.map.slot(number).has_data() {
            let request = self.spare(0)?;
            let (header, object) = self.volume.locate(&self.state.map, Op::Prefetch, number);
            self.send(request, header.range(offset, len), &object, Sent::Prefetch, number);
        }
        Ok(())
    }

    fn write(&mut self, number: u32, offset: u64, len: u32, fua: bool) -> Result<(), Stop> {
        self.make_own(number)?;
        let flags = self.state.settings.write_flags() | if fua { Flags::FUA } else { Flags::NONE };
        let header = self.volume.header(Op::Write).range(offset, len).flags(flags);
        if let Some(request) = self.buffer.take() {
            self.change(request, header, Sent::Write, number);
        }
        Ok(())
    }

    fn zero(&mut self, number: u32, offset: u64, len: u32) -> Result<(), Stop> {
        let slot = self.idle_slot(number)?;
        if !slot.has_data() {
            return Ok(());
        }
        let reaches_end = *self.cursor + u64::from(len) == self.state.size_bytes;
        let whole = offset == 0 && (u64::from(len) == self.volume.object_bytes || reaches_end);
        // A write in flight could bring the object back after the map has dropped it.
        if !whole || slot.writers > 0 {
            self.make_own(number)?;
            let request = self.spare(0)?;
            self.change(
                request,
                self.volume.header(Op::Zero).range(offset, len),
                Sent::Zero,
                number,
            );
            return Ok(());
        }
        // An empty object hides what lower layers have; a copy of nothing makes one.
        let hides = slot.shadows || slot.level != self.state.map.top_level();
        let (op, sent) = if hides { (Op::Copy, Sent::Empty) } else { (Op::Delete, Sent::Delete) };
        let request = self.spare(0)?;
        self.replace(request, self.volume.header(op), sent, number);
        Ok(())
    }

    fn idle_slot(&mut self, number: u32) -> Result<Slot, Stop> {
        self.outlast_orphans(number)?;
        let slot = self.state.map.slot(number);
        let must_wait = slot.busy || slot.writers == MAX_WRITERS;
        self.state.has_waiters |= must_wait;
        if must_wait { Err(Stop::HeldBack) } else { Ok(slot) }
    }

    /// Succeeds once no client that is gone can have a change to object `number` in flight.
    #[inline]
    fn outlast_orphans(&mut self, number: u32) -> Result<(), Stop> {
        let is_changing = |slot: Slot| slot.busy || slot.writers > 0;
        if self.state.orphans > 0 && is_changing(self.state.map.slot(number)) {
            self.state.has_waiters = true;
            return Err(Stop::HeldBack);
        }
        Ok(())
    }

    /// Succeeds once object `number` can be changed in the top layer.
    fn make_own(&mut self, number: u32) -> Result<(), Stop> {
        let slot = self.idle_slot(number)?;
        if slot.has_data() && slot.level != self.state.map.top_level() {
            let (header, source) = self.volume.copy_up(&self.state.map, number);
            let request = self.spare(source.as_bytes().len())?;
            request.data().write(source.as_bytes());
            self.replace(request, header, Sent::Copy, number);
            return Err(Stop::HeldBack);
        }
        Ok(())
    }

    /// Sends a change to part of an object. The map has it first, so that no data is called a hole.
    fn change(&mut self, request: Request, header: Header, sent: Sent, number: u32) {
        let map = &mut self.state.map;
        let slot = map.slot(number).raised(map.top_level(), false);
        map.set(number, Slot { writers: slot.writers + 1, ..slot });
        let object = map.top().object(number);
        self.disk.begin_change(self.state);
        self.send(request, header, &object, sent, number);
    }

    /// Sends a change to a whole object. The map follows once it has succeeded.
    fn replace(&mut self, request: Request, header: Header, sent: Sent, number: u32) {
        let map = &mut self.state.map;
        map.set(number, Slot { busy: true, ..map.slot(number) });
        let object = map.top().object(number);
        self.disk.begin_change(self.state);
        self.send(request, header, &object, sent, number);
    }

    fn spare(&mut self, bytes: usize) -> Result<Request, Stop> {
        let request = self.endpoint.alloc_reserved(bytes);
        request.or_else(|| self.endpoint.alloc(bytes)).ok_or(Stop::HeldBack)
    }

    fn send(
        &mut self,
        mut request: Request,
        header: Header,
        to: &ObjectName,
        sent: Sent,
        number: u32,
    ) {
        // A snapshot is all in the store, whatever becomes of the cache.
        let token = (!self.volume.is_read_only()).then_some(self.state.pool.token);
        request.set(token.map_or(header, |token| header.with_cache_token(token)), to);
        self.endpoint.submit(request, self.target, sent.tag(self.index, number));
        self.state.in_flight += 1;
        *self.out += 1;
    }
}

#[test]
fn sums_of_bytes_and_time_wrap() {
    let mut activity = Activity::default();
    for kind in [Kind::Read { copy_first: false }, Kind::Write { fua: false }] {
        tally(&mut activity, kind, true, u64::MAX, u64::MAX);
        tally(&mut activity, kind, true, 4096, 10);
    }
    assert_eq!((activity.reads, activity.read_bytes, activity.read_nanos), (2, 4095, 9));
    assert_eq!((activity.writes, activity.write_bytes, activity.write_nanos), (2, 4095, 9));
}
