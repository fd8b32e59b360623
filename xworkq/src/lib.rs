#![doc = include_str!("../README.md")]
#![cfg_attr(not(any(feature = "std", test)), no_std)]
#![warn(clippy::missing_errors_doc, clippy::missing_panics_doc)]

extern crate alloc;

mod job_queue;
mod panics;
mod pool;
mod queue;
mod sync;

pub use job_queue::{Handler, JobQueue};
pub use pool::{Full, JobPool};
pub use queue::{Outcome, WorkQueue};
