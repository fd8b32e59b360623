//! Counting what passes through the cache.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

/// One of the fields of [`Traffic`].
#[derive(Clone, Copy, Debug)]
pub(crate) enum Count {
    Reads,
    ReadHitBytes,
    ReadMissBytes,
    Writes,
    WriteBytes,
    StoreReads,
    StoreReadBytes,
    StoreWrites,
    StoreWriteBytes,
    StoreErrors,
    SetAsideBytes,
}

/// One amount for each [`Count`].
pub(crate) type Amounts = [u64; Count::SetAsideBytes as usize + 1];

/// Totals that several threads add to. They wrap.
#[derive(Debug, Default)]
pub(crate) struct Meter([AtomicU64; Count::SetAsideBytes as usize + 1]);

impl Meter {
    pub(crate) fn add(&self, amounts: &Amounts) {
        for (total, &amount) in self.0.iter().zip(amounts).filter(|(_, amount)| **amount > 0) {
            total.fetch_add(amount, Relaxed);
        }
    }

    pub(crate) fn reset(&self) {
        self.0.iter().for_each(|total| total.store(0, Relaxed));
    }

    pub(crate) fn read(&self) -> Traffic {
        let total = |count: Count| self.0[count as usize].load(Relaxed);
        Traffic {
            reads: total(Count::Reads),
            read_hit_bytes: total(Count::ReadHitBytes),
            read_miss_bytes: total(Count::ReadMissBytes),
            writes: total(Count::Writes),
            write_bytes: total(Count::WriteBytes),
            store_reads: total(Count::StoreReads),
            store_read_bytes: total(Count::StoreReadBytes),
            store_writes: total(Count::StoreWrites),
            store_write_bytes: total(Count::StoreWriteBytes),
            store_errors: total(Count::StoreErrors),
            set_aside_bytes: total(Count::SetAsideBytes),
        }
    }
}

/// What has passed through the cache since it started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Traffic {
    /// Reads served.
    pub reads: u64,
    /// Their bytes that were cached, or already on their way.
    pub read_hit_bytes: u64,
    /// Their bytes that had to be asked of the store.
    pub read_miss_bytes: u64,
    /// Writes served.
    pub writes: u64,
    /// Their bytes.
    pub write_bytes: u64,
    /// Reads sent to the store, read-ahead included.
    pub store_reads: u64,
    /// Their bytes.
    pub store_read_bytes: u64,
    /// Writes that the store took, written back or passed on.
    pub store_writes: u64,
    /// Their bytes.
    pub store_write_bytes: u64,
    /// Requests that the store failed.
    pub store_errors: u64,
    /// Dirty data that lost its lease, and went to the store's `aside` namespace.
    pub set_aside_bytes: u64,
}

#[test]
fn a_meter_wraps() {
    let meter = Meter::default();
    meter.add(&[u64::MAX; _]);
    meter.add(&[4096; _]);
    assert_eq!(meter.read().write_bytes, 4095);
}
