//! Whether the pool is full.
//!
//! librados holds an ordinary write back while the pool is full, and has no call that says so. A
//! write with `FULL_TRY` gets an answer, but is refused only if it lengthens its object: it would
//! fill holes until an OSD dies. So data goes without that flag, and one byte with it finds out.

use std::cell::Cell;
use std::sync::Arc;

use executor::Locks;
use rustix::io::{Errno, Result};

use crate::oid::Oid;
use crate::rados::{Connection, Room};
use crate::wait::Bell;

#[derive(Debug)]
pub(crate) struct Space {
    /// What the last probe found.
    is_full: Cell<bool>,
    /// How many probes have had an answer.
    probes: Cell<u64>,
    probing: Locks<()>,
}

impl Space {
    pub(crate) fn new(bell: &Arc<Bell>) -> Self {
        Self { is_full: Cell::new(false), probes: Cell::new(0), probing: bell.locks(1) }
    }

    /// Fails with `ENOSPC` if the pool was found full and still is. Otherwise it costs nothing.
    pub(crate) async fn require(&self, connection: &Connection) -> Result<()> {
        if self.is_full.get() && self.probe(connection).await? { Err(Errno::NOSPC) } else { Ok(()) }
    }

    /// Asks the cluster whether the pool is full. Those who wait for one probe share its answer.
    pub(crate) async fn probe(&self, connection: &Connection) -> Result<bool> {
        let probes = self.probes.get();
        let _guard = self.probing.lock(()).await;
        if self.probes.get() == probes {
            let oid = Oid::probe();
            let is_full = match connection.change().append(&[0]).apply(&oid, Room::Tried).await {
                Err(Errno::NOSPC | Errno::DQUOT) => true,
                appended => {
                    appended?;
                    connection.change().remove().attempt(&oid, Room::Tried).await?;
                    false
                }
            };
            self.is_full.set(is_full);
            self.probes.set(probes + 1);
        }
        Ok(self.is_full.get())
    }
}
