//! What a running server does for the commands that reach it.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use runtime::Shutdown;
use serde_json::{Value, to_value};
use vlmcd::Volumes;

use crate::cache::{self, Warmer};
use crate::control::Command;
use crate::job::{Job, Observer};
use crate::probe::Probe;
use crate::status::{Roll, ServerStatus, Status};
use crate::store::Location;

pub(crate) struct Service {
    pub(super) volumes: Volumes,
    pub(super) probe: Probe,
    pub(super) shutdown: Shutdown,
    pub(super) store: Location,
    pub(super) holder: String,
    pub(super) addresses: Vec<String>,
    /// Set once the gateways run.
    pub(super) nbd: OnceLock<nbd::Control>,
    pub(super) vhost: OnceLock<vhost::Control>,
    pub(super) started: Instant,
    pub(super) roll: Mutex<Roll>,
    pub(super) warmer: Warmer,
    /// What is wrong with the server's surroundings, until it is restarted.
    pub(super) problems: Mutex<Vec<String>>,
}

impl Service {
    pub(crate) fn status(&self) -> Status {
        let mut status = Status::of_peers(&self.probe);
        status.add_volumes(&self.volumes, &mut self.roll.lock());
        status.problems.extend(self.problems.lock().iter().cloned());
        status.problems.extend(self.vhost.get().into_iter().flat_map(vhost::Control::problems));
        status.server = Some(ServerStatus {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uptime_ms: self.started.elapsed().as_millis() as u64,
            store: self.store.canonical(),
            holder: self.holder.clone(),
            nbd: self.addresses.clone(),
            connections: self.nbd.get().map_or(0, nbd::Control::connections)
                + self.vhost.get().map_or(0, vhost::Control::connections),
            stopping: self.shutdown.is_requested(),
        });
        status
    }

    pub(crate) fn execute(
        &self,
        command: Command,
        patience: Duration,
        observer: Observer<'_>,
    ) -> anyhow::Result<Value> {
        let job = &mut Job::new(&self.probe, patience, observer);
        Ok(match command {
            Command::Status => to_value(self.status())?,
            Command::Store => to_value(self.store.key())?,
            _ if self.shutdown.is_requested() => Err(vlmcd::Error::Stopping)?,
            Command::Flush => to_value(cache::flush(&self.volumes, job)?)?,
            Command::Warm { name } => to_value(self.warmer.warm(&self.volumes, &name, job)?)?,
            Command::Volume { action, force } => {
                to_value(action.perform(&self.volumes, force, job)?)?
            }
        })
    }
}
