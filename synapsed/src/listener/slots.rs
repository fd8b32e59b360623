//! One host's requests, and the last answer in each of its slots.

use arrayvec::ArrayVec;
use xseg::payload::Lease;
use xseg::{Outcome, Request};

use super::shares::Load;
use crate::frame::{Outgoing, SLOTS, Ticket, answered_bytes};
use crate::link::{Requests, no_requests};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// No call is here, or one is still coming in.
    Open,
    AtTarget {
        serial: u64,
    },
    Answering,
}

/// An answer that the connector may not have received. If the request comes again it gets this one,
/// so a swap does not conflict with its own effect, and a forced lease is not taken twice.
#[derive(Clone, Debug)]
struct Memory {
    serial: u64,
    outcome: Outcome,
    /// No change has a longer answer. Reads that do are simply repeated.
    payload: ArrayVec<u8, { Lease::BYTES }>,
}

#[derive(Debug)]
pub(super) struct Slots {
    /// The requests that are being received, or whose answers are being sent.
    pub(super) requests: Requests,
    states: Box<[State]>,
    memories: Box<[Option<Memory>]>,
    /// What the host holds, here and at the target.
    pub(super) load: Load,
}

impl Slots {
    pub(super) fn new() -> Self {
        let (states, memories) = (vec![State::Open; SLOTS].into(), vec![None; SLOTS].into());
        Self { requests: no_requests(), states, memories, load: Load::default() }
    }

    pub(super) fn is_open(&self, slot: usize) -> bool {
        self.states[slot] == State::Open
    }

    /// Gives an open slot a request to receive its call into.
    pub(super) fn furnish(&mut self, slot: usize, request: Request) {
        self.load = self.load.plus(request.data().len());
        self.requests[slot] = Some(request);
    }

    /// If the call has been served before, puts that answer in its buffer and returns it.
    pub(super) fn recall(&self, ticket: Ticket) -> Option<Outcome> {
        let memory = self.memories[ticket.slot].as_ref().filter(|it| it.serial == ticket.serial)?;
        let request = self.requests[ticket.slot].as_ref()?;
        (memory.payload.len() == answered_bytes(request, memory.outcome)).then(|| {
            request.data().write(&memory.payload);
            memory.outcome
        })
    }

    /// Hands out a call's request, to be sent to the target.
    pub(super) fn depart(&mut self, Ticket { slot, serial }: Ticket) -> Option<Request> {
        self.requests[slot].take().inspect(|_| self.states[slot] = State::AtTarget { serial })
    }

    /// Takes a request back from the target, notes its answer, and returns its call's ticket.
    pub(super) fn land(&mut self, slot: usize, request: Request, outcome: Outcome) -> Ticket {
        let State::AtTarget { serial } = self.states[slot] else {
            unreachable!("only a request that departed comes back");
        };
        let len = answered_bytes(&request, outcome);
        self.memories[slot] = (len <= Lease::BYTES).then(|| {
            let mut payload: ArrayVec<_, _> = std::iter::repeat_n(0, len).collect();
            request.data().read(&mut payload);
            Memory { serial, outcome, payload }
        });
        self.requests[slot] = Some(request);
        Ticket { slot, serial }
    }

    /// The frame that answers a call. The slot is taken until that has gone.
    pub(super) fn answer(&mut self, ticket: Ticket, outcome: Outcome) -> Outgoing {
        self.states[ticket.slot] = State::Answering;
        let request = self.requests[ticket.slot].as_ref();
        Outgoing::answer(ticket, outcome, request.map_or(0, |it| answered_bytes(it, outcome)))
    }

    pub(super) fn free(&mut self, slot: usize) {
        self.states[slot] = State::Open;
        if let Some(request) = self.requests[slot].take() {
            self.load = self.load.minus(request.data().len());
        }
    }

    /// Frees all but the requests that are at the target.
    pub(super) fn free_all_in_hand(&mut self) {
        for slot in 0..SLOTS {
            if !matches!(self.states[slot], State::AtTarget { .. }) {
                self.free(slot);
            }
        }
    }
}
