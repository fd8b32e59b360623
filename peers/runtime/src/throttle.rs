//! Keeping a repeated error from flooding the log.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

/// Lets one event through per interval, and counts the rest. It never allocates.
///
/// ```
/// use std::time::{Duration, Instant};
///
/// static FAILURES: runtime::Throttle = runtime::Throttle::new(Duration::from_secs(5));
///
/// if let Some(suppressed) = FAILURES.admit(Instant::now()) {
///     tracing::warn!(suppressed, "the store is full");
/// }
/// assert_eq!(FAILURES.admit(Instant::now()), None);
/// ```
#[derive(Debug)]
pub struct Throttle {
    interval: Duration,
    /// When an event last got through, and how many have not since.
    state: Mutex<(Option<Instant>, u64)>,
}

impl Throttle {
    /// A throttle that lets its first event through at once.
    pub const fn new(interval: Duration) -> Self {
        Self { interval, state: Mutex::new((None, 0)) }
    }

    /// If this event should be logged: how many were held back since the last that was.
    pub fn admit(&self, now: Instant) -> Option<u64> {
        let (last, suppressed) = &mut *self.state.lock();
        if last.is_some_and(|last| now.saturating_duration_since(last) < self.interval) {
            *suppressed += 1;
            return None;
        }
        *last = Some(now);
        Some(std::mem::take(suppressed))
    }
}

/// One event every five seconds.
impl Default for Throttle {
    fn default() -> Self {
        Self::new(Duration::from_secs(5))
    }
}
