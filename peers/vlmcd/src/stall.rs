//! Noticing a job that makes no progress, with two counters and no list of jobs.

use std::time::{Duration, Instant};

/// Which of the two counters a waiting job is counted in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Period(bool);

/// Finds out how long a volume's oldest waiting job has waited.
///
/// Time is cut into periods, and a waiting job is counted in the period in which it began to wait.
/// A new period begins only when no job of the previous period is left, so two counters are enough.
/// A job that is left from the previous period has waited for at least as long as the current
/// period has lasted.
#[derive(Debug, Default)]
pub(crate) struct StallDetector {
    /// How many jobs are waiting, by period.
    waiting: [u32; 2],
    /// The index of the current period in `waiting`.
    current: bool,
    current_since: Option<Instant>,
    last_tick: Option<Instant>,
}

impl StallDetector {
    /// Counts a job as waiting, unless it is counted already. `job` is where the job keeps its
    /// period.
    #[inline]
    pub(crate) fn begin_wait(&mut self, job: &mut Option<Period>) {
        if job.is_none() {
            self.waiting[usize::from(self.current)] += 1;
            *job = Some(Period(self.current));
        }
    }

    /// Notes that a job has made progress.
    #[inline]
    pub(crate) fn end_wait(&mut self, job: &mut Option<Period>) {
        if let Some(Period(period)) = job.take() {
            self.waiting[usize::from(period)] -= 1;
        }
    }

    /// Begins a new period if it can. Call this about once a second.
    pub(crate) fn tick(&mut self, now: Instant) {
        self.last_tick = Some(now);
        if !self.has_old_job() {
            (self.current, self.current_since) = (!self.current, Some(now));
        }
    }

    /// A lower bound on how long the oldest job had waited at the last tick.
    pub(crate) fn longest_wait(&self) -> Duration {
        let times = self.last_tick.zip(self.current_since).filter(|_| self.has_old_job());
        times.map_or(Duration::ZERO, |(now, since)| now - since)
    }

    fn has_old_job(&self) -> bool {
        self.waiting[usize::from(!self.current)] > 0
    }
}

#[test]
fn one_stuck_job_shows_among_many_that_end() {
    let (mut stalls, start, mut stuck) = (StallDetector::default(), Instant::now(), None);
    let mut busy_second = |stalls: &mut StallDetector, second| {
        let mut job = None;
        stalls.begin_wait(&mut job);
        stalls.tick(start + Duration::from_secs(second));
        stalls.end_wait(&mut job);
        if second == 5 {
            stalls.begin_wait(&mut stuck);
        } else if second == 16 {
            stalls.end_wait(&mut stuck);
        }
        stalls.longest_wait().as_secs()
    };
    let waits: Vec<_> = (0..19).map(|second| busy_second(&mut stalls, second)).collect();
    assert_eq!(waits, [0, 0, 0, 0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 0, 0, 0]);
}
