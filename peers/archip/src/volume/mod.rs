//! `archip volume`: through the run directory's server, or directly on a store that has none.

mod action;
mod offline;
mod settings;

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{anyhow, bail, ensure};
use runtime::format_size;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag::register_conditional_default;
use vlmcd::VolumeInfo;

use action::Outcome;
pub(crate) use action::{Action, SECTOR_BYTES, is_bad_usage, parse_name, parse_volume_size};
pub(crate) use offline::Session;

use crate::control::{Command, Connection};
use crate::job::Patience;
use crate::output::{Format, Meter, table};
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
    /// Do not ask before a resize cuts a volume's end off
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
  archip volume set guest1 --cache-quota 512M --iops-limit 2000
  archip volume list --store /srv/disks --json";

pub(crate) fn run(args: Args, run_dir: &Path) -> anyhow::Result<()> {
    let Args { action, store, force, yes, patience: Patience { timeout }, format } = args;
    let is_served = is_served(store.as_ref(), run_dir)?;
    let perform = |action: Action| {
        let meter = Meter::new("waiting for the store");
        if is_served {
            return Connection::require(run_dir)?.follow(
                Command::Volume { action, force },
                timeout,
                meter,
            );
        }
        let store = unserved(store.as_ref(), run_dir)?;
        Session::open(&store, run_dir, action.if_absent())?.perform(&action, force, timeout, meter)
    };
    if let Action::Resize { name, size } = &action
        && !yes
        && io::stdin().is_terminal()
        && io::stderr().is_terminal()
        && let Outcome::One(volume) = perform(Action::Info { name: name.clone() })?
        && *size < volume.size_bytes
        && !volume.read_only
    {
        confirm_shrink(&volume, *size, is_served)?;
    }
    let summary = action.summary();
    let outcome = perform(action)?;
    format.print(&outcome, |outcome| match (summary, outcome) {
        (Some(summary), _) => summary,
        (None, Outcome::List(volumes)) => list(volumes),
        (None, Outcome::One(volume)) => details(volume),
        (None, Outcome::Removed { removed }) => format!("removed {removed}"),
    })
}

fn confirm_shrink(volume: &VolumeInfo, size: u64, is_served: bool) -> anyhow::Result<()> {
    let (name, mut answer) = (&volume.name, String::new());
    let [old, new, cut] = [volume.size_bytes, size, volume.size_bytes - size].map(format_size);
    // Looking a volume up with no server takes the signals over, and Ctrl-C must end the question.
    let is_fatal = Arc::new(AtomicBool::new(true));
    for signal in [SIGINT, SIGTERM] {
        register_conditional_default(signal, is_fatal.clone())?;
    }
    write!(
        io::stderr(),
        "shrink {name} from {old} to {new}, and lose its last {cut} for good? [y/N] "
    )?;
    io::stdin().read_line(&mut answer)?;
    // A command with no server gives its lease back when it is interrupted.
    is_fatal.store(is_served, SeqCst);
    let agrees = ["y", "yes"].contains(&&*answer.trim().to_lowercase());
    ensure!(agrees, "{name} keeps its size of {old}");
    Ok(())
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

fn kind(volume: &VolumeInfo) -> String {
    if volume.read_only { "snapshot" } else { "volume" }.to_owned()
}

fn parent(volume: &VolumeInfo) -> String {
    volume.parent.clone().unwrap_or_else(|| "-".to_owned())
}

fn list(volumes: &[VolumeInfo]) -> String {
    let row = |it: &VolumeInfo| [it.name.clone(), format_size(it.size_bytes), kind(it), parent(it)];
    let head = ["NAME", "SIZE", "KIND", "PARENT"].map(String::from);
    table([head].into_iter().chain(volumes.iter().map(row)))
}

fn details(volume: &VolumeInfo) -> String {
    let facts = [
        ("name", volume.name.clone()),
        ("kind", kind(volume)),
        ("size", format!("{} ({} bytes)", format_size(volume.size_bytes), volume.size_bytes)),
        ("object size", format_size(volume.object_bytes)),
        ("parent", parent(volume)),
        ("id", volume.id.to_string()),
    ];
    let rows = facts.into_iter().chain(settings::describe(&volume.settings));
    table(rows.map(|(label, value)| [label.to_owned(), value]))
}
