//! What an operator can set for one volume, and the pacing that its limits call for.

use std::time::{Duration, Instant};

use runtime::WritePolicy;
use serde::{Deserialize, Serialize};
use xseg::Flags;

/// How far a volume may run ahead of its limits.
const BURST: Duration = Duration::from_millis(50);

/// A volume's own policy and limits. What is `None` follows the server's flags, or has no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    /// Its write policy.
    pub policy: Option<WritePolicy>,
    /// How much of the cache is its own: it uses no more, and others cannot push it out.
    pub cache_quota_bytes: Option<u64>,
    /// How much of its data may be dirty.
    pub dirty_limit_bytes: Option<u64>,
    /// Reads and writes a second. A large request counts once for each piece.
    pub iops_limit: Option<u64>,
    /// Bytes read and written a second.
    pub bandwidth_limit_bytes: Option<u64>,
}

impl Settings {
    /// The policy travels with each write, so no restart of a cache can forget it.
    pub(crate) fn write_flags(&self) -> Flags {
        self.policy.map_or(Flags::NONE, WritePolicy::flags)
    }

    pub(crate) fn has_share(&self) -> bool {
        self.cache_quota_bytes.is_some() || self.dirty_limit_bytes.is_some()
    }
}

/// Spaces requests out. Each books the next free stretch of time, so they start in order.
#[derive(Debug, Default)]
pub(crate) struct Pacer {
    booked_until: Option<Instant>,
}

impl Pacer {
    /// Books a request of `bytes`, and returns when it may start if that is not `now`.
    pub(crate) fn book(&mut self, limits: &Settings, bytes: u64, now: Instant) -> Option<Instant> {
        let nanos = |amount: u64, limit: Option<u64>| (amount * 1_000_000_000).checked_div(limit?);
        let cost = nanos(1, limits.iops_limit).max(nanos(bytes, limits.bandwidth_limit_bytes))?;
        let start = self.booked_until.map_or(now, |until| until.max(now));
        self.booked_until = Some(start + Duration::from_nanos(cost));
        (start > now + BURST).then(|| start - BURST)
    }
}
