//! Taking back what a dead peer held.
//!
//! Every step is one compare-and-swap of a request's state, so the work can itself be cut short
//! and taken up by somebody else. It is done under the directory's lock, which keeps a successor
//! from binding meanwhile, or by the successor itself.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use crate::control_area::ControlArea;
use crate::host::Lock;
use crate::layout::{port, request};
use crate::state::{MAX_DEPTH, Phase, State};
use crate::sync::fence;
use crate::{Fault, Op, PortId};

/// What taking one request back from a dead port came to.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    /// It is home, or was never beyond the port.
    Done,
    /// It now waits for the port's successor.
    Requeued,
    /// It is still beyond the port, in somebody else's hands.
    Wait,
}

impl ControlArea {
    pub(crate) fn reap(&self) {
        let needs_care = |id| {
            let untidy = self.flags(id) & (port::BOUND | port::UNSETTLED) != 0
                || self.link(id, port::FALLBACK).is_some();
            untidy && !self.host.is_alive(id)
        };
        if self.named_ports().any(needs_care)
            && let Some(lock) = self.host.try_lock_directory()
        {
            self.bury_the_dead(&lock);
        }
    }

    pub(crate) fn bury_the_dead(&self, _directory: &Lock) {
        let dead = self.named_ports().filter(|&id| !self.host.is_alive(id));
        let dead = dead.fold(0u64, |mask, id| mask | 1 << id.0);
        let dead_ports = || self.named_ports().filter(move |id| dead >> id.0 & 1 == 1);
        for id in dead_ports().filter(|&id| self.flags(id) & port::BOUND != 0) {
            // It may have died between handing a request over and saying so.
            self.ask_all_to_rescan();
            let flags = &self.port(id)[port::FLAGS];
            // No model can tell: asking for the searches has a fence, which releases as much.
            flags.store(flags.load(Relaxed) & !port::BOUND | port::UNSETTLED, Release);
        }
        // One port's requests may have to come back through another's, a hop in each pass.
        for _ in 0..=MAX_DEPTH {
            for id in dead_ports().filter(|&id| self.flags(id) & port::UNSETTLED != 0) {
                if self.take_back(id) {
                    self.port(id)[port::RESERVED_BYTES].store(0, Relaxed);
                    self.host.release(id);
                    self.port(id)[port::FLAGS].fetch_and(!port::UNSETTLED, Release);
                }
            }
        }
        dead_ports().for_each(|id| self.pass_on_latecomers(id));
    }

    /// Undoes what port `dead` was in the middle of. Returns whether all that it sent is back.
    pub(crate) fn take_back(&self, dead: PortId) -> bool {
        let (mut settled, mut requeued) = (true, false);
        for (id, _) in self.travelling() {
            // A lost race means that the request has moved on, which it does only a few times.
            let step = (0..4).find_map(|_| self.take_back_one(id, dead)).unwrap_or(Step::Wait);
            settled &= step != Step::Wait;
            requeued |= step == Step::Requeued;
        }
        if requeued {
            // Their senders may be dead too, with successors that wait to take them further back.
            self.ask_all_to_rescan();
        }
        settled
    }

    /// `None` if the request moved meanwhile.
    fn take_back_one(&self, id: u32, dead: PortId) -> Option<Step> {
        let (state, owner) = (self.state(id), self.owner(id));
        let Some(position) = state.position(dead, owner) else { return Some(Step::Done) };
        let hops_beyond = state.depth() - position;
        let (next, step) = match (state.phase(), hops_beyond) {
            (Phase::Home, _) => return Some(Step::Done),
            (Phase::Queued, 0) if position > 0 => return Some(Step::Done),
            (Phase::Queued, 1) if self.must_be_finished(id, state) => return Some(Step::Wait),
            (Phase::Queued, 1) | (_, 0) if position == 0 => (State::HOME, Step::Done),
            (Phase::Queued, 1) | (_, 0) => {
                (state.back_to(position, Phase::Queued).interrupted(), Step::Requeued)
            }
            _ => return Some(Step::Wait),
        };
        self.shift(id, state, next).then_some(step)
    }

    /// A write that a cache died halfway through is its successor's only means to repair the sector.
    fn must_be_finished(&self, id: u32, state: State) -> bool {
        let holder = state.holder(self.owner(id));
        let op = Op::from_code(self.request(id)[request::HEADER].load(Relaxed) as u8);
        state.is_interrupted()
            && matches!(op, Some(Op::Write | Op::WriteExtents | Op::Zero))
            && self.has(holder)
            && self.flags(holder) & port::FINISHES_WRITES != 0
    }

    /// Removes the route that leads to `plugged`.
    pub(crate) fn unplug(&self, plugged: PortId) {
        if let Some(target) = self.behind(plugged) {
            self.set_link(plugged, port::FALLBACK, Some(target));
            self.set_link(target, port::ROUTE, None);
        }
        fence(SeqCst);
    }

    /// A sender may have read a route just before it was removed, and its peer has left since.
    fn pass_on_latecomers(&self, gone: PortId) {
        let Some(target) = self.link(gone, port::FALLBACK) else { return };
        // It may have died between the two stores of its unplug.
        self.unplug(gone);
        let flags = &self.port(gone)[port::FLAGS];
        for (id, state) in self.travelling() {
            let (owner, depth) = (self.owner(id), state.depth());
            if state.phase() != Phase::Queued || depth == 0 || state.holder(owner) != gone {
                continue;
            }
            let next = match state.position(target, owner) {
                None => state.queued_at(depth, target),
                Some(_) => state.replied_to(depth - 1, Some(Fault::Unreachable)),
            };
            // If this process dies before it has told the new holder, the next burial does.
            flags.fetch_or(port::BOUND, Relaxed);
            if self.shift(id, state, next) && self.has(next.holder(owner)) {
                self.ask_rescan(next.holder(owner));
            }
            // No model can tell: the Release keeps that order for a kill, and no model has one here.
            flags.fetch_and(!port::BOUND, Release);
        }
    }
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use super::*;
    use crate::{Geometry, PortOptions, Segment};

    #[test]
    fn peers_are_asked_to_search_after_a_death_or_a_requeue_and_not_otherwise() {
        let dir = tempfile::tempdir().unwrap();
        let segment = Segment::open_with(&dir, Geometry::new(3, 1, 0).unwrap()).unwrap();
        let bind = |name| segment.bind(name, &PortOptions::default()).unwrap().endpoint().unwrap();
        let (mut client, mut server, control) = (bind("client"), bind("server"), &segment.0);
        let (sender, holder) = (client.port().id(), server.port().id());
        let was_asked = || control.port(sender)[port::RESCAN].swap(0, Relaxed) != 0;

        let other = bind("other");
        was_asked();
        drop(other);
        assert!(was_asked());
        control.bury_the_dead(&control.host.lock_directory().unwrap());
        assert!(!was_asked());

        let ping = client.alloc(0).unwrap();
        client.submit(ping, holder, 0);
        client.flush();
        assert!(control.take_back(holder) && !was_asked());
        let _held = server.receive();
        server.port().abandon();
        assert!(control.take_back(holder) && was_asked());
    }
}
