//! Noticing a job that gets nowhere, at the cost of two counters.

use std::time::{Duration, Instant};

/// Which of the two counters a job is in.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Period(bool);

/// Counts a volume's waiting jobs by the period in which each last made progress. A new period
/// begins only once the one before the current is empty, so whatever is left there is that old.
#[derive(Debug, Default)]
pub(crate) struct Progress {
    waiting: [u32; 2],
    current: bool,
    current_since: Option<Instant>,
    last_tick: Option<Instant>,
}

impl Progress {
    #[inline]
    pub(crate) fn begin_wait(&mut self, job: &mut Option<Period>) {
        if job.is_none() {
            self.waiting[usize::from(self.current)] += 1;
            *job = Some(Period(self.current));
        }
    }

    #[inline]
    pub(crate) fn end_wait(&mut self, job: &mut Option<Period>) {
        if let Some(Period(period)) = job.take() {
            self.waiting[usize::from(period)] -= 1;
        }
    }

    /// Call it about once a second.
    pub(crate) fn tick(&mut self, now: Instant) {
        self.last_tick = Some(now);
        if !self.has_old_job() {
            (self.current, self.current_since) = (!self.current, Some(now));
        }
    }

    /// How long the oldest job has waited at least.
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
    let (mut progress, start, mut stuck) = (Progress::default(), Instant::now(), None);
    let mut busy_second = |progress: &mut Progress, second| {
        let mut job = None;
        progress.begin_wait(&mut job);
        progress.tick(start + Duration::from_secs(second));
        progress.end_wait(&mut job);
        if second == 5 {
            progress.begin_wait(&mut stuck);
        } else if second == 16 {
            progress.end_wait(&mut stuck);
        }
        progress.longest_wait().as_secs()
    };
    let waits: Vec<_> = (0..19).map(|second| busy_second(&mut progress, second)).collect();
    assert_eq!(waits, [0, 0, 0, 0, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 0, 0, 0]);
}
