#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod locks;
mod tasks;
mod wait;

pub use locks::{LockGuard, Locks};
pub use tasks::{Tasks, poll_once};
pub use wait::{race, wait_for, wait_until};
