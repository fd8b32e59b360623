//! Latencies, and requests over time, in memory that is sized before the run.

use std::time::{Duration, Instant};

use hdrhistogram::Histogram;

const BINS: usize = 1 << 15;
const LONGEST_NANOS: u64 = 3_600_000_000_000;

pub(super) struct Meter {
    started: Option<Instant>,
    pub(super) elapsed: Duration,
    /// In nanoseconds.
    pub(super) latencies: Histogram<u64>,
    /// Requests completed in each `1 << bin_shift` nanoseconds. Bins widen as the run grows long.
    bins: Box<[u64]>,
    bin_shift: u32,
}

impl Meter {
    pub(super) fn new() -> Self {
        let latencies = Histogram::new_with_max(LONGEST_NANOS, 3).expect("the bounds are valid");
        let bins = vec![0; BINS].into();
        Self { started: None, elapsed: Duration::ZERO, latencies, bins, bin_shift: 10 }
    }

    /// Notes requests that have completed. The run began when the first of them was sent.
    #[inline]
    pub(super) fn record(&mut self, now: Instant, sent: impl Iterator<Item = Instant>) {
        let mut count = 0;
        for sent in sent {
            self.latencies.saturating_record((now - sent).as_nanos() as u64);
            self.started.get_or_insert(sent);
            count += 1;
        }
        self.elapsed = now - self.started.unwrap_or(now);
        let nanos = self.elapsed.as_nanos() as u64;
        while nanos >> self.bin_shift >= BINS as u64 {
            self.widen_bins();
        }
        self.bins[(nanos >> self.bin_shift) as usize] += count;
    }

    #[cold]
    fn widen_bins(&mut self) {
        for index in 0..BINS / 2 {
            self.bins[index] = self.bins[2 * index] + self.bins[2 * index + 1];
        }
        self.bins[BINS / 2..].fill(0);
        self.bin_shift += 1;
    }

    pub(super) fn per_second(&self, amount: u64) -> f64 {
        if self.elapsed.is_zero() { 0.0 } else { amount as f64 / self.elapsed.as_secs_f64() }
    }

    /// The IOPS in each of `count` equal parts of the run.
    pub(super) fn slices(&self, count: usize) -> Vec<f64> {
        let mut slices = vec![0; count];
        let span = self.elapsed.as_nanos() + 1;
        for (index, requests) in (0u128..).zip(&self.bins).filter(|(_, requests)| **requests > 0) {
            slices[((index << self.bin_shift) * count as u128 / span) as usize] += requests;
        }
        slices.into_iter().map(|requests| self.per_second(requests) * count as f64).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slices_show_a_pause() {
        let (mut meter, start) = (Meter::new(), Instant::now());
        let at = |millis| start + Duration::from_millis(millis);
        for millis in (1..=10_000).chain(20_001..=30_000) {
            meter.record(at(millis), [at(millis - 1); 2].into_iter());
        }
        assert_eq!(meter.elapsed, Duration::from_secs(30));
        assert_eq!(meter.latencies.value_at_quantile(0.5) / 1000, 1000);
        for (found, expected) in meter.slices(3).into_iter().zip([2000.0, 0.0, 2000.0]) {
            assert!((found - expected).abs() < 1.0, "{found} is not {expected}");
        }
    }

    #[test]
    fn a_run_of_years_keeps_every_request_and_caps_their_latencies() {
        const YEAR: Duration = Duration::from_secs(365 * 86_400);
        let (mut meter, start) = (Meter::new(), Instant::now());
        for years in [1, 2, 10] {
            meter.record(start + years * YEAR, [start].into_iter());
        }
        assert_eq!((meter.latencies.len(), meter.bins.iter().sum()), (3, 3));
        assert!((LONGEST_NANOS..2 * LONGEST_NANOS).contains(&meter.latencies.max()));
        assert_eq!(meter.slices(2), [meter.per_second(4), meter.per_second(2)]);
    }
}
