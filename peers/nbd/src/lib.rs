#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod acceptor;
mod address;
mod connection;
mod connections;
mod control;
mod driver;
mod error;
mod event_loop;
mod exports;
mod limits;
mod listener;
mod listeners;
mod negotiation;
mod poll_policy;
mod progress;
mod protocol;
mod scope;
mod socket;
mod transmission;

pub use address::Address;
pub use control::Control;
pub use error::Error;
pub use event_loop::{Gateway, gateways};
pub use listener::Listener;
pub use scope::Export;

static_assertions::assert_impl_all!(Gateway: Send);
static_assertions::assert_impl_all!(Control: Send, Sync, Clone);
