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
        let dir = lab.disk_dir()?;
        let cluster = Self { conf: dir.path().join("ceph.conf"), dir };
        Process::run(lab, &mut cluster.script("start"))?;
        Ok(cluster)
    }

    pub(crate) fn store(&self) -> Store<'_> {
        Store::Rados(&self.conf)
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
