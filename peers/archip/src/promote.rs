//! `archip promote`: a standby takes its volumes over from a host that is lost.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use cached::StandbyReport;
use runtime::{Client, format_size, parse_duration};
use serde::Serialize;
use vlmcd::VolumeInfo;
use xseg::{Fault, Header, Namespace, ObjectName, Op, Outcome};

use crate::output::{Format, Meter, table};
use crate::status::lone_peers;
use crate::store::{BLOCKER, IfAbsent, Location, STANDBY};
use crate::volume::Session;

/// Names are a courtesy, and not worth a long wait.
const CATALOG_TIME: Duration = Duration::from_secs(5);

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example, on the standby's host:\n  archip promote && archip serve --store port:blocker"
)]
pub(crate) struct Args {
    /// The port of `cached --standby`
    #[arg(long, value_name = "PORT", default_value = STANDBY)]
    standby_port: String,
    /// How long one volume may take
    #[arg(long, value_name = "TIME", default_value = "10m", value_parser = parse_duration)]
    promote_timeout: Duration,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct Promotion {
    id: u64,
    name: Option<String>,
    promoted: bool,
    stored_bytes: u64,
    /// Why it was not promoted.
    reason: Option<String>,
}

fn explain(fault: Fault) -> String {
    match fault {
        Fault::Conflict => {
            "the standby is stale: its primary stored everything and went on without \
            it, or another writer took the volume; `archip volume takeover` frees the lease"
                .to_owned()
        }
        Fault::Busy => "another promotion is under way".to_owned(),
        other => format!("{other}; the standby keeps its data, so try again"),
    }
}

pub(crate) fn run(args: &Args, run_dir: &Path) -> anyhow::Result<()> {
    let outcomes = promote_all(args, run_dir)?;
    ensure!(
        !outcomes.is_empty(),
        "the standby has nothing to promote: no volume is open with this standby as its mirror, or \
         the standby has lost its memory; `archip volume takeover` frees a lease without it"
    );
    let catalog = catalog(run_dir).unwrap_or_default();
    let describe = |(id, outcome): (u64, Outcome)| Promotion {
        id,
        name: catalog.iter().find(|info| info.id == id).map(|info| info.name.clone()),
        promoted: outcome.is_ok(),
        stored_bytes: outcome.unwrap_or(0),
        reason: outcome.err().map(explain),
    };
    let volumes: Vec<_> = outcomes.into_iter().map(describe).collect();
    let name = |volume: &Promotion| volume.name.clone().unwrap_or(format!("#{}", volume.id));
    args.format.print(&serde_json::json!({ "volumes": volumes }), |_| {
        let done = |it: &Promotion| format!("promoted; {} stored", format_size(it.stored_bytes));
        table(volumes.iter().map(|it| [name(it), it.reason.clone().unwrap_or_else(|| done(it))]))
    })?;
    match volumes.iter().find_map(|volume| Some((name(volume), volume.reason.as_ref()?))) {
        Some((name, reason)) => bail!("volume {name} was not promoted: {reason}"),
        None => Ok(()),
    }
}

/// Leaves out the volumes that turn out to have been closed in good order.
fn promote_all(args: &Args, run_dir: &Path) -> anyhow::Result<Vec<(u64, Outcome)>> {
    let absent = || {
        format!(
            "no standby serves port {} in {}; start `cached --standby` there",
            args.standby_port,
            run_dir.display()
        )
    };
    let probe = lone_peers(run_dir).ok().with_context(absent)?;
    let port = probe.segment.find(&args.standby_port).with_context(absent)?;
    let report =
        probe.ask(port)?.and_then(|json| serde_json::from_value::<StandbyReport>(json).ok());
    let (mut client, _meter) =
        (Client::new(&probe.segment, "promote")?, Meter::spinning("promoting"));
    let mut outcomes = Vec::new();
    for volume in report.with_context(absent)?.standby_for {
        let (header, none) = (Header::new(Op::Promote), ObjectName::empty(Namespace::DATA));
        let deadline = Instant::now() + args.promote_timeout.min(Duration::from_secs(1 << 30));
        let answer = client.call(port, header.lease(volume.id, 0), &none, &[], deadline);
        let answer =
            answer.context("the standby goes on trying; check its store, and run this again")?;
        outcomes.extend(
            (answer.outcome != Err(Fault::NotFound)).then_some((volume.id, answer.outcome)),
        );
    }
    Ok(outcomes)
}

fn catalog(run_dir: &Path) -> anyhow::Result<Vec<VolumeInfo>> {
    Session::open(&Location::Port(BLOCKER.to_owned()), run_dir, IfAbsent::Fail)?.list(CATALOG_TIME)
}
