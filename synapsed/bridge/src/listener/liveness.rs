//! Evidence that a connector is alive.
//!
//! Reading a frame is no such evidence. Behind a slow target a frame can stay in the socket for any
//! length of time, and its sender may have died meanwhile. Two things do prove that a frame arrived
//! after a given time:
//!
//! - The socket was empty at that time, and a frame was read later.
//! - More calls were read since that time than there are slots. A dead connector leaves at most one
//!   call for each slot. This covers a busy connector, whose socket may never be empty.

use std::time::{Duration, Instant};

use crate::slot::Slot;

#[derive(Debug)]
pub(super) struct Liveness {
    /// The latest time after which a frame is known to have arrived.
    alive_after: Instant,
    last_frame_read: Instant,
    /// When the socket last had no frame to read.
    last_empty: Instant,
    /// How many calls have been read since `counting_since`.
    calls_read: usize,
    counting_since: Instant,
}

impl Liveness {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            alive_after: now,
            last_frame_read: now,
            last_empty: now,
            calls_read: 0,
            counting_since: now,
        }
    }

    pub(super) fn note_empty_socket(&mut self, now: Instant) {
        self.last_empty = now;
    }

    /// Notes that a whole frame of any kind has been read.
    pub(super) fn note_frame(&mut self, now: Instant) {
        self.last_frame_read = now;
        self.alive_after = self.alive_after.max(self.last_empty);
    }

    /// Notes that a frame was a call.
    pub(super) fn note_call(&mut self, now: Instant) {
        self.calls_read += 1;
        if self.calls_read > Slot::COUNT {
            self.alive_after = self.alive_after.max(self.counting_since);
            (self.calls_read, self.counting_since) = (0, now);
        }
    }

    /// Whether a frame is known to have arrived after `time`, and frames were still being read
    /// `margin` after it.
    pub(super) fn has_outlived(&self, time: Instant, margin: Duration) -> bool {
        self.alive_after > time && self.last_frame_read >= time + margin
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_frame_counts_only_after_an_empty_socket_and_the_margin() {
        let start = Instant::now();
        let mut liveness = Liveness::new(start);
        liveness.note_frame(start + SECOND);
        liveness.note_empty_socket(start + 2 * SECOND);
        assert!(!liveness.has_outlived(start, SECOND));
        liveness.note_frame(start + 3 * SECOND);
        assert!(liveness.has_outlived(start, 3 * SECOND));
        assert!(!liveness.has_outlived(start, 4 * SECOND));
    }

    #[test]
    fn calls_count_only_when_they_outnumber_the_slots() {
        let start = Instant::now();
        let mut liveness = Liveness::new(start + SECOND);
        let read_calls = |liveness: &mut Liveness, count, now| {
            for _ in 0..count {
                liveness.note_call(now);
                liveness.note_frame(now);
            }
        };
        // The count starts again at this call.
        read_calls(&mut liveness, Slot::COUNT + 1, start + 3 * SECOND);
        read_calls(&mut liveness, Slot::COUNT, start + 4 * SECOND);
        assert!(!liveness.has_outlived(start + 2 * SECOND, SECOND));
        read_calls(&mut liveness, 1, start + 4 * SECOND);
        assert!(liveness.has_outlived(start + 2 * SECOND, SECOND));
    }
}
