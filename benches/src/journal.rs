//! `archip serve` with a journal or without, and how long a run on each lasts.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use runtime::format_size;
use rustix::process::Signal;
use serde::Deserialize;
use tempfile::TempDir;

use crate::commit::{Commits, Guest, sustain};
use crate::fio::Fio;
use crate::lab::{Lab, MIB};
use crate::server::{Host, Server, Store};

pub(crate) const JOURNAL_BYTES: u64 = 256 * MIB;
/// A sustained run writes this many times the journal's size to it.
pub(crate) const LAPS: u64 = 3;
/// How long a run without a journal lasts.
const FIXED_MILLIS: u64 = 10_000;

pub(crate) const JOURNAL: &str = "journal";
pub(crate) const NO_JOURNAL: &str = "no journal";

/// The `cache.journal` of `archip status`.
#[derive(Deserialize)]
pub(crate) struct JournalStatus {
    pub(crate) size_bytes: u64,
    pub(crate) used_bytes: u64,
    pub(crate) written_bytes: u64,
    pub(crate) volumes: u64,
    error: Option<String>,
}

pub(crate) struct Subject<'a> {
    pub(crate) server: Server<'a>,
    lab: &'a Lab,
    journal_dir: Option<TempDir>,
}

impl<'a> Subject<'a> {
    /// [`JOURNAL`] or [`NO_JOURNAL`], with a cache of the default size.
    pub(crate) fn start(lab: &'a Lab, store: Store<'_>, name: &str, flags: &str) -> Result<Self> {
        let journal_bytes = (name == JOURNAL).then(|| lab.scaled(JOURNAL_BYTES));
        Self::sized(lab, store, lab.data_bytes(), journal_bytes, flags)
    }

    pub(crate) fn sized(
        lab: &'a Lab,
        store: Store<'_>,
        cache_bytes: u64,
        journal_bytes: Option<u64>,
        flags: &str,
    ) -> Result<Self> {
        let host = Host::new(lab)?;
        let mut command =
            host.command("archip", &format!("serve --cache-size {cache_bytes} {flags}"));
        let journal_dir = journal_bytes.map(|_| lab.disk_dir()).transpose()?;
        if let Some((dir, bytes)) = journal_dir.as_ref().zip(journal_bytes) {
            command.arg("--journal").arg(dir.path().join(JOURNAL));
            command.args(["--journal-size", &bytes.to_string()]);
        }
        Ok(Self { server: Server::start_with(host, store, command)?, lab, journal_dir })
    }

    pub(crate) fn host(&self) -> &Host<'a> {
        &self.server.host
    }

    pub(crate) fn journal_path(&self) -> Option<PathBuf> {
        self.journal_dir.as_ref().map(|dir| dir.path().join(JOURNAL))
    }

    /// A journal that has failed is an error, since the figures would be the store's.
    pub(crate) fn journal(&self) -> Result<JournalStatus> {
        let status: serde_json::Value =
            serde_json::from_str(&self.host().archip("status --json")?)?;
        let journal = JournalStatus::deserialize(&status["cache"]["journal"])
            .context("cannot read cache.journal in the status")?;
        match &journal.error {
            Some(error) => bail!("the journal has failed: {error}"),
            None => Ok(journal),
        }
    }

    /// The `written_bytes` at which a sustained run that begins now is over.
    pub(crate) fn goal(&self) -> Result<u64> {
        Ok(self.journal()?.written_bytes + LAPS * self.lab.scaled(JOURNAL_BYTES))
    }

    /// Has `guests` commit for as long as [`method`] says.
    pub(crate) fn sustain(&self, guests: &mut [Guest]) -> Result<Commits> {
        let lab = self.lab;
        if self.journal_dir.is_none() {
            return for_fixed_time(lab, guests);
        }
        let goal = self.goal()?;
        sustain(lab, guests, |check| {
            // Each look starts a process, which takes processor time from the server.
            lab.wait_for("the journal to be written", lab.millis(1000), || {
                check()?;
                Ok((self.journal()?.written_bytes >= goal).then_some(()))
            })
        })
    }

    /// Creates a volume, and has the store hold data for all of it.
    pub(crate) fn write_volume(&self, name: &str, bytes: u64) -> Result<()> {
        self.host().archip(&format!("volume create {name} --size {bytes}"))?;
        let fio = Fio { bytes, ..Fio::new(self.lab, &self.host().uri(name)) };
        fio.fill().and_then(|()| fio.flush())?;
        self.store_all()
    }

    pub(crate) fn store_all(&self) -> Result<()> {
        self.host().archip("cache flush").map(drop)
    }

    /// Stops cleanly, so that the next server finds no lease that names this journal.
    pub(crate) fn stop(mut self) -> Result<()> {
        self.server.process.stop(Signal::TERM)
    }
}

pub(crate) fn for_fixed_time(lab: &Lab, guests: &mut [Guest]) -> Result<Commits> {
    sustain(lab, guests, |check| {
        lab.shutdown.wait_for(fixed_time(lab));
        check()
    })
}

pub(crate) fn fixed_time(lab: &Lab) -> Duration {
    lab.millis(FIXED_MILLIS)
}

/// Leaves fully written volumes of these names and sizes in a store that outlasts its servers.
pub(crate) fn prepare(lab: &Lab, store: Store<'_>, volumes: &[(&str, u64)]) -> Result<()> {
    ensure!(matches!(store, Store::Rados(_)), "each server gets a directory of its own");
    let subject = Subject::start(lab, store, NO_JOURNAL, "")?;
    volumes.iter().try_for_each(|&(name, bytes)| subject.write_volume(name, bytes))?;
    subject.stop()
}

/// The sentences of a method that describe the servers.
pub(crate) fn setting(lab: &Lab, store: Store<'_>) -> String {
    format!(
        "The store is {}, the cache has {}, and the journal is a file of {} on {}.",
        store.name(),
        format_size(lab.data_bytes()),
        format_size(lab.scaled(JOURNAL_BYTES)),
        if lab.args.cluster_in_memory {
            "a disk, while the OSD is in memory"
        } else {
            "the OSD's disk"
        }
    )
}

/// The same, and how long a sustained run lasts.
pub(crate) fn method(lab: &Lab, store: Store<'_>) -> String {
    format!(
        "{} Each run has a new server. With a journal, it lasts until {LAPS} times the journal's \
         size has been written to it, and without one for {:?}.",
        setting(lab, store),
        fixed_time(lab)
    )
}
