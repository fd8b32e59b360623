//! What a running server does for the commands that reach it.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use runtime::Shutdown;
use serde_json::{Value, to_value};
use vlmcd::{VolumeInfo, Volumes, name_of_id};

use crate::cache::{self, Warmer};
use crate::control::Command;
use crate::exports::{Export, Exports, Request, Socket};
use crate::job::{Job, Observer};
use crate::probe::Probe;
use crate::status::{Roll, ServerStatus, Status};
use crate::store::Location;
use crate::volume::{Action, parse_name};

/// How long a command that has failed waits to hear what became of its volume.
const CATALOG_TIME: Duration = Duration::from_secs(1);
const GLANCE: Duration = Duration::from_millis(2);

pub(crate) struct Service {
    pub(super) volumes: Volumes,
    pub(super) probe: Probe,
    pub(super) shutdown: Shutdown,
    pub(super) store: Location,
    pub(super) holder: String,
    pub(super) addresses: Vec<String>,
    /// The devices of `--vhost-user`.
    pub(super) devices: Vec<vhost::Export>,
    /// Set once the gateways run.
    pub(super) exports: OnceLock<Exports>,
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
        let gateways = self.exports.get().map(Exports::gateways);
        status.problems.extend(gateways.into_iter().flat_map(|it| it.vhost.problems()));
        status.problems.extend(self.exports.get().into_iter().flat_map(Exports::problems));
        status.server = Some(ServerStatus {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uptime_ms: self.started.elapsed().as_millis() as u64,
            store: self.store.canonical(),
            holder: self.holder.clone(),
            nbd: self.addresses.clone(),
            connections: gateways.map_or(0, |it| it.nbd.connections() + it.vhost.connections()),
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
            Command::Volume { action, force } => self.change_volumes(&action, force, job)?,
            Command::Export { request } => self.change_exports(request, job)?,
            Command::Resolve { socket, export } => to_value(self.resolve(&socket, export, job)?)?,
        })
    }

    fn resolve(
        &self,
        socket: &str,
        export: String,
        job: &mut Job<'_>,
    ) -> anyhow::Result<Option<String>> {
        let is_it = |known: &str| Socket::find(socket, &[known.to_owned()]).is_some();
        let for_all = |address: &String| is_it(address.strip_prefix("unix:").unwrap_or(address));
        let device = self.devices.iter().find(|device| is_it(&device.path().to_string_lossy()));
        let name = match (device, self.exports().volume_on(socket)?) {
            (Some(device), _) => device.volume().to_owned(),
            (_, Some(id)) => name_of_id(id),
            _ if self.addresses.iter().any(for_all) => export,
            _ => return Ok(None),
        };
        Ok(Some(job.answer(self.volumes.info(&name))??.name))
    }

    fn exports(&self) -> &Exports {
        self.exports.get().expect("commands are taken once the gateways run")
    }

    /// A volume that is removed takes its exports with it.
    fn change_volumes(
        &self,
        action: &Action,
        force: bool,
        job: &mut Job<'_>,
    ) -> anyhow::Result<Value> {
        let removed = match action {
            Action::Remove { name } if !self.exports().is_empty() => {
                job.answer(self.volumes.info(name))?.ok()
            }
            _ => None,
        };
        let outcome = action.perform(&self.volumes, force, job);
        // A removal can fail after the volume has left the catalog.
        let is_gone = |volume: &VolumeInfo| {
            let info = || self.volumes.info(&name_of_id(volume.id)).wait_for(CATALOG_TIME);
            outcome.is_ok() || matches!(info(), Some(Err(vlmcd::Error::Removed)))
        };
        let patience = job.patience;
        let saved = removed
            .filter(is_gone)
            .map(|it| job.beside(|| self.exports().remove_all_of(it.id, patience)));
        let outcome = to_value(outcome?)?;
        saved.transpose().map(|_| outcome)
    }

    fn change_exports(&self, request: Request, job: &mut Job<'_>) -> anyhow::Result<Value> {
        let (exports, patience) = (self.exports(), job.patience);
        Ok(match request {
            Request::Add(export) => {
                // The empty name would stand for the default volume.
                parse_name(&export.name)?;
                let volume = job.answer(self.volumes.info(&export.name))??;
                let export = Export {
                    name: volume.name,
                    read_only: export.read_only || volume.read_only,
                    ..export
                };
                let mut added = job.beside(|| exports.add(volume.id, export, patience))?;
                // A vhost-user socket takes a guest only once its volume is open.
                while !exports.gateways().vhost.has_started() && job.tick().is_ok() {
                    std::thread::sleep(GLANCE);
                }
                added.problem = exports.problem_on(&added.socket);
                to_value(added)?
            }
            Request::Remove { socket, force } => {
                to_value(job.beside(|| exports.remove(&socket, force, patience))?)?
            }
            Request::List => {
                let volumes = self.status().volumes;
                let names = BTreeMap::from_iter(volumes.iter().map(|it| (it.id, it.name.as_str())));
                to_value(exports.list(|id| names.get(&id).copied())?)?
            }
        })
    }
}
