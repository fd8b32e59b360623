//! A journal's state in words, for `status`, `top` and `check`.
//!
//! `--mirror-flush` alone has a log in memory, which is reported as a journal that is not durable. It
//! only keeps the store in order, so it is never called a journal here.

use cached::{JournalReport, Percentiles};
use runtime::format_size;

use crate::output::format_micros;

/// The least that the lag must exceed its limit by to be a problem. One slow request is not.
const LAG_MARGIN_MS: u64 = 5_000;
/// How long the journal's disk may take over one request before that is a problem.
const STALL_SECONDS: u64 = 3;

/// The percentiles, unless no flush has been timed.
pub(crate) fn describe_latency(latency: Percentiles) -> Option<String> {
    let [p50, p99, p999] =
        [latency.p50_us, latency.p99_us, latency.p999_us].map(|it| format_micros(it as f64));
    (latency != Percentiles::default()).then(|| format!("p50 {p50}, p99 {p99}, p99.9 {p999}"))
}

/// How far the store's copy of the log is behind.
pub(crate) fn describe_lag(journal: &JournalReport) -> String {
    let [lag, limit] = [journal.lag_ms, journal.lag_limit_ms].map(|millis| match millis {
        ..1_000 => format!("{millis} ms"),
        _ => format_micros(millis as f64 * 1e3),
    });
    format!("{lag} of at most {limit}; the store lacks {}", format_size(journal.lag_bytes))
}

/// The labelled lines of `archip status`.
pub(super) fn facts(journal: &JournalReport) -> Vec<(&'static str, String)> {
    let JournalReport { path, commits, syncs, .. } = journal;
    let [used, size] = [journal.used_bytes, journal.size_bytes].map(format_size);
    let state = if journal.error.is_some() { ", failed" } else { "" };
    let usage = format!("{used} of {size} used{state}");
    let (place, count) = match journal.durable {
        true => (("journal", format!("{path}, {usage}")), format!("{commits} in {syncs} syncs")),
        false => (("log", format!("in memory, for --mirror-flush; {usage}")), commits.to_string()),
    };
    let latency = describe_latency(journal.flush_latency).map(|it| format!("; {it}"));
    vec![place, ("lag", describe_lag(journal)), ("flushes", count + &latency.unwrap_or_default())]
}

/// All that is wrong, but for the [volumes that wait](unrecovered).
pub(super) fn problems(journal: &JournalReport) -> impl Iterator<Item = String> {
    let JournalReport { path, lag_ms, lag_limit_ms, .. } = journal;
    let failure = journal.error.as_ref().map(|error| {
        let subject = match journal.durable {
            true => format!("the journal {path}"),
            false => "the log of --mirror-flush".to_owned(),
        };
        format!("{subject} has failed ({error}), so flushes go to the store; restart the cache")
    });
    let refusal = journal.store_error.as_ref().map(|error| {
        let waiting = format_size(journal.lag_bytes);
        format!("the store refuses the commit log: {error}; {waiting} of it waits, and is retried")
    });
    let is_late = lag_ms.saturating_sub(*lag_limit_ms) >= LAG_MARGIN_MS.max(*lag_limit_ms);
    let lag = is_late.then(|| {
        format!("the store lacks commits from {} s ago, well beyond --journal-lag", lag_ms / 1000)
    });
    let seconds = journal.stalled_seconds;
    let stall = (seconds >= STALL_SECONDS && failure.is_none())
        .then(|| format!("the disk of {path} has completed nothing for {seconds} s"));
    // A disk that hangs keeps commits from the store too, and the store is not to blame.
    [failure, refusal, stall.or(lag)].into_iter().flatten()
}

/// The problem of a volume whose commits nobody has asked for. Only a server knows its `name`.
pub(super) fn unrecovered(id: u64, name: Option<&str>) -> String {
    let volume = name.map_or_else(|| format!("with id {id}"), |name| format!("{name:?}"));
    format!(
        "commits to volume {volume} wait in the journal, and keep its space, until it is opened"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lag_is_a_problem_at_twice_its_limit_and_five_seconds_over_it() {
        let count = |lag_ms, lag_limit_ms| {
            let mut journal = JournalReport::default();
            (journal.lag_ms, journal.lag_limit_ms) = (lag_ms, lag_limit_ms);
            problems(&journal).count()
        };
        assert_eq!([count(0, 1_000), count(5_999, 1_000), count(6_000, 1_000)], [0, 0, 1]);
        assert_eq!([count(119_999, 60_000), count(120_000, 60_000)], [0, 1]);
    }

    #[test]
    fn a_disk_that_hangs_is_named_and_the_store_is_not() {
        let mut journal = JournalReport::default();
        (journal.path, journal.lag_ms, journal.stalled_seconds) = ("/j".to_owned(), 9_000, 9);
        let expected = ["the disk of /j has completed nothing for 9 s"];
        assert_eq!(Vec::from_iter(problems(&journal)), expected);
    }

    #[test]
    fn only_a_durable_log_is_called_a_journal() {
        let mut journal = JournalReport::default();
        (journal.path, journal.error) = ("cached.journal".to_owned(), Some("a reason".to_owned()));
        for durable in [false, true] {
            journal.durable = durable;
            assert_eq!(format!("{:?}", facts(&journal)).contains("journal"), durable);
            assert_eq!(problems(&journal).next().unwrap().contains("journal"), durable);
        }
    }
}
