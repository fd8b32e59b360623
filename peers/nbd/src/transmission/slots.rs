//! A connection's table of requests in flight.

use std::ops::{Index, IndexMut};

use crate::driver::RequestId;
use crate::limits::REQUESTS_IN_FLIGHT;
use crate::protocol::reply::Failure;
use crate::protocol::request::Request;

/// Serial numbers start just short of their wrap, so that every busy connection exercises it.
const FIRST_SERIAL: u64 = u64::MAX - 50;

/// A request, from the arrival of its header until its reply has been sent.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Slot {
    pub(super) request: Request,
    /// How many parts are not done. Each job is a part, and so is a payload that is still arriving.
    pub(super) pending_parts: u32,
    /// The error of the first part that failed.
    pub(super) failure: Option<Failure>,
    /// For a read: jobs have been submitted for everything before this offset in the volume.
    pub(super) submitted_to: u64,
    /// For a read: the send queue has been given everything before this offset in the volume.
    pub(super) queued_to: u64,
    /// Grows with the order of arrival, and wraps. `None` once the request is retired.
    serial: Option<u64>,
}

impl Slot {
    /// The offset in the volume at which the request ends.
    pub(super) fn end(&self) -> u64 {
        self.request.offset + u64::from(self.request.len)
    }

    /// Whether this is a read with data that the send queue has yet to get.
    pub(super) fn is_reading(&self) -> bool {
        self.serial.is_some() && self.request.is_read() && self.queued_to < self.end()
    }
}

#[derive(Debug)]
pub(super) struct Slots {
    slots: Box<[Slot]>,
    free: Vec<usize>,
    last_serial: u64,
}

impl Slots {
    pub(super) fn new() -> Self {
        Self {
            slots: vec![Slot::default(); REQUESTS_IN_FLIGHT].into(),
            free: (0..REQUESTS_IN_FLIGHT).rev().collect(),
            last_serial: FIRST_SERIAL,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.free.len() == self.slots.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.free.is_empty()
    }

    /// Returns the index of the request's slot. The table must not be full.
    pub(super) fn insert(&mut self, request: Request) -> usize {
        let index = self.free.pop().expect("a request is taken only when a slot is free");
        self.slots[index] = Slot {
            request,
            pending_parts: 0,
            failure: None,
            submitted_to: request.offset,
            queued_to: request.offset,
            serial: Some(self.next_serial()),
        };
        index
    }

    /// Marks a request as answered, which makes any jobs that it still has stale. Its slot stays
    /// taken until [`remove`](Self::remove).
    pub(super) fn retire(&mut self, index: usize) {
        self.slots[index].serial = None;
    }

    /// Frees the slot of a request whose reply has been sent.
    pub(super) fn remove(&mut self, index: usize) {
        self.retire(index);
        self.free.push(index);
    }

    /// Winds a read back to its first byte that is not in the send queue, and makes its jobs stale.
    pub(super) fn restart_read(&mut self, index: usize) {
        let serial = Some(self.next_serial());
        let slot = &mut self.slots[index];
        (slot.serial, slot.pending_parts, slot.submitted_to) = (serial, 0, slot.queued_to);
    }

    /// The id to submit the request's jobs with.
    pub(super) fn id(&self, index: usize) -> RequestId {
        let serial = self.slots[index].serial.expect("a retired request submits no job");
        RequestId { slot: index, serial }
    }

    /// Whether the request still wants the result of a job that was submitted with `id`.
    pub(super) fn is_current(&self, id: RequestId) -> bool {
        self.slots[id.slot].serial == Some(id.serial)
    }

    /// How many serial numbers have been given out since this request's.
    pub(super) fn age(&self, index: usize) -> u64 {
        self.last_serial.wrapping_sub(self.id(index).serial)
    }

    /// The indexes of the reads with data that the send queue has yet to get.
    pub(super) fn unfinished_reads(&self) -> impl Iterator<Item = usize> {
        (0..self.slots.len()).filter(|&index| self.slots[index].is_reading())
    }

    /// Whether a write, trim or zero is still being carried out.
    pub(super) fn has_unfinished_changes(&self) -> bool {
        self.slots.iter().any(|slot| slot.serial.is_some() && slot.request.is_change())
    }

    fn next_serial(&mut self) -> u64 {
        self.last_serial = self.last_serial.wrapping_add(1);
        self.last_serial
    }
}

impl Index<usize> for Slots {
    type Output = Slot;

    fn index(&self, index: usize) -> &Slot {
        &self.slots[index]
    }
}

impl IndexMut<usize> for Slots {
    fn index_mut(&mut self, index: usize) -> &mut Slot {
        &mut self.slots[index]
    }
}
