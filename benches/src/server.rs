//! `archip serve`, in the thesis's configurations, and the commands that talk to it.

use std::ffi::OsString;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Deserialize;
use tempfile::TempDir;

use crate::lab::{Lab, MIB};
use crate::process::Process;

pub(crate) const OBJECT_BYTES: u64 = 4 * MIB;

/// What stands behind the cache.
#[derive(Clone, Copy)]
pub(crate) enum Store<'a> {
    /// filed, on a new directory.
    Files,
    /// The same, with 2 ms added to each request.
    SlowFiles,
    /// The cluster of this `ceph.conf`.
    Rados(&'a Path),
}

impl Store<'_> {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Files => "filed",
            Self::SlowFiles => "filed with a 2 ms delay",
            Self::Rados(_) => "RADOS with one local OSD",
        }
    }
}

/// The thesis's configurations, each sized for a working set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Setup {
    Bare,
    /// Write-back starts when half of a cache is dirty, so this one is three times the working set.
    Vast,
    /// Half of the working set.
    Unlimited,
    /// Half of the working set, and half of its objects.
    Limited,
    /// Half of the working set.
    WriteThrough,
}

impl Setup {
    pub(crate) const ALL: [Self; 5] =
        [Self::Bare, Self::Vast, Self::Unlimited, Self::Limited, Self::WriteThrough];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Bare => "no cache",
            Self::Vast => "all in cache",
            Self::Unlimited => "half in cache",
            Self::Limited => "half, objects limited",
            Self::WriteThrough => "half, write-through",
        }
    }

    pub(crate) fn port(self) -> &'static str {
        if self == Self::Bare { "blocker" } else { "cached" }
    }

    pub(crate) fn flags(self, data_bytes: u64) -> String {
        let half = data_bytes / 2;
        match self {
            Self::Bare => "--no-cache".to_owned(),
            Self::Vast => format!("--cache-size {}", 3 * data_bytes),
            Self::Unlimited => format!("--cache-size {half}"),
            Self::Limited => format!("--cache-size {half} --max-objects {}", half / OBJECT_BYTES),
            Self::WriteThrough => format!("--cache-size {half} --policy writethrough"),
        }
    }
}

/// A run directory, which stands for one machine.
pub(crate) struct Host<'a> {
    lab: &'a Lab,
    dir: TempDir,
}

impl<'a> Host<'a> {
    pub(crate) fn new(lab: &'a Lab) -> Result<Self> {
        Ok(Self { lab, dir: lab.memory_dir()? })
    }

    pub(crate) fn run_dir(&self) -> &Path {
        self.dir.path()
    }

    /// One of the product's programs, with arguments that spaces separate.
    pub(crate) fn command(&self, program: &str, words: &str) -> Command {
        let mut command = self.lab.program(program);
        command.args(words.split_whitespace()).arg("--run-dir").arg(self.run_dir());
        command
    }

    pub(crate) fn archip(&self, words: &str) -> Result<String> {
        Process::run(self.lab, &mut self.command("archip", words))
    }

    pub(crate) fn bench(&self, words: &str) -> Result<Bench> {
        self.bench_with(&mut self.command("archip", &format!("bench --json {words}")))
    }

    pub(crate) fn bench_with(&self, command: &mut Command) -> Result<Bench> {
        let report = Process::run(self.lab, command)?;
        serde_json::from_str(&report).context("cannot read the report of archip bench")
    }

    /// A number in the `cache` of `archip status`.
    pub(crate) fn cache_status(&self, field: &str) -> Result<u64> {
        let status: serde_json::Value = serde_json::from_str(&self.archip("status --json")?)?;
        status["cache"][field].as_u64().with_context(|| format!("the status has no cache.{field}"))
    }

    pub(crate) fn uri(&self, volume: &str) -> String {
        format!("nbd+unix:///{volume}?socket={}/nbd.sock", self.run_dir().display())
    }
}

/// What `archip bench` reports.
#[derive(Deserialize)]
pub(crate) struct Bench {
    pub(crate) iops: f64,
    pub(crate) latency_us: Latency,
    pub(crate) slices: Option<Vec<f64>>,
    pub(crate) cache: Option<Traffic>,
}

#[derive(Deserialize)]
pub(crate) struct Latency {
    pub(crate) mean: f64,
    pub(crate) p99: f64,
}

#[derive(Deserialize)]
pub(crate) struct Traffic {
    pub(crate) read_hit_share: Option<f64>,
    pub(crate) store_reads: u64,
    pub(crate) store_read_bytes: u64,
    pub(crate) store_writes: u64,
}

pub(crate) fn runtime_flag(time: Duration) -> String {
    format!("--runtime {}ms", time.as_millis())
}

/// `archip serve`. Dropping it kills it, and removes its run directory and its files.
pub(crate) struct Server<'a> {
    pub(crate) process: Process,
    pub(crate) host: Host<'a>,
    command: Command,
    _files: TempDir,
}

impl<'a> Server<'a> {
    pub(crate) fn start(lab: &'a Lab, store: Store<'_>, flags: &str) -> Result<Self> {
        Self::start_on(Host::new(lab)?, store, flags)
    }

    pub(crate) fn start_on(host: Host<'a>, store: Store<'_>, flags: &str) -> Result<Self> {
        let command = host.command("archip", &format!("serve {flags}"));
        Self::start_with(host, store, command)
    }

    /// `command` is one of `host`'s, and lacks only the store.
    pub(crate) fn start_with(
        host: Host<'a>,
        store: Store<'_>,
        mut command: Command,
    ) -> Result<Self> {
        let files = host.lab.disk_dir()?;
        let location = match store {
            Store::Files => OsString::from(files.path()),
            Store::SlowFiles => {
                command.args(["--store-delay", "2ms"]);
                files.path().into()
            }
            Store::Rados(conf) => {
                command.env("CEPH_CONF", conf);
                "rados://rbd/archip".into()
            }
        };
        let process = Process::daemon(host.lab, command.arg("--store").arg(location))?;
        Ok(Self { process, host, command, _files: files })
    }

    /// Runs the same command again, after a kill.
    pub(crate) fn start_again(&mut self) -> Result<()> {
        self.process = Process::daemon(self.host.lab, &mut self.command)?;
        Ok(())
    }
}
