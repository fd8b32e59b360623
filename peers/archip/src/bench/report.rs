//! What a run found, as JSON and as text.

use std::fmt;

use anyhow::Result;
use cached::Traffic;
use runtime::format_size;
use serde::Serialize;
use xseg::{Header, Namespace, ObjectName, Op, Request};

use super::Plan;
use super::args::{Direction, Pattern};
use super::link::{Link, Step, Target};
use super::pass::Tally;
use crate::output::format_micros;

/// Room for a cache's report on all the volumes that it can have.
const STATUS_BYTES: usize = 1 << 20;

#[derive(Serialize)]
#[serde(untagged)]
pub(super) enum Load {
    Blocks { op: Direction, pattern: Pattern, bs: u64, size_bytes: u64, objects: u64 },
    Trace { trace_rows: u64, skipped_rows: u64 },
}

/// In microseconds.
#[derive(Serialize)]
pub(super) struct Latency {
    min: f64,
    mean: f64,
    p50: f64,
    p90: f64,
    p99: f64,
    p999: f64,
    max: f64,
}

/// What a cache did for the timed run.
#[derive(Serialize)]
pub(super) struct CacheReport {
    /// The share of read bytes that were cached or on their way; none if nothing was read.
    read_hit_share: Option<f64>,
    read_hit_bytes: u64,
    read_miss_bytes: u64,
    store_reads: u64,
    store_read_bytes: u64,
    store_writes: u64,
    store_write_bytes: u64,
}

impl CacheReport {
    /// `None` if a counter has fallen: the cache was restarted, and has forgotten part of the run.
    pub(super) fn between(before: Traffic, after: Traffic) -> Option<Self> {
        let gain = |count: fn(&Traffic) -> u64| count(&after).checked_sub(count(&before));
        // The report leaves this counter out, but after a fill it may be the only one to fall.
        gain(|it| it.write_bytes)?;
        let (hit, miss) = (gain(|it| it.read_hit_bytes)?, gain(|it| it.read_miss_bytes)?);
        let read_bytes = hit as f64 + miss as f64;
        Some(Self {
            read_hit_share: (read_bytes > 0.0).then(|| hit as f64 / read_bytes),
            read_hit_bytes: hit,
            read_miss_bytes: miss,
            store_reads: gain(|it| it.store_reads)?,
            store_read_bytes: gain(|it| it.store_read_bytes)?,
            store_writes: gain(|it| it.store_writes)?,
            store_write_bytes: gain(|it| it.store_write_bytes)?,
        })
    }
}

/// The target's traffic for objects of no volume, if it is a cache.
pub(super) fn cache_traffic(link: &mut Link, target: &Target) -> Result<Option<Traffic>> {
    let mut json = Vec::new();
    let prepare = |_, request: &mut Request| {
        request.set(Header::new(Op::Status), &ObjectName::empty(Namespace::DATA));
        Step::Send
    };
    link.each(target, (1, STATUS_BYTES), prepare, |_, request, outcome| {
        json.resize(outcome.unwrap_or(0).min(STATUS_BYTES as u64) as usize, 0);
        request.data().read(&mut json);
    })?;
    Ok(serde_json::from_slice(&json).ok().map(|report: cached::Report| {
        let ours = report.volumes.iter().find(|volume| volume.id == 0);
        ours.map_or_else(Traffic::default, |volume| volume.traffic)
    }))
}

#[derive(Serialize)]
pub(super) struct Report {
    pub(super) port: String,
    #[serde(flatten)]
    pub(super) load: Load,
    pub(super) iodepth: u16,
    pub(super) cold: bool,
    pub(super) verify: bool,
    pub(super) seconds: f64,
    pub(super) requests: u64,
    pub(super) read_bytes: u64,
    pub(super) write_bytes: u64,
    pub(super) iops: f64,
    pub(super) bytes_per_second: f64,
    pub(super) latency_us: Latency,
    /// The IOPS of each part of the run.
    pub(super) slices: Option<Vec<f64>>,
    pub(super) cache: Option<CacheReport>,
    /// Requests that failed or read wrong data.
    pub(super) errors: u64,
    pub(super) first_error: Option<String>,
    pub(super) interrupted: bool,
}

