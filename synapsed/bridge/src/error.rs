//! Why an end cannot start.

use std::io;
use std::path::PathBuf;

/// A failure to set an end up. A link that fails later is logged and tried again.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A key file cannot be read or written.
    #[error("cannot {action} key file {}: {cause}", path.display())]
    KeyFile {
        /// What was being done.
        action: &'static str,
        /// The file.
        path: PathBuf,
        /// The operating system's error.
        cause: io::Error,
    },
    /// A new key would replace a file.
    #[error("{} exists; choose another name, or remove it first", .0.display())]
    KeyExists(PathBuf),
    /// The key file's permissions give other users access.
    #[error("key file {} is open to other users; run chmod 600 on it", .0.display())]
    KeyExposed(PathBuf),
    /// The file holds something other than one key.
    #[error("key file {} {reason}; copy the file that `synapsed keygen` wrote", path.display())]
    KeyMalformed {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        reason: &'static str,
    },
    /// The socket cannot be bound.
    #[error(transparent)]
    Listen(#[from] runtime::ListenError),
    /// A connector's name is empty or too long.
    #[error("a connector's name has 1 to 255 bytes")]
    BadName,
    /// The system lacks descriptors or random numbers.
    #[error("cannot start the bridge: {0}")]
    System(#[from] io::Error),
    /// The port cannot be used.
    #[error(transparent)]
    Port(#[from] xseg::Error),
}
