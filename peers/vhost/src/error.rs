//! How setting up a gateway fails.

use std::io;
use std::path::PathBuf;

/// Why an export, a listener or a gateway could not be made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text is no export.
    #[error("bad vhost-user export {0:?}: use NAME=PATH, a volume and its socket")]
    BadExport(String),
    /// A live server has the socket.
    #[error("{0:?} is in use; stop the server that listens there, or choose another path")]
    InUse(PathBuf),
    /// Something else is where the socket should go.
    #[error("{0:?} exists and is not a socket; move it away, or choose another path")]
    NotSocket(PathBuf),
    /// The path does not fit in a socket address.
    #[error("the socket path {0:?} is too long for the system; choose a shorter one")]
    PathTooLong(PathBuf),
    /// The system refused the socket.
    #[error("cannot listen on {0:?}: {1}")]
    Listen(PathBuf, io::Error),
    /// There would be no gateway.
    #[error("the vhost-user gateway needs at least one thread")]
    NoThreads,
    /// The system refused a thread or an epoll instance.
    #[error("cannot watch the vhost-user sockets: {0}")]
    Watch(io::Error),
    /// A volume's name is bad, or a gateway could not get its port.
    #[error(transparent)]
    Volumes(#[from] vlmcd::Error),
}
