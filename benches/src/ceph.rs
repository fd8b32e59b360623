//! A throw-away Ceph cluster.

use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;
use tempfile::TempDir;

use crate::lab::{Lab, source, tool};
use crate::process::Process;
use crate::server::Store;

/// Stopped and removed when it is dropped.
pub(crate) struct Cluster {
    pub(crate) conf: PathBuf,
    dir: TempDir,
}

impl Cluster {
    pub(crate) fn start(lab: &Lab) -> Result<Self> {
        let dir = if lab.args.cluster_in_memory { lab.memory_dir() } else { lab.disk_dir() }?;
        let cluster = Self { conf: dir.path().join("ceph.conf"), dir };
        Process::run(lab, &mut cluster.script("start"))?;
        Ok(cluster)
    }

    pub(crate) fn store(&self) -> Store<'_> {
        Store::Rados(&self.conf)
    }

    pub(crate) fn kill_osd(&self, lab: &Lab) -> Result<()> {
        Process::run(lab, &mut self.script("kill-osd")).map(drop)
    }

    /// Returns once it serves.
    pub(crate) fn start_osd(&self, lab: &Lab) -> Result<()> {
        Process::run(lab, &mut self.script("start-osd")).map(drop)
    }

    fn script(&self, action: &str) -> Command {
        let mut command = tool(source("scripts/micro-ceph"));
        command.arg(action).arg(self.dir.path());
        command
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        if self.conf.exists() && !self.script("stop").status().is_ok_and(|end| end.success()) {
            eprintln!("evaluate: cannot stop the Ceph daemons of {:?}", self.dir.path());
        }
    }
}
