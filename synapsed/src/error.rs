//! Why an end cannot start, and why a connection ends.

use std::io;
use std::path::PathBuf;

use crate::greeting::VERSION;

/// A failure to set an end up. A link that fails later is logged and tried again.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A key file cannot be read or written.
    #[error("cannot {action} key file {}: {cause}", path.display())]
    KeyFile {
        /// What was being done.
        action: &'static str,
        /// To which file.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
    /// A new key would replace a file.
    #[error("{} exists; choose another name, or remove it first", .0.display())]
    KeyExists(PathBuf),
    /// Other users can reach the key.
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

/// Why a connection ends.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Break {
    #[error("the other end closed the connection")]
    Closed,
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the other end stayed silent for longer than --link-timeout")]
    Silent,
    #[error("the other end took no data for longer than --link-timeout")]
    Stalled,
    #[error("the other end is not a synapsed {0}; check the address")]
    Stranger(&'static str),
    #[error("the other end speaks protocol version {0} and this one {VERSION}; upgrade the older")]
    Version(u32),
    #[error("one end has --key-file and the other --insecure; give both the same")]
    Security,
    #[error("the other end has another key; give both ends the same --key-file")]
    WrongKey,
    #[error("a record was damaged or forged on the way")]
    Tampered,
    #[error("the handshake failed: {0}")]
    Handshake(snow::Error),
    #[error("the other end broke the protocol: {0}")]
    Violation(&'static str),
    #[error("the listener serves another store than before; stop the peers that use this port")]
    OtherStore,
    #[error("the target failed a ping: {0}")]
    Target(xseg::Fault),
    #[error("it connected again; if this keeps happening, two connectors share one --name")]
    Replaced,
    #[error("the connection was only to shut a predecessor out")]
    Renamed,
    #[error("the listener has too many connections")]
    Crowded,
}
