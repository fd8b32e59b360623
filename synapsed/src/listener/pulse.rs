//! Telling a living connector from a dead one whose calls are still being read.
//!
//! Behind a slow target a frame can lie in the socket for any length of time. So reading one does
//! not show when it was sent.

use std::time::{Duration, Instant};

use crate::frame::SLOTS;

#[derive(Debug)]
pub(super) struct Pulse {
    /// When the last whole frame was read.
    heard_at: Instant,
    /// Some frame is known to have come after this.
    alive_at: Instant,
    /// When the socket last had no frame to read.
    empty_at: Instant,
    /// How many calls have been read since `counted_from`.
    calls: usize,
    counted_from: Instant,
}

impl Pulse {
    pub(super) fn new(now: Instant) -> Self {
        Self { heard_at: now, alive_at: now, empty_at: now, calls: 0, counted_from: now }
    }

    pub(super) fn note_empty_socket(&mut self, now: Instant) {
        self.empty_at = now;
    }

    pub(super) fn note_frame(&mut self, now: Instant) {
        (self.heard_at, self.alive_at) = (now, self.alive_at.max(self.empty_at));
    }

    /// A busy connector's socket may never be empty. But a dead one leaves at most a call in each
    /// slot.
    pub(super) fn note_call(&mut self, now: Instant) {
        self.calls += 1;
        if self.calls > SLOTS {
            self.alive_at = self.alive_at.max(self.counted_from);
            (self.calls, self.counted_from) = (0, now);
        }
    }

    /// Whether the connector has sent a frame after `time`, and was still heard `patience` later.
    pub(super) fn has_outlived(&self, time: Instant, patience: Duration) -> bool {
        self.alive_at > time && self.heard_at >= time + patience
    }
}
