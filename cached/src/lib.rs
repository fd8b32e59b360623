#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod cache;
mod config;
mod error;
mod pool;
mod standby;
mod start;
mod worker;

pub use cache::Cached;
pub use config::Config;
pub use engine::{JournalReport, Percentiles, Report, Traffic, VolumeReport};
pub use error::Error;
pub use pool::{discard_pool, inspect_pool, pool_path};
pub use records::PoolReport;
pub use replication::{StandbyReport, StandbyVolume};
pub use runtime::WritePolicy as Policy;
pub use standby::Standby;
pub use worker::Worker;
