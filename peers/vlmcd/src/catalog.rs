//! The catalog: one object that says which volumes exist and which layers they consist of.
//!
//! It is replaced whole, by compare-and-swap, so each command takes effect at one instant even
//! when several hosts share the store. `docs/formats.md` gives its layout.

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use xseg::{Epoch, VolumeId};

use crate::{Error, Settings};

mod ids;
mod stored;

pub(crate) use stored::{MAX_BYTES, TOKEN_OFFSET};

pub(crate) const OBJECT_NAME: &[u8] = b"catalog";
/// The most objects in a volume. Its map takes four bytes of address space for each.
const MAX_OBJECTS: u64 = 1 << 26;
/// The most layers in a volume.
pub(crate) const MAX_DEPTH: usize = 4000;
const MAX_NAME_BYTES: usize = 128;
const MAX_LABEL_BYTES: usize = 256;

/// A volume or a snapshot, as the catalog has it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct VolumeInfo {
    /// Its name.
    pub name: String,
    /// The number that its requests carry. A rename does not change it.
    pub id: u64,
    /// Its size.
    pub size_bytes: u64,
    /// The size of the objects that it is cut into.
    pub object_bytes: u64,
    /// Whether it is a snapshot.
    pub read_only: bool,
    /// The nearest snapshot that it descends from.
    pub parent: Option<String>,
    /// Its own policy and limits.
    pub settings: Settings,
    /// When it was made, in seconds since 1970, if the catalog says.
    #[serde(default)]
    pub created_at: Option<u64>,
    /// The operator's own note on it.
    #[serde(default)]
    pub label: Option<String>,
}

/// The space of a volume or snapshot. Each object that has any data counts whole.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Usage {
    /// Its name.
    pub name: String,
    /// Its size.
    pub size_bytes: u64,
    /// The objects that it can read.
    pub referenced_bytes: u64,
    /// Those of them that nothing else can read, and that its removal would free.
    pub exclusive_bytes: u64,
}

/// The stored form of a volume or snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct VolumeRecord {
    #[serde(with = "ids::volume")]
    pub(crate) id: VolumeId,
    pub(crate) size_bytes: u64,
    pub(crate) object_bytes: u64,
    /// Its top layer, which is sealed if this is a snapshot.
    pub(crate) layer: u64,
    pub(crate) settings: Settings,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) created_at: Option<u64>,
    /// The id of the volume that a snapshot was taken of.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) snapshot_of: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) label: Option<String>,
}

pub(crate) fn unix_time() -> Option<u64> {
    SystemTime::UNIX_EPOCH.elapsed().ok().map(|time| time.as_secs())
}

impl VolumeRecord {
    /// The record of a volume that is made now.
    pub(crate) fn new(id: VolumeId, layer: u64, size_bytes: u64, object_bytes: u64) -> Self {
        let (settings, created_at) = (Settings::default(), unix_time());
        let (snapshot_of, label) = (None, None);
        Self { id, size_bytes, object_bytes, layer, settings, created_at, snapshot_of, label }
    }

    /// How many objects the volume spans.
    pub(crate) fn objects(&self) -> u32 {
        let objects = self.size_bytes.div_ceil(self.object_bytes);
        objects.try_into().expect("a volume's sizes have been checked")
    }
}

/// The stored form of a layer: a set of objects that are named after the layer's id. Where a layer
/// has no object, it inherits its parent's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LayerRecord {
    pub(crate) parent: Option<u64>,
    /// The parent's objects from this number on are not inherited, because the volume has been as
    /// short as that. If it grows again, the added range must read as zeros.
    pub(crate) inherits: u32,
    /// The layer has no object from this number on.
    pub(crate) objects: u32,
    /// A snapshot seals a layer, which then never changes again. This is `None` until then.
    #[serde(rename = "sealed_epoch")]
    pub(crate) seal: Option<Seal>,
    /// If the layer is merged: the manifest that lists its objects, which keep their former names.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) manifest: Option<u64>,
    /// Whether the layer may have masks. A merged layer's are in its manifest.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_masks: bool,
}

/// Marks a layer that never changes again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Seal {
    /// The epoch under which the layer was last written. Every server stores one, but a layer that
    /// is stored with 0 is sealed all the same.
    #[serde(with = "ids::optional_epoch")]
    pub(crate) epoch: Option<Epoch>,
}

