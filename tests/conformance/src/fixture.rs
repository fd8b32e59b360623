//! What the suite needs to know of the peer under test.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use xseg::PortId;

/// A running peer with an empty store behind it. Dropping it stops the peer.
pub trait Fixture {
    /// Where to send requests.
    fn port(&self) -> PortId;

    /// The space that the store's objects take now, or `None` if the store cannot tell. The suite
    /// then checks what zeroing and deleting do to the data, but not to the space.
    fn stored_bytes(&self) -> Option<u64>;

    /// What sort of peer it is.
    fn kind(&self) -> Kind {
        Kind::Blocker
    }
}

/// How far a peer's answers may run ahead of its store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// It is the store, or a bridge to it.
    Blocker,
    /// A cache that answers a change once the blocker on this port has it.
    WriteThrough(PortId),
    /// A cache that may answer a change before the blocker on this port has it.
    WriteBack(PortId),
}

/// The space that the files below `path` take, for [`Fixture::stored_bytes`].
pub fn disk_usage(path: impl AsRef<Path>) -> u64 {
    // An entry may vanish while it is looked at, and then takes no space.
    match fs::read_dir(&path) {
        Ok(entries) => entries.flatten().map(|entry| disk_usage(entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |file| file.blocks() * 512),
    }
}
