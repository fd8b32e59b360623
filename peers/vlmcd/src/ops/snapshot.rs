//! Taking snapshots of one volume or several, at one instant.

use std::collections::BTreeSet;

use xseg::VolumeId;

use super::flush::flush_volume_locked;
use super::listings::rebuild_map_locked;
use super::manifests;
use super::open::open_writable_locked;
use super::pause::{Pause, commit};
use crate::catalog::{Catalog, Seal, VolumeRecord, check_name, unix_time};
use crate::context::Context;
use crate::volume::Volume;
use crate::{Error, Settings, VolumeInfo};

/// For each pair of names, seals the volume's top layer and gives it to the new snapshot. The volume
/// gets an empty layer on top of it. One update of the catalog makes them all.
pub(crate) async fn snapshot(
    context: &Context,
    pairs: &[(String, String)],
) -> Result<Vec<VolumeInfo>, Error> {
    let (mut names, mut new_names) = (BTreeSet::new(), BTreeSet::new());
    for (name, snapshot) in pairs {
        check_name(snapshot)?;
        for (all, name) in [(&mut names, name), (&mut new_names, snapshot)] {
            all.insert(name).then_some(()).ok_or_else(|| Error::Repeated(name.clone()))?;
        }
    }
    // The names are locked in sorted order, so that two commands cannot deadlock. A new snapshot must
    // not be removed before its manifest is written, which would then be left behind.
    let mut guards = Vec::new();
    for name in &names | &new_names {
        guards.push(context.lock_name(name).await);
    }
    let mut disks = Vec::new();
    for (name, _) in pairs {
        disks.push(open_writable_locked(context, name).await?);
    }
    // Writing most of the dirty data back while the clients still run keeps the pause short.
    for disk in &disks {
        flush_volume_locked(context, disk.volume()).await?;
    }
    // No pause ends before all have begun, so the instant is when the last one has.
    let mut pauses = Vec::new();
    for disk in &disks {
        pauses.push(Pause::begin(context, disk.volume()).await?);
    }
    let mut sealed = Vec::new();
    for disk in &disks {
        prepare_to_seal(context, disk.volume()).await?;
        sealed.push(disk.volume().state.lock().map.list_top());
    }
    let ids = Vec::from_iter(pairs.iter().map(|_| (context.new_volume_id(), context.random())));
    let created_at = unix_time();
    let edit = |catalog: &mut Catalog| {
        for ((names, disk), &ids) in pairs.iter().zip(&disks).zip(&ids) {
            seal(catalog, names, disk.volume(), ids, created_at)?;
        }
        Ok(())
    };
    let catalog = commit(context, &mut pauses, edit).await?;
    drop(pauses);
    for listing in &sealed {
        if let Err(error) = manifests::write(context, listing.origins[0].id, listing).await {
            tracing::warn!("`archip check` cannot verify a new snapshot's objects: {error}");
        }
    }
    pairs.iter().map(|(_, snapshot)| catalog.info(snapshot)).collect()
}

/// Readies a paused volume's top layer for sealing: the store gets all of its data, and the map is
/// made to agree with the store.
async fn prepare_to_seal(context: &Context, volume: &Volume) -> Result<(), Error> {
    flush_volume_locked(context, volume).await?;
    if volume.state.lock().map_in_doubt {
        rebuild_map_locked(context, volume).await?;
    }
    let mut state = volume.state.lock();
    state.writes_flushed = state.writes_completed;
    state.map.make_room_for_layer()
}

fn seal(
    catalog: &mut Catalog,
    (name, snapshot_name): &(String, String),
    volume: &Volume,
    (id, new_layer): (VolumeId, u64),
    created_at: Option<u64>,
) -> Result<(), Error> {
    let record = catalog.volume_mut(name, volume.id)?;
    let (settings, snapshot_of) = (Settings::default(), Some(volume.id.get()));
    let snapshot =
        VolumeRecord { id, settings, created_at, snapshot_of, label: None, ..record.clone() };
    record.layer = new_layer;
    let old_layer = catalog.layers.entry(snapshot.layer);
    old_layer.and_modify(|layer| layer.seal = Some(Seal { epoch: volume.epoch() }));
    catalog.add_layer(new_layer, Some(snapshot.layer), snapshot.objects())?;
    catalog.add_volume(snapshot_name, snapshot)
}
