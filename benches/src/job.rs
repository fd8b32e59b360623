//! A kind of load, and what came of it, whichever client makes it.

use std::fmt;
use std::time::Duration;

use crate::lab::{KIB, MIB};

/// Requests of one size at random offsets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Job {
    pub(crate) is_write: bool,
    pub(crate) block_bytes: u64,
    pub(crate) depth: usize,
}

impl Job {
    pub(crate) const READ: Self = Self { is_write: false, block_bytes: 4 * KIB, depth: 16 };
    pub(crate) const WRITE: Self = Self { is_write: true, ..Self::READ };

    pub(crate) const fn kib(self, kib: u64) -> Self {
        Self { block_bytes: kib * KIB, ..self }
    }

    pub(crate) const fn depth(self, depth: usize) -> Self {
        Self { depth, ..self }
    }

    pub(crate) fn op(self) -> &'static str {
        if self.is_write { "write" } else { "read" }
    }

    pub(crate) fn mib_per_second(self, iops: f64) -> f64 {
        iops * self.block_bytes as f64 / MIB as f64
    }
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} KiB {}, depth {}", self.block_bytes / KIB, self.op(), self.depth)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Rate {
    pub(crate) requests: u64,
    pub(crate) iops: f64,
    /// The mean.
    pub(crate) latency_us: f64,
}

pub(crate) fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

pub(crate) fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}
