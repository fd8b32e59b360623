//! The protocol in plain collections: where each request is, and what a death does to it.

use std::collections::BTreeMap;

use xseg::{Fault, Outcome};

/// More than enough senders to overflow one port's queue.
pub(crate) const PORTS: usize = 6;
/// The port that is bound with `finish_writes`.
pub(crate) const CACHE: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Stage {
    Queued,
    Held,
    Replied(Outcome),
}

#[derive(Debug)]
pub(crate) struct Trip {
    /// The owner first, the port whose turn it is last.
    pub(crate) path: Vec<usize>,
    pub(crate) stage: Stage,
    pub(crate) bytes: usize,
    pub(crate) is_write: bool,
    pub(crate) interrupted: bool,
    /// The port that has moved it and not flushed since. Until then it may or may not be seen.
    pub(crate) unflushed: Option<usize>,
}

impl Trip {
    pub(crate) fn holder(&self) -> usize {
        self.path[self.path.len() - 1]
    }

    pub(crate) fn is_home(&self) -> bool {
        self.path.len() == 1 && self.stage == Stage::Held
    }

    pub(crate) fn set(&mut self, stage: Stage, unflushed: Option<usize>) {
        (self.stage, self.unflushed, self.interrupted) = (stage, unflushed, false);
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Port {
    pub(crate) alive: bool,
    pub(crate) settled: bool,
    pub(crate) finishes_writes: bool,
    pub(crate) route: Option<usize>,
    pub(crate) fallback: Option<usize>,
}

#[derive(Debug, Default)]
pub(crate) struct Model {
    pub(crate) ports: [Port; PORTS],
    /// Every allocated request, by serial number.
    pub(crate) trips: BTreeMap<u64, Trip>,
}

impl Model {
    pub(crate) fn trip(&mut self, serial: u64) -> &mut Trip {
        self.trips.get_mut(&serial).expect("a request that should not exist")
    }

    /// Where the request goes instead of `target`.
    pub(crate) fn routed_to(&self, serial: u64, target: usize) -> Option<usize> {
        self.ports[target].route.filter(|next| !self.trips[&serial].path.contains(next))
    }

    pub(crate) fn submit(&mut self, serial: u64, target: usize) {
        let next = self.routed_to(serial, target).unwrap_or(target);
        let trip = self.trip(serial);
        let sender = Some(trip.holder());
        if trip.path.contains(&next) {
            trip.set(Stage::Replied(Err(Fault::Unreachable)), sender);
        } else {
            trip.path.push(next);
            trip.set(Stage::Queued, sender);
        }
    }

    pub(crate) fn reply(&mut self, serial: u64, outcome: Outcome, at_once: bool) {
        let trip = self.trip(serial);
        let from = trip.path.pop();
        trip.set(Stage::Replied(outcome), from.filter(|_| !at_once));
        self.trips.retain(|_, trip| !trip.path.is_empty());
    }

    pub(crate) fn flush(&mut self, port: usize) {
        for trip in self.trips.values_mut() {
            trip.unflushed.take_if(|by| *by == port);
        }
    }

    pub(crate) fn die(&mut self, port: usize) {
        (self.ports[port].alive, self.ports[port].settled) = (false, false);
        self.trips.retain(|_, trip| !(trip.is_home() && trip.holder() == port));
    }

    /// Takes back what the port's dead holder left, as far as nobody else has it in hand.
    pub(crate) fn settle(&mut self, port: usize) -> bool {
        if self.ports[port].settled {
            return true;
        }
        let mut settled = true;
        for trip in self.trips.values_mut() {
            let Some(at) = trip.path.iter().position(|&hop| hop == port) else { continue };
            let (beyond, queued) = (trip.path.len() - 1 - at, trip.stage == Stage::Queued);
            let pinned =
                trip.interrupted && trip.is_write && self.ports[trip.holder()].finishes_writes;
            if (beyond == 0 && !queued) || (beyond == 1 && queued && !pinned) {
                trip.path.truncate(at + 1);
                trip.set(Stage::Queued, None);
                trip.interrupted = true;
            } else if beyond > 0 {
                settled = false;
            }
        }
        self.trips.retain(|_, trip| trip.path.len() > 1 || trip.stage != Stage::Queued);
        self.ports[port].settled = settled;
        settled
    }

    pub(crate) fn reap(&mut self) {
        let dead: Vec<_> = (0..PORTS).filter(|&port| !self.ports[port].alive).collect();
        for &port in dead.iter().cycle().take(PORTS * PORTS) {
            self.flush(port);
            self.settle(port);
        }
        for gone in dead {
            let Some(target) = self.ports[gone].fallback else { continue };
            let waits = |trip: &&mut Trip| trip.stage == Stage::Queued && trip.holder() == gone;
            for trip in self.trips.values_mut().filter(waits) {
                trip.path.pop();
                if trip.path.contains(&target) {
                    trip.set(Stage::Replied(Err(Fault::Unreachable)), None);
                } else {
                    trip.path.push(target);
                    trip.set(Stage::Queued, None);
                }
            }
        }
    }

    fn behind(&self, port: usize) -> Option<usize> {
        self.ports.iter().position(|other| other.route == Some(port))
    }

    pub(crate) fn plug(&mut self, port: usize, target: usize) -> bool {
        let untouched = |port: usize| self.ports[port].route.or(self.behind(port)).is_none();
        if port != target && untouched(port) && untouched(target) {
            self.ports[target].route = Some(port);
            self.ports[port].fallback = None;
        }
        self.ports[target].route == Some(port)
    }

    pub(crate) fn unplug(&mut self, port: usize) {
        if let Some(target) = self.behind(port) {
            self.ports[target].route = None;
            self.ports[port].fallback = Some(target);
        }
    }

    pub(crate) fn is_sole_sender(&self, port: usize, target: usize) -> bool {
        self.trips.values().all(|trip| {
            let unseen = trip.stage == Stage::Queued && trip.holder() == target;
            unseen || !trip.path[1..].contains(&target) || trip.path.contains(&port)
        })
    }
}
