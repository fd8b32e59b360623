//! An object's requests in flight, and the tasks that are parked until one of those completes.

use std::ops::Range;

use xq::List;

use crate::in_flight::{InFlight, Purpose};
use crate::slots::Slots;
use crate::task::Task;

pub(crate) fn overlap(a: &Range<u32>, b: &Range<u32>) -> bool {
    a.start < b.end && b.start < a.end
}

/// The smallest range that has both `a` and `b`. An empty `a` counts as nothing.
pub(crate) fn span(a: Range<u32>, b: Range<u32>) -> Range<u32> {
    if a.is_empty() { b } else { a.start.min(b.start)..a.end.max(b.end) }
}

/// The lists run through the cache's tables of [`Slots`], which the methods are given.
#[derive(Debug, Default)]
pub(crate) struct Backlog {
    in_flight: List,
    parked: List,
    /// Spans the bytes that parked tasks are going to change. Later tasks must not overtake them
    /// there, or a stream of those could starve them.
    reserved: Range<u32>,
}

impl Backlog {
    pub(crate) fn has_in_flight(&self) -> bool {
        !self.in_flight.is_empty()
    }

    /// Whether nothing is in flight and no task is parked.
    pub(crate) fn is_empty(&self) -> bool {
        self.in_flight.is_empty() && self.parked.is_empty()
    }

    pub(crate) fn add_in_flight(&mut self, table: &Slots<InFlight>, id: u32, request: InFlight) {
        table.push(&mut self.in_flight, id, request);
    }

    /// Returns `None` if request `id` is not one of this object's.
    pub(crate) fn remove_in_flight(
        &mut self,
        table: &Slots<InFlight>,
        id: u32,
    ) -> Option<InFlight> {
        table.remove(&mut self.in_flight, id)
    }

    /// The purpose and the range of each request in flight.
    pub(crate) fn in_flight<'a>(
        &self,
        table: &'a Slots<InFlight>,
    ) -> impl Iterator<Item = (Purpose, Range<u32>)> + use<'a> {
        let describe = |request: &mut InFlight| (request.purpose, request.range.clone());
        table.ids(&self.in_flight).filter_map(move |id| table.with(id, describe))
    }

    /// The first byte of `range` that a new load or direct change must stay off for now. The store
    /// keeps no order among requests, so two of those are never in flight for the same sector.
    pub(crate) fn first_conflict(
        &self,
        table: &Slots<InFlight>,
        range: &Range<u32>,
    ) -> Option<u32> {
        let is_exclusive = |purpose: Purpose| purpose == Purpose::Load || purpose.is_direct();
        let in_flight = self.in_flight(table).filter(|&(purpose, _)| is_exclusive(purpose));
        let taken = in_flight.map(|(_, range)| range).chain([self.reserved.clone()]);
        taken.filter(|taken| overlap(taken, range)).map(|taken| taken.start.max(range.start)).min()
    }

    pub(crate) fn park(&mut self, table: &Slots<Task>, task: Task) {
        table.push(&mut self.parked, task.id(), task);
    }

    /// Keeps later tasks off `bytes` until the parked tasks are served again.
    pub(crate) fn reserve(&mut self, bytes: Range<u32>) {
        self.reserved = span(self.reserved.clone(), bytes);
    }

    pub(crate) fn reserve_all(&mut self) {
        self.reserved = 0..u32::MAX;
    }

    pub(crate) fn is_reserved(&self, bytes: &Range<u32>) -> bool {
        overlap(&self.reserved, bytes)
    }

    /// Takes the parked tasks, oldest first, and ends their reservation.
    pub(crate) fn unpark_all<'a>(
        &mut self,
        table: &'a Slots<Task>,
    ) -> impl Iterator<Item = Task> + use<'a> {
        let mut parked = std::mem::take(&mut self.parked);
        self.reserved = 0..0;
        std::iter::from_fn(move || table.pop(&mut parked))
    }
}
