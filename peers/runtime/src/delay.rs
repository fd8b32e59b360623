//! The queue behind `--store-delay`.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Holds each item for a fixed time. Items wait side by side, so it adds latency without limiting
/// concurrency. It never allocates once made.
#[derive(Debug)]
pub struct Delay<T> {
    delay: Duration,
    /// Each item with the time it came, oldest first.
    waiting: VecDeque<(Instant, T)>,
    capacity: usize,
}

impl<T> Delay<T> {
    /// A queue for up to `capacity` items. A blocker that gives the segment's
    /// [`total_requests`](xseg::Geometry::total_requests) never finds it full.
    pub fn new(delay: Duration, capacity: usize) -> Self {
        Self { delay, waiting: VecDeque::with_capacity(capacity), capacity }
    }

    /// Starts `item`'s wait, or hands it back to be served at once: if there is no delay, or no room.
    pub fn hold(&mut self, item: T, now: Instant) -> Option<T> {
        if self.delay.is_zero() || self.waiting.len() == self.capacity {
            return Some(item);
        }
        self.waiting.push_back((now, item));
        None
    }

    /// The oldest item, if its wait is over.
    pub fn release(&mut self, now: Instant) -> Option<T> {
        let due = self.deadline()? <= now;
        self.waiting.pop_front_if(|_| due).map(|(_, item)| item)
    }

    /// When the next wait is over: a peer's [`deadline`](xseg::Peer::deadline).
    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.front()?.0.checked_add(self.delay)
    }
}
