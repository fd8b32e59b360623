//! What can be done to volumes, as it is typed, sent to a server and carried out.

use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use runtime::format_size;
use serde::{Deserialize, Serialize};
use vlmcd::{Error, Usage, VolumeInfo, Volumes};

use super::settings::Changes;
use crate::job::Job;
use crate::store::IfAbsent;

/// How long a gateway is given to notice that a client has left.
const LEAVING_TIME: Duration = Duration::from_secs(3);
const RETRY: Duration = Duration::from_millis(20);
pub(crate) const SECTOR_BYTES: u64 = 512;
/// For how long a volume that has been received waits for its guest.
pub(crate) const DEFAULT_TERM: &str = "10m";

#[derive(Debug, clap::Subcommand, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    /// Create a volume that reads as zeros and takes no space
    Create {
        /// The new volume
        #[arg(value_parser = parse_name)]
        name: String,
        /// Its size, such as 10G
        #[arg(long, env = "ARCHIP_VOLUME_SIZE", value_parser = parse_volume_size)]
        #[arg(allow_hyphen_values = true)]
        size: u64,
    },
    /// List the volumes and snapshots
    #[command(alias = "ls")]
    List,
    /// Show a volume's size, parent and settings
    Info {
        /// A volume or snapshot
        name: String,
    },
    /// Grow a volume with zeros, or cut its end off for good
    Resize {
        /// A volume, which may be in use
        name: String,
        /// Its new size, such as 20G
        #[arg(long, env = "ARCHIP_VOLUME_SIZE", value_parser = parse_volume_size)]
        #[arg(allow_hyphen_values = true)]
        size: u64,
    },
    /// Remove a volume or snapshot, and free the space that only it needs
    #[command(alias = "rm")]
    Remove {
        /// A volume or snapshot that no client has open
        name: String,
    },
    /// Rename a volume or snapshot
    Rename {
        /// Its name; with --force, it may have clients
        old: String,
        /// Its new name
        #[arg(value_parser = parse_name)]
        new: String,
    },
    /// Freeze a volume, with every write acknowledged so far, as a read-only snapshot
    Snapshot {
        /// A volume, which may be in use
        name: String,
        /// The new snapshot
        #[arg(value_parser = parse_name)]
        snapshot: String,
        /// More pairs of a volume and its new snapshot, to take at the same instant
        #[arg(value_name = "NAME SNAPSHOT", value_parser = parse_name)]
        #[serde(skip)]
        more: Vec<String>,
    },
    /// What a snapshot of several volumes is sent as. An older server refuses it, where it would
    /// ignore a new field.
    #[command(skip)]
    SnapshotTogether { pairs: Vec<(String, String)> },
    /// Take a volume back to one of its snapshots, with its settings and exports as they are
    Rollback {
        /// A volume that no client has open
        name: String,
        /// A snapshot of it, or one that it descends from
        snapshot: String,
    },
    /// List the ranges that may differ between a snapshot and a relative of it
    Diff {
        /// A snapshot
        old: String,
        /// A snapshot or volume of the same line of descent
        new: String,
    },
    /// Show the space that volumes refer to, and the space that removing each would free
    Usage {
        /// A volume or snapshot [default: all]
        name: Option<String>,
    },
    /// Create a volume that starts as a snapshot and shares its data
    Clone {
        /// The snapshot to start from
        snapshot: String,
        /// The new volume
        #[arg(value_parser = parse_name)]
        name: String,
    },
    /// Change a volume's policy and limits, at once and for good
    Set {
        /// A volume, which may be in use
        name: String,
        #[command(flatten)]
        changes: Changes,
    },
    /// Store a note with a volume or snapshot, such as the name of its guest
    Label {
        /// A volume or snapshot, which may be in use on any host
        name: String,
        /// Up to 256 bytes; the empty text removes the label
        text: String,
    },
    /// Let this host take a volume over from a running server, for a guest that migrates here
    Receive {
        /// A volume that another server holds
        name: String,
        /// How long to wait for a client, once the other server is ready
        #[arg(long, value_name = "TIME", default_value = DEFAULT_TERM, value_parser = parse_term)]
        #[arg(env = "ARCHIP_RECEIVE_EXPIRE")]
        expire: Duration,
        /// Take an earlier receive back; with --force, end any migration of the volume
        #[arg(long, env = "ARCHIP_RECEIVE_CANCEL")]
        cancel: bool,
    },
    /// Take a volume from a writer that is gone, which loses what it has not flushed
    Takeover {
        /// A volume that another host or run directory holds
        name: String,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(untagged)]
