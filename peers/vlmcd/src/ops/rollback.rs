//! Taking a volume back to a snapshot, by giving it a new top layer on that snapshot's.

use std::sync::Arc;
use std::time::Duration;

use super::admin::has_clients;
use super::agreements::refuse_in_migration;
use super::catalog_io::{catalog_after_update, load, update};
use super::flush::flush_volume_locked;
use super::listings::rebuild_map_locked;
use super::open::open_writable_locked;
use super::pause::Pause;
use super::reclaim::{reclaim_from, retry_later};
use crate::catalog::{Catalog, VolumeRecord};
use crate::context::Context;
use crate::volume::{Masking, Volume};
use crate::{Error, VolumeInfo};

const READ_POLL_INTERVAL: Duration = Duration::from_millis(10);

pub(crate) async fn roll_back(
    context: &Arc<Context>,
    (name, snapshot): (&str, &str),
    force: bool,
) -> Result<VolumeInfo, Error> {
    let guard = context.lock_name(name).await;
    // A mistaken name must take no lease.
    own_snapshot(&load(context).await?, name, snapshot)?;
    let id = open_writable_locked(context, name).await?.volume().id;
    refuse_in_migration(context, name, id).await?;
    // Out of the table, the volume gets no new clients.
    let volume = context.open.lock().remove(name).ok_or(Error::Stopping)?;
    let old_layer = volume.state.lock().map.top().id;
    let result = match has_clients(context, &volume) {
        true => Err(Error::InUse(name.to_owned())),
        false => replace_top_layer(context, &volume, (name, snapshot), force).await,
    };
    context.open.lock().insert(name.to_owned(), volume);
    context.notify_manager();
    drop(guard);
    match &result {
        Ok(_) => {
            reclaim_from(context, old_layer).await.unwrap_or_else(|it| retry_later(context, &it))
        }
        Err(error @ Error::Store { .. }) => retry_later(context, error),
        Err(_) => {}
    }
    result
}

/// The record of `snapshot`, if volume `name` descends from it or it was taken of that volume.
fn own_snapshot(catalog: &Catalog, name: &str, snapshot: &str) -> Result<VolumeRecord, Error> {
    let volume = catalog.volume(name)?;
    if catalog.is_snapshot(volume) {
        return Err(Error::IsSnapshot(name.to_owned()));
    }
    let record = catalog.snapshot(snapshot)?;
    let is_ancestor = catalog.chain(volume.layer).any(|(id, _)| id == record.layer);
    if !is_ancestor && record.snapshot_of != Some(volume.id.get()) {
        return Err(Error::ForeignSnapshot {
            name: name.to_owned(),
            snapshot: snapshot.to_owned(),
        });
    }
    if record.object_bytes != volume.object_bytes {
        let why = format!("volume {name:?} and its snapshot {snapshot:?} differ in object size");
        return Err(Error::Damaged(why));
    }
    Ok(record.clone())
}

async fn replace_top_layer(
    context: &Context,
    volume: &Volume,
    (name, snapshot): (&str, &str),
    force: bool,
) -> Result<VolumeInfo, Error> {
    // Dead clients' requests end first. The flush then leaves nothing in the cache or in a journal that
    // could reach the old layer after that has been reclaimed.
    let mut pause = Pause::begin(context, volume).await?;
    while volume.state.lock().in_flight > 0 {
        context.sleep(READ_POLL_INTERVAL).await;
    }
    flush_volume_locked(context, volume).await?;
    let new_layer = context.random();
    let edit = |catalog: &mut Catalog| {
        let is_expected = catalog.clients.iter().any(|client| client.volume == Some(volume.id));
        if is_expected && !force {
            return Err(Error::ClientExpected(name.to_owned()));
        }
        let snapshot = own_snapshot(catalog, name, snapshot)?;
        context.clients.lock().give_up_on(volume.id);
        catalog.clients.retain(|client| client.volume != Some(volume.id));
        catalog.add_layer(new_layer, Some(snapshot.layer), snapshot.objects())?;
        let record = catalog.volume_mut(name, volume.id)?;
        (record.layer, record.size_bytes) = (new_layer, snapshot.size_bytes);
        Ok(())
    };
    pause.is_in_doubt = true;
    let result = update(context, edit).await;
    let mut stored = catalog_after_update(context, &result).await?;
    if stored.volume_mut(name, volume.id)?.layer == new_layer {
        volume.state.lock().masking = Masking::NotAsked;
        if let Err(error) = rebuild_map_locked(context, volume).await {
            // The rollback is made. The volume stays fenced, so its next client opens it anew.
            tracing::debug!("volume {name:?} has no map after its rollback: {error}");
            return result?.info(name);
        }
    }
    pause.is_in_doubt = false;
    result?.info(name)
}

#[cfg(test)]
mod tests {
    use xseg::VolumeId;

    use super::*;
    use crate::catalog::Seal;

    #[test]
    fn a_snapshot_with_another_object_size_is_not_rolled_back_to() {
        for object_bytes in [4096, 8192, 16384] {
            let mut catalog = Catalog::default();
            let volumes = [("snapshot", 1, None, object_bytes), ("disk", 2, Some(1), 8192)];
            for (name, layer, parent, object_bytes) in volumes {
                let id = VolumeId::new(10 + layer).unwrap();
                let record = VolumeRecord::new(id, layer, 1 << 16, object_bytes);
                catalog.add_layer(layer, parent, record.objects()).unwrap();
                catalog.add_volume(name, record).unwrap();
            }
            catalog.layers.entry(1).and_modify(|layer| layer.seal = Some(Seal { epoch: None }));
            let refusal = own_snapshot(&catalog, "disk", "snapshot").err();
            let names_the_size = refusal.map(|it| it.to_string().contains("differ in object size"));
            assert_eq!(names_the_size, (object_bytes != 8192).then_some(true));
        }
    }
}
