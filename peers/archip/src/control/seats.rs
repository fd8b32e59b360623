//! Bounding how many commands the server has at once.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

#[derive(Debug, Default)]
struct Counts {
    taken: usize,
    /// How many seats have been given back. It wraps.
    vacated: u64,
}

#[derive(Debug)]
pub(super) struct Seats {
    capacity: usize,
    counts: Mutex<Counts>,
    vacancy: Condvar,
}

/// Dropping it gives the seat back.
#[derive(Debug)]
pub(super) struct Seat(Arc<Seats>);

impl Seats {
    pub(super) fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self { capacity, counts: Mutex::default(), vacancy: Condvar::new() })
    }

    /// Waits up to `limit` for a seat. The error says how many have been given back so far.
    pub(super) fn take(self: &Arc<Self>, limit: Duration) -> Result<Seat, u64> {
        let mut counts = self.counts.lock();
        self.vacancy.wait_while_for(&mut counts, |counts| counts.taken == self.capacity, limit);
        if counts.taken == self.capacity {
            return Err(counts.vacated);
        }
        counts.taken += 1;
        Ok(Seat(self.clone()))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut counts = self.0.counts.lock();
        (counts.taken, counts.vacated) = (counts.taken - 1, counts.vacated.wrapping_add(1));
        self.0.vacancy.notify_one();
    }
}
