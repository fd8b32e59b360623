//! How old the oldest commit is that the store's log lacks.

use std::time::{Duration, Instant};

use arrayvec::ArrayVec;

/// Commits that are closer together than this count as one.
const RESOLUTION: Duration = Duration::from_millis(100);

/// Groups of commits, oldest first: when the first of each came, and the batch of its last. When
/// there is no room for another group the newest grows, so the lag is never too low.
#[derive(Debug, Default)]
pub(super) struct Lag(ArrayVec<(Instant, u64), 16>);

impl Lag {
    pub(super) fn committed(&mut self, position: u64, now: Instant) {
        let is_full = self.0.is_full();
        match self.0.last_mut() {
            Some((since, last)) if is_full || now < *since + RESOLUTION => *last = position,
            _ => self.0.push((now, position)),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn shipped(&mut self, is_shipped: impl Fn(u64) -> bool) {
        self.0.retain(|(_, position)| !is_shipped(*position));
    }

    pub(super) fn at(&self, now: Instant) -> Duration {
        self.0.first().map_or(Duration::ZERO, |&(since, _)| now.saturating_duration_since(since))
    }
}
