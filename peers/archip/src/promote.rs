//! `archip promote`: a standby takes its volumes over from a host that is lost.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use cached::{StandbyReport, StandbyVolume};
use runtime::{Client, format_size, parse_duration};
use serde::Serialize;
use vlmcd::VolumeInfo;
use xseg::{Fault, Header, Namespace, ObjectName, Op, Outcome, PortId};

use crate::control::{Command, Connection};
use crate::output::{Format, Meter, table};
use crate::probe::{PORT, Probe};
use crate::status::lone_peers;
use crate::store::{BLOCKER, IfAbsent, Location, STANDBY};
use crate::volume::{Action, Session};

/// Unless volumes are asked for by name, names are a courtesy, and not worth a long wait.
const CATALOG_TIME: Duration = Duration::from_secs(5);
/// A live primary is heard from about twice a second.
const SILENCE_MS: u64 = 3_000;
const GLANCE: Duration = Duration::from_millis(50);

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example, on the standby's host:\n  archip promote && archip serve --store port:blocker"
)]
pub(crate) struct Args {
    /// The volumes to take, even from a primary that is alive [default: all of a single primary's;
    /// of several, those of the silent ones]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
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
        Fault::NotFound => "the standby holds nothing of it".to_owned(),
        Fault::Busy => "another promotion is under way".to_owned(),
        other => format!("{other}; the standby keeps its data, so try again"),
    }
}

pub(crate) fn run(args: &Args, run_dir: &Path) -> anyhow::Result<()> {
    let standby = Standby::find(args, run_dir)?;
    let (chosen, spared) = match args.names.is_empty() {
        true => standby.choose()?,
        false => (look_up(args, run_dir)?, Vec::new()),
    };
    let mut outcomes = standby.promote(&chosen, args.promote_timeout)?;
    // A volume that nobody named may turn out to have been closed in good order.
    outcomes.retain(|(_, outcome)| !args.names.is_empty() || *outcome != Err(Fault::NotFound));
    ensure!(
        !outcomes.is_empty() || spared.is_empty(),
        "the standby serves several primaries, and none that has a volume open is silent; to take \
         volumes from one that is alive, name them"
    );
    ensure!(
        !outcomes.is_empty(),
        "the standby has nothing to promote: no volume is open with this standby as its mirror, or \
         the standby has lost its memory; `archip volume takeover` frees a lease without it, but a \
         primary that has a journal keeps its commits only with `archip serve --force` there"
    );
    let catalog = catalog(run_dir, CATALOG_TIME).unwrap_or_default();
    let name_of = |id| catalog.iter().find(|info| info.id == id).map(|info| info.name.clone());
    for id in spared {
        let name = name_of(id).unwrap_or(format!("#{id}"));
        tracing::info!("volume {name} stays with its primary, which is alive");
    }
    let describe = |(id, outcome): (u64, Outcome)| Promotion {
        id,
        name: name_of(id),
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

struct Standby {
    probe: Probe,
    port: PortId,
    /// What to say if it does not answer.
    absent: String,
}

impl Standby {
    fn find(args: &Args, run_dir: &Path) -> anyhow::Result<Self> {
        let absent = format!(
            "no standby serves port {} in {}; start `cached --standby` there",
            args.standby_port,
            run_dir.display()
        );
        let probe = lone_peers(run_dir).ok().context(absent.clone())?;
        let port = probe.segment.find(&args.standby_port).context(absent.clone())?;
        let this = Self { probe, port, absent };
        this.report().map(|_| this)
    }

    fn report(&self) -> anyhow::Result<StandbyReport> {
        let json = self.probe.ask(self.port)?;
        json.and_then(|json| serde_json::from_value(json).ok()).context(self.absent.clone())
    }

    /// The volumes to promote, and those to leave with their primaries. With several primaries, this
    /// waits until each has either been heard from anew, or been silent for long.
    fn choose(&self) -> anyhow::Result<(Vec<u64>, Vec<u64>)> {
        let start = Instant::now();
        loop {
            let waited_ms = start.elapsed().as_millis() as u64;
            let StandbyReport { standby_for, primaries, .. } = self.report()?;
            let is_taken =
                |volume: &&StandbyVolume| primaries <= 1 || volume.silent_ms >= SILENCE_MS;
            let (taken, spared): (Vec<_>, Vec<_>) = standby_for.iter().partition(is_taken);
            if spared.iter().all(|volume| volume.silent_ms < waited_ms) {
                let ids = |volumes: Vec<&StandbyVolume>| volumes.iter().map(|it| it.id).collect();
                return Ok((ids(taken), ids(spared)));
            }
            std::thread::sleep(GLANCE);
        }
    }

    fn promote(&self, volumes: &[u64], limit: Duration) -> anyhow::Result<Vec<(u64, Outcome)>> {
        let mut client = Client::new(&self.probe.segment, PORT)?;
        let (none, _meter) = (ObjectName::empty(Namespace::DATA), Meter::spinning("promoting"));
        let promote = |&volume: &u64| {
            let header = Header::new(Op::Promote).lease(volume, 0);
            let deadline = Instant::now() + limit.min(Duration::from_secs(1 << 30));
            let answer = client.call(self.port, header, &none, &[], deadline);
            let advice = "the standby goes on trying; check its store, and run this again";
            Ok((volume, answer.context(advice)?.outcome))
        };
        volumes.iter().map(promote).collect()
    }
}

/// The ids of the volumes that were named, each once.
fn look_up(args: &Args, run_dir: &Path) -> anyhow::Result<Vec<u64>> {
    let (catalog, mut ids) = (catalog(run_dir, args.promote_timeout)?, Vec::new());
    for name in &args.names {
        let volume = catalog.iter().find(|volume| volume.name == *name);
        let id = volume.ok_or_else(|| vlmcd::Error::NotFound(name.clone()))?.id;
        ids.extend((!ids.contains(&id)).then_some(id));
    }
    Ok(ids)
}

/// After an earlier failover, a server runs beside the standby, and only it can list the volumes.
fn catalog(run_dir: &Path, patience: Duration) -> anyhow::Result<Vec<VolumeInfo>> {
    match Connection::open(run_dir)? {
        Some(server) => {
            let list = Command::Volume { action: Action::List, force: false };
            server.follow(list, patience, Meter::new("waiting for the store"))
        }
        None => Session::open(&Location::Port(BLOCKER.to_owned()), run_dir, IfAbsent::Fail)?
            .list(patience),
    }
}
