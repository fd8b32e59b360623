#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod commit_list;
mod dirty_list;
mod flushes;
mod queues;
mod throttle;

pub use commit_list::{CommitAction, CommitList, Logged};
pub use dirty_list::{Action, DirtyList, Health, MAX_WRITE_BACKS, Urgency};
pub use flushes::Scope;
pub use throttle::{Allowance, DirtyLevel, Throttle};
