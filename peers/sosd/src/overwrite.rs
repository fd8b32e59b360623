//! Replacing an object's bytes in one operation that has no truncation in it.
//!
//! On an optimised erasure-coded pool, an OSD can corrupt an object that one operation both
//! truncates and writes (Ceph's pull request 69663). So old bytes are replaced by zeros, which read
//! like no bytes at all, and an object that is then too long is shortened by a second operation.

use rustix::io::Result;

use crate::oid::Oid;
use crate::rados::{Change, Connection, Found, Room};

/// The object as it was found, or `None` if there was none.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Former(pub(crate) Option<Found>);

impl Former {
    fn size(self) -> u64 {
        self.0.map_or(0, |found| found.len as u64)
    }

    /// Adds the condition that the object is still as it was found, and zeros from `start` on.
    pub(crate) fn erase(self, change: Change<'_>, start: u64) -> Change<'_> {
        let Some(Found { version, .. }) = self.0 else { return change.create_new() };
        let change = change.if_exists().if_version(version);
        // An OSD turns zeros that reach the end into a truncation, so the last one is written.
        match self.size().saturating_sub(start) {
            0 => change,
            1 => change.write_slice(start, &[0]),
            len => change.zero(start, len - 1).write_slice(self.size() - 1, &[0]),
        }
    }

    /// Cuts off the zeros beyond `size`, unless the object has changed since it got `version`.
    pub(crate) async fn shorten(
        self,
        connection: &Connection,
        oid: &Oid,
        (size, version): (u64, u64),
    ) -> Result<()> {
        if size < self.size() {
            let change = connection.change().if_exists().if_version(version).truncate(size);
            change.attempt(oid, Room::Tried).await?;
        }
        Ok(())
    }
}
