//! `archip cache`: emptying the cache of dirty data, and filling it ahead of time.

mod warm;

use std::path::Path;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::Context;
use runtime::format_size;
use serde::{Deserialize, Serialize};
use vlmcd::Volumes;
use xseg::{Header, Op};

use warm::Warmed;
pub(crate) use warm::Warmer;

use crate::control::{Command, Connection};
use crate::job::{Job, Patience, TICK};
use crate::output::{Format, Meter};
use crate::{probe, status};

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:\n  archip cache flush\n  archip cache warm golden")]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    format: Format,
}

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Make every write acknowledged so far durable
    Flush,
    /// Read a volume's data into the cache, from its start, as far as it fits
    Warm {
        /// A volume or snapshot; warming a snapshot serves all its clones
        name: String,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Flushed {
    /// What was dirty when the flush began.
    flushed_bytes: u64,
}

pub(crate) fn run(args: Args, run_dir: &Path) -> anyhow::Result<()> {
    let Args { action, patience: Patience { timeout }, format } = args;
    match action {
        Action::Flush => {
            let meter = Meter::new("writing dirty data back");
            let flushed = match Connection::open(run_dir)? {
                Some(server) => server.follow(Command::Flush, timeout, meter)?,
                None => flush_lone_cache(run_dir, timeout, meter)?,
            };
            format.print(&flushed, |it| format!("flushed {}", format_size(it.flushed_bytes)))
        }
        Action::Warm { name } => {
            let (server, meter) = (Connection::require(run_dir)?, Meter::new("warming"));
            let warmed: Warmed = server.follow(Command::Warm { name }, timeout, meter)?;
            format.print(&warmed, Warmed::to_string)
        }
    }
}

pub(crate) fn flush(volumes: &Volumes, job: &mut Job<'_>) -> anyhow::Result<Flushed> {
    job.follow_drain();
    job.wait(volumes.flush())?;
    Ok(Flushed { flushed_bytes: job.progress.total_bytes })
}

/// Flushes a `cached` that runs with no server.
fn flush_lone_cache(run_dir: &Path, patience: Duration, meter: Meter) -> anyhow::Result<Flushed> {
    /// The job decides how long to wait.
    const FOR_EVER: Duration = Duration::from_secs(u32::MAX as u64);
    let (probe, mut observer) = (status::lone_peers(run_dir)?, meter.observer());
    let mut job = Job::new(&probe, patience, &mut observer);
    job.follow_drain();
    let (segment, target) = (probe.segment.clone(), probe.target());
    let (sender, answers) = mpsc::channel();
    let call = move || probe::call(&segment, target, Header::new(Op::Flush), &[], FOR_EVER);
    runtime::spawn("flush", move || sender.send(call()))?;
    loop {
        if let Ok(answer) = answers.recv_timeout(TICK) {
            answer.context("cannot write dirty data back")?;
            return Ok(Flushed { flushed_bytes: job.progress.total_bytes });
        }
        job.tick()?;
    }
}
