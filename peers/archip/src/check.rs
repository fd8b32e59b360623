//! `archip check`: verifying a store and a run directory's pools while no server has them.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use cached::PoolReport;
use lease::LeaseRecord;
use runtime::format_size;
use serde::Serialize;
use vlmcd::VolumeInfo;

use crate::control::Connection;
use crate::job::Patience;
use crate::output::{Format, Meter, table};
use crate::store::{IfAbsent, Location};
use crate::volume::Session;

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Examples:\n  archip check\n  archip check --store /srv/disks --run-dir /run/archip"
)]
pub(crate) struct Args {
    /// The store to verify [default: ~/.local/share/archip]
    #[arg(long, value_name = "STORE")]
    store: Option<Location>,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    format: Format,
}

#[derive(Debug, Default, Serialize)]
struct Findings {
    ok: bool,
    problems: Vec<String>,
    store: String,
    /// `None` if the catalog cannot be read.
    volumes: Option<usize>,
    /// `None` if the store cannot list them without taking them.
    leases: Option<Vec<Lease>>,
    pools: Vec<Pool>,
}

/// A lease that is held. After a crash that is as it should be.
#[derive(Debug, Serialize)]
struct Lease {
    volume: String,
    holder: String,
}

#[derive(Debug, Serialize)]
struct Pool {
    path: String,
    #[serde(flatten)]
    report: PoolReport,
}

pub(crate) fn run(args: &Args, run_dir: &Path) -> anyhow::Result<()> {
    let is_served = Connection::open(run_dir)?.is_some();
    ensure!(
        !is_served,
        "a server runs in {}; stop it first, or see `archip status`",
        run_dir.display()
    );
    let store = Location::or_default(args.store.as_ref())?;
    let mut findings = Findings { store: store.canonical(), ..Findings::default() };

    let meter = Meter::spinning("checking");
    let identity = findings.check_store(&store, run_dir, args.patience.timeout);
    let identity = findings.note(identity);
    let pools = pools(run_dir).with_context(|| format!("cannot list {}", run_dir.display()));
    for path in findings.note(pools).unwrap_or_default() {
        findings.check_pool(&path, identity);
    }
    drop(meter);

    findings.ok = findings.problems.is_empty();
    args.format.print(&findings, Findings::describe)?;
    match &findings.problems[..] {
        [] => Ok(()),
        [only] => bail!("{only}"),
        [first, ..] => bail!("{} problems; the first: {first}", findings.problems.len()),
    }
}

impl Findings {
    fn note<T>(&mut self, result: anyhow::Result<T>) -> Option<T> {
        result.map_err(|error| self.problems.push(format!("{error:#}"))).ok()
    }

    /// Returns the store's identity.
    fn check_store(
        &mut self,
        store: &Location,
        run_dir: &Path,
        patience: Duration,
    ) -> anyhow::Result<u64> {
        self.problems.extend(store.check()?);
        let session = Session::open(store, run_dir, IfAbsent::Fail)?;
        let volumes = self.note(session.list(patience));
        self.volumes = volumes.as_ref().map(Vec::len);
        if let (Location::Directory(path), Some(volumes)) = (store, volumes) {
            self.leases = Some(volumes.into_iter().filter_map(|it| lease(path, it)).collect());
        }
        session.identity(patience)
    }

    fn check_pool(&mut self, path: &Path, store: Option<u64>) {
        let report = self.note(cached::inspect_pool(path).map_err(Into::into));
        let Some(report) = report.flatten() else { return };
        let path = path.display().to_string();
        if report.dirty_objects > 0 && store.is_some_and(|store| store != report.store) {
            self.problems
                .push(format!("{path} holds dirty data of another store; give that --store"));
        }
        self.pools.push(Pool { path, report });
    }

    fn describe(&self) -> String {
        let mut facts = vec![("store", self.store.clone())];
        facts.extend(self.volumes.map(|count| ("volumes", count.to_string())));
        for Lease { volume, holder } in self.leases.iter().flatten() {
            facts.push(("lease", format!("{volume} is held by {}", holder.escape_debug())));
        }
        for Pool { path, report } in &self.pools {
            let [used, dirty] = [report.used_bytes, report.dirty_bytes].map(format_size);
            let advice =
                if report.dirty_objects > 0 { "; `archip serve` writes it back" } else { "" };
            facts.push(("pool", format!("{path}: {used} cached, {dirty} dirty{advice}")));
        }
        facts.extend(self.problems.iter().map(|problem| ("PROBLEM", problem.clone())));
        facts.extend(self.ok.then(|| ("result", "no problem found".to_owned())));
        table(facts.into_iter().map(|(label, fact)| [label.to_owned(), fact]))
    }
}

/// The volume's lease in a directory store, if it is held. The store's own check reports damage.
fn lease(store: &Path, volume: VolumeInfo) -> Option<Lease> {
    let path = store.join(format!("leases/{:016x}", volume.id));
    path.metadata()
        .ok()
        .filter(|file| file.is_file() && file.len() == LeaseRecord::BYTES as u64)?;
    let record = LeaseRecord::decode(&fs::read(path).ok()?).ok()?;
    Some(Lease { volume: volume.name, holder: String::from_utf8_lossy(record.holder()?).into() })
}

fn pools(run_dir: &Path) -> std::io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(run_dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut paths = entries.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "pool"));
    paths.sort();
    Ok(paths)
}
