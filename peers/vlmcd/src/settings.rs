//! What an operator can set for one volume, and the rate limiter that enforces its limits on I/O.

use std::time::{Duration, Instant};

use runtime::WritePolicy;
use serde::{Deserialize, Serialize};
use xseg::Flags;

/// A volume may burst: it may run this far ahead of the schedule that its limits set.
const BURST: Duration = Duration::from_millis(50);

/// A volume's own policy and limits. A field that is `None` follows the server's flags, or means no
/// limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Settings {
    /// Its write policy.
    pub policy: Option<WritePolicy>,
    /// How much of the cache is the volume's own. It uses no more than this, and other volumes
    /// cannot evict its data.
    pub cache_quota_bytes: Option<u64>,
    /// How much of its data may be dirty.
    pub dirty_limit_bytes: Option<u64>,
    /// Reads and writes a second. A large request counts once for each piece.
    pub iops_limit: Option<u64>,
    /// Bytes read and written a second.
    pub bandwidth_limit_bytes: Option<u64>,
}

impl Settings {
    /// The flags that give a write this policy. Each write carries them, so a cache that is
    /// restarted cannot forget the policy.
    pub(crate) fn write_flags(&self) -> Flags {
        self.policy.map_or(Flags::NONE, WritePolicy::flags)
    }

    /// Whether the volume has a share of the cache: a quota or a dirty limit of its own.
    pub(crate) fn has_share(&self) -> bool {
        self.cache_quota_bytes.is_some() || self.dirty_limit_bytes.is_some()
    }
}

/// Enforces a volume's limits on I/O. Each request reserves the next free stretch of time, so
/// requests start in the order in which they came.
#[derive(Debug, Default)]
pub(crate) struct RateLimiter {
    reserved_until: Option<Instant>,
    version: u64,
}

impl RateLimiter {
    /// Changes with the limits. A request that waits under an earlier version must reserve again.
    #[inline]
    pub(crate) fn version(&self) -> u64 {
        self.version
    }

    /// Drops every reservation, because the limits have changed.
    pub(crate) fn reset(&mut self) {
        *self = Self { reserved_until: None, version: self.version.wrapping_add(1) };
    }

    /// Reserves time for a request of `bytes`. Returns when it may start, or `None` if it may start
    /// now.
    pub(crate) fn reserve(
        &mut self,
        limits: &Settings,
        bytes: u64,
        now: Instant,
    ) -> Option<Instant> {
        // How long `amount` takes at `limit` a second. A limit of 0 is no limit.
        let nanos = |amount: u64, limit: Option<u64>| (amount * 1_000_000_000).checked_div(limit?);
        // The stricter limit decides. With neither limit there is nothing to reserve.
        let cost = nanos(1, limits.iops_limit).max(nanos(bytes, limits.bandwidth_limit_bytes))?;
        let start = self.reserved_until.map_or(now, |until| until.max(now));
        self.reserved_until = Some(start + Duration::from_nanos(cost));
        (start > now + BURST).then(|| start - BURST)
    }
}
