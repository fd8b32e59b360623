//! A status in Prometheus's text format, version 0.0.4.

use std::fmt::{self, Display};

use cached::{JournalReport, Percentiles, Report};

use crate::status::{PortStatus, ServerStatus, Status, VolumeStatus};

/// A name, its help, and its value for one subject. A name that ends in `_total` is a counter.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<u64>);

const STATUS: &[Metric<Status>] =
    &[("problems", "Things that archip status says are wrong.", |it| {
        Some(it.problems.len() as u64)
    })];

const SERVER: &[Metric<ServerStatus>] = &[
    ("uptime_seconds", "How long the server has run.", |it| Some(nanos(it.uptime_ms))),
    ("nbd_connections", "Connected NBD clients.", |it| Some(it.connections as u64)),
];

const CACHE: &[Metric<Report>] = &[
    ("size_bytes", "Memory for cached data.", |it| Some(it.size_bytes)),
    ("used_bytes", "Memory in use.", |it| Some(it.used_bytes)),
    ("dirty_bytes", "Data that the store may lack.", |it| Some(it.dirty_bytes)),
    ("dirty_limit_bytes", "How much may be dirty.", |it| Some(it.dirty_limit_bytes)),
    ("objects", "Objects cached.", |it| Some(it.objects)),
    ("max_objects", "How many objects may be cached.", |it| Some(it.max_objects)),
    ("failing_objects", "Objects whose last write-back failed.", |it| Some(it.failing_objects)),
    ("waiting_requests", "Requests that wait for room.", |it| Some(it.waiting_requests)),
    ("oldest_store_request_seconds", "Age of the oldest request at the store.", |it| {
        Some(nanos(it.oldest_store_request_ms))
    }),
    ("reads_total", "Reads served.", |it| Some(it.traffic.reads)),
    ("read_hit_bytes_total", "Read bytes that were cached or on their way.", |it| {
        Some(it.traffic.read_hit_bytes)
    }),
    ("read_miss_bytes_total", "Read bytes that were not.", |it| Some(it.traffic.read_miss_bytes)),
    ("writes_total", "Writes served.", |it| Some(it.traffic.writes)),
    ("write_bytes_total", "Bytes written.", |it| Some(it.traffic.write_bytes)),
    ("store_reads_total", "Reads sent to the store.", |it| Some(it.traffic.store_reads)),
    ("store_read_bytes_total", "Bytes read from the store.", |it| {
        Some(it.traffic.store_read_bytes)
    }),
    ("store_writes_total", "Writes that the store took.", |it| Some(it.traffic.store_writes)),
    ("store_write_bytes_total", "Bytes that the store took.", |it| {
        Some(it.traffic.store_write_bytes)
    }),
    ("store_errors_total", "Requests that the store failed.", |it| Some(it.traffic.store_errors)),
    ("set_aside_bytes_total", "Dirty data that lost its lease.", |it| {
        Some(it.traffic.set_aside_bytes)
    }),
];

const JOURNAL: &[Metric<JournalReport>] = &[
    ("durable", "Whether it outlasts a power cut; the log of --mirror-flush does not.", |it| {
        Some(it.durable.into())
    }),
    ("failed", "Whether it has failed, so that flushes go to the store.", |it| {
        Some(it.error.is_some().into())
    }),
    ("size_bytes", "Room for records.", |it| Some(it.size_bytes)),
    ("used_bytes", "Room in use.", |it| Some(it.used_bytes)),
    ("lag_bytes", "Records that the store's copy lacks.", |it| Some(it.lag_bytes)),
    ("lag_seconds", "Age of the oldest commit that the store's copy lacks.", |it| {
        Some(nanos(it.lag_ms))
    }),
    ("lag_limit_seconds", "What that age should stay below.", |it| Some(nanos(it.lag_limit_ms))),
    ("volumes", "Volumes whose commits it records.", |it| Some(it.volumes)),
    ("unrecovered_volumes", "Volumes whose commits wait to be replayed.", |it| {
        Some(it.unrecovered_volumes.len() as u64)
    }),
    ("commits_total", "Flushes and FUA writes answered.", |it| Some(it.commits)),
    ("syncs_total", "Syncs that the commits have shared.", |it| Some(it.syncs)),
    ("written_bytes_total", "Bytes written to it.", |it| Some(it.written_bytes)),
];

/// Its subjects are the percentiles, in microseconds.
const FLUSH_LATENCY: &[Metric<u64>] =
    &[("flush_latency_seconds", "Time that recent commits took.", |micros| {
        Some(micros.saturating_mul(1_000))
    })];

