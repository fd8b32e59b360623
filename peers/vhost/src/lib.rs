#![doc = include_str!("../README.md")]
#![deny(unsafe_code)]

mod alarm;
mod block;
mod call;
mod chain;
mod connection_thread;
mod control;
mod device;
mod device_socket;
mod dirty_log;
mod doorbell;
mod error;
mod event_loop;
mod group;
mod inflight;
mod listener;
mod mapping;
mod memory;
mod message_loop;
mod queue;
mod ring;
mod session;

pub use control::{Control, gateways};
pub use error::Error;
pub use event_loop::Gateway;
pub use listener::{Export, Listener};

static_assertions::assert_impl_all!(Gateway: Send);
static_assertions::assert_impl_all!(Control: Send, Sync, Clone);
