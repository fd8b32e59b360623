#![doc = include_str!("../README.md")]
#![deny(unsafe_code)]

mod block;
mod call;
mod chain;
mod control;
mod conversation;
mod device;
mod doorman;
mod engine;
mod entrance;
mod error;
mod gateway;
mod inflight;
mod listener;
mod mapping;
mod memory;
mod queue;
mod ring;
mod session;

pub use control::Control;
pub use error::Error;
pub use gateway::{Gateway, gateways};
pub use listener::{Export, Listener};

static_assertions::assert_impl_all!(Gateway: Send);
static_assertions::assert_impl_all!(Control: Send, Sync, Clone);
