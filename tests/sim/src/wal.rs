//! A client that works like a database's write-ahead log: it rewrites its last page, and flushes.
//!
//! The cache learns to expect those flushes, and passes over the sectors that stay as they were.

use vlmcd::Command;

use crate::clients::{Clients, Write};
use crate::env::Env;
use crate::host::Server;

/// Four sectors.
const PAGE_CELLS: usize = 16;

#[derive(Debug, Default)]
pub(crate) struct WalWriter {
    /// Where its next record goes, in cells.
    end: usize,
    owes_flush: bool,
}

impl WalWriter {
    /// Starts its next write or flush on the first writable volume, mostly once that is idle.
    pub(crate) fn act(&mut self, clients: &mut Clients, env: &mut Env, server: &mut Server) {
        let writable = clients.volumes.iter().find(|(_, volume)| !volume.info.read_only);
        let Some((id, size)) = writable.map(|(&id, volume)| (id, volume.checker.len())) else {
            return;
        };
        let may_start = clients.is_idle(Some(id)) || (clients.has_room(env) && env.one_in(64));
        let Some(disk) = clients.open(env, server, id).filter(|_| may_start) else { return };
        if std::mem::take(&mut self.owes_flush) {
            return clients.command(env, server, &disk, id, 0..0, Command::Flush);
        }
        let start = if self.end < size && !env.one_in(16) { self.end } else { 0 };
        let record = start..size.min(start + env.pick(&[0, 1, 1, 3, 6, 20]));
        let pages =
            start - start % PAGE_CELLS..size.min((record.end + 1).next_multiple_of(PAGE_CELLS));
        (self.end, self.owes_flush) = (record.end, true);
        let write = Write { changed: Some(record), ..Write::default() };
        clients.transfer(env, server, &disk, id, pages, Some(write));
        env.add("pages that a database rewrites", 1);
    }
}
