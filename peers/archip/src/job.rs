//! Waiting for a long command: for as long as the store gets work done, and no longer.

use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use anyhow::bail;
use serde::{Deserialize, Serialize};
use vlmcd::Pending;

use crate::probe::Probe;

/// How often a job that waits shows a sign of life.
pub(crate) const TICK: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct Patience {
    /// How long to wait for a store that gets nothing done
    #[arg(long, global = true, value_name = "TIME", default_value = "60s")]
    #[arg(value_parser = runtime::parse_duration)]
    pub(crate) timeout: Duration,
}

/// How far a job is. The total is 0 if it cannot tell.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Progress {
    pub(crate) done_bytes: u64,
    pub(crate) total_bytes: u64,
}

/// Hears of a job's progress. An error ends the job's wait.
pub(crate) type Observer<'a> = &'a mut dyn FnMut(Progress) -> anyhow::Result<()>;

pub(crate) struct Job<'a> {
    pub(crate) probe: &'a Probe,
    pub(crate) patience: Duration,
    pub(crate) progress: Progress,
    observer: Observer<'a>,
    /// Whether progress is the dirty data that has gone.
    is_drain: bool,
    pulse: Option<[u64; 3]>,
    last_change: Instant,
    last_tick: Instant,
}

impl<'a> Job<'a> {
    pub(crate) fn new(probe: &'a Probe, patience: Duration, observer: Observer<'a>) -> Self {
        let (now, progress) = (Instant::now(), Progress::default());
        let (last_change, last_tick) = (now, now);
        Self {
            probe,
            patience,
            progress,
            observer,
            is_drain: false,
            pulse: None,
            last_change,
            last_tick,
        }
    }

    /// Measures progress by the dirty data that is in the cache now.
    pub(crate) fn follow_drain(&mut self) {
        self.progress = Progress { done_bytes: 0, total_bytes: self.probe.reports().dirty_bytes() };
        self.is_drain = true;
    }

    /// Call it every [`TICK`] at least. It fails when the job should be waited for no longer.
    pub(crate) fn tick(&mut self) -> anyhow::Result<()> {
        if self.last_tick.elapsed() < TICK {
            return Ok(());
        }
        let reports = self.probe.reports();
        self.last_tick = Instant::now();
        if self.is_drain {
            self.progress.done_bytes =
                self.progress.total_bytes.saturating_sub(reports.dirty_bytes());
        }
        (self.observer)(self.progress)?;
        if self.pulse.replace(reports.pulse()) != self.pulse {
            self.last_change = self.last_tick;
        } else if self.last_change.elapsed() >= self.patience {
            let why =
                reports.silent.into_iter().next().or(reports.cache.and_then(|it| it.store_error));
            let why = why.map(|why| format!(" ({why})")).unwrap_or_default();
            bail!("the store has got nothing done for {:?}{why}", self.patience);
        }
        Ok(())
    }

    /// Runs `work`, which must bound its own waits, and shows signs of life meanwhile.
    pub(crate) fn beside<T: Send>(&mut self, work: impl FnOnce() -> T + Send) -> T {
        let (done, is_done) = std::sync::mpsc::channel::<()>();
        let (observer, progress) = (&mut *self.observer, self.progress);
        std::thread::scope(|scope| {
            let worker = scope.spawn(move || {
                let _done = done;
                work()
            });
            while is_done.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                // A client that has left does not stop the work.
                let _ = observer(progress);
            }
            worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// The outer error says that the wait was given up; the command may still take effect.
    pub(crate) fn answer<T>(
        &mut self,
        pending: Pending<T>,
    ) -> anyhow::Result<Result<T, vlmcd::Error>> {
        loop {
            match pending.wait_for(TICK) {
                Some(answer) => return Ok(answer),
                None => self.tick()?,
            }
        }
    }

    pub(crate) fn wait<T>(&mut self, pending: Pending<T>) -> anyhow::Result<T> {
        let advice = "the command may yet take effect; see `archip status`";
        Ok(self.answer(pending).map_err(|why| anyhow::anyhow!("{why:#}; {advice}"))??)
    }
}
