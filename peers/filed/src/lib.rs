#![doc = include_str!("../README.md")]
#![deny(unsafe_code)]

mod check;
mod error;
mod files;
mod header;
mod leases;
mod linux;
mod masks;
mod mounts;
mod objects;
mod place;
mod queue;
mod reserve;
mod server;
mod store;
mod syncs;
#[cfg(test)]
mod tests;
mod tree;
mod worker;

pub use check::Problem;
pub use error::Error;
pub use server::Filed;
pub use store::Store;
