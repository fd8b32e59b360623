//! How a port's requests and buffers are divided among kinds of work and among connections.

use std::ops::{Add, Sub};

use xseg::Geometry;

use crate::roster::{SEATS, Seat};

/// Each kind has a share of its own, so that one that the store holds up cannot stop the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Read,
    Write,
    Command,
}

impl Kind {
    pub(crate) const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Command];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Cost {
    pub(crate) requests: usize,
    pub(crate) bytes: usize,
}

impl Cost {
    pub(crate) fn of_piece(bytes: usize) -> Self {
        Self { requests: 1, bytes }
    }
}

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { requests: self.requests + other.requests, bytes: self.bytes + other.bytes }
    }
}

impl Sub for Cost {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { requests: self.requests - other.requests, bytes: self.bytes - other.bytes }
    }
}

/// One kind's share, and who has how much of it.
#[derive(Debug)]
pub(crate) struct Budget {
    limit: Cost,
    used: Cost,
    held: Box<[Cost]>,
}

impl Budget {
    /// A write to a clone can take a second request, for its copy. So even if all writes and
    /// commands are stuck, a quarter of the port's requests is left for reads.
    pub(crate) fn new(kind: Kind, port: Geometry) -> Self {
        let parts = if kind == Kind::Read { 2 } else { 4 };
        let requests = port.requests_per_port().div_ceil(parts);
        let limit = Cost { requests, bytes: port.buffer_bytes_per_port() / parts };
        Self { limit, used: Cost::default(), held: vec![Cost::default(); SEATS].into() }
    }

    pub(crate) fn limit(&self) -> Cost {
        self.limit
    }

    pub(crate) fn is_spent(&self) -> bool {
        self.used.requests >= self.limit.requests
    }

    /// A connection may hold three times what it leaves free, or one job of any cost that fits. So
    /// those whose jobs are slow or throttled always leave room for the others, and stop getting
    /// more as the others take it.
    pub(crate) fn allows(&self, seat: Seat, cost: Cost) -> bool {
        let (own, total) = (self.held[seat] + cost, self.used + cost);
        let is_first = self.held[seat].requests == 0;
        let fits = |own: usize, total: usize, limit: usize| {
            limit.checked_sub(total).is_some_and(|free| is_first || own <= 3 * free)
        };
        self.used.requests == 0
            || fits(own.requests, total.requests, self.limit.requests)
                && fits(own.bytes, total.bytes, self.limit.bytes)
    }

    /// With no seat, the cost is that of a connection that has closed.
    pub(crate) fn charge(&mut self, seat: Option<Seat>, cost: Cost) {
        self.used = self.used + cost;
        if let Some(seat) = seat {
            self.held[seat] = self.held[seat] + cost;
        }
    }

    pub(crate) fn refund(&mut self, seat: Option<Seat>, cost: Cost) {
        self.used = self.used - cost;
        if let Some(seat) = seat {
            self.held[seat] = self.held[seat] - cost;
        }
    }

    pub(crate) fn refund_all(&mut self, seat: Seat) {
        self.refund(Some(seat), self.held[seat]);
    }
}
