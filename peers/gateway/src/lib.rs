#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod client_queue;
mod driver;
mod jobs;
mod pools;

pub use client_queue::ClientQueue;
pub use driver::{Completion, SharedDriver};
pub use pools::{IoClass, Sharing};
