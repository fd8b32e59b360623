//! The commands that only edit the catalog.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::flush::flush;
use super::live::what_was_stored;
use super::names::unlist;
use super::open::{close_locked, open_locked, send_share};
use super::reclaim::{make_room, reclaim};
use super::store::update;
use crate::catalog::{VolumeRecord, check_name, check_sizes};
use crate::context::Context;
use crate::settings::Pacer;
use crate::volume::Volume;
use crate::{Error, Settings, VolumeInfo};

const ORPHAN_POLL: Duration = Duration::from_millis(100);
/// How many times a removal makes room for a dead client's changes before it gives up.
const ORPHAN_ATTEMPTS: usize = 100;

pub(crate) async fn create(context: &Context, name: &str, size: u64) -> Result<VolumeInfo, Error> {
    let object_bytes = context.config.object_bytes;
    check_name(name)?;
    check_sizes(size, object_bytes)?;
    let (id, layer, settings) = (context.random(), context.random(), Settings::default());
    let record = VolumeRecord { id, size_bytes: size, object_bytes, layer, settings };
    let catalog = update(context, |catalog| {
        catalog.add_layer(layer, None, record.objects())?;
        catalog.add_volume(name, record.clone())
    });
    catalog.await?.info(name)
}

pub(crate) async fn clone(
    context: &Context,
    source: &str,
    name: &str,
) -> Result<VolumeInfo, Error> {
    let (id, layer) = (context.random(), context.random());
    let catalog = update(context, |catalog| {
        let snapshot = catalog.volume(source)?.clone();
        if !catalog.is_snapshot(&snapshot) {
            return Err(Error::NotSnapshot(source.to_owned()));
        }
        catalog.add_layer(layer, Some(snapshot.layer), snapshot.objects())?;
        let settings = Settings::default();
        catalog.add_volume(name, VolumeRecord { id, layer, settings, ..snapshot })
    });
    catalog.await?.info(name)
}

pub(crate) async fn rename(context: &Context, old: &str, new: &str) -> Result<VolumeInfo, Error> {
    check_name(new)?;
    let _first = context.lock(old.min(new)).await;
    let _second = if old == new { None } else { Some(context.lock(old.max(new)).await) };
    let disk = open_locked(context, old).await?;
    let id = disk.volume().id;
    let edit = update(context, |catalog| {
        let record = catalog.volume_mut(old, id)?.clone();
        catalog.add_volume(new, record)?;
        catalog.volumes.remove(old);
        Ok(())
    });
    let result = edit.await;
    // One volume must never be open twice, so its entry follows what the store now says.
    let stored = what_was_stored(context, &result).await?;
    if stored.volumes.get(new).is_some_and(|record| record.id == id) {
        let mut open = context.open.lock();
        disk.volume().state.lock().name = new.to_owned();
        let entry = open.remove(old).map(|volume| (new.to_owned(), volume));
        open.extend(entry);
        // A client may have come under the old name while the catalog was being stored.
        let mut clients = context.clients.lock();
        if clients.lacks_record(&(old.to_owned(), id)) {
            clients.outdate();
        }
    }
    result?.info(new)
}

pub(crate) async fn configure(
    context: &Context,
    name: &str,
    edit: impl Fn(&mut Settings),
) -> Result<VolumeInfo, Error> {
    let _lock = context.lock(name).await;
    let disk = open_locked(context, name).await?;
    let id = disk.volume().id;
    let catalog = update(context, |catalog| {
        edit(&mut catalog.volume_mut(name, id)?.settings);
        Ok(())
    });
    let result = catalog.await;
    // A volume that is listed as write-through must be so, even if the command has failed.
    let settings = what_was_stored(context, &result).await?.volume_mut(name, id)?.settings;
    send_share(context, id, &settings);
    let mut state = disk.volume().state.lock();
    (state.settings, state.pacer) = (settings, Pacer::default());
    result?.info(name)
}

pub(crate) async fn remove(context: &Context, name: &str) -> Result<(), Error> {
    let lock = context.lock(name).await;
    // The lease shows that no other host is writing.
    let disk = open_locked(context, name).await?;
    // After a crash, dirty data could come back once another host had reclaimed its layer. A store
    // that is full must not stand in the way of a removal, though.
    let _ = flush(context, disk.volume().id, 0).await;
    drop(disk);
    let volume = context.open.lock().remove(name).ok_or(Error::Stopping)?;
    // Another host may have renamed a snapshot that is open here under its former name.
    let is_read_as_another = context.clients.lock().is_connected_to(volume.id);
    let has_clients = {
        let state = volume.state.lock();
        state.activity.clients > state.abandoned
    };
    let result = if is_read_as_another || has_clients {
        Err(Error::InUse(name.to_owned()))
    } else {
        unlist(context, name, volume.id).await
    };
    if let Err(error) = result {
        // If it is gone after all, its objects will be reclaimed, and must not be written to.
        if !matches!(error, Error::InUse(_) | Error::OpenElsewhere { .. }) {
            volume.state.lock().fenced = true;
        }
        context.open.lock().insert(name.to_owned(), volume);
        return Err(error);
    }
    // Deleting first drops the dirty data that the store would not take.
    let reclaimed = match outlast_orphans(context, &volume).await {
        Ok(()) => reclaim(context).await.map(drop),
        failed => failed,
    };
    volume.state.lock().fenced = true;
    context.open.lock().insert(name.to_owned(), volume.clone());
    let closed = close_locked(context, name, &volume).await;
    drop(lock);
    reclaimed.and(closed)
}

/// Waits for the changes that dead clients have in flight to a volume that has been removed, or they
/// would leave objects behind. On a full store they wait for room, which only deleting can make.
async fn outlast_orphans(context: &Context, volume: &Volume) -> Result<(), Error> {
    for _ in 0..ORPHAN_ATTEMPTS {
        if volume.state.lock().orphans == 0 {
            return Ok(());
        }
        if context.stopping.load(SeqCst) {
            return Err(Error::Stopping);
        }
        make_room(context).await?;
        context.sleep(ORPHAN_POLL).await;
    }
    Err(Error::Limit(
        "the volume is removed, but writes that its last client left still wait for the store; \
         the next removal or start deletes them",
    ))
}
