//! Exports that come and go under their clients, and must outlast every other event.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::client::Order;
use crate::cluster::Host;
use crate::plan::Event;
use crate::round::Round;

/// By the name of each export's socket file, the name of its volume, unless that has been removed.
type Listing = BTreeMap<String, Option<String>>;

impl Round<'_> {
    /// Without the event, no command on exports is run, so that a build that has none can be checked.
    pub(crate) fn has_exports(&self) -> bool {
        self.args.events.contains(&Event::Export)
    }

    fn list_exports(&self) -> Result<Listing> {
        let json = self.cluster.run(Host::Near, "export list --json")?.success()?;
        let entry = |export: &Value| {
            let socket = Path::new(export["socket"].as_str()?).file_name()?.to_str()?;
            Some((socket.to_owned(), export["volume"].as_str().map(str::to_owned)))
        };
        let exports: Vec<Value> = serde_json::from_str(&json)?;
        exports.iter().map(entry).collect::<Option<_>>().context("an export lacks a socket")
    }

    /// Fails unless the server has exactly the exports that the operator has made.
    pub(crate) fn check_exports(&self) -> Result<()> {
        let exported = self.volumes.iter().filter_map(|it| Some((it.export.clone()?, &it.name)));
        let expected: Listing =
            exported.map(|(socket, name)| (socket, Some(name.clone()))).collect();
        let found = self.list_exports()?;
        ensure!(found == expected, "the exports are {found:?}, not {expected:?}");
        Ok(())
    }

    /// Removes the export that a volume leaves if the server is killed during its removal.
    pub(crate) fn remove_leftover_exports(&self) -> Result<()> {
        for (socket, _) in self.list_exports()?.iter().filter(|(_, volume)| volume.is_none()) {
            self.cluster.run(Host::Near, &format!("export remove {socket}"))?.success()?;
        }
        Ok(())
    }

    /// Gives a volume an export and moves its client there, or takes its export away by force.
    pub(crate) fn toggle_export(&mut self, index: usize) -> Result<()> {
        let old = self.volumes[index].export.clone();
        let socket = old.clone().unwrap_or_else(|| self.new_name("export"));
        let volume = &self.volumes[index];
        let words = if old.is_some() {
            volume.lock().excuses.disconnection = true;
            format!("export remove {socket} --force")
        } else {
            format!("export add {} --nbd unix:{socket}", volume.name)
        };
        let has_succeeded = self.run_command(&words)?;
        self.volumes[index].end_client(Order::Leave)?;
        let is_listed = self.list_exports()?.contains_key(&socket);
        ensure!(is_listed != old.is_some() || !has_succeeded, "`{words}` has had no effect");
        self.volumes[index].export = is_listed.then_some(socket);
        Ok(())
    }

    pub(crate) fn toggle_any_export(&mut self) -> Result<()> {
        let index = self.any_volume();
        self.toggle_export(index)
    }
}
