//! What happened between two statuses, per second.

use std::collections::BTreeMap;
use std::time::Duration;

use cached::{Traffic, VolumeReport};
use serde::Serialize;
use vlmcd::Activity;

use crate::status::Status;

/// One volume's, or the whole cache's. What cannot be told is `None`.
#[derive(Debug, Default, Serialize)]
pub(super) struct Rates {
    pub(super) name: String,
    pub(super) clients: Option<u64>,
    pub(super) iops: f64,
    pub(super) read_bytes_per_second: f64,
    pub(super) write_bytes_per_second: f64,
    pub(super) read_hit_share: Option<f64>,
    /// The mean of reads and writes.
    pub(super) latency_us: Option<f64>,
    pub(super) used_bytes: Option<u64>,
    pub(super) dirty_bytes: Option<u64>,
    pub(super) write_back_bytes_per_second: Option<f64>,
    pub(super) errors: Option<u64>,
}

/// Counters at one moment.
#[derive(Clone, Copy, Default)]
struct Counters<'a> {
    name: Option<&'a str>,
    activity: Option<Activity>,
    traffic: Option<Traffic>,
    share: Option<&'a VolumeReport>,
}

/// How much each of some counters that start together has grown.
///
/// A counter that is less than half its range ahead has grown, even if it wrapped on the way. Any
/// other was started again from zero, and then so were the rest, though they may have caught up.
fn gains<T, const N: usize>(before: Option<T>, after: T, read: fn(T) -> [u64; N]) -> [f64; N] {
    let (before, after) = (before.map_or([0; N], read), read(after));
    let grown: [u64; N] = std::array::from_fn(|at| after[at].wrapping_sub(before[at]));
    let has_restarted = grown.iter().any(|&gain| gain > u64::MAX / 2);
    if has_restarted { after } else { grown }.map(|gain| gain as f64)
}

fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

impl Rates {
    fn between(name: String, before: Counters<'_>, after: Counters<'_>, seconds: f64) -> Self {
        let mut rates = Self { name, ..Self::default() };
        rates.used_bytes = after.share.map(|share| share.used_bytes);
        rates.dirty_bytes = after.share.map(|share| share.dirty_bytes);
        if let Some(traffic) = after.traffic {
            let read = |it: Traffic| {
                let Traffic { reads, writes, read_hit_bytes, read_miss_bytes, .. } = it;
                [
                    reads,
                    writes,
                    read_hit_bytes,
                    read_miss_bytes,
                    it.write_bytes,
                    it.store_write_bytes,
                ]
            };
            let [reads, writes, hit, miss, written, stored] = gains(before.traffic, traffic, read);
            rates.iops = (reads + writes) / seconds;
            rates.read_bytes_per_second = (hit + miss) / seconds;
            rates.write_bytes_per_second = written / seconds;
            rates.read_hit_share = ratio(hit, hit + miss);
            rates.write_back_bytes_per_second = Some(stored / seconds);
        }
        // What clients did is the better figure: a read of a hole never reaches the cache.
        if let Some(activity) = after.activity {
            let read = |it: Activity| {
                [it.reads, it.writes, it.read_bytes, it.write_bytes, it.read_nanos, it.write_nanos]
            };
            let [reads, writes, read_bytes, write_bytes, read_nanos, write_nanos] =
                gains(before.activity, activity, read);
            rates.iops = (reads + writes) / seconds;
            rates.read_bytes_per_second = read_bytes / seconds;
            rates.write_bytes_per_second = write_bytes / seconds;
            rates.latency_us = ratio((read_nanos + write_nanos) / 1e3, reads + writes);
            (rates.clients, rates.errors) = (Some(activity.clients), Some(activity.errors));
        }
        rates
    }
}

/// The volumes, and whatever else has a share of the cache, by id.
fn by_volume(status: &Status) -> BTreeMap<u64, Counters<'_>> {
    let mut all = BTreeMap::<_, Counters<'_>>::new();
    for share in status.cache.iter().flat_map(|cache| &cache.volumes) {
        let counters = all.entry(share.id).or_default();
        (counters.traffic, counters.share) = (Some(share.traffic), Some(share));
    }
    for volume in &status.volumes {
        let counters = all.entry(volume.id).or_default();
        (counters.name, counters.activity) = (Some(volume.name.as_str()), volume.activity);
    }
    all
}

/// The status that rates are taken from: `before`, less what cannot be compared with `after`.
fn baseline(before: &Status, after: &Status) -> Status {
    let mut baseline = before.clone();
    // A cache that did not answer last time may have been counting for months.
    if baseline.cache.is_none() {
        baseline.cache.clone_from(&after.cache);
    }
    // In a container, a new server has the old one's pid.
    let servers = before.server.as_ref().zip(after.server.as_ref());
    if servers.is_some_and(|(old, new)| new.pid != old.pid || new.uptime_ms < old.uptime_ms) {
        baseline.volumes.clear();
    }
    baseline
}

/// One screenful, and what `archip top --json` prints.
#[derive(Debug, Serialize)]
pub(super) struct Sample {
    pub(super) seconds: f64,
    pub(super) cache: Option<Rates>,
    /// The busiest first.
    pub(super) volumes: Vec<Rates>,
    pub(super) status: Status,
}

