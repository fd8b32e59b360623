//! Snapshot and resize. Both change an open volume's map, so they pause its changes. Its reads
//! go on, whatever the store does.

use std::ops::Range;
use std::time::Duration;

use executor::{race, wait_until};
use xseg::payload::CacheToken;
use xseg::view::Unstored;
use xseg::{Flags, Op};

use super::catalog_io::{catalog_after_update, load, update};
use super::commit_log::read_head;
use super::flush::flush_volume_locked;
use super::objects::{delete, is_no_space, rebuild_map_locked, scan, write_back_all};
use super::open::open_locked;
use super::recover::with_cache_token_locked;
use crate::catalog::{Catalog, Seal, VolumeRecord, check_name, check_sizes};
use crate::context::Context;
use crate::volume::Volume;
use crate::{Disk, Error, Settings, VolumeInfo};

/// How long a pause waits for the requests in flight before it checks whether the store is full.
const FULL_CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// While this exists, the volume's drivers have only reads in flight, and submit only those.
struct Pause<'a> {
    context: &'a Context,
    volume: &'a Volume,
    /// The catalog may have changed, so it is unknown which layer is the top one.
    is_in_doubt: bool,
}

impl<'a> Pause<'a> {
    /// Stops new changes, and waits for those in flight.
    ///
    /// It fails if the store is full, since those requests may then wait for ever. The command
    /// holds the name's lock, and so would block the removal of this volume, which could make room.
    async fn begin(context: &'a Context, volume: &'a Volume) -> Result<Self, Error> {
        // A store that hangs already stops the command here, and the guest's writes go on.
        load(context).await?;
        volume.state.lock().is_paused = true;
        let pause = Self { context, volume, is_in_doubt: false };
        let becomes_idle = async {
            wait_until(|| volume.state.lock().has_only_current_reads()).await;
            Ok(())
        };
        let store_is_full = async {
            loop {
                context.sleep(FULL_CHECK_INTERVAL).await;
                // The requests may be waiting for room in the cache that any volume's dirty data
                // takes.
                let flushed = write_back_all(context).await;
                if is_no_space(&flushed) {
                    return flushed;
                }
            }
        };
        race(becomes_idle, store_is_full).await.map(|()| pause)
    }

    /// Updates the catalog with `edit`. Then it gives the open volume the top layer and the size
    /// that the store has for it, whether the update succeeded or not.
    async fn commit(
        &mut self,
        name: &str,
        edit: impl Fn(&mut Catalog) -> Result<(), Error>,
    ) -> Result<Catalog, Error> {
        let Self { context, volume, .. } = *self;
        self.is_in_doubt = true;
        let result = update(context, edit).await;
        let mut stored = catalog_after_update(context, &result).await?;
        let record = stored.volume_mut(name, volume.id)?;
        let mut state = volume.state.lock();
        assert!(state.has_only_current_reads(), "a paused volume has changes in flight");
        if record.layer != state.map.top().id || record.size_bytes < state.size_bytes {
            state.reads.map_changed();
        }
        if record.layer != state.map.top().id {
            state.map.push_layer(record.layer, Seal { epoch: volume.epoch() });
        }
        if record.size_bytes != state.size_bytes {
            state.size_bytes = record.size_bytes;
            state.map.resize(record.objects());
        }
        self.is_in_doubt = false;
        result
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        let mut state = self.volume.state.lock();
        state.is_self_fenced |= self.is_in_doubt;
        state.is_paused = false;
        drop(state);
        self.context.wake_drivers();
    }
}

async fn open_writable_locked(context: &Context, name: &str) -> Result<Disk, Error> {
    let disk = open_locked(context, name).await?;
    if disk.is_read_only() { Err(Error::IsSnapshot(name.to_owned())) } else { Ok(disk) }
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
    Ok(())
}

