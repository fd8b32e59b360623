//! Taking back what a dead peer held.
//!
//! Every step is one compare-and-swap of a request's state, so the work can itself be cut short
//! and taken up by somebody else. It is done under the directory's lock, which keeps a successor
//! from binding meanwhile, or by the successor itself.

use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};

use crate::board::Board;
use crate::host::Lock;
use crate::layout::{port, request};
use crate::state::{Phase, State};
use crate::sync::fence;
use crate::{Op, PortId};

impl Board {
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
            self.named_ports().for_each(|other| self.ask_rescan(other));
            let flags = &self.port(id)[port::FLAGS];
            flags.store(flags.load(Relaxed) & !port::BOUND | port::UNSETTLED, Release);
        }
        // One port's requests may have to come back through another's, a hop in each pass.
        for _ in dead_ports() {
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
        let mut settled = true;
        for (id, _) in self.travelling() {
            // A lost race means that the request has moved on, which it does only a few times.
            settled &= (0..4).find_map(|_| self.take_back_one(id, dead)).unwrap_or(false);
        }
        settled
    }

    /// Whether the request is no longer beyond `dead`; `None` if it moved meanwhile.
    fn take_back_one(&self, id: u32, dead: PortId) -> Option<bool> {
        let (state, owner) = (self.state(id), self.owner(id));
        let Some(position) = state.position(dead, owner) else { return Some(true) };
        let hops_beyond = state.depth() - position;
        let requeued = state.back_to(position, Phase::Queued);
        let next = match (state.phase(), hops_beyond) {
            (Phase::Home, _) => return Some(true),
            (Phase::Queued, 0) if position > 0 => return Some(true),
            (Phase::Queued, 1) if self.must_be_finished(id, state) => return Some(false),
            (Phase::Queued, 1) | (_, 0) if position == 0 => State::HOME,
            (Phase::Held, 0) => requeued.interrupted(),
            (Phase::Queued, 1) | (_, 0) => requeued,
            _ => return Some(false),
        };
        self.shift(id, state, next).then(|| {
            if next != State::HOME {
                // Its sender may be dead too, and waiting to take it further back.
                self.named_ports().for_each(|other| self.ask_rescan(other));
            }
            true
        })
    }

    /// A write that a cache died halfway through is its successor's only means to mend the sector.
    fn must_be_finished(&self, id: u32, state: State) -> bool {
        let holder = state.holder(self.owner(id));
        let op = Op::from_code(self.request(id)[request::HEADER].load(Relaxed) as u8);
        state.is_interrupted()
            && matches!(op, Some(Op::Write | Op::WriteExtents | Op::Zero))
            && self.has(holder)
            && self.flags(holder) & port::FINISHES_WRITES != 0
    }

    /// Removes the routes that lead to `plugged`.
    pub(crate) fn unplug(&self, plugged: PortId) {
        for id in self.named_ports().filter(|&id| self.link(id, port::ROUTE) == Some(plugged)) {
            self.set_link(plugged, port::FALLBACK, Some(id));
            self.set_link(id, port::ROUTE, None);
        }
        fence(SeqCst);
    }

    /// A sender may have read a route just before it was removed, and its peer has left since.
    fn pass_on_latecomers(&self, gone: PortId) {
        let Some(target) = self.link(gone, port::FALLBACK) else { return };
        for (id, state) in self.travelling() {
            let waits = state.phase() == Phase::Queued && state.holder(self.owner(id)) == gone;
            if waits
                && state.depth() > 0
                && self.shift(id, state, state.queued_at(state.depth(), target))
            {
                self.ask_rescan(target);
            }
        }
    }
}
