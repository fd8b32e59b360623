#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod accounts;
mod ahead;
mod batch;
mod config;
mod dispatch;
mod engine;
mod error;
mod evict;
mod grid;
mod intake;
mod label;
mod leases;
mod ledger;
mod mirror;
mod object;
mod pool_file;
mod reopen;
mod report;
mod service;
mod slots;
mod standby;
mod throttle;
mod token;
mod visit;
mod worker;

pub use config::Config;
pub use engine::Cached;
pub use error::Error;
pub use pool_file::{PoolReport, discard_pool, inspect_pool, pool_path};
pub use report::{Report, Traffic, VolumeReport};
pub use runtime::WritePolicy as Policy;
pub use standby::{Standby, StandbyReport, StandbyVolume};
pub use worker::Worker;
