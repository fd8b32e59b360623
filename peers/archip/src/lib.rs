#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod bench;
mod cache;
mod check;
mod cli;
mod control;
mod export;
mod exports;
mod job;
mod libvirt;
mod manual;
mod metrics;
mod output;
mod probe;
mod promote;
mod serve;
mod status;
mod store;
mod thread_group;
mod top;
mod volume;

pub use cli::Cli;
pub use status::{PortStatus, ServerStatus, Status, VolumeStatus};
