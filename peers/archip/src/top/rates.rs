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

/// How much a counter has grown. One that has fallen was started again from zero.
fn gain<T>(before: Option<T>, after: &T, counter: fn(&T) -> u64) -> f64 {
    let now = counter(after);
    now.checked_sub(before.as_ref().map_or(0, counter)).unwrap_or(now) as f64
}

fn ratio(part: f64, whole: f64) -> Option<f64> {
    (whole > 0.0).then(|| part / whole)
}

impl Rates {
    fn between(name: String, before: Counters<'_>, after: Counters<'_>, seconds: f64) -> Self {
        let mut rates = Self { name, ..Self::default() };
        rates.used_bytes = after.share.map(|share| share.used_bytes);
        rates.dirty_bytes = after.share.map(|share| share.dirty_bytes);
        if let Some(traffic) = &after.traffic {
            let gain = |counter| gain(before.traffic, traffic, counter);
            let (hit, miss) = (gain(|it| it.read_hit_bytes), gain(|it| it.read_miss_bytes));
            rates.iops = gain(|it| it.reads + it.writes) / seconds;
            rates.read_bytes_per_second = (hit + miss) / seconds;
            rates.write_bytes_per_second = gain(|it| it.write_bytes) / seconds;
            rates.read_hit_share = ratio(hit, hit + miss);
            rates.write_back_bytes_per_second = Some(gain(|it| it.store_write_bytes) / seconds);
        }
        // What clients did is the better figure: a read of a hole never reaches the cache.
        if let Some(activity) = &after.activity {
            let gain = |counter| gain(before.activity, activity, counter);
            let requests = gain(|it| it.reads + it.writes);
            let nanos = gain(|it| it.read_nanos) + gain(|it| it.write_nanos);
            rates.iops = requests / seconds;
            rates.read_bytes_per_second = gain(|it| it.read_bytes) / seconds;
            rates.write_bytes_per_second = gain(|it| it.write_bytes) / seconds;
            rates.latency_us = ratio(nanos / 1e3, requests);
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
}
