//! Slowing writers as dirty data nears its limit.
//!
//! In the last eighth below the limit each newly dirty bucket costs time, on a curve that starts
//! at nothing and rises without bound. Writers settle where the curve matches the store's speed,
//! whatever that is, rather than running into the limit and stalling until a round ends.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// The cost of 4 KiB in the middle of the curve.
const MIDPOINT_NANOS: u64 = 2000;
/// Writers may run this far ahead, so that they sleep for stretches that a timer can keep.
const SLACK: Duration = Duration::from_millis(1);
const MAX_DELAY: Duration = Duration::from_millis(20);

/// The number of dirty buckets above which write-back runs whatever their age.
pub(crate) fn early_mark(limit: usize) -> usize {
    limit * 2 / 3
}

#[derive(Debug)]
pub(crate) struct Throttle {
    /// In buckets.
    pub(crate) limit: usize,
    bucket_bytes: u64,
    booked_until: Mutex<Option<Instant>>,
}

impl Throttle {
    pub(crate) fn new(limit: usize, bucket_bytes: usize) -> Self {
        Self { limit, bucket_bytes: bucket_bytes as u64, booked_until: Mutex::new(None) }
    }

    fn depth(&self, dirty: usize) -> usize {
        dirty.saturating_sub(self.limit - self.limit / 8)
    }

    /// How many buckets a writer may make dirty now. If none: when time alone will change that.
    pub(crate) fn allowance(&self, dirty: usize, now: Instant) -> Result<usize, Option<Instant>> {
        if dirty >= self.limit {
            return Err(None);
        }
        match (self.depth(dirty) > 0).then(|| *self.booked_until.lock()).flatten() {
            Some(until) if until > now + SLACK => Err(Some(until - SLACK / 2)),
            _ => Ok(self.limit - dirty),
        }
    }

    /// Charges for `added` buckets, which brought the dirty ones to `dirty`.
    pub(crate) fn charge(&self, dirty: usize, added: usize, now: Instant) {
        let depth = self.depth(dirty) as u64;
        if depth > 0 {
            let left = self.limit.saturating_sub(dirty).max(1) as u64;
            let nanos = added as u64 * self.bucket_bytes * MIDPOINT_NANOS / 4096;
            let delay = Duration::from_nanos(nanos.saturating_mul(depth) / left).min(MAX_DELAY);
            let mut until = self.booked_until.lock();
            *until = Some(until.map_or(now, |until| until.max(now)) + delay);
        }
    }
}
