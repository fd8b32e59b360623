//! The commands that need no pause in a volume's I/O: create, clone, rename, configure, label, remove
//! and take over.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use xseg::{Header, Op, VolumeId};

use super::agreements::refuse_in_migration;
use super::catalog_io::{catalog_after_update, load, update};
use super::commit_log::delete_leftovers;
use super::lease_requests::is_current_epoch;
use super::notices::{RollCall, is_dead};
use super::objects::{delete, write_back};
use super::open::{close_locked, end_visit_locked, open_as_locked, open_locked, share_header};
use super::reclaim::{make_room, reclaim_from, retry_later};
use crate::catalog::{
    Catalog, ClientRecord, VolumeRecord, check_label, check_name, check_sizes, id_of_name,
};
use crate::clients::Binding;
use crate::context::Context;
use crate::migration::Record;
use crate::volume::Volume;
use crate::{Error, Settings, VolumeInfo, hot_ranges};

const ORPHAN_POLL_INTERVAL: Duration = Duration::from_millis(100);
/// How many times a removal makes room for a dead client's changes before it gives up.
const ORPHAN_ATTEMPTS: usize = 100;

pub(crate) async fn create(context: &Context, name: &str, size: u64) -> Result<VolumeInfo, Error> {
    let object_bytes = context.config.object_bytes;
    check_name(name)?;
    check_sizes(size, object_bytes)?;
    let record = VolumeRecord::new(context.new_volume_id(), context.random(), size, object_bytes);
    let catalog = update(context, |catalog| {
        catalog.add_layer(record.layer, None, record.objects())?;
        catalog.add_volume(name, record.clone())
    });
    catalog.await?.info(name)
}

pub(crate) async fn clone(
    context: &Context,
    source: &str,
    name: &str,
) -> Result<VolumeInfo, Error> {
    let (id, layer) = (context.new_volume_id(), context.random());
    let catalog = update(context, |catalog| {
        let snapshot = catalog.snapshot(source)?.clone();
        catalog.add_layer(layer, Some(snapshot.layer), snapshot.objects())?;
        let record = VolumeRecord::new(id, layer, snapshot.size_bytes, snapshot.object_bytes);
        catalog.add_volume(name, record)
    });
    catalog.await?.info(name)
}

pub(crate) async fn rename(context: &Context, old: &str, new: &str) -> Result<VolumeInfo, Error> {
    check_name(new)?;
    // The two names are locked in sorted order, so that two renames cannot deadlock.
    let _first = context.lock_name(old.min(new)).await;
    let _second = if old == new { None } else { Some(context.lock_name(old.max(new)).await) };
    let disk = open_locked(context, old).await?;
    let id = disk.volume().id;
    refuse_in_migration(context, old, id).await?;
    let edit = update(context, |catalog| {
        let record = catalog.volume_mut(old, id)?.clone();
        catalog.add_volume(new, record)?;
        catalog.volumes.remove(old);
        Ok(())
    });
    let result = edit.await;
    // The table of open volumes must use the name that the store has, even if the update reported
    // an error. Otherwise the volume could be opened a second time, with a second map.
    let stored = catalog_after_update(context, &result).await?;
    let is_renamed = stored.volumes.get(new).is_some_and(|record| record.id == id);
    if is_renamed {
        let mut open = context.open.lock();
        disk.volume().state.lock().name = new.to_owned();
        if let Some(volume) = open.remove(old) {
            open.insert(new.to_owned(), volume);
        }
        // A client may have connected under the old name while the catalog was being stored.
        let mut clients = context.clients.lock();
        if clients.lacks_record(&Binding::new(old, id)) {
            clients.mark_outdated();
        }
    }
    result?.info(new)
}

pub(crate) async fn configure(
    context: &Context,
    name: &str,
    edit: impl Fn(&mut Settings),
) -> Result<VolumeInfo, Error> {
    let _guard = context.lock_name(name).await;
    let disk = open_locked(context, name).await?;
    let id = disk.volume().id;
    let catalog = update(context, |catalog| {
        edit(&mut catalog.volume_mut(name, id)?.settings);
        Ok(())
    });
    let result = catalog.await;
    // Apply the settings that the store has, even if the update reported an error. A volume that is
    // listed as write-through must really be so.
    let settings = catalog_after_update(context, &result).await?.volume_mut(name, id)?.settings;
    apply_settings(context, disk.volume(), settings).await;
    result?.info(name)
}

