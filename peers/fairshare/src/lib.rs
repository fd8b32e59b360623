#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod budget;
mod cost;

pub use budget::Budget;
pub use cost::Cost;
