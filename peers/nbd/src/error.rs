//! How setting up a gateway fails.

use std::io;

/// Why an address, a listener or a gateway could not be made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text is no address.
    #[error("bad NBD address {0:?}: use unix:PATH, HOST:PORT or [IPV6]:PORT")]
    BadAddress(String),
    /// The socket cannot be bound.
    #[error(transparent)]
    Listen(#[from] runtime::ListenError),
    /// There would be no gateway.
    #[error("the NBD gateway needs at least one thread")]
    NoThreads,
    /// The system refused an epoll instance.
    #[error("cannot watch the NBD sockets: {0}")]
    Watch(io::Error),
    /// A gateway could not get its port.
    #[error(transparent)]
    Volumes(#[from] vlmcd::Error),
}