/// Says that the server `holder` has, or had when it stopped, a client that opened `volume` as
/// `name`. [`clients`](crate::clients) says when one is stored.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct ClientRecord {
    pub(crate) holder: String,
    pub(crate) name: String,
    /// Every server stores an id. A stored 0 is treated like the id of a removed volume.
    #[serde(with = "ids::optional_volume")]
    pub(crate) volume: Option<VolumeId>,
    /// Unflushed writes were lost, so the client's next flush must fail.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) writes_lost: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Catalog {
    /// A random number that is new in each stored version, for compare-and-swap. It is 0 in the
    /// catalog of a store that has none yet.
    #[serde(skip)]
    pub(crate) token: u64,
    pub(crate) volumes: BTreeMap<String, VolumeRecord>,
    /// A layer stays here until its objects are gone, so that a crash cannot leak them.
    pub(crate) layers: BTreeMap<u64, LayerRecord>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) clients: BTreeSet<ClientRecord>,
    /// The manifests that are being written for a merge.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) drafts: BTreeSet<u64>,
    /// The manifests that no layer needs, and that may still exist.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub(crate) discarded: BTreeSet<u64>,
}

/// Checks that `name` is allowed as a volume's name. [`Error::BadName`] states the rule.
pub fn check_name(name: &str) -> Result<(), Error> {
    let has_valid_length = (1..=MAX_NAME_BYTES).contains(&name.len());
    let has_valid_ends = name.trim() == name && !name.starts_with(['-', '.']);
    let has_valid_characters = !name.contains(|c: char| c.is_control() || c == '/' || c == '=');
    if has_valid_length && has_valid_ends && has_valid_characters {
        Ok(())
    } else {
        Err(Error::BadName(name.to_owned()))
    }
}

pub(crate) fn check_label(label: &str) -> Result<(), Error> {
    let is_valid = label.len() <= MAX_LABEL_BYTES && !label.contains(char::is_control);
    if is_valid { Ok(()) } else { Err(Error::BadLabel) }
}

/// A name that leads to the volume with `id`, whatever that is called then. It can be given to
/// [`Volumes::open`](crate::Volumes::open), `keep_open` and `info`. No volume can have such a name.
pub fn name_of_id(id: u64) -> String {
    format!("/{id}")
}

/// The inverse of [`name_of_id`].
pub(crate) fn id_of_name(name: &str) -> Option<VolumeId> {
    VolumeId::new(name.strip_prefix('/')?.parse().ok()?)
}

pub(crate) fn check_sizes(size: u64, object_bytes: u64) -> Result<(), Error> {
    if !object_bytes.is_power_of_two() || !(4096..=xseg::MAX_OBJECT_BYTES).contains(&object_bytes) {
        return Err(Error::BadObjectSize(object_bytes));
    }
    let max = MAX_OBJECTS * object_bytes;
    if (1..=max).contains(&size) { Ok(()) } else { Err(Error::BadSize { size, max }) }
}

impl Catalog {
    /// The record of `name`, which must be a snapshot.
    pub(crate) fn snapshot(&self, name: &str) -> Result<&VolumeRecord, Error> {
        let record = Some(self.volume(name)?).filter(|record| self.is_snapshot(record));
        record.ok_or_else(|| Error::NotSnapshot(name.to_owned()))
    }

    /// Whether the two descend from one layer, or from one volume.
    pub(crate) fn are_related(&self, first: &VolumeRecord, second: &VolumeRecord) -> bool {
        let root = |it: &VolumeRecord| self.chain(it.layer).last().map(|(id, _)| id);
        let volume = |it: &VolumeRecord| it.snapshot_of.unwrap_or(it.id.get());
        first.object_bytes == second.object_bytes
            && (root(first) == root(second) || volume(first) == volume(second))
    }

    /// Takes a layer out, and leaves its manifest to be deleted.
    pub(crate) fn discard_layer(&mut self, id: u64) -> Option<LayerRecord> {
        let layer = self.layers.remove(&id)?;
        self.discarded.extend(layer.seal.map(|_| layer.manifest.unwrap_or(id)));
        Some(layer)
    }

    pub(crate) fn discard_drafts(&mut self) {
        self.discarded.append(&mut self.drafts);
    }

    pub(crate) fn has_manifest(&self, manifest: u64) -> bool {
        self.layers.values().any(|layer| layer.manifest == Some(manifest))
    }

