//! How long recent commits took.

use std::time::{Duration, Instant};

use engine::Percentiles;
use hdrhistogram::Histogram;

const PERIOD: Duration = Duration::from_secs(60);
const MAX_MICROS: u64 = 3_600_000_000;

/// The commits of the last one or two periods in which there were any.
#[derive(Debug)]
pub(crate) struct Latencies {
    recent: Histogram<u64>,
    /// The part of `recent` that is from the present period.
    present: Histogram<u64>,
    period_ends: Option<Instant>,
    count: u64,
}

impl Latencies {
    pub(crate) fn new() -> Self {
        let histogram = || Histogram::new_with_max(MAX_MICROS, 2).expect("the bounds are sound");
        Self { recent: histogram(), present: histogram(), period_ends: None, count: 0 }
    }

    pub(crate) fn record(&mut self, latency: Duration, now: Instant) {
        if self.period_ends.is_none_or(|end| now >= end) {
            std::mem::swap(&mut self.recent, &mut self.present);
            self.present.reset();
            self.period_ends = Some(now + PERIOD);
        }
        let micros = latency.as_micros().min(MAX_MICROS.into()) as u64;
        self.recent.saturating_record(micros);
        self.present.saturating_record(micros);
        self.count = self.count.wrapping_add(1);
    }

    /// How many commits there have been in all.
    pub(crate) fn count(&self) -> u64 {
        self.count
    }

    pub(crate) fn percentiles(&self) -> Percentiles {
        let mut found = Percentiles::default();
        [found.p50_us, found.p99_us, found.p999_us] =
            [0.5, 0.99, 0.999].map(|quantile| self.recent.value_at_quantile(quantile));
        found
    }
}

#[test]
fn slow_commits_are_forgotten_after_two_periods() {
    let (mut latencies, start) = (Latencies::new(), Instant::now());
    latencies.record(Duration::MAX, start);
    latencies.record(Duration::from_micros(100), start + PERIOD);
    assert!(latencies.percentiles().p99_us >= MAX_MICROS);
    latencies.record(Duration::from_micros(100), start + 2 * PERIOD);
    assert_eq!((latencies.percentiles().p999_us, latencies.count()), (100, 3));
}
