#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

pub use bridge::{
    Config, Connector, Error, Key, Listener, Network, Security, Stream, connector_name,
    connector_port_options, former_connector_name, listener_port_options,
};

/// The [`Network`]s of production: TCP sockets behind one epoll descriptor.
pub mod tcp {
    pub use ::tcp::{Acceptor, Dialer, Socket};
}

static_assertions::assert_impl_all!(Connector<tcp::Dialer>: Send);
static_assertions::assert_impl_all!(Listener<tcp::Acceptor>: Send);
