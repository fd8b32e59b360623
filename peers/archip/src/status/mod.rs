//! `archip status`: what the peers of a run directory are doing.

mod gather;
mod journal;
mod text;

use std::path::Path;

use serde::{Deserialize, Serialize};
use xseg::Segment;

pub(crate) use gather::Roll;
pub(crate) use journal::{describe_lag, describe_latency};

use crate::control::{Command, Connection, no_server};
use crate::output::Format;
use crate::probe::Probe;
use crate::store::{BLOCKER, CACHED};

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  archip status\n  archip status --json | jq .cache.dirty_bytes"
)]
pub(crate) struct Args {
    #[command(flatten)]
    format: Format,
}

/// What `archip status --json` prints.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// What is wrong now, one sentence each.
    pub problems: Vec<String>,
    /// `archip serve`, unless only separate peers run.
    pub server: Option<ServerStatus>,
    /// The blocker's own report, if it can be asked: a cache that is plugged in hides it.
    pub store: Option<serde_json::Value>,
    /// The cache, in whichever process it runs.
    pub cache: Option<cached::Report>,
    /// What `cached --standby` holds for other hosts. Through a bridge, it is this host's standby.
    pub standby: Option<cached::StandbyReport>,
    /// Every volume and snapshot, by name.
    pub volumes: Vec<VolumeStatus>,
    /// Every port that a peer has ever bound.
    pub ports: Vec<PortStatus>,
}

/// A running `archip serve`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ServerStatus {
    /// Its release.
    pub version: String,
    /// Its process.
    pub pid: u32,
    /// How long it has run.
    pub uptime_ms: u64,
    /// Its `--store`.
    pub store: String,
    /// The name under which it holds leases.
    pub holder: String,
    /// Where it listens for NBD clients, with the TCP ports that the system chose.
    pub nbd: Vec<String>,
    /// How many NBD clients and vhost-user front ends are connected.
    pub connections: usize,
    /// Whether it has been told to stop.
    pub stopping: bool,
}

/// One volume or snapshot.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VolumeStatus {
    /// Its name.
    pub name: String,
    /// The number that its requests carry.
    pub id: u64,
    /// Its size, unless the store has yet to tell.
    pub size_bytes: Option<u64>,
    /// What its clients have done since it was opened, if it is open.
    pub activity: Option<vlmcd::Activity>,
    /// Its part of the cache, if it has one.
    pub cache: Option<cached::VolumeReport>,
    /// The migration that it is in, if it is open.
    #[serde(default)]
    pub migration: Option<vlmcd::MigrationStatus>,
}

/// One port of the segment.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PortStatus {
    /// Its name.
    pub name: String,
    /// Whether a running peer holds it.
    pub alive: bool,
    /// The port that is plugged in front of it.
    pub route: Option<String>,
    /// How many of its own requests are out.
    pub sent: usize,
    /// How many requests wait for it to accept them.
    pub queued: usize,
    /// How many requests it is serving.
    pub held: usize,
}

impl Status {
    /// Asks the server in `run_dir` or, if there is none, the separate peers that run there.
    pub fn fetch(run_dir: &Path) -> anyhow::Result<Self> {
        match Connection::open(run_dir)? {
            Some(server) => server.ask(Command::Status),
            None => {
                let mut status = Self::of_peers(&lone_peers(run_dir)?);
                status.add_unrecovered();
                Ok(status)
            }
        }
    }

    /// The cache's journal, if it has one.
    pub(crate) fn journal(&self) -> Option<&cached::JournalReport> {
        self.cache.as_ref()?.journal.as_ref()
    }
}

/// A probe for the cache or blocker of a run directory that has no server.
pub(crate) fn lone_peers(run_dir: &Path) -> anyhow::Result<Probe> {
    // Looking must not create a run directory.
    if !run_dir.join("segment").exists() {
        return Err(no_server(run_dir));
    }
    let segment = Segment::open(run_dir)?;
    let ports = segment.ports().into_iter().filter(|port| port.alive);
    let top = ports.min_by_key(|port| (port.name != CACHED, port.name != BLOCKER));
    Probe::new(&segment, top.ok_or_else(|| no_server(run_dir))?.id, None)
}

pub(crate) fn run(args: &Args, run_dir: &Path) -> anyhow::Result<()> {
    args.format.print(&Status::fetch(run_dir)?, text::describe)
}
