//! A standby's answer to [`Op::Status`](xseg::Op::Status).

use serde::{Deserialize, Serialize};

/// What a standby holds of one volume.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StandbyVolume {
    /// The number that its requests carry.
    pub id: u64,
    /// The buckets that hold its data.
    pub dirty_bytes: u64,
    /// The primary is known to have gone on without this standby.
    pub stale: bool,
    /// How long its primary has been silent.
    #[serde(default)]
    pub silent_ms: u64,
}

/// A standby's answer to [`Op::Status`](xseg::Op::Status).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct StandbyReport {
    /// All buckets.
    pub size_bytes: u64,
    /// The volumes that it has a session for.
    pub standby_for: Vec<StandbyVolume>,
    /// How many caches have a session, or have been heard from within the last hour.
    #[serde(default)]
    pub primaries: u64,
    /// The pool's file has been removed, so the standby turns every primary away.
    #[serde(default)]
    pub pool_removed: bool,
}
