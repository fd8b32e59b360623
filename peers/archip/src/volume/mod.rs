//! `archip volume`: through the run directory's server, or directly on a store that has none.

mod action;
mod confirm;
mod describe;
mod offline;
mod settings;

use std::path::Path;

use anyhow::{anyhow, bail, ensure};

use action::Outcome;
pub(crate) use action::{
    Action, DEFAULT_TERM, SECTOR_BYTES, is_bad_usage, parse_name, parse_term, parse_volume_size,
};
pub(crate) use offline::Session;

use crate::control::{Command, Connection};
use crate::job::Patience;
use crate::output::{Format, Meter};
use crate::store::Location;

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
    /// The store to work on, if no server in the run directory has it
    #[arg(long, global = true, value_name = "STORE")]
    store: Option<Location>,
    /// Take the volume or its name from others who use it; a writer loses what it has not flushed
    #[arg(long, global = true)]
    force: bool,
    /// Do not ask before a resize, a rollback or a takeover that may lose data
    #[arg(long, global = true)]
    yes: bool,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    format: Format,
}

const EXAMPLES: &str = "\
Examples:
  archip volume create base --size 10G
  archip volume snapshot base golden && archip volume clone golden guest1
  archip volume diff monday tuesday --json
  archip volume set guest1 --cache-quota 512M --iops-limit 2000
  archip volume receive guest1
  archip volume list --store /srv/disks --json";

pub(crate) fn run(args: Args, run_dir: &Path) -> anyhow::Result<()> {
    let Args { action, store, force, yes, patience: Patience { timeout }, format } = args;
    let action = action.in_pairs()?;
    let is_served = is_served(store.as_ref(), run_dir)?;
    if let Action::Receive { cancel, .. } = action {
        if force && !cancel {
            return Err(runtime::usage(
                "a volume is never received by force; see `archip volume takeover`",
            ));
        }
        ensure!(is_served || force, "only a server can receive a volume; start one on that store");
    }
    let offline_store = (!is_served).then(|| unserved(store.as_ref(), run_dir)).transpose()?;
    let perform = |action: Action| {
        let meter = Meter::new("waiting for the store");
        match &offline_store {
            Some(store) => Session::open(store, run_dir, action.if_absent())?
                .perform(&action, force, timeout, meter),
            None => Connection::require(run_dir)?.follow(
                Command::Volume { action, force },
                timeout,
                meter,
            ),
        }
    };
    let asks = !yes && confirm::is_interactive();
    if let Action::Resize { name, size } = &action
        && asks
        && let Outcome::One(volume) = perform(Action::Info { name: name.clone() })?
        && *size < volume.size_bytes
        && !volume.read_only
    {
        confirm::shrink(&volume, *size, is_served)?;
    }
    if let Action::Rollback { name, snapshot } = &action
        && asks
    {
        confirm::rollback(name, snapshot, is_served)?;
    }
    if let (Action::Takeover { name }, Some(store)) = (&action, &offline_store) {
        confirm::takeover_beside_pool(name, store, run_dir, timeout, asks && !force)?;
    }
    let summary = action.summary();
    let outcome = perform(action)?;
    format.print(&outcome, |outcome| summary.unwrap_or_else(|| describe::describe(outcome)))
}

/// Whether the run directory has a server, and `store` is its store.
fn is_served(store: Option<&Location>, run_dir: &Path) -> anyhow::Result<bool> {
    let Some(server) = Connection::open(run_dir)? else { return Ok(false) };
    let served: String = server.ask(Command::Store)?;
    match store {
        None => Ok(true),
        Some(store) if store.key() == served => Ok(true),
        Some(store @ Location::Port(_)) => {
            bail!(
                "the server in {} has store {served}, not {store}; leave --store out",
                run_dir.display()
            )
        }
        Some(_) => Ok(false),
    }
}

/// The store of a command that has no server. The user's own goes with the user's own run
/// directory only: another directory's server, which may just be restarting, has another store.
fn unserved(store: Option<&Location>, run_dir: &Path) -> anyhow::Result<Location> {
    if store.is_none() && run_dir != runtime::default_run_dir() {
        let run_dir = run_dir.display();
        return Err(anyhow!("no server runs in {run_dir}; give --store to work without one"));
    }
    let location = Location::or_default(store)?;
    if store.is_none() {
        tracing::info!("no server runs, and no --store is given: using {location}");
    }
    Ok(location)
}
