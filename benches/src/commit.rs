//! Guests that commit over NBD: some writes and then a flush, each request after the last one's reply.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nbd_client::Client;

use crate::job::micros;
use crate::lab::{Lab, PATIENCE};
use crate::report::Table;
use crate::server::OBJECT_BYTES;

pub(crate) const BLOCK_BYTES: u64 = 4096;
pub(crate) const SCATTERED_WRITES: u64 = 64;

/// The blocks that a commit writes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pattern {
    /// The next one.
    Append,
    /// [`SCATTERED_WRITES`] at random.
    Scattered,
    /// As many, far apart, and none twice before all have been written.
    Distinct,
    /// One in the next object.
    EachObject,
}

pub(crate) fn connect(uri: &str) -> Result<Client> {
    let mut client = Client::connect(uri)?;
    client.wire().set_timeout(PATIENCE)?;
    Ok(client)
}

/// One connection, which writes all over its export.
pub(crate) struct Guest {
    client: Client,
    pattern: Pattern,
    blocks: u64,
    writes: u64,
    /// Random, and stamped with the number of each write.
    data: Vec<u8>,
}

impl Guest {
    pub(crate) fn new(uri: &str, pattern: Pattern) -> Result<Self> {
        let (client, mut data) = (connect(uri)?, vec![0; BLOCK_BYTES as usize]);
        fastrand::fill(&mut data);
        let blocks = client.export().size_bytes / BLOCK_BYTES;
        Ok(Self { client, pattern, blocks, writes: 0, data })
    }

    /// The offset and the data of the latest write.
    pub(crate) fn last_write(&self) -> (u64, Vec<u8>) {
        (offset(self.pattern, self.writes - 1, self.blocks), self.data.clone())
    }

    /// Returns how long the flush took.
    pub(crate) fn commit(&mut self) -> Result<Duration> {
        let is_scattered = matches!(self.pattern, Pattern::Scattered | Pattern::Distinct);
        for _ in 0..if is_scattered { SCATTERED_WRITES } else { 1 } {
            self.data[..8].copy_from_slice(&self.writes.to_le_bytes());
            self.client.write(offset(self.pattern, self.writes, self.blocks), &self.data)?;
            self.writes += 1;
        }
        let start = Instant::now();
        self.client.flush()?;
        Ok(start.elapsed())
    }

    /// Makes `count` commits.
    pub(crate) fn burst(&mut self, count: u64) -> Result<Commits> {
        let start = Instant::now();
        let latencies = (0..count).map(|_| self.commit()).collect::<Result<_>>()?;
        Ok(Commits::new(start.elapsed(), latencies))
    }
}

/// Where a guest's write number `index` goes, on an export of `blocks`.
fn offset(pattern: Pattern, index: u64, blocks: u64) -> u64 {
    const PRIME: u64 = 2_654_435_761;
    let per_object = OBJECT_BYTES / BLOCK_BYTES;
    let block = match pattern {
        Pattern::Append => index % blocks,
        Pattern::Scattered => fastrand::Rng::with_seed(index).u64(..blocks),
        Pattern::Distinct => index % blocks * PRIME % blocks,
        Pattern::EachObject => {
            let objects = blocks / per_object;
            index % objects * per_object + index / objects % per_object
        }
    };
    block * BLOCK_BYTES
}

/// Has every guest commit on a thread of its own, for as long as `wait` takes.
pub(crate) fn sustain(
    lab: &Lab,
    guests: &mut [Guest],
    wait: impl FnOnce(&dyn Fn() -> Result<()>) -> Result<()>,
) -> Result<Commits> {
    let (is_over, start) = (AtomicBool::new(false), Instant::now());
    let work = |guest: &mut Guest| -> Result<Vec<Duration>> {
        let mut latencies = vec![guest.commit()?];
        while !is_over.load(Relaxed) {
            latencies.push(guest.commit()?);
        }
        Ok(latencies)
    };
    thread::scope(|scope| {
        let threads = Vec::from_iter(guests.iter_mut().map(|guest| scope.spawn(|| work(guest))));
        let waited = wait(&|| {
            ensure!(!threads.iter().any(|thread| thread.is_finished()), "a guest has failed");
            lab.go_on()
        });
        is_over.store(true, Relaxed);
        let ends = threads.into_iter().map(|thread| thread.join().expect("a guest never panics"));
        let latencies = ends.collect::<Result<Vec<_>>>()?;
        let time = start.elapsed();
        waited.map(|()| Commits::new(time, latencies.concat()))
    })
}

/// What came of a run.
pub(crate) struct Commits {
    time: Duration,
    /// Sorted.
    latencies: Vec<Duration>,
}

impl Commits {
    pub(crate) fn new(time: Duration, mut latencies: Vec<Duration>) -> Self {
        assert!(!latencies.is_empty(), "a run has a commit");
        latencies.sort_unstable();
        Self { time, latencies }
    }

    fn percentile(&self, per_mille: usize) -> Duration {
        self.latencies[(self.latencies.len() * per_mille).div_ceil(1000) - 1]
    }

    /// Adds this round's rate and latencies to `row`.
    pub(crate) fn add_to(&self, [rates, latencies]: &mut [Table; 2], row: &str) {
        rates.add(row, RATE, self.latencies.len() as f64 / self.time.as_secs_f64());
        for (column, per_mille) in [("median", 500), ("99%", 990), ("99.9%", 999), ("most", 1000)] {
            latencies.add(row, column, micros(self.percentile(per_mille)));
        }
    }
}

/// The column of the rates.
pub(crate) const RATE: &str = "rate";

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn patterns_cover_what_they_claim() {
        let count = |pattern, writes, unit| {
            BTreeSet::from_iter((0..writes).map(|index| offset(pattern, index, 8192) / unit)).len()
        };
        assert_eq!(count(Pattern::Distinct, 8192, BLOCK_BYTES), 8192);
        assert_eq!(count(Pattern::EachObject, 8, OBJECT_BYTES), 8);
        assert_eq!(count(Pattern::EachObject, 8192, BLOCK_BYTES), 8192);
        assert_eq!(count(Pattern::Scattered, 256, OBJECT_BYTES), 8);
    }

    #[test]
    fn percentiles_are_by_nearest_rank() {
        let latencies = (1..=200).rev().map(Duration::from_micros).collect();
        let commits = Commits::new(Duration::ZERO, latencies);
        let found = [500, 990, 999].map(|per_mille| commits.percentile(per_mille).as_micros());
        assert_eq!(found, [100, 198, 200]);
    }
}