/// A label affects no I/O, so it needs no lease.
pub(crate) async fn set_label(
    context: &Context,
    name: &str,
    label: &str,
) -> Result<VolumeInfo, Error> {
    check_label(label)?;
    let catalog = update(context, |catalog| {
        let id = catalog.volume(name)?.id;
        catalog.volume_mut(name, id)?.label = Some(label.to_owned()).filter(|it| !it.is_empty());
        Ok(())
    });
    catalog.await?.info(name)
}

/// Gives an open volume new settings, which its waiting requests follow too.
async fn apply_settings(context: &Context, volume: &Volume, settings: Settings) {
    let had_share = {
        let mut state = volume.state.lock();
        state.rate_limiter.reset();
        std::mem::replace(&mut state.settings, settings).has_share()
    };
    context.wake_drivers();
    if had_share || settings.has_share() {
        // A cache that fails this has no share to forget, and the manager repeats a new one.
        let _ = context.call("reach the cache", share_header(volume.id, &settings), None).await;
    }
}

pub(crate) async fn remove(context: &Arc<Context>, name: &str) -> Result<(), Error> {
    let guard = context.lock_name(name).await;
    // Opening the volume takes its lease, which proves that no other host is writing to it.
    let disk = open_locked(context, name).await?;
    refuse_in_migration(context, name, disk.volume().id).await?;
    // If this server crashed with dirty data of the volume, that data could be written back after
    // another host had reclaimed the layer, and leak. Errors are ignored, since a removal must work
    // on a full store.
    let _ = write_back(context, disk.volume().id).await;
    drop(disk);
    // Out of the table, the volume gets no new clients.
    let volume = context.open.lock().remove(name).ok_or(Error::Stopping)?;
    let result = match has_clients(context, &volume) {
        true => Err(Error::InUse(name.to_owned())),
        false => remove_from_catalog(context, name, volume.id).await,
    };
    if let Err(error) = result {
        // After any error but a refusal, the volume may be gone from the catalog all the same. Its
        // objects would then be reclaimed, so it must take no more writes.
        let was_refused = matches!(error, Error::InUse(_) | Error::OpenElsewhere { .. });
        if !was_refused {
            volume.state.lock().is_self_fenced = true;
            retry_later(context, &error);
        }
        context.open.lock().insert(name.to_owned(), volume);
        return Err(error);
    }
    give_up_share(context, &volume).await;
    // The objects are deleted before the volume is closed. Deleting drops any dirty data that a
    // full store has refused, and that would make the close fail.
    let layer = volume.state.lock().map.top().id;
    let reclaimed = match wait_for_orphaned_changes(context, &volume, layer).await {
        Ok(()) => reclaim_from(context, layer).await,
        failed => failed,
    };
    let reclaimed = reclaimed.inspect_err(|error| retry_later(context, error));
    volume.state.lock().is_removed = true;
    // Back in the table, the volume is closed like any other, and the manager retries if that
    // fails.
    volume.state.lock().is_self_fenced = true;
    context.open.lock().insert(name.to_owned(), volume.clone());
    let closed = close_locked(context, name, &volume).await;
    drop(guard);
    delete_leftovers(context, volume.id).await;
    if !volume.is_read_only() {
        // One that stays wastes a few KiB, and does no other harm.
        let hints = [hot_ranges::object(volume.id), Record::object(volume.id)];
        let _ = delete(context, Header::new(Op::Delete), hints.into_iter()).await;
    }
    reclaimed.and(closed)
}

/// Gives a removed volume's part of the cache back. A clone's quota holds the shared objects that it has
/// read, which no delete drops. So the quota is first shrunk, to have those evicted.
async fn give_up_share(context: &Context, volume: &Volume) {
    if volume.state.lock().settings.cache_quota_bytes.is_some() {
        let least = Settings { cache_quota_bytes: Some(1), ..Settings::default() };
        apply_settings(context, volume, least).await;
    }
    apply_settings(context, volume, Settings::default()).await;
}

/// Whether any client of this server is still using the volume.
pub(super) fn has_clients(context: &Context, volume: &Volume) -> bool {
    // If another host has renamed a snapshot, clients here may read it through another `Volume`,
    // which was opened under the former name.
    let is_connected_under_any_name = context.clients.lock().is_connected_to(volume.id);
    is_connected_under_any_name || volume.state.lock().has_live_clients()
}

