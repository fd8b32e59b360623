//! How setting up a gateway fails.

use std::io;

/// Why an export, a listener or a gateway could not be made.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text is no export.
    #[error("bad vhost-user export {0:?}: use NAME=PATH, a volume and its socket")]
    BadExport(String),
    /// The socket cannot be bound.
    #[error(transparent)]
    Listen(#[from] runtime::ListenError),
    /// There would be no gateway.
    #[error("the vhost-user gateway needs at least one thread")]
    NoThreads,
    /// Every gateway is full.
    #[error("there is no room for another vhost-user device; remove one")]
    TooManyDevices,
    /// The system refused a thread or an epoll instance.
    #[error("cannot watch the vhost-user sockets: {0}")]
    Watch(io::Error),
    /// A volume's name is bad, or a gateway could not get its port.
    #[error(transparent)]
    Volumes(#[from] vlmcd::Error),
}
