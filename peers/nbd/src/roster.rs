//! Connections waiting for their turn at something.

use std::collections::VecDeque;

use crate::limits;

/// A connection's place in its gateway's table. It is reused once the connection has closed.
pub(crate) type Seat = usize;
pub(crate) const SEATS: usize = limits::CONNECTIONS + limits::REFUSALS;

/// A queue that has each seat once at most. A turn that nobody needs any more is harmless, so
/// entries outlive their connections.
#[derive(Debug)]
pub(crate) struct Roster {
    queue: VecDeque<Seat>,
    listed: Box<[bool]>,
}

impl Default for Roster {
    fn default() -> Self {
        Self { queue: VecDeque::with_capacity(SEATS), listed: vec![false; SEATS].into() }
    }
}

impl Roster {
    pub(crate) fn push(&mut self, seat: Seat) {
        if !std::mem::replace(&mut self.listed[seat], true) {
            self.queue.push_back(seat);
        }
    }

    pub(crate) fn pop(&mut self) -> Option<Seat> {
        self.queue.pop_front().inspect(|&seat| self.listed[seat] = false)
    }

    pub(crate) fn len(&self) -> usize {
        self.queue.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }
}
