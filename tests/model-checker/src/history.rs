//! The events that use a volume's history, and the check that it leaves no garbage.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::client::Order;
use crate::cluster::Host;
use crate::process::wait_for;
use crate::round::Round;
use crate::sector;
use crate::volume::Volume;

/// More than it takes for layers to be merged.
const NIGHTS: usize = 10;

impl Round<'_> {
    fn top_layer(&self, name: &str) -> Result<Value> {
        let stored = std::fs::read(self.cluster.directory.join("store/objects/1/catalog"))?;
        let json = serde_json::Deserializer::from_slice(&stored[32..]).into_iter::<Value>().next();
        Ok(json.context("the catalog is empty")??["volumes"][name]["layer"].take())
    }

    /// Takes a snapshot under a volume's client, lets it write on, and goes back.
    pub(crate) fn roll_back(&mut self) -> Result<()> {
        let (index, kills) = (self.any_volume(), std::mem::take(&mut self.kills_next_command));
        self.make_room_for_snapshots(1)?;
        self.snapshot(&[index])?;
        self.pause()?;
        self.volumes[index].end_client(Order::Leave)?;
        let (name, snapshot) = (self.volumes[index].name.clone(), self.snapshots.len() - 1);
        let words = format!("volume rollback {name} {} --force", self.snapshots[snapshot].name);
        let old_layer = self.top_layer(&name)?;
        self.kills_next_command = kills;
        let has_succeeded = self.run_command(&words)?;
        // A killed server's last request to the store has ended once its successor has answered.
        self.cluster.run(Host::Near, "volume list")?.success()?;
        if self.top_layer(&name)? == old_layer {
            ensure!(!has_succeeded, "`{words}` has had no effect");
            return Ok(());
        }
        let export = self.volumes[index].export.take();
        self.volumes[index] = Volume::new(name, self.snapshots[snapshot].lock().model.thaw());
        self.volumes[index].export = export;
        Ok(())
    }

    pub(crate) fn snapshot_all(&mut self) -> Result<()> {
        let kills = std::mem::take(&mut self.kills_next_command);
        self.make_room_for_snapshots(self.volumes.len())?;
        self.kills_next_command = kills;
        self.snapshot(&Vec::from_iter(0..self.volumes.len()))
    }

    /// Backs a quiet volume up night after night, with one write to another place each day. The last
    /// removal's merge then meets the next event.
    pub(crate) fn wear(&mut self) -> Result<()> {
        let index = self.any_volume();
        let mut connection = self.connect(Host::Near, &self.volumes[index])?;
        self.volumes[index].end_client(Order::Leave)?;
        self.make_room_for_snapshots(1)?;
        // Each night needs an object of its own.
        let object_bytes = self.plan.object_bytes();
        let needed = NIGHTS * object_bytes / sector::BYTES;
        let step = needed.min(self.volumes[index].lock().model.len()) / NIGHTS;
        for night in 0..NIGHTS {
            self.volumes[index].write(&mut connection, night * step..night * step + 8)?;
            self.snapshot(&[index])?;
            self.remove_snapshot(self.snapshots.len() - 1)?;
        }
        Ok(())
    }

    /// Removes all but one volume, through the second host's server. That volume reads one object of
    /// each number, so a second would be garbage.
    pub(crate) fn check_for_garbage(&mut self) -> Result<()> {
        let others = Vec::from_iter(self.volumes.drain(1..).chain(self.snapshots.drain(..)));
        for Volume { name, .. } in &others {
            self.cluster.run(Host::Second, &format!("volume remove {name} --force"))?.success()?;
        }
        let end =
            (self.volumes[0].lock().model.len() * sector::BYTES).div_ceil(self.plan.object_bytes());
        let list = |path| std::fs::read_dir(path).into_iter().flatten().flatten();
        wait_for("the garbage to go", self.args.deadline, || {
            let layers = list(self.cluster.directory.join("store/objects/0"));
            // A mask's name begins with 8.
            let layers = layers.filter(|it| !it.file_name().as_encoded_bytes().starts_with(b"8"));
            let names = layers.flat_map(|layer| list(layer.path())).map(|it| it.file_name());
            let numbers = names.filter_map(|name| usize::from_str_radix(name.to_str()?, 16).ok());
            let mut seen = BTreeSet::new();
            Ok(numbers.filter(|&it| it < end).all(|number| seen.insert(number)).then_some(()))
        })?;
        self.sweep(Host::Second, &self.volumes[0])
    }
}
