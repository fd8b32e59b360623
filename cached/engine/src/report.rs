//! The cache's answer to [`Op::Status`](xseg::Op::Status).

use std::time::Instant;

use runtime::WritePolicy;
use serde::{Deserialize, Serialize};
use xseg::{Data, Fault, Outcome, VolumeId};

use crate::commit_log::JournalReport;
use crate::in_flight::InFlight;
use crate::second_copy::CopyState;
use crate::shared::Shared;
use crate::traffic::Traffic;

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
    pub policy: WritePolicy,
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
    /// The journal, if the cache has one.
    #[serde(default)]
    pub journal: Option<JournalReport>,
    /// All volumes' traffic.
    #[serde(flatten)]
    pub traffic: Traffic,
    /// By volume.
    pub volumes: Vec<VolumeReport>,
}

/// Answers a request for the status: puts `report` in the request's `buffer`, as JSON.
pub fn write_report(buffer: Data<'_>, report: &impl Serialize) -> Outcome {
    let json = serde_json::to_vec(report).ok().filter(|json| json.len() <= buffer.len());
    let json = json.ok_or(Fault::Invalid)?;
    buffer.write(&json);
    Ok(json.len() as u64)
}

pub(crate) fn gather(shared: &Shared, now: Instant) -> Report {
    let bytes = |buckets: usize| (buckets * shared.grid().bucket_bytes()) as u64;
    let volume_report = |slot| {
        let volume = shared.volumes().get(slot);
        VolumeReport {
            id: VolumeId::encode(volume.id()),
            used_bytes: bytes(volume.quota().used()),
            dirty_bytes: bytes(volume.quota().dirty()),
            mirrored: shared.copy_link().is_required()
                && matches!(volume.copy_state(), CopyState::Active { .. }),
            traffic: volume.meter().read(),
        }
    };
    let mut volumes: Vec<_> = shared.volumes().slots().into_iter().map(volume_report).collect();
    volumes.sort_by_key(|volume| volume.id);

    let (pool, health) = (shared.pool(), shared.dirty().health());
    let oldest_request = oldest_store_request(shared).unwrap_or(now);
    let journal = shared.log().map(|_| shared.copy_link().with_log(|log| log.report(now)));
    Report {
        policy: shared.options().policy,
        size_bytes: bytes(pool.geometry().buckets()),
        used_bytes: bytes(pool.geometry().buckets() - pool.free_buckets()),
        dirty_bytes: bytes(pool.counts().unstored()),
        dirty_limit_bytes: bytes(shared.limits().dirty_buckets),
        objects: shared.index().len() as u64,
        max_objects: shared.index().capacity() as u64,
        dirty_objects: health.dirty_objects as u64,
        failing_objects: health.failing_objects as u64,
        store_error: health.fault.map(|fault| fault.to_string()),
        oldest_store_request_ms: now.saturating_duration_since(oldest_request).as_millis() as u64,
        waiting_requests: shared.waits().waiters() as u64,
        mirror_error: shared.copy_link().lock().problem().map(|problem| problem.to_string()),
        pool_removed: shared.is_pool_removed(),
        journal,
        traffic: shared.meter().read(),
        volumes,
    }
}

/// When the oldest request that is still at the store was sent.
fn oldest_store_request(shared: &Shared) -> Option<Instant> {
    let sent = |it: &mut InFlight| (!it.purpose.is_for_second_copy()).then_some(it.sent);
    shared.in_flight().all_ids().filter_map(|id| shared.in_flight().with(id, sent)?).min()
}
