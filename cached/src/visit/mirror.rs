//! One object's part in [mirroring](crate::mirror).
//!
//! A write goes into the cache first, and its sectors then go to the standby as they are by that
//! time. Flights that overlap exclude each other, so the standby sees each sector's values in
//! order. A round's sectors become clean only once the standby has dropped them.

use std::ops::Range;

use bucketpool::{MAX_POSITIONS, Owner, Sectors};
use xseg::payload::Extents;
use xseg::{Fault, Header, Op, Request};

use super::read::whole_sectors;
use super::{Visit, overlap};
use crate::dispatch::Tag;
use crate::engine::{Shortage, Waiter};
use crate::grid::Grid;
use crate::mirror::Standing;
use crate::object::{Round, data_name};
use crate::slots::{Purpose, Task};

/// The runs of sectors that a round has stored, and that no write has reached since.
fn stored_runs(owner: &Owner, grid: Grid) -> impl Iterator<Item = Range<u32>> {
    let mut runs = owner
        .iter(0..MAX_POSITIONS)
        .flat_map(move |(position, bucket)| grid.runs(position, bucket.masks().writing))
        .peekable();
    std::iter::from_fn(move || {
        let mut run = runs.next()?;
        while let Some(next) = runs.next_if(|next| next.start == run.end) {
            run.end = next.end;
        }
        Some(run)
    })
}