pub(crate) enum Outcome {
    List(Vec<VolumeInfo>),
    One(VolumeInfo),
    Removed { removed: String },
    Diff { extents: Vec<Extent> },
    Usages(Vec<Usage>),
    Usage(Usage),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Extent {
    pub(super) offset: u64,
    pub(super) length: u64,
}

pub(crate) fn parse_name(text: &str) -> Result<String, Error> {
    vlmcd::check_name(text).map(|()| text.to_owned())
}

/// A size with a fraction is rounded up to whole sectors: a guest could not write part of its last.
pub(crate) fn parse_volume_size(text: &str) -> anyhow::Result<u64> {
    let size = Some(runtime::parse_size(text)?).filter(|&size| size > 0);
    let size = size.context("a volume cannot be empty")?;
    let unit = if text.contains('.') { SECTOR_BYTES } else { 1 };
    Ok(size.checked_next_multiple_of(unit).ok_or(runtime::ParseError::TooLarge)?)
}

pub(crate) fn parse_term(text: &str) -> anyhow::Result<Duration> {
    let term = runtime::parse_duration(text)?;
    ensure!(term >= Duration::from_secs(1), "a guest needs 1s at least to open its disk");
    Ok(term)
}

/// Whether `error` is about a name or size that only the volumes could judge.
pub(crate) fn is_bad_usage(error: &anyhow::Error) -> bool {
    matches!(
        error.downcast_ref(),
        Some(Error::BadName(_) | Error::BadSize { .. } | Error::Repeated(_) | Error::BadLabel)
    )
}

impl Action {
    /// Turns a snapshot with more than two names into one of several volumes.
    pub(super) fn in_pairs(self) -> anyhow::Result<Self> {
        match self {
            Self::Snapshot { name, snapshot, more } if !more.is_empty() => {
                let (more, []) = more.as_chunks() else {
                    let last = more.last().expect("there is one");
                    return Err(runtime::usage(anyhow!("{last:?} lacks a name for its snapshot")));
                };
                let more = more.iter().cloned().map(|[name, snapshot]| (name, snapshot));
                Ok(Self::SnapshotTogether {
                    pairs: [(name, snapshot)].into_iter().chain(more).collect(),
                })
            }
            other => Ok(other),
        }
    }

    /// What to say once it is done, unless its outcome says it all.
    pub(super) fn summary(&self) -> Option<String> {
        Some(match self {
            Self::Create { name, size } => format!("created {name}, of {}", format_size(*size)),
            Self::Resize { name, size } => format!("resized {name} to {}", format_size(*size)),
            Self::Rename { old, new } => format!("renamed {old} to {new}"),
            Self::Snapshot { name, snapshot, .. } => format!("froze {name} as {snapshot}"),
            Self::SnapshotTogether { pairs } => {
                let each = pairs.iter().map(|(name, snapshot)| format!("{name} as {snapshot}"));
                format!("froze {}", Vec::from_iter(each).join(", "))
            }
            Self::Rollback { name, snapshot } => format!("rolled {name} back to {snapshot}"),
            Self::Diff { .. } | Self::Usage { .. } => return None,
            Self::Clone { snapshot, name } => format!("cloned {snapshot} as {name}"),
            Self::Takeover { name } => format!("no other writer holds {name} now"),
            Self::Receive { name, cancel: false, .. } => format!("{name} can be opened here now"),
            Self::Receive { name, .. } => format!("this host does not wait for {name} now"),
            Self::List | Self::Info { .. } | Self::Remove { .. } => return None,
            Self::Set { .. } | Self::Label { .. } => return None,
        })
    }

    pub(super) fn if_absent(&self) -> IfAbsent {
        if matches!(self, Self::Create { .. }) { IfAbsent::Create } else { IfAbsent::Fail }
    }

    pub(super) fn takes_lease(&self) -> bool {
        !matches!(
            self,
            Self::Create { .. }
                | Self::List
                | Self::Info { .. }
                | Self::Clone { .. }
                | Self::Usage { .. }
                | Self::Label { .. }
                | Self::Receive { .. }
        )
    }

