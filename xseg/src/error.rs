//! What can go wrong while opening a segment or binding a port.

use std::io;
use std::path::PathBuf;

/// A failure to set something up. A request that fails carries a [`Fault`](crate::Fault) instead.
///
/// # Examples
/// ```
#[doc = include_str!("example_ports.txt")]
/// let error = segment.bind("no spaces", &PortOptions::default()).unwrap_err();
/// assert!(matches!(error, Error::PortName(_)) && error.to_string().starts_with("bad port name"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A system call failed.
    #[error("cannot {action} {}: {cause}{}", path.display(), way_out(cause))]
    Io {
        /// What was being done.
        action: &'static str,
        /// To which file.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
    /// Somebody else could plant files in the run directory.
    #[error(
        "run directory {} belongs to another user or is writable by everyone; use a private one",
        .0.display()
    )]
    NotPrivate(PathBuf),
    /// Running peers use a segment that this build cannot read.
    #[error(
        "segment {} is damaged or of another version, and in use; stop the peers that use it",
        .0.display()
    )]
    Incompatible(PathBuf),
    /// A [`Geometry`](crate::Geometry) or [`PortOptions`](crate::PortOptions) is out of range.
    #[error("{0}")]
    Limit(&'static str),
    /// A port's name breaks the rule.
    #[error("bad port name {0:?}: use 1 to 32 letters, digits, '.', '-' or '_'")]
    PortName(String),
    /// An object's name is too long.
    #[error("an object's name has {0} bytes; the limit is 255")]
    ObjectName(usize),
    /// A live peer holds the port.
    #[error("port {0} is held by a running peer; stop it, or use another port or run directory")]
    PortBusy(String),
    /// Every port of the segment has a name that is [still needed](crate::PortId).
    // Another run directory would be no remedy: the cache's dirty data is in this one.
    #[error(
        "all {0} ports of the segment are taken; to free those that no peer holds, stop every peer \
         and remove only the file `segment` from the run directory"
    )]
    NoFreePort(usize),
    /// The port's users expect a peer with another identity.
    #[error("running peers rely on port {0} serving the store it served before; stop them first")]
    Identity(String),
    /// Another port already stands in front of the target.
    #[error("another peer is already plugged in front of port {0}; unplug it first")]
    AlreadyPlugged(String),
}

fn way_out(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::StorageFull => "; make room there, or use a run directory that has more",
        _ => "",
    }
}
