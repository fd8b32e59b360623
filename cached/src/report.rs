//! The cache's counters, and its answer to [`Op::Status`](xseg::Op::Status).

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use xseg::{Fault, Outcome, Request};

use crate::Policy;
use crate::engine::Engine;
use crate::mirror::Standing;
use crate::slots::Flight;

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

pub(crate) const COUNTS: usize = Count::SetAsideBytes as usize + 1;

#[derive(Debug, Default)]
pub(crate) struct Meter([AtomicU64; COUNTS]);

impl Meter {
    pub(crate) fn add(&self, counts: &[u64; COUNTS]) {
        for (total, &count) in self.0.iter().zip(counts).filter(|(_, count)| **count > 0) {
            total.fetch_add(count, Relaxed);
        }
    }

    pub(crate) fn reset(&self) {
        self.0.iter().for_each(|total| total.store(0, Relaxed));
    }

    pub(crate) fn get(&self, count: Count) -> u64 {
        self.0[count as usize].load(Relaxed)
    }

    fn read(&self) -> Traffic {
        Traffic {
            reads: self.get(Count::Reads),
            read_hit_bytes: self.get(Count::ReadHitBytes),
            read_miss_bytes: self.get(Count::ReadMissBytes),
            writes: self.get(Count::Writes),
            write_bytes: self.get(Count::WriteBytes),
            store_reads: self.get(Count::StoreReads),
            store_read_bytes: self.get(Count::StoreReadBytes),
            store_writes: self.get(Count::StoreWrites),
            store_write_bytes: self.get(Count::StoreWriteBytes),
            store_errors: self.get(Count::StoreErrors),
            set_aside_bytes: self.get(Count::SetAsideBytes),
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

/// One volume's part of the cache. Shared objects count for the volume that first read them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VolumeReport {
    /// The number that its requests carry; 0 stands for objects of no volume.
    pub id: u64,
    /// The buckets that it has.
    pub used_bytes: u64,
    /// Those that hold data which the store may lack.
    pub dirty_bytes: u64,
    /// Whether a standby has a copy of those.
    pub mirrored: bool,
    /// Its traffic.
    #[serde(flatten)]
    pub traffic: Traffic,
}

/// The state of a cache.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// The default write policy.
    pub policy: Policy,
    /// All buckets.
    pub size_bytes: u64,
    /// The buckets in use.
    pub used_bytes: u64,
    /// Those that hold data which the store may lack.
    pub dirty_bytes: u64,
    /// How many may.
    pub dirty_limit_bytes: u64,
    /// Objects cached.
    pub objects: u64,
    /// How many may be.
    pub max_objects: u64,
    /// Objects with changes that the store may lack.
    pub dirty_objects: u64,
    /// Those whose last write-back failed.
    pub failing_objects: u64,
    /// Why write-back last failed, while some object is still failing.
    pub store_error: Option<String>,
    /// How long the oldest request at the store has been there.
    pub oldest_store_request_ms: u64,
    /// Requests that wait for memory, or for dirty data to drain.
    pub waiting_requests: u64,
    /// Why the standby that was asked for is not in use, while it is not.
    pub mirror_error: Option<String>,
    /// The pool's file has been removed under the cache, so every write goes to the store.
    #[serde(default)]
    pub pool_removed: bool,
    /// All volumes' traffic.
    #[serde(flatten)]
    pub traffic: Traffic,
    /// By volume.
    pub volumes: Vec<VolumeReport>,
}

/// Answers a request for the status with `report`.
pub(crate) fn answer(request: &Request, report: &impl Serialize) -> Outcome {
    let json = serde_json::to_vec(report).ok().filter(|json| json.len() <= request.data().len());
    let json = json.ok_or(Fault::Invalid)?;
    request.data().write(&json);
    Ok(json.len() as u64)
}

impl Engine {
    pub(crate) fn report(&self, now: Instant) -> Report {
        let shared = self.shared();
        let bytes = |buckets: usize| (buckets * self.bucket_bytes()) as u64;
        let ledger = shared.ledger.lock();
        let (dirty_objects, failing, fault) = (ledger.len(), ledger.failing(), ledger.last_fault);
        drop(ledger);
        let sent = |flight: &Flight| (!flight.purpose.is_for_standby()).then_some(flight.sent);
        let sent = self.flights.all_ids().filter_map(|id| self.flights.peek(id, sent)?);
        let oldest = now.saturating_duration_since(sent.min().unwrap_or(now));
        let volume = |id| {
            let account = shared.accounts.get(id);
            VolumeReport {
                id: account.volume.load(Relaxed),
                used_bytes: bytes(account.used.load(Relaxed) as usize),
                dirty_bytes: bytes(account.unstored.load(Relaxed) as usize),
                mirrored: matches!(account.standing(), Standing::Mirrored { .. }),
                traffic: account.meter.read(),
            }
        };
        let mut volumes: Vec<_> = shared.accounts.list().into_iter().map(volume).collect();
        volumes.sort_by_key(|volume| volume.id);
        let buckets = shared.pool.geometry().buckets();
        Report {
            policy: self.config.policy,
            size_bytes: bytes(buckets),
            used_bytes: bytes(buckets - shared.pool.free_buckets()),
            dirty_bytes: bytes(shared.pool.counts().unstored()),
            dirty_limit_bytes: bytes(self.dirty_limit),
            objects: self.objects.len() as u64,
            max_objects: self.objects.capacity() as u64,
            dirty_objects: dirty_objects as u64,
            failing_objects: failing as u64,
            store_error: fault.filter(|_| failing > 0).map(|fault| fault.to_string()),
            oldest_store_request_ms: oldest.as_millis() as u64,
            waiting_requests: self.waits.len() as u64,
            mirror_error: self.mirror.trouble().map(|trouble| trouble.to_string()),
            pool_removed: self.is_pool_removed.load(Relaxed),
            traffic: self.meter.read(),
            volumes,
        }
    }
}

#[test]
fn a_meter_wraps() {
    let meter = Meter::default();
    meter.add(&[u64::MAX; COUNTS]);
    meter.add(&[4096; COUNTS]);
    assert_eq!(meter.read().write_bytes, 4095);
}
