//! The gateway as its clients see it, in front of the real volumes, cache and store.

#[path = "../common/mod.rs"]
mod common;

mod allocations;
mod commands;
mod disconnects;
mod faults;
mod handshake;
mod limits;
mod listeners;
mod random;
mod stalls;
mod volumes;
mod zeroes;
