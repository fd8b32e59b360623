#![doc = include_str!("../README.md")]

mod pool;
mod queue;
mod sync;

pub use pool::{Full, JobPool};
pub use queue::{Outcome, WorkQueue};
