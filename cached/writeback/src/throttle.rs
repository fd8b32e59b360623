//! Slowing writers as dirty data nears a limit: a volume's share of the cache's, or its own.
//!
//! In the last eighth below the limit, each newly dirty bucket costs its writer time. The cost starts
//! at nothing and rises without bound. So writers settle where it matches the store's speed, whatever
//! that is, rather than running into the limit and stalling until a write-back ends.
//!
//! A busy store completes write-backs in bursts, with pauses between them. To carry writers through
//! a pause, the cost is scaled so that near the limit the room left shrinks by a factor of e in
//! [`RIDE_OUT`]. A limit below about 310 MiB rides out a shorter pause, in proportion.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

const RIDE_OUT: Duration = Duration::from_millis(500);
/// The most that 4 KiB costs in the middle of the last eighth. Without this bound a tiny cache, which
/// has no room to ride anything out, would be slower than its store.
const MAX_MIDPOINT_NANOS: u64 = 50_000;
/// Writers may run this far ahead of their cost, so that they sleep long enough for a timer.
const SLACK: Duration = Duration::from_millis(1);
const MAX_DELAY: Duration = Duration::from_millis(20);

/// How many buckets of the cache or of a volume are dirty, and how many may be.
#[derive(Clone, Copy, Debug)]
pub struct DirtyLevel {
    /// The dirty buckets.
    pub dirty: usize,
    /// Their limit.
    pub limit: usize,
}

impl DirtyLevel {
    /// Whether so much is dirty that write-back should run whatever the data's age.
    #[inline]
    pub fn is_under_pressure(self) -> bool {
        self.dirty > self.limit * 2 / 3
    }

    /// The level after `added` more buckets have become dirty.
    #[inline]
    #[must_use]
    pub fn plus(self, added: usize) -> Self {
        Self { dirty: self.dirty + added, ..self }
    }

    /// How many more buckets may become dirty.
    #[inline]
    pub fn room(self) -> usize {
        self.limit.saturating_sub(self.dirty)
    }

    /// How many buckets of the last eighth are dirty.
    #[inline]
    fn excess(self) -> usize {
        self.dirty.saturating_sub(self.limit - self.limit / 8)
    }
}

/// What a [`Throttle`] tells a writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Allowance {
    /// Make up to this many buckets dirty. It is not 0.
    Buckets(usize),
    /// Ask again at this time.
    WaitUntil(Instant),
    /// Ask again when less is dirty.
    WaitForWriteBack,
}

/// Paces all the writers that share one limit.
#[derive(Debug, Default)]
pub struct Throttle {
    /// When the cost of the writes so far will have been paid.
    paid_at: Mutex<Option<Instant>>,
}

impl Throttle {
    /// What a writer may do at `level`.
    #[inline]
    pub fn allowance(&self, level: DirtyLevel, now: Instant) -> Allowance {
        if level.room() == 0 {
            return Allowance::WaitForWriteBack;
        }
        let paid_at = if level.excess() > 0 { *self.paid_at.lock() } else { None };
        match paid_at {
            Some(paid_at) if paid_at > now + SLACK => Allowance::WaitUntil(paid_at - SLACK / 2),
            _ => Allowance::Buckets(level.room()),
        }
    }

    /// Charges for `added` buckets, which brought the dirty ones to `level`.
    #[inline]
    pub fn charge(&self, level: DirtyLevel, added: usize, bucket_bytes: usize, now: Instant) {
        if level.excess() > 0 {
            let spread = RIDE_OUT.as_nanos() as u64 / (level.limit / 8).max(1) as u64;
            let midpoint = spread.clamp(1, MAX_MIDPOINT_NANOS * bucket_bytes as u64 / 4096);
            let nanos = (added as u64 * midpoint).saturating_mul(level.excess() as u64);
            let delay = Duration::from_nanos(nanos / level.room().max(1) as u64).min(MAX_DELAY);
            let mut paid_at = self.paid_at.lock();
            *paid_at = Some(paid_at.map_or(now, |paid_at| paid_at.max(now)) + delay);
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
            while let Allowance::Buckets(_) = throttle.allowance(DirtyLevel { dirty, limit }, now) {
                dirty += 1;
                throttle.charge(DirtyLevel { dirty, limit }, 1, 4096, now);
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
