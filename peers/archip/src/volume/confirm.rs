//! Giving the operator a second look at a command that would lose data.
//!
//! Only a person at a terminal is asked. A script's command goes ahead.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use anyhow::ensure;
use runtime::format_size;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag::register_conditional_default;
use vlmcd::VolumeInfo;

use super::Session;
use crate::store::{CACHED, IfAbsent, Location};

pub(super) fn is_interactive() -> bool {
    io::stdin().is_terminal() && io::stderr().is_terminal()
}

/// Fails unless the operator agrees to cut `volume` down to `size`.
pub(super) fn shrink(volume: &VolumeInfo, size: u64, is_served: bool) -> anyhow::Result<()> {
    let name = &volume.name;
    let [old, new, cut] = [volume.size_bytes, size, volume.size_bytes - size].map(format_size);
    let question = format!("shrink {name} from {old} to {new}, and lose its last {cut} for good?");
    ensure!(ask(&question, is_served)?, "{name} keeps its size of {old}");
    Ok(())
}

/// Fails unless the operator agrees to lose what `name` has gained since `snapshot`.
pub(super) fn rollback(name: &str, snapshot: &str, is_served: bool) -> anyhow::Result<()> {
    let question =
        format!("take {name} back to {snapshot}, and lose for good what no snapshot has?");
    ensure!(ask(&question, is_served)?, "{name} stays as it is");
    Ok(())
}

/// A command with no server cannot store the dirty data that a crashed one has left in `run_dir`.
/// This warns if a takeover of `name` may cost such data, and with `asks` needs the operator's word.
pub(super) fn takeover_beside_pool(
    name: &str,
    store: &Location,
    run_dir: &Path,
    patience: Duration,
    asks: bool,
) -> anyhow::Result<()> {
    let path = cached::pool_path(run_dir, CACHED);
    // A pool that is in use or damaged must not stand in the way of a takeover.
    let Ok(Some(pool)) = cached::inspect_pool(&path) else { return Ok(()) };
    if pool.dirty_objects == 0
        || pool.store != Session::open(store, run_dir, IfAbsent::Fail)?.identity(patience)?
    {
        return Ok(());
    }
    tracing::warn!(
        "{} has {} of dirty data, which only `archip serve` can store; \
         what it has of {name} is set aside after a takeover",
        path.display(),
        format_size(pool.dirty_bytes),
    );
    ensure!(
        !asks || ask(&format!("take {name} over all the same?"), false)?,
        "{name} keeps its lease; start the server of {}",
        run_dir.display()
    );
    Ok(())
}

fn ask(question: &str, is_served: bool) -> anyhow::Result<bool> {
    // Opening a store with no server takes the signals over, and Ctrl-C must end the question.
    let is_fatal = Arc::new(AtomicBool::new(true));
    for signal in [SIGINT, SIGTERM] {
        register_conditional_default(signal, is_fatal.clone())?;
    }
    write!(io::stderr(), "{question} [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    // A command with no server gives its lease back when it is interrupted.
    is_fatal.store(is_served, SeqCst);
    Ok(["y", "yes"].contains(&&*answer.trim().to_lowercase()))
}
