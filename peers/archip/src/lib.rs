#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod cli;
mod control;
mod crew;
mod job;
mod output;
mod probe;
mod serve;
mod status;
mod store;
mod volume;

pub use cli::Cli;
pub use status::{PortStatus, ServerStatus, Status, VolumeStatus};
