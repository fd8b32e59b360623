//! Noticing a volume that overwrites one whole object after another, as a copy or a restore does.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::uptime::{AtomicUptime, Uptime};

/// A run ends when no object has been overwritten for this long.
const MAX_GAP: Duration = Duration::from_secs(5);

/// Threads may race here. That only changes which objects are evicted first.
#[derive(Debug, Default)]
pub(crate) struct BulkWrites {
    run_bytes: AtomicU64,
    last: AtomicUptime,
}

impl BulkWrites {
    /// Notes that an object of `bytes` has been overwritten, and returns the length of the run so far.
    pub(crate) fn note_object(&self, bytes: u32, now: Uptime) -> u64 {
        let goes_on = self.last.get().is_within(MAX_GAP, now);
        let before = if goes_on { self.run_bytes.load(Relaxed) } else { 0 };
        let run_bytes = before.saturating_add(bytes.into());
        self.run_bytes.store(run_bytes, Relaxed);
        self.last.set(now);
        run_bytes
    }
}
