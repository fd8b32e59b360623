//! `archip check`: verifying a store, a run directory's pools and a journal while no server has them.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use cached::PoolReport;
use commitlog::Head;
use journal::Inspection;
use lease::LeaseRecord;
use runtime::format_size;
use serde::Serialize;
use vlmcd::VolumeInfo;
use xseg::VolumeId;

use crate::control::Connection;
use crate::job::Patience;
use crate::output::{Format, Meter, table};
use crate::status::describe_latency;
use crate::store::{IfAbsent, Location};
use crate::volume::Session;

#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  archip check
  archip check --store /srv/disks --run-dir /run/archip
  archip check --journal /var/lib/archip/journal")]
pub(crate) struct Args {
    /// The store to verify [default: ~/.local/share/archip]
    #[arg(long, value_name = "STORE")]
    store: Option<Location>,
    /// Also verify this journal, and compare it with the store's copy
    #[arg(long, value_name = "PATH")]
    journal: Option<PathBuf>,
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
    logs: Vec<Log>,
    /// `None` without `--journal`, or if that cannot be read.
    journal: Option<Journal>,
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

/// A commit log that the store has the head of. A clean stop leaves none.
#[derive(Debug, Serialize)]
struct Log {
    volume: String,
    /// The host and the path of its journal.
    journal: String,
    #[serde(skip)]
    head: Head,
}

#[derive(Debug, Serialize)]
struct Journal {
    path: String,
    /// `None` if it is blank.
    #[serde(flatten)]
    inspection: Option<Inspection>,
    /// The records that the store's copy lacks, or `None` if that cannot be told.
    lag_bytes: Option<u64>,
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
    let opened = findings.check_store(&store, run_dir, args.patience.timeout);
    let opened = findings.note(opened);
    if let Some(path) = &args.journal {
        findings.check_journal(path, opened.as_ref(), args.patience.timeout);
    }
    let identity = opened.map(|(_session, identity)| identity);
    let pools = pools(run_dir).with_context(|| format!("cannot list {}", run_dir.display()));
    for path in findings.note(pools).unwrap_or_default() {
        findings.check_pool(&path, identity);
    }
    drop(meter);

    findings.problems.dedup();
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

    /// Returns the open store, and its identity.
    fn check_store(
        &mut self,
        store: &Location,
        run_dir: &Path,
        patience: Duration,
    ) -> anyhow::Result<(Session, u64)> {
        self.problems.extend(store.check()?);
        let session = Session::open(store, run_dir, IfAbsent::Fail)?;
        let volumes = self.note(session.list(patience));
        self.volumes = volumes.as_ref().map(Vec::len);
        if volumes.is_some() {
            let damage = self.note(session.find_damage(patience));
            self.problems.extend(damage.into_iter().flatten());
        }
        for VolumeInfo { id, name, .. } in volumes.iter().flatten() {
            if let Some(head) = self.note(read_head(&session, *id, patience)).flatten() {
                self.logs.push(Log { volume: name.clone(), journal: head.place().into(), head });
            }
        }
        if let (Location::Directory(path), Some(volumes)) = (store, volumes) {
            if has_lost_its_catalog(path) {
                let problem =
                    "has volumes' objects and no catalog; restore objects/1/catalog from a backup";
                self.problems.push(format!("{} {problem}", path.display()));
            }
            self.leases = Some(volumes.into_iter().filter_map(|it| lease(path, it)).collect());
        }
        let identity = session.identity(patience)?;
        Ok((session, identity))
    }

