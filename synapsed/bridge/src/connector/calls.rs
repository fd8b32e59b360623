//! The requests that a connector has accepted and not yet answered.

use std::collections::VecDeque;
use std::time::Instant;

use crate::slot::{CallId, PerSlot, Slot};

/// A request that has a slot.
#[derive(Debug)]
struct InFlight<R> {
    request: R,
    serial: u64,
    arrived_at: Instant,
    /// Whether the whole call has been sent on the current link.
    is_sent: bool,
}

/// Requests wait here for a slot, oldest first, and keep it until they are answered or expire.
#[derive(Debug)]
pub(super) struct Calls<R> {
    /// Requests that have no slot yet, and when each arrived.
    waiting: VecDeque<(R, Instant)>,
    in_flight: PerSlot<Option<InFlight<R>>>,
    /// Exactly the slots that are `None` in `in_flight`.
    free_slots: Vec<Slot>,
    next_serial: u64,
}

impl<R> Calls<R> {
    /// A table that holds `capacity` requests without allocating. Serials start at a number made
    /// from `random`, so that they match none of a predecessor's, whose answers the listener may
    /// have cached.
    pub(super) fn new(capacity: usize, random: u64) -> Self {
        Self {
            waiting: VecDeque::with_capacity(capacity),
            in_flight: PerSlot::default(),
            free_slots: Slot::all().rev().collect(),
            next_serial: random >> 1,
        }
    }

    pub(super) fn push(&mut self, request: R, now: Instant) {
        self.waiting.push_back((request, now));
    }

    /// Gives a free slot to the request that has waited longest, if there is one of each.
    pub(super) fn start_next(&mut self) -> Option<(CallId, &R)> {
        let slot = *self.free_slots.last()?;
        let (request, arrived_at) = self.waiting.pop_front()?;
        self.free_slots.pop();
        let serial = self.next_serial;
        self.next_serial = serial.checked_add(1).expect("serials start below 2^63");
        assert!(self.in_flight[slot].is_none(), "{slot:?} is both free and in use");
        let call = InFlight { request, serial, arrived_at, is_sent: false };
        Some((CallId { slot, serial }, &self.in_flight[slot].insert(call).request))
    }

    pub(super) fn request(&self, slot: Slot) -> Option<&R> {
        self.in_flight[slot].as_ref().map(|call| &call.request)
    }

    pub(super) fn mark_sent(&mut self, slot: Slot) {
        self.in_flight[slot].as_mut().expect("a call keeps its slot while it is sent").is_sent =
            true;
    }

    /// Notes that the link is lost, so that every call has to be sent again.
    pub(super) fn mark_all_unsent(&mut self) {
        for slot in Slot::all() {
            if let Some(call) = &mut self.in_flight[slot] {
                call.is_sent = false;
            }
        }
    }

    /// The request that an answer with `id` is for. A call that has not been sent in full cannot be
    /// answered, since the link still reads from its buffer.
    pub(super) fn awaiting_answer(&self, id: CallId) -> Option<&R> {
        let call = self.in_flight[id.slot].as_ref()?;
        (call.is_sent && call.serial == id.serial).then_some(&call.request)
    }

    /// Frees `slot`, and returns its request.
    pub(super) fn complete(&mut self, slot: Slot) -> R {
        let call = self.in_flight[slot].take().expect("a call is completed only once");
        self.free_slots.push(slot);
        call.request
    }

    /// Every call that has a slot, oldest first. This allocates.
    pub(super) fn unanswered(&self) -> Vec<(CallId, &R)> {
        let calls = Slot::all().filter_map(|slot| {
            let call = self.in_flight[slot].as_ref()?;
            Some((CallId { slot, serial: call.serial }, &call.request))
        });
        let mut calls: Vec<_> = calls.collect();
        calls.sort_unstable_by_key(|(id, _)| id.serial);
        calls
    }

    /// When the oldest request arrived, whether or not it has a slot.
    pub(super) fn oldest_arrival(&self) -> Option<Instant> {
        let in_flight = Slot::all().filter_map(|slot| self.in_flight[slot].as_ref());
        let first_waiting = self.waiting.front().map(|&(_, arrived_at)| arrived_at);
        in_flight.map(|call| call.arrived_at).chain(first_waiting).min()
    }

    /// Removes each request whose time of arrival `is_expired`, and passes it to `fail`.
    pub(super) fn expire(&mut self, is_expired: impl Fn(Instant) -> bool, mut fail: impl FnMut(R)) {
        for slot in Slot::all() {
            if self.in_flight[slot].as_ref().is_some_and(|call| is_expired(call.arrived_at)) {
                fail(self.complete(slot));
            }
        }
        while let Some((request, _)) = self.waiting.pop_front_if(|(_, at)| is_expired(*at)) {
            fail(request);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Requests numbered from 0 that arrived a second apart. Every slot is in use.
    fn full_table(count: u64, start: Instant) -> (Calls<u64>, Vec<CallId>) {
        let mut calls = Calls::new(0, u64::MAX);
        (0..count).for_each(|number| calls.push(number, start + Duration::from_secs(number)));
        let ids = std::iter::from_fn(|| calls.start_next().map(|(id, _)| id)).collect();
        (calls, ids)
    }

    #[test]
    fn a_freed_slot_goes_to_the_oldest_waiting_request_which_is_resent_last() {
        let (mut calls, ids) = full_table(300, Instant::now());
        assert_eq!(ids.len(), Slot::COUNT);
        assert_eq!(calls.complete(ids[0].slot), 0);
        let (id, &request) = calls.start_next().unwrap();
        assert_eq!((id.slot, request), (ids[0].slot, 256));
        assert!(calls.unanswered().into_iter().map(|(_, &request)| request).eq(1..=256));
    }

    #[test]
    fn an_answer_matches_only_a_call_that_was_sent_on_this_link() {
        let (mut calls, ids) = full_table(256, Instant::now());
        assert_eq!(calls.awaiting_answer(ids[5]), None);
        calls.mark_sent(ids[5].slot);
        assert_eq!(calls.awaiting_answer(ids[5]), Some(&5));
        assert_eq!(calls.awaiting_answer(CallId { serial: ids[4].serial, ..ids[5] }), None);
        calls.mark_all_unsent();
        assert_eq!(calls.awaiting_answer(ids[5]), None);
    }

    #[test]
    fn requests_expire_with_or_without_a_slot() {
        let start = Instant::now();
        let (mut calls, _) = full_table(300, start);
        assert_eq!(calls.oldest_arrival(), Some(start));
        let (cutoff, mut failed) = (start + Duration::from_secs(280), Vec::new());
        calls.expire(|arrived_at| arrived_at < cutoff, |request| failed.push(request));
        assert!(failed.into_iter().eq(0..280));
        assert_eq!(calls.oldest_arrival(), Some(cutoff));
    }
}
