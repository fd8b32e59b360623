//! Reading a volume into the cache.

use std::fmt;
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::Context;
use parking_lot::Mutex;
use runtime::format_size;
use serde::{Deserialize, Serialize};
use vlmcd::{Command, Disk, Driver, Volumes};

use crate::job::{Job, Progress, TICK};

const CHUNK_BYTES: u64 = 1 << 20;
/// Enough to keep a store busy, and few enough to leave it time for the clients.
const CHUNKS_IN_FLIGHT: usize = 16;
/// For the chunks of an abandoned job to come back.
const SETTLE_TIME: Duration = Duration::from_secs(5);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Warmed {
    warmed_bytes: u64,
    /// The volume less its holes.
    allocated_bytes: u64,
}

impl fmt::Display for Warmed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "warmed {}", format_size(self.warmed_bytes))?;
        if self.warmed_bytes < self.allocated_bytes {
            write!(f, " of {}; no more fits", format_size(self.allocated_bytes))?;
        }
        Ok(())
    }
}

/// Warms one volume at a time, through a driver that is made when it is first needed.
#[derive(Default)]
pub(crate) struct Warmer(Mutex<Option<Driver>>);

impl Warmer {
    pub(crate) fn warm(
        &self,
        volumes: &Volumes,
        name: &str,
        job: &mut Job<'_>,
    ) -> anyhow::Result<Warmed> {
        let info = job.wait(volumes.info(name))?;
        let cache = job.probe.reports().cache;
        let cache =
            cache.context("no cache runs, so there is nothing to warm; try `cached --plug`")?;
        let mut slot = loop {
            match self.0.try_lock_for(TICK) {
                Some(slot) => break slot,
                None => job.tick()?,
            }
        };
        let disk = job.wait(volumes.open_for_command(name))?;
        let runs = allocated(&disk);
        let allocated_bytes = runs.iter().map(|run| run.end - run.start).sum::<u64>();
        // Any more would push out what came first.
        let room = cache.size_bytes.min(info.settings.cache_quota_bytes.unwrap_or(u64::MAX));
        let room = room.min(cache.max_objects * info.object_bytes);
        let warmed_bytes = allocated_bytes.min(room);
        job.progress = Progress { done_bytes: 0, total_bytes: warmed_bytes };

        let mut driver = slot.take().map_or_else(|| Driver::new(volumes), Ok)?;
        let result = prefetch(&mut driver, &disk, chunks(runs, warmed_bytes), job);
        // A driver with jobs would keep the volume open.
        *slot = settle(&mut driver).then_some(driver);
        result.map(|()| Warmed { warmed_bytes, allocated_bytes })
    }
}

fn allocated(disk: &Disk) -> Vec<Range<u64>> {
    let (mut runs, mut offset, size) = (Vec::new(), 0, disk.size());
    while offset < size {
        let extent = disk.extent(offset, size - offset);
        runs.extend(extent.allocated.then_some(offset..offset + extent.len));
        offset += extent.len;
    }
    runs
}

/// The offsets and lengths that cover the first `budget` bytes of `runs`.
fn chunks(runs: Vec<Range<u64>>, mut budget: u64) -> impl Iterator<Item = (u64, u64)> {
    let cut = |run: Range<u64>| {
        let end = run.end;
        run.step_by(CHUNK_BYTES as usize).map(move |offset| (offset, CHUNK_BYTES.min(end - offset)))
    };
    runs.into_iter().flat_map(cut).map_while(move |(offset, len)| {
        let len = len.min(budget);
        budget -= len;
        (len > 0).then_some((offset, len))
    })
}

fn prefetch(
    driver: &mut Driver,
    disk: &Disk,
    chunks: impl Iterator<Item = (u64, u64)>,
    job: &mut Job<'_>,
) -> anyhow::Result<()> {
    let (mut chunks, mut in_flight) = (chunks.peekable(), 0);
    while chunks.peek().is_some() || in_flight > 0 {
        while in_flight < CHUNKS_IN_FLIGHT
            && let Some(&(offset, len)) = chunks.peek()
            && driver.start(disk, Command::Prefetch { offset, len }, len)
        {
            chunks.next();
            in_flight += 1;
        }
        if let Some(done) = turn(driver) {
            done.result.context("cannot read the volume")?;
            job.progress.done_bytes += done.tag;
            in_flight -= 1;
        }
        job.tick()?;
    }
    Ok(())
}

/// Gives a job that has ended, or else waits a little.
fn turn(driver: &mut Driver) -> Option<vlmcd::Done> {
    let done = driver.poll(Instant::now());
    driver.endpoint().flush();
    if done.is_none() {
        let due = driver.deadline().map(|due| due.saturating_duration_since(Instant::now()));
        driver.endpoint().wait(due.map_or(TICK, |due| due.min(TICK)));
    }
    done
}

/// Whether the driver's jobs have all ended in time.
fn settle(driver: &mut Driver) -> bool {
    let deadline = Instant::now() + SETTLE_TIME;
    while !driver.is_idle() && Instant::now() < deadline {
        turn(driver);
    }
    driver.is_idle()
}
