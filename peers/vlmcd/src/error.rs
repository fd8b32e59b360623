//! How commands and I/O fail.

use xseg::Fault;

/// Why a command on the volumes failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The name is not allowed for a volume.
    #[error(
        "bad volume name {0:?}: use 1 to 128 bytes with no '/', '=' or control character, no space \
         at either end, and no '-' or '.' in front"
    )]
    BadName(String),
    /// A size is out of range.
    #[error("a volume's size is 1 to {max} bytes, not {size}")]
    BadSize {
        /// The size asked for.
        size: u64,
        /// The largest that the object size allows.
        max: u64,
    },
    /// An object size is out of range.
    #[error("the object size must be a power of two from 4 KiB to 64 MiB, not {0} bytes")]
    BadObjectSize(u64),
    /// There is no such volume.
    #[error("there is no volume {0:?}; `archip volume list` shows those that exist")]
    NotFound(String),
    /// There is no volume of the [id](crate::name_of_id) that was asked for.
    #[error("the volume has been removed")]
    Removed,
    /// The name is taken.
    #[error("volume {0:?} exists already; choose another name")]
    Exists(String),
    /// Clients have the volume open.
    #[error("volume {0:?} is in use; disconnect its clients first")]
    InUse(String),
    /// The command needs a writable volume.
    #[error("{0:?} is a snapshot and cannot change; clone it first")]
    IsSnapshot(String),
    /// The command needs a snapshot.
    #[error("{0:?} is not a snapshot; take one of it first")]
    NotSnapshot(String),
    /// One command names a volume or snapshot twice.
    #[error("{0:?} is named twice; name each volume and snapshot once")]
    Repeated(String),
    /// The two cannot be compared, since they share no history.
    #[error("{0:?} and {1:?} are not of one line of descent")]
    Unrelated(String, String),
    /// The snapshot is not one that the volume can be rolled back to.
    #[error(
        "{snapshot:?} is neither a snapshot of {name:?} nor one that it descends from; \
         `archip volume clone` makes a new volume of any snapshot"
    )]
    ForeignSnapshot {
        /// The volume.
        name: String,
        /// The snapshot.
        snapshot: String,
    },
    /// A client had the volume open when its server ended, and may come back.
    #[error(
        "a client had volume {0:?} open when its server ended, and would reconnect to a changed \
         disk; stop that guest for good, and use --force"
    )]
    ClientExpected(String),
    /// Another writer has the volume's lease.
    #[error(
        "volume {name:?} is held by {holder}; for a live migration run `archip volume receive` here; else \
         close it there or, if that writer is gone for good, use --force and lose what it had not flushed; \
         if it has a journal, start it again instead, since --force also loses its last commits"
    )]
    Held {
        /// The volume.
        name: String,
        /// The writer's host and run directory.
        holder: String,
    },
    /// Another server is receiving the volume, or has just sent it here.
    #[error(
        "volume {name:?} is in a migration with {partner}; let that end or, if it has failed, run \
         `archip volume receive --cancel --force` on the volume"
    )]
    Migrating {
        /// The volume.
        name: String,
        /// The other server's host and run directory.
        partner: String,
    },
    /// The volume's holder has not agreed to a migration.
    #[error(
        "{holder} holds volume {name:?} and does not answer; start that server, or upgrade it if it \
         is too old to migrate"
    )]
    NoAnswer {
        /// The volume.
        name: String,
        /// The holder's host and run directory.
        holder: String,
    },
    /// The volume's holder cannot get ready for a migration.
    #[error("{holder} cannot store its dirty data of volume {name:?}: {fault}")]
    HolderFailed {
        /// The volume.
        name: String,
        /// The holder's host and run directory.
        holder: String,
        /// The store's answer there.
        fault: Fault,
    },
    /// A volume's migration record has a newer format version than this build reads.
    #[error("volume {0:?} has been migrated by a newer build than this one; upgrade")]
    NewerMigration(String),
    /// A label is too long, or has a control character.
    #[error("a label has at most 256 bytes, and no control character")]
    BadLabel,
    /// This host has lost its cache, and a standby still has what was in it.
    #[error(
        "a standby holds writes to volume {0:?} that this host has lost; run `archip promote` there, \
         or use --force and lose them, except what a journal has"
    )]
    Mirrored(String),
    /// The volume's last commits are only in a journal that this server's cache does not have.
    #[error(
        "the last commits to volume {name:?} are in the journal {place}, {}; start with that \
         --journal or, if it is lost, run `archip volume takeover {name}` and lose the commits that \
         had not reached the store",
        if *is_outdated { "of which this server has only an older state" } else { "which this server lacks" }
    )]
    NeedsJournal {
        /// The volume.
        name: String,
        /// The journal's host and path.
        place: String,
        /// The cache has that journal, but it lacks records that it once had.
        is_outdated: bool,
    },
    /// A stop came before a crashed server's journal could be replayed.
    #[error(
        "the last commits to volume {0:?} are still only in the journal; keep that, and start again \
         with it"
    )]
    Unreplayed(String),
    /// The store's copy of a volume's commit log cannot be trusted.
    #[error(
        "the store's copy of the journal is damaged or of a newer version in object {object} of \
         namespace 4, so it is not replayed; troubleshooting.md has the ways out"
    )]
    LogDamaged {
        /// The head or the section.
        object: String,
    },
    /// Another server has the snapshot open.
    #[error(
        "snapshot {name:?} is open on {holder}; disconnect its clients there, or use --force and \
         make their reads fail"
    )]
    OpenElsewhere {
        /// The snapshot.
        name: String,
        /// The server's host and run directory.
        holder: String,
    },
    /// A client knows another volume by this name, and would come back to the wrong disk.
    #[error(
        "a client still knows volume {volume:?} as {name:?}, and would reconnect to the wrong disk; \
         disconnect it, choose another name or, if it is gone for good, use --force"
    )]
    NameInUse {
        /// The name that was asked for.
        name: String,
        /// The volume that had it, by its present name.
        volume: String,
    },
    /// The empty name needs exactly one writable volume, and there are this many.
    #[error("name an export: the server has {0} volumes")]
    NoDefault(usize),
    /// The empty name stood for a volume that is gone, and its client may still come back.
    #[error("name an export: the default one has been removed since a client last used it")]
    DefaultRemoved,
    /// The cache has lost its pool, and with it writes that the command was to cover.
    #[error("the cache has lost writes to volume {0:?} that were not flushed; check its guest")]
    WritesLost(String),
    /// A limit of the format is reached.
    #[error("{0}")]
    Limit(&'static str),
    /// The catalog cannot be trusted.
    #[error("the store's volume catalog is damaged ({0}); restore it from a backup")]
    Damaged(String),
    /// The manifest with this id, which lists a merged layer's objects, cannot be trusted.
    #[error(
        "object {0:016x}.manifest of namespace 5 is missing or damaged; restore it from a backup of \
         the store, and see `archip check` for the volumes that need it"
    )]
    ManifestDamaged(u64),
    /// The catalog has a newer format version than this build reads.
    #[error("the store's volume catalog has format version {0}, newer than this build's; upgrade")]
    NewerVersion(u32),
    /// The store failed a request.
    #[error("cannot {action}: {fault}")]
    Store {
        /// What was being done.
        action: &'static str,
        /// The store's answer.
        fault: Fault,
    },
    /// The manager has stopped, or is about to.
    #[error("the server is stopping")]
    Stopping,
    /// A port could not be set up.
    #[error(transparent)]
    Segment(#[from] xseg::Error),
}

impl Error {
    pub(crate) fn migrating(name: &str, partner: &str) -> Self {
        Self::Migrating { name: name.to_owned(), partner: partner.escape_debug().to_string() }
    }

    /// What a request fails with that this error has kept from being served.
    pub(crate) fn fault(&self) -> Fault {
        if let Self::Store { fault, .. } = self { *fault } else { Fault::Io }
    }
}

/// Why a read, write or [`Command`](crate::Command) failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IoError {
    /// The request reaches past the end of the volume.
    #[error("the request reaches past the end of the volume")]
    OutOfRange,
    /// The request would change a snapshot.
    #[error("the volume is read-only")]
    ReadOnly,
    /// The request's client is gone; see [`Disk::abandon`](crate::Disk::abandon).
    #[error("the client is gone")]
    Abandoned,
    /// The cache or the store failed the request.
    #[error(transparent)]
    Store(#[from] Fault),
}
