#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod acceptor;
mod address;
mod budget;
mod connection;
mod control;
mod engine;
mod error;
mod exports;
mod gateway;
mod limits;
mod listener;
mod lookout;
mod negotiation;
mod protocol;
mod roster;
mod socket;
mod transmission;

pub use address::Address;
pub use control::Control;
pub use error::Error;
pub use gateway::{Gateway, gateways};
pub use listener::Listener;

static_assertions::assert_impl_all!(Gateway: Send);
static_assertions::assert_impl_all!(Control: Send, Sync, Clone);
