//! Slowing writers as dirty data nears a limit: the cache's, or a volume's own.
//!
//! In the last eighth below the limit each newly dirty bucket costs time, on a curve that starts
//! at nothing and rises without bound. Writers settle where the curve matches the store's speed,
//! whatever that is, rather than running into the limit and stalling until a round ends.
//!
//! A busy store ends its rounds in bursts. The curve is scaled so that, near the limit, the room
//! left shrinks by a factor of e in [`RIDE_OUT`], and writers glide through the pauses between them.
//! A limit below about 310 MiB rides out less, in proportion.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const RIDE_OUT: Duration = Duration::from_millis(500);
/// The most that 4 KiB costs in the middle of the curve. A tiny cache has no room to ride anything
/// out, and would only be slower than its store.
const MAX_MIDPOINT_NANOS: u64 = 50_000;
/// Writers may run this far ahead, so that they sleep for stretches that a timer can keep.
const SLACK: Duration = Duration::from_millis(1);
const MAX_DELAY: Duration = Duration::from_millis(20);

/// The dirty buckets of the cache or of a volume, and their limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Level {
    pub(crate) dirty: usize,
    pub(crate) limit: usize,
}

impl Level {
    /// Whether write-back runs whatever the data's age.
    pub(crate) fn is_pressed(self) -> bool {
        self.dirty > self.limit * 2 / 3
    }

    pub(crate) fn plus(self, added: usize) -> Self {
        Self { dirty: self.dirty + added, ..self }
    }

    fn depth(self) -> usize {
        self.dirty.saturating_sub(self.limit - self.limit / 8)
    }

    fn left(self) -> usize {
        self.limit.saturating_sub(self.dirty)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Throttle {
    booked_until: Mutex<Option<Instant>>,
}

impl Throttle {
    /// How many buckets a writer may make dirty now. If none: when time alone will change that.
    pub(crate) fn allowance(&self, level: Level, now: Instant) -> Result<usize, Option<Instant>> {
        if level.left() == 0 {
            return Err(None);
        }
        match (level.depth() > 0).then(|| *self.booked_until.lock()).flatten() {
            Some(until) if until > now + SLACK => Err(Some(until - SLACK / 2)),
            _ => Ok(level.left()),
        }
    }

    /// Charges for `added` buckets, which brought the dirty ones to `level`.
    pub(crate) fn charge(&self, level: Level, added: usize, bucket_bytes: usize, now: Instant) {
        if level.depth() > 0 {
            let spread = RIDE_OUT.as_nanos() as u64 / (level.limit / 8).max(1) as u64;
            let midpoint = spread.clamp(1, MAX_MIDPOINT_NANOS * bucket_bytes as u64 / 4096);
            let nanos = (added as u64 * midpoint).saturating_mul(level.depth() as u64);
            let delay = Duration::from_nanos(nanos / level.left().max(1) as u64).min(MAX_DELAY);
            let mut until = self.booked_until.lock();
            *until = Some(until.map_or(now, |until| until.max(now)) + delay);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The buckets that a tireless writer makes dirty in each quarter of a second, while the store
    /// cleans `store(quarter)` of them a millisecond.
    fn course(limit: usize, quarters: usize, store: impl Fn(usize) -> usize) -> Vec<usize> {
        let (throttle, start) = (Throttle::default(), Instant::now());
        let (mut dirty, mut written) = (0, vec![0; quarters]);
        for millis in 0..250 * quarters {
            let now = start + Duration::from_millis(millis as u64);
            dirty -= store(millis / 250).min(dirty);
            while throttle.allowance(Level { dirty, limit }, now).is_ok() {
                dirty += 1;
                throttle.charge(Level { dirty, limit }, 1, 4096, now);
                written[millis / 250] += 1;
            }
        }
        written
    }

    #[test]
    fn a_writer_settles_at_the_speed_of_any_store() {
        for speed in [1, 50, 500] {
            let settled = course(100_000, 20, |_| speed)[19];
            assert!(settled.abs_diff(250 * speed) <= 5 * speed, "{settled} at {speed} a ms");
        }
    }

    #[test]
    fn a_writer_rides_out_a_pause_of_the_store() {
        for limit in [100_000, 1_000_000] {
            let written = course(limit, 11, |quarter| if quarter < 8 { 50 } else { 0 });
            assert!(written[10] >= written[7] / 20, "{written:?} with a limit of {limit}");
        }
    }
}