/// Takes a volume or snapshot out of the catalog, unless it is a snapshot that a live server has
/// open.
async fn remove_from_catalog(context: &Context, name: &str, id: VolumeId) -> Result<(), Error> {
    // The loop ends, because each pass finds another of the catalog's holders dead.
    let mut dead_holders = Vec::new();
    loop {
        let edit = update(context, |catalog| {
            let record = catalog.volume_mut(name, id)?.clone();
            let clients = || catalog.clients.iter().filter(|client| client.volume == Some(id));
            let may_be_reading = |client: &&ClientRecord| {
                client.holder != context.config.holder && !dead_holders.contains(&client.holder)
            };
            if catalog.is_snapshot(&record)
                && let Some(reader) = clients().find(may_be_reading)
            {
                let (name, holder) = (name.to_owned(), reader.holder.clone());
                return Err(Error::OpenElsewhere { name, holder });
            }
            let client_names = clients().map(|client| &client.name);
            for client_name in
                client_names.filter(|it| id_of_name(it).is_none()).collect::<BTreeSet<_>>()
            {
                let asked = if client_name.is_empty() { name } else { client_name };
                tracing::warn!(
                    "a client had {asked:?} open when its server ended or lost the lease; if it \
                     still runs, it will reconnect to whatever gets that name next"
                );
            }
            catalog.volumes.remove(name);
            Ok(())
        });
        match edit.await {
            Err(Error::OpenElsewhere { holder, .. })
                if is_dead(context, &holder, RollCall::IfNeeded).await? =>
            {
                dead_holders.push(holder);
            }
            other => return other.map(drop),
        }
    }
}

/// Waits for the changes that dead clients have in flight to a removed volume. If they completed
/// after its layer had been reclaimed, their objects would leak. On a full store those changes wait
/// for room, so this deletes garbage meanwhile.
async fn wait_for_orphaned_changes(
    context: &Context,
    volume: &Volume,
    layer: u64,
) -> Result<(), Error> {
    for _ in 0..ORPHAN_ATTEMPTS {
        if volume.state.lock().orphaned_changes == 0 {
            return Ok(());
        }
        if context.is_stopping() {
            return Err(Error::Stopping);
        }
        make_room(context, layer).await?;
        context.sleep(ORPHAN_POLL_INTERVAL).await;
    }
    Err(Error::Limit(
        "the volume is removed, but writes that its last client left still wait for the store; \
         they are deleted later",
    ))
}

/// Removes by force whatever keeps other commands from using `name`:
///
/// - If it is a writable volume's name, another holder's lease.
/// - If it is a snapshot's name, the records of that snapshot's readers.
/// - If it is no volume's name, the records that keep it for clients.
pub(crate) async fn take_over(context: &Context, name: &str) -> Result<(), Error> {
    let _guard = context.lock_name(name).await;
    let catalog = load(context).await?;
    match catalog.volumes.get(name) {
        None => remove_client_records(context, &catalog, name, |it| it.name == name).await,
        Some(record) if catalog.is_snapshot(record) => {
            remove_client_records(context, &catalog, name, |it| it.volume == Some(record.id)).await
        }
        Some(_) => force_lease_locked(context, name).await,
    }
}

/// If `catalog` has records that are `in_the_way`, removes them from the store, and stops expecting
/// clients of `name`.
async fn remove_client_records(
    context: &Context,
    catalog: &Catalog,
    name: &str,
    in_the_way: impl Fn(&ClientRecord) -> bool,
) -> Result<(), Error> {
    if !catalog.clients.iter().any(&in_the_way) {
        return Ok(());
    }
    context.clients.lock().stop_expecting(name);
    let remove_records = |catalog: &mut Catalog| {
        catalog.clients.retain(|record| !in_the_way(record));
        Ok(())
    };
    update(context, remove_records).await.map(drop)
}

/// Takes the lease of volume `name` by force, and gives it up again unless the volume has clients
/// here.
async fn force_lease_locked(context: &Context, name: &str) -> Result<(), Error> {
    // The volume may be open here under a lease that has been lost unnoticed. Opening it would then
    // reuse that state, and force nothing.
    let open = context.open.lock().get(name).cloned();
    if let Some(volume) = open.filter(|volume| volume.epoch().is_some())
        && !is_current_epoch(context, "check the volume's lease", volume.id, volume.epoch()).await?
    {
        volume.state.lock().lease_lost = true;
    }
    let disk = open_as_locked(context, name, None, true).await?;
    end_visit_locked(context, name, disk.volume(), true).await?;
    drop(disk);
    let volume = context.open.lock().get(name).cloned().ok_or(Error::Stopping)?;
    close_locked(context, name, &volume).await
}
