//! A time that fits in an atomic, for noting when an object or a volume was last used.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// Milliseconds since the cache was opened, counted from 1. The default is "never".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Uptime(u64);

impl Uptime {
    #[inline]
    pub(crate) fn at(now: Instant, opened: Instant) -> Self {
        let time = now.saturating_duration_since(opened);
        Self(time.as_secs() * 1000 + u64::from(time.subsec_millis()) + 1)
    }

    /// Whether this time is less than `limit` before `now`. "Never" is not.
    #[inline]
    pub(crate) fn is_within(self, limit: Duration, now: Self) -> bool {
        self.0 != 0 && u128::from(now.0.saturating_sub(self.0)) < limit.as_millis()
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Debug, Default)]
pub(crate) struct AtomicUptime(AtomicU64);

impl AtomicUptime {
    #[inline]
    pub(crate) fn get(&self) -> Uptime {
        Uptime(self.0.load(Relaxed))
    }

    #[inline]
    pub(crate) fn set(&self, time: Uptime) {
        self.0.store(time.0, Relaxed);
    }
}