    fn check_journal(&mut self, path: &Path, store: Option<&(Session, u64)>, patience: Duration) {
        let Some(inspection) = self.note(journal::inspect(path).map_err(Into::into)) else {
            return;
        };
        let path = path.display().to_string();
        let lag_bytes = inspection.as_ref().zip(store).and_then(|(found, (session, store))| {
            // A journal with no records goes to whichever store it is next started with.
            if found.store != *store && !found.logs.is_empty() {
                let problem = "holds commits for another store; give that --store";
                self.problems.push(format!("the journal {path} {problem}"));
                return None;
            }
            self.note(lag_bytes(found, session, patience))
        });
        for Log { volume, journal, head } in self.logs.iter().filter(|it| it.head.journal != 0) {
            let problem = match inspection.as_ref().filter(|it| it.identity == head.journal) {
                Some(found) if found.position < head.journal_position => {
                    "is an old copy of the one"
                }
                None if is_place_of(journal, &path) => "is not the one",
                _ => continue,
            };
            self.problems
                .push(format!("the journal {path} {problem} that volume {volume:?} needs"));
        }
        let sessions = inspection.iter().flat_map(|found| &found.logs).map(|log| log.1);
        for Log { volume, head, .. } in self.logs.iter().filter(|it| it.head.journal == 0) {
            if sessions.clone().any(|session| session == head.session.get()) {
                self.problems.push(format!(
                    "a takeover of volume {volume:?} has begun, so the journal {path} is never \
                     replayed into it; finish that with `archip volume takeover {volume}`"
                ));
            }
        }
        self.journal = Some(Journal { path, inspection, lag_bytes });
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
        for Log { volume, journal, .. } in &self.logs {
            facts.push(("log", format!("{volume} has one, in {}", journal.escape_debug())));
        }
        facts.extend(self.journal.iter().flat_map(Journal::facts));
        facts.extend(self.problems.iter().map(|problem| ("PROBLEM", problem.clone())));
        facts.extend(self.ok.then(|| ("result", "no problem found".to_owned())));
        table(facts.into_iter().map(|(label, fact)| [label.to_owned(), fact]))
    }
}

impl Journal {
    fn facts(&self) -> Vec<(&'static str, String)> {
        let Self { path, inspection, lag_bytes } = self;
        let Some(found) = inspection else { return vec![("journal", format!("{path}: blank"))] };
        let [used, size, replay] =
            [found.used_bytes, found.size_bytes, found.replay_bytes].map(format_size);
        let usage = format!("{path}: {used} of {size} used, {replay} to replay");
        let lag = lag_bytes.map(|bytes| ("lag", format!("the store lacks {}", format_size(bytes))));
        let latency = describe_latency(found.flush_latency).map(|latency| ("flushes", latency));
        [Some(("journal", usage)), lag, latency].into_iter().flatten().collect()
    }
}

/// Whether the `place` in a log's head is `path` on this host.
fn is_place_of(place: &str, path: &str) -> bool {
    let names = rustix::system::uname();
    let is_here = |(host, there): (&str, &str)| {
        host.as_bytes() == names.nodename().to_bytes()
            && std::path::absolute(path).is_ok_and(|path| path == Path::new(there))
    };
    place.split_once(':').is_some_and(is_here)
}

fn read_head(store: &Session, volume: u64, patience: Duration) -> anyhow::Result<Option<Head>> {
    let object = Head::object(VolumeId::new(volume).context("a volume has no id")?);
    let head = store.read(&object, patience).and_then(|bytes| Ok(Head::decode(&bytes)?));
    head.with_context(|| format!("cannot read object {object} of namespace 4"))
}

/// How much of the journal's logs the store's copies lack.
fn lag_bytes(journal: &Inspection, store: &Session, patience: Duration) -> anyhow::Result<u64> {
    let lag = |&(volume, session, end): &(u64, u64, u64)| {
        let head = read_head(store, volume, patience)?;
        // A log that the head does not name has ended or been taken over, and is never replayed.
        let head = head.filter(|it| (it.session.get(), it.journal) == (session, journal.identity));
        Ok(head.map_or(0, |head| end.saturating_sub(head.end)))
    };
    journal.logs.iter().map(lag).sum()
}

/// Whether a directory store has a layer's directory, which begins with the layer's id, and no catalog.
fn has_lost_its_catalog(store: &Path) -> bool {
    let is_layer = |name: &str| {
        name.split_once('.')
            .is_some_and(|(id, _)| id.len() == 16 && u64::from_str_radix(id, 16).is_ok())
    };
    let mut entries = fs::read_dir(store.join("objects/0")).into_iter().flatten().flatten();
    !store.join("objects/1/catalog").exists()
        && entries.any(|entry| entry.file_name().to_str().is_some_and(is_layer))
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
