#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod conditions;
mod connection;
mod network;

pub use connection::{Connection, Pipe, Side, Socket};
pub use network::{Backlog, Route};
