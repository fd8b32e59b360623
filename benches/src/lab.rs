//! What every experiment is handed: the scale of the run, the programs, and places for files.

use std::env;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use runtime::Shutdown;
use tempfile::TempDir;

use crate::Args;

pub(crate) const KIB: u64 = 1 << 10;
pub(crate) const MIB: u64 = 1 << 20;
pub(crate) const GIB: u64 = 1 << 30;
/// How long anything may take before it counts as hung.
pub(crate) const PATIENCE: Duration = Duration::from_secs(600);

pub(crate) struct Lab {
    pub(crate) args: Args,
    pub(crate) shutdown: Shutdown,
    /// Where Cargo has put this program, and the product's beside it.
    pub(crate) programs: PathBuf,
}

impl Lab {
    pub(crate) fn new(args: Args) -> Result<Self> {
        const TMPFS: u64 = 0x0102_1994;
        let stores = &args.stores;
        let found = rustix::fs::statfs(stores)
            .with_context(|| format!("cannot keep stores in {stores:?}; give another --stores"))?;
        ensure!(
            args.quick || found.f_type as u64 != TMPFS,
            "{stores:?} is in memory; give a directory on a disk as --stores"
        );
        let programs = env::current_exe()?.with_file_name("");
        Ok(Self { args, shutdown: Shutdown::on_signals()?, programs })
    }

    /// The working set of most experiments.
    pub(crate) fn data_bytes(&self) -> u64 {
        self.scaled(GIB)
    }

    /// A size or a count of the full run, shrunk for a quick one.
    pub(crate) fn scaled(&self, full: u64) -> u64 {
        if self.args.quick { full / 32 } else { full }
    }

    /// How long to take one sample for.
    pub(crate) fn millis(&self, full: u64) -> Duration {
        Duration::from_millis(if self.args.quick { full / 10 } else { full })
    }

    /// How many samples to take of each figure.
    pub(crate) fn rounds(&self, full: usize) -> usize {
        self.args.rounds.map_or(if self.args.quick { 1 } else { full }, usize::from)
    }

    /// Each subject once in each round. Every round begins one subject later than the last.
    pub(crate) fn turns<T>(
        &self,
        rounds: usize,
        subjects: &mut [T],
        mut take: impl FnMut(&mut T) -> Result<()>,
    ) -> Result<()> {
        for round in 0..self.rounds(rounds) {
            for turn in 0..subjects.len() {
                self.go_on()?;
                take(&mut subjects[(round + turn) % subjects.len()])?;
            }
        }
        Ok(())
    }

    /// Fails after Ctrl-C, so that everything is stopped and removed on the way out.
    pub(crate) fn go_on(&self) -> Result<()> {
        ensure!(!self.shutdown.is_requested(), "interrupted");
        Ok(())
    }

    /// Asks `poll` at every `interval` until it has an answer.
    pub(crate) fn wait_for<T>(
        &self,
        what: &str,
        interval: Duration,
        mut poll: impl FnMut() -> Result<Option<T>>,
    ) -> Result<T> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            self.go_on()?;
            if let Some(answer) = poll()? {
                return Ok(answer);
            }
            ensure!(Instant::now() < deadline, "waited {PATIENCE:?} in vain for {what}");
            self.shutdown.wait_for(interval);
        }
    }

    pub(crate) fn memory_dir(&self) -> Result<TempDir> {
        private_dir("/dev/shm".as_ref())
    }

    pub(crate) fn disk_dir(&self) -> Result<TempDir> {
        private_dir(&self.args.stores)
    }

    /// One of the product's programs.
    pub(crate) fn program(&self, name: &str) -> Command {
        tool(self.programs.join(name))
    }
}

fn private_dir(parent: &Path) -> Result<TempDir> {
    use std::os::unix::fs::PermissionsExt;
    let mut builder = tempfile::Builder::new();
    builder.prefix("archip-eval-").permissions(std::fs::Permissions::from_mode(0o700));
    builder.tempdir_in(parent).with_context(|| format!("cannot make a directory in {parent:?}"))
}

/// A command without the variables that could lead it to the user's own server or cluster.
pub(crate) fn tool(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    for (name, _) in env::vars_os() {
        if ["ARCHIP_", "CEPH_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
    command
}

/// A path in the source tree.
pub(crate) fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
