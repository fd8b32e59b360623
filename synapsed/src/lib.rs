#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod channel;
mod cipher;
mod config;
mod connector;
mod error;
mod frame;
mod greeting;
mod key;
mod link;
mod listener;
mod names;
pub mod tcp;
mod transport;
mod wire;

pub use config::{Config, Security};
pub use connector::{Connector, connector_port_options};
pub use error::Error;
pub use key::Key;
pub use listener::{Listener, listener_port_options};
pub use names::{connector_name, former_connector_name};
pub use transport::{Network, Stream};

static_assertions::assert_impl_all!(Connector<tcp::Dialer>: Send);
static_assertions::assert_impl_all!(Listener<tcp::Acceptor>: Send);