impl Visit<'_> {
    /// Returns the write, unless it has been dealt with in another way than by copying it in.
    #[inline(never)]
    pub(super) fn before_mirrored_write(&mut self, task: Task) -> Option<Task> {
        let (header, bytes) = (*task.request.header(), whole_sectors(task.range()));
        if header.len > 0 && task.cursor == task.range().end {
            self.mirror(task);
            return None;
        }
        if !self.may_defer(&header) {
            return Some(task);
        }
        match self.account().standing() {
            Standing::Mirrored { epoch, .. } if epoch == header.epoch => {
                let is_direct = |purpose| matches!(purpose, Purpose::Direct { .. });
                if !self.has_flight(&bytes, is_direct) && !overlap(&self.object.reserved, &bytes) {
                    return Some(task);
                }
                self.park(task);
            }
            _ => {
                self.turn.want_standby(header.volume, header.epoch);
                self.direct(task);
            }
        }
        None
    }

    /// Acknowledges a write that is in the cache, once each of its sectors is in the store or has
    /// reached the standby.
    #[inline(never)]
    pub(super) fn mirror(&mut self, mut task: Task) {
        let (engine, bytes) = (self.turn.engine, whole_sectors(task.range()));
        let standing = self.account().standing();
        if standing == Standing::Leaving {
            return self.turn.wait(Shortage::DirtyRoom, task);
        }
        if self.account().is_fenced(task.request.header().epoch) {
            return self.turn.finish(task, Err(Fault::Fenced));
        }
        let is_rival = |purpose| matches!(purpose, Purpose::Mirror | Purpose::Direct { .. });
        let is_held_up = self.has_flight(&bytes, is_rival);
        let unsent = bytes.start.max(task.mirrored)..bytes.end;
        let Some(run) = self.first_dirty_run(&unsent, engine.mirror.most_bytes) else {
            return if is_held_up { self.park(task) } else { self.acknowledge(task) };
        };
        let Standing::Mirrored { session, .. } = standing else { return self.await_round(task) };
        if is_held_up {
            return self.park_ahead(task, bytes);
        }
        if matches!(self.object.round, Round::Stored | Round::Forgetting) {
            return self.park(task);
        }
        let Some(request) = self.turn.standby_request(run.len()) else {
            return self.turn.wait(Shortage::Request, task);
        };
        let grid = self.grid();
        for (position, bucket) in
            self.object.owner.iter().flat_map(|it| it.iter(grid.positions(&run)))
        {
            let part = grid.part(position, &run);
            let at = grid.start(position) as usize + part.start - run.start as usize;
            request.data().slice(at..).write(&bucket.data()[part]);
        }
        // If the flight fails, the volume leaves the session, and that stores these sectors.
        task.mirrored = run.end;
        self.park(task);
        let header = Header::new(Op::Write).range(run.start.into(), run.len() as u32);
        self.fly_to_standby(request, header, session, Purpose::Mirror, run);
    }

    /// The first run of dirty sectors in `bytes`, cut off after about `most` bytes.
    pub(super) fn first_dirty_run(&self, bytes: &Range<u32>, most: usize) -> Option<Range<u32>> {
        let grid = self.grid();
        let buckets = self.object.owner.as_ref()?.iter(grid.positions(bytes));
        let mut runs = buckets.flat_map(|(position, bucket)| {
            grid.runs(
                position,
                bucket.masks().dirty & Sectors::touching(grid.part(position, bytes)),
            )
        });
        let mut run = runs.next()?;
        while let Some(next) = runs.next().filter(|next| next.start == run.end && run.len() < most)
        {
            run.end = next.end;
        }
        Some(run.start..run.end.min(run.start + most as u32))
    }

    /// Has the standby drop what the round has stored. Returns whether the round can go on.
    pub(super) fn forget(&mut self) -> bool {
        let grid = self.grid();
        let count = self.object.owner.as_ref().map_or(0, |owner| stored_runs(owner, grid).count());
        let (Standing::Mirrored { session, .. }, 1..) = (self.account().standing(), count) else {
            self.mark_stored();
            return true;
        };
        if self.has_flight(&(0..u32::MAX), Purpose::is_for_standby) {
            return false;
        }
        self.object.round = Round::Forgetting;
        let bytes = count * Extents::ENTRY_BYTES;
        let Some(request) = self.turn.standby_request(bytes) else {
            self.turn.enqueue(Shortage::Request, Waiter::Round(self.entry.clone().detach()));
            return false;
        };
        let runs = self.object.owner.iter().flat_map(|owner| stored_runs(owner, grid));
        for (index, run) in runs.enumerate() {
            Extents::describe(request.data(), index, run.start, run.len() as u32);
        }
        let header = Header::new(Op::Forget).range(0, bytes as u32);
        self.fly_to_standby(request, header, session, Purpose::Forget, 0..0);
        false
    }

    fn mark_stored(&mut self) {
        self.object.round = Round::Paused;
        if let Some(owner) = &mut self.object.owner {
            owner.for_each_mut(0..MAX_POSITIONS, |_, mut bucket| bucket.end_write_back(true));
        }
        self.bill();
        self.shared().relieve();
    }

    /// The flight has succeeded, or else the volume has begun to leave its session.
    pub(super) fn land_mirrored(&mut self, id: u32) {
        let engine = self.turn.engine;
        let Some(flight) = engine.flights.remove(&mut self.object.flights, id) else { return };
        drop(engine.objects.attach(flight.object));
        if flight.purpose == Purpose::Forget {
            self.mark_stored();
        }
        self.go_on(None, flight.purpose == Purpose::Forget);
    }

    /// The flight may have landed since this was decided, and its id have gone to another.
    pub(super) fn give_up(&mut self, id: u32) {
        if self.turn.engine.flights.peek(id, |flight| flight.is_stranded) == Some(true) {
            self.land_mirrored(id);
        }
    }

    fn has_flight(&self, bytes: &Range<u32>, is_wanted: impl Fn(Purpose) -> bool) -> bool {
        self.flights().any(|(purpose, range)| is_wanted(purpose) && overlap(&range, bytes))
    }

    fn fly_to_standby(
        &mut self,
        mut request: Request,
        header: Header,
        session: u64,
        purpose: Purpose,
        range: Range<u32>,
    ) {
        let volume = self.header(header.op).volume;
        request.set(header.lease(volume, session), &data_name(self.entry.name()));
        self.note_flight(&request, purpose, range);
        self.turn.send_to_standby(request, Tag::MIRRORED);
    }
}
