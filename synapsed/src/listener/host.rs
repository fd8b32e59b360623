//! One connector as the listener knows it, from one of its connections to the next.

use std::time::{Duration, Instant};

use xseg::{Endpoint, Fault, ObjectName, Outcome, PortId, Reply};

use super::pulse::Pulse;
use super::shares::Shares;
use super::slots::Slots;
use crate::error::Break;
use crate::frame::{Call, Frame, Outgoing, SLOTS};
use crate::link::{Link, POLL_BATCH};
use crate::{Stream, names};

/// A request's tag is its host's index and its slot. A ping has a slot number of its own.
const PING: usize = SLOTS;
const TAGS_PER_HOST: usize = PING + 1;

/// What all hosts share.
#[derive(Debug)]
pub(super) struct Desk {
    pub(super) endpoint: Endpoint,
    pub(super) target: PortId,
    pub(super) shares: Shares,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// What earlier connections sent has yet to come back from the target.
    Draining,
    /// The target is being asked which store it serves.
    Pinging,
    Serving,
}

#[derive(Debug)]
pub(super) struct Host<S> {
    index: usize,
    pub(super) name: ObjectName,
    link: Option<Box<Link<S>>>,
    stage: Stage,
    slots: Slots,
    left_at: Option<Instant>,
    pulse: Pulse,
    /// When it connected, for as long as its welcome waits for hosts that it may succeed.
    pub(super) waiting_since: Option<Instant>,
    /// It has never got past that wait.
    is_new: bool,
}

/// The index of the host that a reply belongs to.
pub(super) fn owner_of(reply: &Reply) -> usize {
    reply.tag as usize / TAGS_PER_HOST
}

impl<S: Stream> Host<S> {
    pub(super) fn new(index: usize, name: ObjectName, now: Instant) -> Self {
        let (stage, slots, waiting_since) = (Stage::Draining, Slots::new(), Some(now));
        let (pulse, is_new) = (Pulse::new(now), true);
        Self { index, name, link: None, stage, slots, left_at: None, pulse, waiting_since, is_new }
    }

    /// Whether `other` may be this host before a reboot or a change of release, with writes that can
    /// still land. A twin host differs from that only in going on: it is still heard from `patience`
    /// after this one came.
    pub(super) fn must_wait_for(&self, other: &Self, patience: Duration) -> bool {
        let Some(since) = self.waiting_since else { return false };
        let (ours, theirs) = (self.name.as_bytes(), other.name.as_bytes());
        let stem = names::stem(ours);
        // No boot comes back after a later one, but the first release's name can, and so can the
        // name that it took over from.
        let may_succeed = ours != theirs
            && stem == names::stem(theirs)
            && (self.is_new || ours == stem || theirs == stem);
        // A connection that waits for its own welcome has brought no call.
        let may_write = other.is_busy() || other.link.is_some() && other.waiting_since.is_none();
        let is_twin = other.link.is_some() && other.pulse.has_outlived(since, patience);
        may_succeed && may_write && !is_twin
    }

    pub(super) fn stop_waiting(&mut self) {
        (self.waiting_since, self.is_new) = (None, false);
    }

    pub(super) fn is_busy(&self) -> bool {
        self.slots.load.requests > 0
    }

    /// Since when it has had no connection, if it holds nothing either and can be forgotten.
    pub(super) fn gone_since(&self) -> Option<Instant> {
        self.left_at.filter(|_| self.link.is_none() && !self.is_busy())
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.link.as_ref().map(|link| link.deadline())
    }

    /// Makes `link` the host's only connection. What the last one still had on its way is never
    /// read.
    pub(super) fn attach(&mut self, link: Box<Link<S>>, desk: &mut Desk, now: Instant) {
        if self.link.is_some() {
            self.detach(&Break::Replaced, desk, now);
        }
        tracing::info!("{} connected from {}", self.name, link.stream());
        (self.link, self.waiting_since) = (Some(link), Some(now));
    }

    fn detach(&mut self, reason: &Break, desk: &mut Desk, now: Instant) {
        tracing::warn!("lost {}: {reason}", self.name);
        (self.link, self.stage, self.left_at) = (None, Stage::Draining, Some(now));
        self.slots.free_all_in_hand();
        desk.shares.leave(self.index);
    }

    fn tag(&self, slot: usize) -> u64 {
        assert!(slot < TAGS_PER_HOST, "slot {slot} would be another host's");
        (self.index * TAGS_PER_HOST + slot) as u64
    }

