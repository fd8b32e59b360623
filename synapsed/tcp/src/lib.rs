#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

mod acceptor;
mod dialer;
mod poller;
mod socket;

pub use acceptor::Acceptor;
pub use dialer::Dialer;
pub use socket::Socket;
