#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod cancels;
mod head;
mod record;
mod recovery;

pub use cancels::Cancels;
pub use head::{Head, NAMESPACE};
pub use record::{Change, Record};
pub use recovery::Recovery;
