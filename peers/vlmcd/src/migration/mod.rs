//! What an open volume knows of its migration. `docs/migration.md` describes the protocol.
//!
//! Two servers, the *parties*, have an [`Agreement`] in the store. One holds the lease. The other is a
//! *visitor*: it has the volume open with no lease, and so trusts neither its cache nor its map.

mod record;
mod stored_reads;

use std::time::Instant;

use serde::{Deserialize, Serialize};
use xseg::Fault;

pub(crate) use record::{Agreement, Party, Record, Wish};
pub(crate) use stored_reads::{ReadId, StoredRead, StoredReads};

/// How this server has an open volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tenure {
    /// It has the lease, or the volume is a snapshot and needs none.
    Holder,
    /// It is about to give the lease up, so drivers must submit nothing.
    Leaving,
    /// It has no lease. The manager reads from the store for the drivers, and changes wait.
    Visitor,
}

/// A server's part in a migration.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// The guest is leaving this server, or has left it.
    Source,
    /// The guest is coming to this server, or has come.
    Destination,
}

/// The migration that an open volume is in.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MigrationStatus {
    /// This server's part.
    pub role: Role,
    /// The other server's host and run directory.
    pub partner: String,
    /// Whether this server has the lease now.
    pub holds_lease: bool,
    /// Whether this server puts each write in the store before it answers, for the other one's sake.
    pub writes_through: bool,
}

/// How far a holder is with making the store's copy of the volume current, and keeping it so.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Sharing {
    #[default]
    Off,
    /// A task is writing the dirty data back.
    Starting,
    /// The store has every acknowledged write, and gets each new one.
    Ready,
    Failed(Fault),
}

#[derive(Debug, Default)]
pub(crate) struct Migration {
    /// The manager should read the volume's record, and follow the migration if there is one.
    pub(crate) is_due: bool,
    /// The manager has a task that does so.
    pub(crate) is_followed: bool,
    /// Something has happened that this task should not sleep through.
    pub(crate) has_news: bool,
    /// This server's role, and the other party.
    pub(crate) pairing: Option<(Role, String)>,
    pub(crate) sharing: Sharing,
    /// Every write is submitted as a write-through. This is set for as long as the record may promise that.
    pub(crate) writes_through: bool,
    /// A visitor's client has a change waiting.
    pub(crate) wants_lease: bool,
    /// How many writes the volume had completed when it got the lease.
    pub(crate) writes_before_lease: u64,
    pub(crate) reads: StoredReads,
    /// The volume has been received, and stays open until then for a client that has yet to come.
    pub(crate) invited_until: Option<Instant>,
    /// How many of the volume's clients are `receive` commands that wait for the holder.
    pub(crate) waiting_receives: u64,
    /// A gateway's client has opened the volume.
    pub(crate) has_had_client: bool,
    /// The last of the record's [losses](Agreement::loss) that this server has counted.
    pub(crate) known_loss: Option<u64>,
}

impl Migration {
    pub(crate) fn note_client(&mut self) {
        (self.has_had_client, self.has_news, self.invited_until) = (true, true, None);
    }

    pub(crate) fn stop_sharing(&mut self) {
        (self.sharing, self.writes_through) = (Sharing::Off, false);
    }

    pub(crate) fn status(&self, tenure: Tenure) -> Option<MigrationStatus> {
        let (role, partner) = self.pairing.clone()?;
        let (holds_lease, writes_through) = (tenure != Tenure::Visitor, self.writes_through);
        Some(MigrationStatus { role, partner, holds_lease, writes_through })
    }
}