impl Report {
    pub(super) fn new(Plan { args, trace, space }: &Plan<'_>, tally: &Tally) -> Self {
        let &Tally { ref meter, read_bytes, write_bytes, errors, .. } = tally;
        let at = |quantile| meter.latencies.value_at_quantile(quantile) as f64 / 1e3;
        let load = match trace {
            Some(trace) => Load::Trace { trace_rows: trace.len(), skipped_rows: trace.skipped },
            None => Load::Blocks {
                op: args.op,
                pattern: args.pattern,
                bs: args.bs,
                size_bytes: space.bytes,
                objects: space.objects(),
            },
        };
        Self {
            port: args.port.clone(),
            load,
            iodepth: args.iodepth,
            cold: args.cold,
            verify: args.verify,
            seconds: meter.elapsed.as_secs_f64(),
            requests: meter.latencies.len(),
            read_bytes,
            write_bytes,
            iops: meter.per_second(meter.latencies.len()),
            bytes_per_second: meter.per_second(read_bytes + write_bytes),
            latency_us: Latency {
                min: at(0.0),
                mean: meter.latencies.mean().round() / 1e3,
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            },
            slices: args.slices.map(|count| meter.slices(count.into())),
            cache: None,
            errors,
            first_error: None,
            interrupted: false,
        }
    }
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Blocks { op, pattern, bs, size_bytes, objects } => {
                let pattern = if pattern == Pattern::Rand { "random" } else { "sequential" };
                let op = if op == Direction::Read { "reads" } else { "writes" };
                let (bs, size) = (format_size(bs), format_size(size_bytes));
                let noun = if objects == 1 { "object" } else { "objects" };
                write!(f, "{pattern} {bs} {op} over {size} in {objects} {noun}")
            }
            Self::Trace { trace_rows, skipped_rows: 0 } => {
                write!(f, "a trace of {trace_rows} rows")
            }
            Self::Trace { trace_rows, skipped_rows } => {
                write!(f, "a trace of {trace_rows} rows, and {skipped_rows} that move no data")
            }
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { port, load, iodepth, seconds, requests, iops, errors, .. } = self;
        let Latency { mean, p50, p90, p99, p999, max, .. } = self.latency_us;
        let [mean, p50, p90, p99, p999, max] = [mean, p50, p90, p99, p999, max].map(format_micros);
        writeln!(f, "load       {load}, depth {iodepth}, on port {port}")?;
        writeln!(f, "requests   {requests} in {}", format_micros(seconds * 1e6))?;
        writeln!(f, "iops       {iops:.0}")?;
        writeln!(f, "bandwidth  {}/s", format_size(self.bytes_per_second as u64))?;
        writeln!(f, "latency    mean {mean}, max {max}")?;
        writeln!(f, "           50% {p50}, 90% {p90}, 99% {p99}, 99.9% {p999}")?;
        if let Some(slices) = &self.slices {
            let slices = Vec::from_iter(slices.iter().map(|iops| format!("{iops:.0}")));
            writeln!(f, "slices     {}", slices.join(" "))?;
        }
        if let Some(cache) = &self.cache {
            if let Some(share) = cache.read_hit_share {
                writeln!(
                    f,
                    "hits       {:.1}% of read bytes were cached or on their way",
                    share * 1e2
                )?;
            }
            let [read, written] =
                [cache.store_read_bytes, cache.store_write_bytes].map(format_size);
            writeln!(f, "store      {read} read, {written} written")?;
        }
        let checked = if self.verify { "every byte checked" } else { "stamps only; see --verify" };
        write!(f, "errors     {errors} ({checked})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cache_that_was_restarted_during_the_run_gives_no_figures() {
        let traffic = |counts| {
            let mut traffic = Traffic::default();
            (traffic.write_bytes, traffic.read_hit_bytes, traffic.read_miss_bytes) = counts;
            traffic
        };
        let hit_share = |after| {
            let report = CacheReport::between(traffic((100, 50, 10)), traffic(after));
            report.map(|report| report.read_hit_share)
        };
        assert_eq!(hit_share((100, 80, 20)), Some(Some(0.75)));
        assert_eq!(hit_share((100, 40, 20)), None);
        assert_eq!(hit_share((0, 80, 20)), None);
    }
}
