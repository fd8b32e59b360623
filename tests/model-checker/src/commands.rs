//! The events that are commands on volumes.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::client::Order;
use crate::cluster::{Host, Role};
use crate::model::Model;
use crate::plan::Event;
use crate::process::wait_for;
use crate::round::Round;
use crate::sector;
use crate::volume::Volume;

const MAX_VOLUMES: usize = 3;
const MAX_SNAPSHOTS: usize = 4;

/// The size in sectors of each volume and snapshot, by name.
type Listing = BTreeMap<String, usize>;

impl Round<'_> {
    pub(crate) fn new_name(&mut self, prefix: &str) -> String {
        self.names += 1;
        format!("{prefix}{}", self.names)
    }

    /// From 1 to 4 MiB, and seldom a whole number of objects.
    fn any_size(&mut self) -> usize {
        self.rng.usize(2048..=8192)
    }

    fn listing(&self) -> Result<Listing> {
        let json = self.cluster.run(Host::Near, "volume list --json")?.success()?;
        let entry = |volume: &Value| {
            let sectors = volume["size_bytes"].as_u64()? as usize / sector::BYTES;
            Some((volume["name"].as_str()?.to_owned(), sectors))
        };
        let volumes: Vec<Value> = serde_json::from_str(&json)?;
        volumes.iter().map(entry).collect::<Option<_>>().context("a volume lacks a name or size")
    }

    /// Runs `archip WORDS`, and returns whether it succeeded. It may fail only if its server is killed.
    pub(crate) fn run_command(&mut self, words: &str) -> Result<bool> {
        Ok(if std::mem::take(&mut self.kills_next_command) {
            let command = self.cluster.spawn(Host::Near, words)?;
            std::thread::sleep(Duration::from_micros(1 << self.rng.u32(11..18)));
            self.drop_clients(|cluster| cluster.kill(Role::Server))?;
            let exit = command.wait(self.args.deadline)?;
            self.cluster.boot()?;
            exit.status.success()
        } else {
            // A busy server may not have seen yet that the last client has left.
            let attempt = || {
                let exit = self.cluster.run(Host::Near, words)?;
                let is_early =
                    ["volume remove", "volume rollback"].iter().any(|it| words.starts_with(it))
                        && exit.last_words.contains("in use");
                if is_early { Ok(None) } else { exit.success().map(Some) }
            };
            wait_for("its success", self.args.deadline, attempt).context(words.to_owned())?;
            true
        })
    }

    /// Runs `archip volume WORDS`, which must change the list of volumes as `effect` does. A command
    /// whose server is killed may instead change nothing, and then the result is false.
    fn perform(&mut self, words: &str, effect: impl FnOnce(&mut Listing)) -> Result<bool> {
        let words = format!("volume {words}");
        let known = self.volumes.iter().chain(&self.snapshots);
        let before: Listing = known.map(|it| (it.name.clone(), it.lock().model.len())).collect();
        let mut after = before.clone();
        effect(&mut after);
        let has_succeeded = self.run_command(&words)?;
        let found = self.listing()?;
        ensure!(
            found == after || !has_succeeded && found == before,
            "after `{words}` the volumes and their sectors are {found:?}, not {after:?}"
        );
        Ok(found == after)
    }

    /// Runs a command that adds `name`.
    fn add(&mut self, words: &str, name: &str, sectors: usize) -> Result<bool> {
        self.perform(words, |listing| _ = listing.insert(name.to_owned(), sectors))
    }

    fn remove(&mut self, name: String) -> Result<bool> {
        self.perform(&format!("remove {name}"), |listing| _ = listing.remove(&name))
    }

    pub(crate) fn create(&mut self) -> Result<()> {
        let (name, sectors) = (self.new_name("volume"), self.any_size());
        if self.add(&format!("create {name} --size {}", sectors * sector::BYTES), &name, sectors)? {
            let mut model = Model::default();
            model.resize(sectors);
            self.volumes.push(Volume::new(name, model));
        }
        Ok(())
    }

    /// Takes snapshots of the volumes at `indexes`, with one command.
    pub(crate) fn snapshot(&mut self, indexes: &[usize]) -> Result<()> {
        let (mut words, mut begun) = ("snapshot".to_owned(), Vec::new());
        for &index in indexes {
            let (name, volume) = (self.new_name("snapshot"), &self.volumes[index]);
            words += &format!(" {} {name}", volume.name);
            let sectors = volume.lock().model.len();
            begun.push((name, sectors, volume.lock().model.observe(0..sectors)));
        }
        let added = begun.iter().map(|(name, sectors, _)| (name.clone(), *sectors));
        let is_done = self.perform(&words, |listing| listing.extend(added))?;
        for (&index, (name, _, began)) in indexes.iter().zip(begun) {
            let model = &mut self.volumes[index].lock().model;
            match is_done {
                true => self.snapshots.push(Volume::new(name, model.freeze(began))),
                false => model.forget(began),
            }
        }
        Ok(())
    }

    pub(crate) fn make_room_for_snapshots(&mut self, count: usize) -> Result<()> {
        while self.snapshots.len() + count > MAX_SNAPSHOTS {
            self.remove_any_snapshot()?;
        }
        Ok(())
    }

    pub(crate) fn snapshot_any(&mut self) -> Result<()> {
        let index = self.any_volume();
        self.snapshot(&[index])?;
        if self.snapshots.len() > MAX_SNAPSHOTS { self.remove_any_snapshot() } else { Ok(()) }
    }

    /// Takes a snapshot first if there is none.
    fn any_snapshot(&mut self) -> Result<usize> {
        if self.snapshots.is_empty() {
            self.snapshot_any()?;
        }
        Ok(self.rng.usize(..self.snapshots.len()))
    }

    pub(crate) fn clone_snapshot(&mut self) -> Result<()> {
        if self.volumes.len() == MAX_VOLUMES {
            self.remove_volume()?;
        }
        let (index, name) = (self.any_snapshot()?, self.new_name("clone"));
        let snapshot = &self.snapshots[index];
        let (words, model) =
            (format!("clone {} {name}", snapshot.name), snapshot.lock().model.thaw());
        if self.add(&words, &name, model.len())? {
            self.volumes.push(Volume::new(name, model));
        }
        Ok(())
    }

    pub(crate) fn remove_snapshot(&mut self, index: usize) -> Result<()> {
        if self.remove(self.snapshots[index].name.clone())? {
            self.snapshots.remove(index);
        }
        Ok(())
    }

    pub(crate) fn remove_any_snapshot(&mut self) -> Result<()> {
        let index = self.any_snapshot()?;
        self.remove_snapshot(index)
    }

    pub(crate) fn remove_volume(&mut self) -> Result<()> {
        let index = self.any_volume();
        self.volumes[index].end_client(Order::Leave)?;
        if self.remove(self.volumes[index].name.clone())? {
            self.volumes.remove(index);
        }
        if self.volumes.is_empty() { self.create() } else { Ok(()) }
    }

    /// Takes a snapshot of a quiet volume, and makes first writes whose copies stay in the cache.
    /// The connection that is returned keeps the volume open.
    pub(crate) fn write_over_snapshot(&mut self, index: usize) -> Result<nbd_client::Client> {
        let mut connection = self.connect(Host::Near, &self.volumes[index])?;
        self.volumes[index].end_client(Order::Leave)?;
        self.make_room_for_snapshots(1)?;
        self.snapshot(&[index])?;
        let volume = &self.volumes[index];
        let end = volume.lock().model.len();
        for _ in 0..self.rng.usize(1..=8) {
            let start = self.rng.usize(..end - 8);
            volume.write(&mut connection, start..start + 8)?;
        }
        Ok(connection)
    }

    pub(crate) fn backup(&mut self) -> Result<()> {
        let index = self.any_volume();
        let _open = self.write_over_snapshot(index)?;
        self.remove_snapshot(self.snapshots.len() - 1)?;
        self.sweep(Host::Near, &self.volumes[index])
    }

    pub(crate) fn resize(&mut self) -> Result<()> {
        let (index, sectors) = (self.any_volume(), self.any_size());
        let mut shared = self.volumes[index].lock();
        shared.end = shared.end.min(sectors);
        drop(shared);
        self.wait_until("the replies from beyond the new end", index, |shared| {
            shared.pending.values().all(|request| request.sectors.end <= sectors)
        })?;
        let name = self.volumes[index].name.clone();
        let words = format!("resize {name} --size {}", sectors * sector::BYTES);
        let is_done = self.add(&words, &name, sectors)?;
        let mut shared = self.volumes[index].lock();
        if is_done {
            shared.model.resize(sectors);
        }
        shared.end = shared.model.len();
        Ok(())
    }

    pub(crate) fn rename(&mut self) -> Result<()> {
        let (index, new) = (self.any_volume(), self.new_name("renamed"));
        let old = self.volumes[index].name.clone();
        let effect = |listing: &mut Listing| {
            let sectors = listing.remove(&old).expect("the volume is known");
            listing.insert(new.clone(), sectors);
        };
        // A volume that has a client is renamed only by force.
        if self.perform(&format!("rename {old} {new} --force"), effect)? {
            self.volumes[index].name = new;
        }
        Ok(())
    }

    pub(crate) fn kill_in_command(&mut self) -> Result<()> {
        self.any_snapshot()?;
        self.kills_next_command = true;
        match self.rng.u8(..9) {
            0 => self.snapshot_any(),
            1 => self.remove_any_snapshot(),
            2 if self.has_exports() => {
                self.remove_volume().and_then(|()| self.remove_leftover_exports())
            }
            2 => self.remove_volume(),
            3 => self.resize(),
            4 => self.rename(),
            6 if self.args.events.contains(&Event::Rollback) => self.roll_back(),
            7 if self.args.events.contains(&Event::SnapshotAll) => self.snapshot_all(),
            5 if self.has_exports() => self.toggle_any_export(),
            _ if self.volumes.len() < MAX_VOLUMES => self.clone_snapshot(),
            _ => self.snapshot_any(),
        }
    }
}
