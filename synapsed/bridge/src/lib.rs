#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod channel;
mod cipher;
mod config;
mod connector;
mod disconnect;
mod error;
mod frame;
mod handshake;
mod keepalive;
mod key;
mod link;
mod listener;
mod names;
mod send_queue;
mod slot;
mod transport;
mod wire;

pub use config::{Config, Security};
pub use connector::{Connector, connector_port_options};
pub use error::Error;
pub use key::Key;
pub use listener::{Listener, listener_port_options};
pub use names::{connector_name, former_connector_name};
pub use transport::{MAX_SEND_PIECES, Network, Stream};
