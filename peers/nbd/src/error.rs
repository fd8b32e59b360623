//! How setting up a gateway fails.

use std::io;
use std::path::PathBuf;

use crate::Address;
use crate::listener::MAX_PATH_BYTES;

/// Why an address, a listener or a gateway could not be made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text is no address.
    #[error("bad NBD address {0:?}: use unix:PATH, HOST:PORT or [IPV6]:PORT")]
    BadAddress(String),
    /// A live server has the address.
    #[error("{0} is in use; stop the server that listens there, or choose another address")]
    InUse(Address),
    /// Something else is where the socket should go.
    #[error("{} exists and is not a socket; move it away, or choose another path", .0.display())]
    NotSocket(PathBuf),
    /// The path does not fit in a socket address.
    #[error(
        "the socket path {} is too long: the system allows {MAX_PATH_BYTES} bytes; choose a \
         shorter one", .0.display()
    )]
    PathTooLong(PathBuf),
    /// The system refused the address.
    #[error("cannot listen on {0}: {1}")]
    Listen(Address, io::Error),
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