const VOLUME: &[Metric<VolumeStatus>] = &[
    ("size_bytes", "The volume's size.", |it| it.size_bytes),
    ("clients", "Clients that have it open.", |it| Some(it.activity?.clients)),
    ("reads_total", "Reads completed.", |it| Some(it.activity?.reads)),
    ("read_bytes_total", "Bytes read.", |it| Some(it.activity?.read_bytes)),
    ("read_seconds_total", "Time that reads took.", |it| Some(it.activity?.read_nanos)),
    ("writes_total", "Writes completed.", |it| Some(it.activity?.writes)),
    ("write_bytes_total", "Bytes written.", |it| Some(it.activity?.write_bytes)),
    ("write_seconds_total", "Time that writes took.", |it| Some(it.activity?.write_nanos)),
    ("flushes_total", "Flushes completed.", |it| Some(it.activity?.flushes)),
    ("errors_total", "Requests that failed.", |it| Some(it.activity?.errors)),
    ("cached_bytes", "Its memory in the cache.", |it| Some(it.cache.as_ref()?.used_bytes)),
    ("dirty_bytes", "Its data that the store may lack.", |it| Some(it.cache.as_ref()?.dirty_bytes)),
    ("read_hit_bytes_total", "Read bytes that were cached or on their way.", |it| {
        Some(it.cache.as_ref()?.traffic.read_hit_bytes)
    }),
    ("read_miss_bytes_total", "Read bytes that were not.", |it| {
        Some(it.cache.as_ref()?.traffic.read_miss_bytes)
    }),
    ("store_read_bytes_total", "Bytes that the cache read from the store.", |it| {
        Some(it.cache.as_ref()?.traffic.store_read_bytes)
    }),
    ("store_write_bytes_total", "Bytes that the cache wrote to the store.", |it| {
        Some(it.cache.as_ref()?.traffic.store_write_bytes)
    }),
];

const PORT: &[Metric<PortStatus>] = &[
    ("up", "Whether a running peer holds the port.", |it| Some(it.alive.into())),
    ("sent_requests", "Its own requests that are out.", |it| Some(it.sent as u64)),
    ("queued_requests", "Requests that wait for it.", |it| Some(it.queued as u64)),
    ("held_requests", "Requests that it is serving.", |it| Some(it.held as u64)),
];

/// The tables give times in nanoseconds, and a name with `_seconds` is written as those.
fn nanos(millis: u64) -> u64 {
    millis.saturating_mul(1_000_000)
}

/// A label, escaped as the format says.
fn label(name: &str, value: &str) -> String {
    let value = value.replace('\\', r"\\").replace('"', r#"\""#).replace('\n', r"\n");
    format!("{{{name}=\"{value}\"}}")
}

/// Writes each metric once, with a line for each subject that has a value. Labels come with those.
fn write<'a, T: 'a>(
    f: &mut fmt::Formatter<'_>,
    prefix: &str,
    metrics: &[Metric<T>],
    subjects: impl IntoIterator<Item = (String, &'a T)>,
) -> fmt::Result {
    let subjects = Vec::from_iter(subjects);
    for (name, help, value) in metrics.iter().filter(|_| !subjects.is_empty()) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let unit = if name.contains("_seconds") { 1e9 } else { 1.0 };
        writeln!(f, "# HELP {prefix}{name} {help}\n# TYPE {prefix}{name} {kind}")?;
        for (labels, value) in subjects.iter().filter_map(|(labels, it)| Some((labels, value(it)?)))
        {
            writeln!(f, "{prefix}{name}{labels} {}", value as f64 / unit)?;
        }
    }
    Ok(())
}

fn write_journal(f: &mut fmt::Formatter<'_>, journal: &JournalReport) -> fmt::Result {
    write(f, "archip_journal_", JOURNAL, [(String::new(), journal)])?;
    let latency = &journal.flush_latency;
    let percentiles =
        [("50", &latency.p50_us), ("99", &latency.p99_us), ("99.9", &latency.p999_us)];
    let timed = percentiles.into_iter().filter(|_| *latency != Percentiles::default());
    write(f, "archip_journal_", FLUSH_LATENCY, timed.map(|(at, it)| (label("percentile", at), it)))
}

pub(super) struct Exposition(pub(super) Status);

impl Display for Exposition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Status { server, cache, volumes, ports, .. } = &self.0;
        let info: Metric<ServerStatus> = ("build_info", "The server's release.", |_| Some(1));
        write(f, "archip_", &[info], server.iter().map(|it| (label("version", &it.version), it)))?;
        write(f, "archip_", SERVER, server.iter().map(|it| (String::new(), it)))?;
        write(f, "archip_", STATUS, [(String::new(), &self.0)])?;
        write(f, "archip_cache_", CACHE, cache.iter().map(|it| (String::new(), it)))?;
        self.0.journal().map_or(Ok(()), |journal| write_journal(f, journal))?;
        write(
            f,
            "archip_volume_",
            VOLUME,
            volumes.iter().map(|it| (label("volume", &it.name), it)),
        )?;
        write(f, "archip_port_", PORT, ports.iter().map(|it| (label("port", &it.name), it)))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_stays_one_string() {
        assert_eq!(super::label("volume", "a\"} 1\n\\é"), r#"{volume="a\"} 1\n\\é"}"#);
    }

    #[test]
    fn the_largest_counters_and_times_are_plain_numbers() {
        let mut activity = vlmcd::Activity::default();
        (activity.read_bytes, activity.read_nanos) = (u64::MAX, u64::MAX);
        let status = serde_json::json!({
            "problems": [], "ports": [], "volumes": [{"name": "a", "id": 1, "activity": activity}],
            "server": {
                "version": "", "pid": 1, "uptime_ms": u64::MAX, "store": "", "holder": "",
                "nbd": [], "connections": 0, "stopping": false,
            },
        });
        let text = super::Exposition(serde_json::from_value(status).unwrap()).to_string();
        for start in [
            "archip_uptime_seconds 18446744073.7",
            "archip_volume_read_bytes_total{volume=\"a\"} 1844674407370955",
            "archip_volume_read_seconds_total{volume=\"a\"} 18446744073.7",
        ] {
            assert!(text.lines().any(|line| line.starts_with(start)), "no {start} in\n{text}");
        }
    }
}