    /// Takes a reply from the target.
    pub(super) fn land(&mut self, reply: Reply, desk: &mut Desk, now: Instant) {
        let slot = reply.tag as usize % TAGS_PER_HOST;
        if slot == PING {
            return self.welcome(reply.outcome, desk, now);
        }
        let ticket = self.slots.land(slot, reply.request, reply.outcome);
        match (&mut self.link, self.stage) {
            (Some(link), Stage::Serving) => link.push(self.slots.answer(ticket, reply.outcome)),
            _ => self.slots.free(slot),
        }
    }

    fn welcome(&mut self, ping: Outcome, desk: &mut Desk, now: Instant) {
        self.slots.load = self.slots.load.minus(0);
        match (&mut self.link, self.stage, ping) {
            (Some(link), Stage::Pinging, Ok(store)) => {
                link.push(Outgoing::welcome(store));
                self.stage = Stage::Serving;
            }
            (_, Stage::Pinging, Err(fault)) => self.detach(&Break::Target(fault), desk, now),
            // It was sent for an earlier connection.
            _ => {}
        }
    }

    /// One turn on the connection. Returns whether anything happened.
    pub(super) fn poll(&mut self, desk: &mut Desk, now: Instant) -> bool {
        let Some(mut link) = self.link.take() else { return false };
        let result = self.converse(&mut link, desk, now).inspect(|_| self.link = Some(link));
        result.unwrap_or_else(|reason| {
            self.detach(&reason, desk, now);
            true
        })
    }

    fn converse(
        &mut self,
        link: &mut Link<S>,
        desk: &mut Desk,
        now: Instant,
    ) -> Result<bool, Break> {
        let mut worked = self.stage == Stage::Draining && self.ping(desk);
        for _ in 0..POLL_BATCH {
            let is_whole = match link.peek()? {
                None => {
                    self.pulse.note_empty_socket(now);
                    false
                }
                Some(Frame::Call(call)) if self.stage == Stage::Serving => {
                    self.receive(link, call, desk, now)?
                }
                Some(Frame::Hello { .. } | Frame::Heartbeat) => link.finish(None)?,
                Some(_) => return Err(Break::Violation("a frame is out of turn")),
            };
            if !is_whole {
                break;
            }
            self.pulse.note_frame(now);
            worked = true;
        }
        // The target can start while this end is in its system call.
        desk.endpoint.flush();
        worked |= link.transmit(&self.slots.requests, now)?;
        while let Some(slot) = link.pop_sent() {
            self.slots.free(slot);
        }
        Ok(worked)
    }

    /// Pings the target once no older request of this host can reach it any more. The port itself
    /// gives out no request until those of a killed listener are back.
    fn ping(&mut self, desk: &mut Desk) -> bool {
        if self.is_busy() || self.waiting_since.is_some() {
            return false;
        }
        let load = self.slots.load;
        let Some(ping) = desk.shares.alloc(&mut desk.endpoint, self.index, load, 0) else {
            return false;
        };
        (self.slots.load, self.stage) = (load.plus(0), Stage::Pinging);
        desk.endpoint.submit(ping, desk.target, self.tag(PING));
        true
    }

    /// Takes a call as far as it goes, and returns whether all of it is in.
    fn receive(
        &mut self,
        link: &mut Link<S>,
        Call { ticket, header, buffer_bytes }: Call,
        desk: &mut Desk,
        now: Instant,
    ) -> Result<bool, Break> {
        if !self.slots.is_open(ticket.slot) {
            return Err(Break::Violation("a call's slot is taken"));
        }
        let fits = desk.shares.can_hold(buffer_bytes);
        let header = header.and_then(|header| fits.then_some(header).ok_or(Fault::Invalid));
        if let (Ok(header), None) = (header, &self.slots.requests[ticket.slot]) {
            let (endpoint, load) = (&mut desk.endpoint, self.slots.load);
            let Some(mut request) = desk.shares.alloc(endpoint, self.index, load, buffer_bytes)
            else {
                link.excuse_silence(now);
                return Ok(false);
            };
            request.set(header, link.name());
            self.slots.furnish(ticket.slot, request);
        }
        if !link.finish(self.slots.requests[ticket.slot].as_ref())? {
            return Ok(false);
        }
        self.pulse.note_call(now);
        if let Some(outcome) = header.err().map(Err).or_else(|| self.slots.recall(ticket)) {
            link.push(self.slots.answer(ticket, outcome));
        } else if let Some(request) = self.slots.depart(ticket) {
            desk.endpoint.submit(request, desk.target, self.tag(ticket.slot));
        }
        Ok(true)
    }
}