/// Seals the top layer of volume `name` and gives it to the new snapshot. The volume gets an empty
/// layer on top of it.
pub(crate) async fn snapshot(
    context: &Context,
    name: &str,
    snapshot_name: &str,
) -> Result<VolumeInfo, Error> {
    check_name(snapshot_name)?;
    let _guard = context.lock_name(name).await;
    let disk = open_writable_locked(context, name).await?;
    let volume = disk.volume();
    // Writing most of the dirty data back while the clients still run keeps the pause short.
    flush_volume_locked(context, volume).await?;
    let mut pause = Pause::begin(context, volume).await?;
    prepare_to_seal(context, volume).await?;
    let (id, new_layer) = (context.new_volume_id(), context.random());
    let commit = pause.commit(name, |catalog| {
        let record = catalog.volume_mut(name, volume.id)?;
        let snapshot = VolumeRecord { id, settings: Settings::default(), ..record.clone() };
        record.layer = new_layer;
        let old_layer = catalog.layers.entry(snapshot.layer);
        old_layer.and_modify(|layer| layer.seal = Some(Seal { epoch: volume.epoch() }));
        catalog.add_layer(new_layer, Some(snapshot.layer), snapshot.objects())?;
        catalog.add_volume(snapshot_name, snapshot)
    });
    commit.await?.info(snapshot_name)
}

pub(crate) async fn resize(context: &Context, name: &str, size: u64) -> Result<VolumeInfo, Error> {
    let _guard = context.lock_name(name).await;
    let disk = open_writable_locked(context, name).await?;
    let volume = disk.volume();
    check_sizes(size, volume.object_bytes)?;
    let old_size = disk.size();
    let [old_objects, objects] = [old_size, size].map(|it| it.div_ceil(volume.object_bytes) as u32);
    // An added range must read as zeros, but an earlier shrink may have left data there. No client
    // can reach that, so it is deleted before the pause.
    delete_from_top_layer(context, volume, old_objects..objects).await?;
    let mut pause = Pause::begin(context, volume).await?;
    if size > old_size {
        let zero = |token| zero_tail(context, volume, old_size, token);
        with_cache_token_locked(context, volume, zero).await?;
    } else if read_head(context, volume.id).await?.is_some() {
        // A logged copy-up could not be replayed once the shrink had let its source be reclaimed.
        flush_volume_locked(context, volume).await?;
    }
    let commit = pause.commit(name, |catalog| {
        let record = catalog.volume_mut(name, volume.id)?;
        record.size_bytes = size;
        let top = record.layer;
        catalog.layers.entry(top).and_modify(|layer| {
            layer.inherits = layer.inherits.min(objects);
            layer.objects = layer.objects.max(objects);
        });
        Ok(())
    });
    let info = commit.await?.info(name);
    drop(pause);
    // After a shrink this gives the space back. After a growth the range is empty.
    delete_from_top_layer(context, volume, objects..old_objects).await?;
    info
}

/// Deletes the top layer's objects among `numbers`, which must lie past the volume's end.
async fn delete_from_top_layer(
    context: &Context,
    volume: &Volume,
    numbers: Range<u32>,
) -> Result<(), Error> {
    let top = *volume.state.lock().map.top();
    let found = scan(context, &top, numbers, Unstored::Included).await?;
    let numbers: Vec<_> = found.into_iter().map(|(number, _)| number).collect();
    delete(context, volume.header(Op::Delete), &top, &numbers).await
}

/// Zeroes the rest of the object in which the paused volume ends, at offset `end`. An inherited
/// object is copied to the top layer first.
async fn zero_tail(
    context: &Context,
    volume: &Volume,
    end: u64,
    token: CacheToken,
) -> Result<(), Error> {
    const ACTION: &str = "zero the end of the volume";
    let (number, offset) = volume.split(end);
    let (object, copy_up) = {
        let map = &volume.state.lock().map;
        if offset == 0 || !map.slot(number).has_data() {
            return Ok(());
        }
        let is_inherited = map.is_inherited(map.slot(number));
        (map.top().object(number), is_inherited.then(|| volume.copy_up(map, number)))
    };
    if let Some((header, source)) = copy_up {
        let header = header.flags(header.flags | Flags::FUA).with_cache_token(token);
        let source = source.as_bytes();
        let copy = context.submit(header, &object, source.len(), |data| data.write(source)).await;
        let result = copy.checked_reply(ACTION).await.map(drop);
        let state = &mut *volume.state.lock();
        state.map_in_doubt |= result.is_err();
        result?;
        state.map.set(number, state.map.slot(number).moved_to(state.map.top_level(), false));
    }
    let header = volume.header(Op::Zero).range(offset, (volume.object_bytes - offset) as u32);
    context.call(ACTION, header.with_cache_token(token), Some(&object)).await.map(drop)
}