impl Sample {
    pub(super) fn between(before: &Status, after: Status, interval: Duration) -> Self {
        let before = &baseline(before, &after);
        let (seconds, earlier) = (interval.as_secs_f64(), by_volume(before));
        let rates = |(id, counters): (u64, Counters<'_>)| {
            let unnamed = || if id == 0 { "(no volume)".to_owned() } else { format!("({id})") };
            let name = counters.name.map_or_else(unnamed, str::to_owned);
            let earlier = earlier.get(&id).copied().unwrap_or_default();
            let rates = Rates::between(name, earlier, counters, seconds);
            let is_in_use = rates.iops > 0.0 || rates.used_bytes > Some(0);
            (counters.name.is_some() || is_in_use).then_some(rates)
        };
        let mut volumes = Vec::from_iter(by_volume(&after).into_iter().filter_map(rates));
        volumes.sort_by(|a, b| b.iops.total_cmp(&a.iops).then_with(|| a.name.cmp(&b.name)));

        let total = |status: &Status| Counters {
            traffic: status.cache.as_ref().map(|cache| cache.traffic),
            ..Counters::default()
        };
        let cache = after.cache.as_ref().map(|cache| Rates {
            used_bytes: Some(cache.used_bytes),
            dirty_bytes: Some(cache.dirty_bytes),
            ..Rates::between("cache".to_owned(), total(before), total(&after), seconds)
        });
        Self { seconds, cache, volumes, status: after }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn rates_are_differences_and_survive_a_reopening() {
        let counters = |reads, read_nanos| {
            let mut activity = Activity::default();
            (activity.reads, activity.read_nanos) = (reads, read_nanos);
            Counters { activity: Some(activity), ..Counters::default() }
        };
        let rates = |before, after| {
            let rates = Rates::between(String::new(), before, after, 2.0);
            (rates.iops, rates.latency_us)
        };
        assert_eq!(rates(counters(100, 1_000), counters(300, 601_000)), (100.0, Some(3.0)));
        assert_eq!(rates(counters(100, 90_000), counters(10, 50_000)), (5.0, Some(5.0)));
        assert_eq!(rates(counters(100, 1_000), counters(100, 1_000)), (0.0, None));
    }

    /// A status with one open volume, of a server with this pid and uptime.
    fn serving((pid, uptime_ms): (u32, u64), reads: u64, read_nanos: u64) -> Status {
        let mut activity = Activity::default();
        (activity.reads, activity.read_nanos) = (reads, read_nanos);
        let server = json!({
            "version": "", "pid": pid, "uptime_ms": uptime_ms, "store": "", "holder": "", "nbd": [],
            "connections": 1, "stopping": false,
        });
        let volumes = json!([{"name": "disk", "id": 1, "activity": activity}]);
        let status = json!({"problems": [], "ports": [], "server": server, "volumes": volumes});
        serde_json::from_value(status).unwrap()
    }

    fn iops_and_latency(before: Status, after: Status) -> (f64, Option<f64>) {
        let volume = &Sample::between(&before, after, Duration::from_secs(1)).volumes[0];
        (volume.iops, volume.latency_us)
    }

    #[test]
    fn a_counter_that_wraps_keeps_its_rate() {
        let after = || serving((7, 2_000), 90, 100_000);
        let nanos_wrap = serving((7, 1_000), 40, 50_000u64.wrapping_neg());
        assert_eq!(iops_and_latency(nanos_wrap, after()), (50.0, Some(3.0)));
        let reads_wrap = serving((7, 1_000), 10u64.wrapping_neg(), 0);
        assert_eq!(iops_and_latency(reads_wrap, after()), (100.0, Some(1.0)));
    }

    #[test]
    fn counters_that_started_again_are_all_taken_from_zero() {
        let after = || serving((7, 2_000), 100, 200_000);
        for before in [
            // The volume was reopened, and one counter has overtaken its old value.
            serving((7, 1_000), 60, 900_000),
            serving((7, 1_000), 900, 50_000),
            // It was reopened when one counter was about to wrap.
            serving((7, 1_000), 900, u64::MAX - 50_000),
            // The server is a new one, and both counters have overtaken their old values.
            serving((6, 1_000), 60, 50_000),
            serving((7, 9_000), 60, 50_000),
        ] {
            assert_eq!(iops_and_latency(before, after()), (100.0, Some(2.0)));
        }
    }

    /// A status of a cache that has served `reads`, all for volume 1, or of one that is silent.
    fn caching(reads: Option<u64>) -> Status {
        let cache = reads.map_or(Value::Null, |reads| {
            let share = json!({
                "id": 1, "used_bytes": 4096, "dirty_bytes": 0, "mirrored": false, "reads": reads,
            });
            json!({
                "policy": cached::Policy::WriteBack, "size_bytes": 4096, "used_bytes": 4096,
                "dirty_bytes": 0, "dirty_limit_bytes": 0, "objects": 1, "max_objects": 1,
                "dirty_objects": 0, "failing_objects": 0, "oldest_store_request_ms": 0,
                "waiting_requests": 0, "reads": reads, "volumes": [share],
            })
        });
        let status = json!({"problems": [], "ports": [], "volumes": [], "cache": cache});
        serde_json::from_value(status).unwrap()
    }

    #[test]
    fn a_cache_that_missed_one_sample_does_not_show_its_whole_life_in_the_next() {
        const OLD: u64 = 1 << 45;
        let iops = |before| {
            let after = caching(Some(OLD + 500));
            let sample = Sample::between(&caching(before), after, Duration::from_secs(1));
            (sample.cache.unwrap().iops, sample.volumes[0].iops)
        };
        assert_eq!(iops(Some(OLD)), (500.0, 500.0));
        assert_eq!(iops(None), (0.0, 0.0));
    }
}
