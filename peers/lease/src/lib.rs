#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod holder;
mod notice;
mod record;

pub use holder::{holder_name, instance_name};
pub use notice::Notice;
pub use record::LeaseRecord;
