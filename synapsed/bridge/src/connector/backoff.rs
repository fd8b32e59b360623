//! When a connector tries to connect again.

use std::time::{Duration, Instant};

const FIRST_DELAY: Duration = Duration::from_millis(20);
const MAX_DELAY: Duration = Duration::from_secs(1);

/// Exponential backoff during an *outage*: a time without a link that is known to work.
///
/// A new connection does not end an outage by itself. Otherwise a listener that accepts connections
/// and serves none would keep requests from ever timing out.
#[derive(Debug)]
pub(super) struct Backoff {
    outage_start: Option<Instant>,
    /// How long to wait after the next failure.
    next_delay: Duration,
    retry_at: Option<Instant>,
}

impl Backoff {
    pub(super) fn new() -> Self {
        Self { outage_start: None, next_delay: FIRST_DELAY, retry_at: None }
    }

    /// Notes that there is no link, and returns whether to try to connect now.
    pub(super) fn may_connect(&mut self, now: Instant) -> bool {
        self.outage_start.get_or_insert(now);
        self.retry_at.take_if(|at| now >= *at);
        self.retry_at.is_none()
    }

    /// Notes that a link was lost, or that an attempt to connect failed.
    pub(super) fn note_failure(&mut self, now: Instant) {
        self.outage_start.get_or_insert(now);
        self.retry_at = Some(now + self.next_delay);
        self.next_delay = MAX_DELAY.min(2 * self.next_delay);
    }

    /// Notes that the link is known to work.
    pub(super) fn end_outage(&mut self) {
        self.outage_start = None;
        self.next_delay = FIRST_DELAY;
    }

    pub(super) fn outage_start(&self) -> Option<Instant> {
        self.outage_start
    }

    pub(super) fn retry_at(&self) -> Option<Instant> {
        self.retry_at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_doubles_up_to_a_second_until_the_outage_ends() {
        let (mut backoff, start) = (Backoff::new(), Instant::now());
        let mut now = start;
        for millis in [20, 40, 80, 160, 320, 640, 1000, 1000] {
            assert!(backoff.may_connect(now));
            backoff.note_failure(now);
            now += Duration::from_millis(millis);
            assert!(!backoff.may_connect(now - Duration::from_nanos(1)));
        }
        assert_eq!(backoff.outage_start(), Some(start));

        backoff.end_outage();
        backoff.note_failure(now);
        assert_eq!(backoff.outage_start(), Some(now));
        assert_eq!(backoff.retry_at(), Some(now + FIRST_DELAY));
    }
}