    pub(crate) fn volume(&self, name: &str) -> Result<&VolumeRecord, Error> {
        self.volumes.get(name).ok_or_else(|| Error::NotFound(name.to_owned()))
    }

    /// The record of volume `name`, provided that this is still the volume with `id`.
    pub(crate) fn volume_mut(
        &mut self,
        name: &str,
        id: VolumeId,
    ) -> Result<&mut VolumeRecord, Error> {
        let record = self.volumes.get_mut(name).filter(|record| record.id == id);
        record.ok_or_else(|| Error::NotFound(name.to_owned()))
    }

    /// The present name and the record of the volume with `id`.
    pub(crate) fn by_id(&self, id: VolumeId) -> Option<(&str, &VolumeRecord)> {
        let mut volumes = self.volumes.iter();
        volumes.find(|(_, record)| record.id == id).map(|(name, record)| (name.as_str(), record))
    }

    /// The volume that the empty export name stands for: the only writable one. Snapshots do not
    /// count, so taking one does not lock out the clients that use the empty name.
    pub(crate) fn default_name(&self) -> Result<&str, Error> {
        let writable = self.volumes.iter().filter(|(_, record)| !self.is_snapshot(record));
        match writable.collect::<Vec<_>>()[..] {
            [(only, _)] => Ok(only),
            ref all => Err(Error::NoDefault(all.len())),
        }
    }

    /// Fails if `name` is taken, or is kept for a client of another volume.
    pub(crate) fn add_volume(&mut self, name: &str, record: VolumeRecord) -> Result<(), Error> {
        check_name(name)?;
        if self.volumes.contains_key(name) {
            return Err(Error::Exists(name.to_owned()));
        }
        let mut kept_for =
            self.clients.iter().filter(|it| it.name == name && it.volume != Some(record.id));
        if let Some((volume, _)) = kept_for.find_map(|client| self.by_id(client.volume?)) {
            return Err(Error::NameInUse { name: name.to_owned(), volume: volume.to_owned() });
        }
        self.volumes.insert(name.to_owned(), record);
        Ok(())
    }

    /// Adds a writable layer that inherits the first `objects` objects of `parent`.
    pub(crate) fn add_layer(
        &mut self,
        id: u64,
        parent: Option<u64>,
        objects: u32,
    ) -> Result<(), Error> {
        if parent.is_some_and(|parent| self.chain(parent).count() >= MAX_DEPTH) {
            return Err(Error::Limit(
                "a volume stands on 4000 layers at most; remove some of its snapshots",
            ));
        }
        let layer = LayerRecord { parent, inherits: objects, objects, ..LayerRecord::default() };
        self.layers.insert(id, layer);
        Ok(())
    }

    /// Layer `top` and its ancestors, nearest first.
    pub(crate) fn chain(&self, top: u64) -> impl Iterator<Item = (u64, &LayerRecord)> {
        let entry = |id| Some((id, self.layers.get(&id)?));
        std::iter::successors(entry(top), move |(_, layer)| entry(layer.parent?))
    }

    pub(crate) fn is_snapshot(&self, record: &VolumeRecord) -> bool {
        self.layers[&record.layer].seal.is_some()
    }

    /// By layer's id: the name of the volume or snapshot whose top layer that is.
    pub(crate) fn names_by_layer(&self) -> BTreeMap<u64, &str> {
        self.volumes.iter().map(|(name, record)| (record.layer, name.as_str())).collect()
    }

    pub(crate) fn info(&self, name: &str) -> Result<VolumeInfo, Error> {
        Ok(self.describe(name, self.volume(name)?, &self.names_by_layer()))
    }

    pub(crate) fn list(&self) -> Vec<VolumeInfo> {
        let names = self.names_by_layer();
        self.volumes.iter().map(|(name, record)| self.describe(name, record, &names)).collect()
    }

    fn describe(
        &self,
        name: &str,
        record: &VolumeRecord,
        names: &BTreeMap<u64, &str>,
    ) -> VolumeInfo {
        let parent = self.chain(record.layer).skip(1).find_map(|(id, _)| names.get(&id));
        VolumeInfo {
            name: name.to_owned(),
            id: record.id.get(),
            size_bytes: record.size_bytes,
            object_bytes: record.object_bytes,
            read_only: self.is_snapshot(record),
            parent: parent.map(|&name| name.to_owned()),
            settings: record.settings,
            created_at: record.created_at,
            label: record.label.clone(),
        }
    }
}

#[cfg(test)]
mod tests;