    /// Carries it out on `volumes`. With `force`, whoever else has one of its names loses it.
    pub(crate) fn perform(
        &self,
        volumes: &Volumes,
        force: bool,
        job: &mut Job<'_>,
    ) -> anyhow::Result<Outcome> {
        let (deadline, mut forced) = (Instant::now() + LEAVING_TIME, Vec::new());
        loop {
            if let Self::Rename { old, .. } = self
                && !force
                && volumes.has_client(old)
            {
                ensure!(
                    Instant::now() < deadline,
                    "a client uses the name {old:?}, and would ask for it again after a restart; \
                     disconnect it first, or use --force, which keeps that name for it until it leaves"
                );
                std::thread::sleep(RETRY);
                continue;
            }
            let result = self.attempt(volumes, force, job);
            match result.as_ref().err().and_then(|error| error.downcast_ref()) {
                Some(
                    Error::Held { name, .. }
                    | Error::Mirrored(name)
                    | Error::OpenElsewhere { name, .. }
                    | Error::NameInUse { name, .. },
                ) if force && !forced.contains(name) && !matches!(self, Self::Receive { .. }) => {
                    job.wait(volumes.take_over(name)).map_err(advise_another_takeover)?;
                    forced.push(name.clone());
                }
                Some(
                    Error::InUse(_)
                    | Error::OpenElsewhere { .. }
                    | Error::NameInUse { .. }
                    | Error::Migrating { .. },
                ) if Instant::now() < deadline => {
                    std::thread::sleep(RETRY);
                }
                _ => return result,
            }
        }
    }

    fn attempt(
        &self,
        volumes: &Volumes,
        force: bool,
        job: &mut Job<'_>,
    ) -> anyhow::Result<Outcome> {
        let pending = match self {
            Self::List => return job.wait(volumes.list()).map(Outcome::List),
            Self::Remove { name } => {
                job.wait(volumes.remove(name))?;
                return Ok(Outcome::Removed { removed: name.clone() });
            }
            Self::Create { name, size } => volumes.create(name, *size),
            Self::Info { name } => volumes.info(name),
            Self::Resize { name, size } => volumes.resize(name, *size),
            Self::Rename { old, new } => volumes.rename(old, new),
            Self::Snapshot { name, snapshot, .. } => volumes.snapshot(name, snapshot),
            Self::SnapshotTogether { pairs } => {
                return job.wait(volumes.snapshot_together(pairs.clone())).map(Outcome::List);
            }
            Self::Rollback { name, snapshot } => volumes.roll_back(name, snapshot, force),
            Self::Diff { old, new } => {
                let ranges = job.wait(volumes.diff(old, new))?.into_iter();
                let extents =
                    ranges.map(|it| Extent { offset: it.start, length: it.end - it.start });
                return Ok(Outcome::Diff { extents: extents.collect() });
            }
            Self::Usage { name } => {
                let mut all = job.wait(volumes.usage(name.as_deref()))?;
                return Ok(if name.is_some() {
                    Outcome::Usage(all.remove(0))
                } else {
                    Outcome::Usages(all)
                });
            }
            Self::Clone { snapshot, name } => volumes.clone_snapshot(snapshot, name),
            &Self::Set { ref name, changes } => {
                volumes.configure(name, move |it| changes.apply(it))
            }
            Self::Label { name, text } => volumes.set_label(name, text),
            Self::Receive { name, expire, cancel: false } => volumes.receive(name, *expire),
            Self::Receive { name, .. } => volumes.cancel_receive(name, force),
            Self::Takeover { name } => {
                // What this host's own standby can still save is given up only with `--force`.
                if let Err(error @ Error::Mirrored(_)) =
                    job.answer(volumes.keep_open(name, Duration::ZERO))?
                {
                    return Err(error.into());
                }
                job.wait(volumes.take_over(name)).map_err(advise_another_takeover)?;
                volumes.info(name)
            }
        };
        job.wait(pending).map(Outcome::One)
    }
}

/// A takeover that the store has failed may have the lease already, and then nobody else can open
/// the volume.
fn advise_another_takeover(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(Error::Store { .. }) => anyhow!("{error:#}; mend the store, and run this again"),
        _ => error,
    }
}
