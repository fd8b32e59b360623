//! The commands that change an open volume's map, with its I/O paused.

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use executor::{race, wait_for};
use xseg::payload::CacheToken;
use xseg::{Flags, Op};

use super::flush::{flush, flush_volume, with_pool};
use super::open::open_locked;
use super::store::{Unstored, delete, lacks_space, load, rebuild_map, scan, update};
use crate::catalog::{Catalog, VolumeRecord, check_name, check_sizes};
use crate::context::Context;
use crate::volume::Volume;
use crate::{Disk, Error, Settings, VolumeInfo};

const RETRY: Duration = Duration::from_millis(200);
/// How long a pause waits for requests before it asks whether the store is full.
const PAUSE_PATIENCE: Duration = Duration::from_secs(2);

/// While this lives, the volume has no request in flight.
struct Pause<'a>(&'a Context, &'a Volume);

impl<'a> Pause<'a> {
    /// Fails if the requests in flight wait for room in a full store. The command holds the name's
    /// lock, and would keep out the removal that makes room.
    async fn begin(context: &'a Context, volume: &'a Volume) -> Result<Self, Error> {
        volume.state.lock().paused = true;
        let pause = Self(context, volume);
        let is_quiet = wait_for(|| (volume.state.lock().in_flight == 0).then_some(Ok(())));
        let is_full = async {
            loop {
                context.sleep(PAUSE_PATIENCE).await;
                // Any volume's dirty data may be what they wait behind.
                let flushed = flush(context, 0, 0).await;
                if lacks_space(&flushed) {
                    return flushed;
                }
            }
        };
        race(is_quiet, is_full).await.map(|()| pause)
    }

    /// Stores an edit of the volume's record, and brings the open volume into line with the store.
    async fn commit(
        &self,
        name: &str,
        edit: impl Fn(&mut Catalog) -> Result<(), Error>,
    ) -> Result<Catalog, Error> {
        let Self(context, volume) = *self;
        // If this is cut short, nobody knows which layer is the one to write to.
        let was_fenced = std::mem::replace(&mut volume.state.lock().fenced, true);
        let result = update(context, edit).await;
        let mut stored = what_was_stored(context, &result).await?;
        let record = stored.volume_mut(name, volume.id)?;
        let mut state = volume.state.lock();
        if record.layer != state.map.top().id {
            state.map.push_layer(record.layer, volume.epoch());
        }
        if record.size_bytes != state.size_bytes {
            state.size_bytes = record.size_bytes;
            state.map.resize(record.objects());
        }
        state.fenced = was_fenced;
        result
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.1.state.lock().paused = false;
        self.0.wake_drivers();
    }
}

/// The catalog after an update. One that the store failed may have been stored anyway, and if so
/// perhaps not durably; this waits for the store until both are settled.
pub(super) async fn what_was_stored(
    context: &Context,
    result: &Result<Catalog, Error>,
) -> Result<Catalog, Error> {
    if let Ok(catalog) = result {
        return Ok(catalog.clone());
    }
    loop {
        let attempt = match load(context).await {
            Ok(catalog) if context.desk.lock().doubtful_token == Some(catalog.token) => {
                update(context, |_| Ok(())).await
            }
            other => other,
        };
        match attempt {
            Err(Error::Store { .. }) if !context.stopping.load(SeqCst) => {
                context.sleep(RETRY).await
            }
            other => return other,
        }
    }
}

async fn open_writable(context: &Context, name: &str) -> Result<Disk, Error> {
    let disk = open_locked(context, name).await?;
    if disk.is_read_only() { Err(Error::IsSnapshot(name.to_owned())) } else { Ok(disk) }
}

/// Flushes a paused volume, and makes sure that its map says what the store has.
async fn settle(context: &Context, volume: &Volume) -> Result<(), Error> {
    flush_volume(context, volume).await?;
    if volume.state.lock().map_in_doubt {
        rebuild_map(context, volume).await?;
    }
    let mut state = volume.state.lock();
    state.flushed = state.written;
    Ok(())
}

pub(crate) async fn snapshot(
    context: &Context,
    name: &str,
    new: &str,
) -> Result<VolumeInfo, Error> {
    check_name(new)?;
    let _lock = context.lock(name).await;
    let disk = open_writable(context, name).await?;
    let volume = disk.volume();
    // Most of the dirty data can go while the clients still run.
    flush_volume(context, volume).await?;
    let pause = Pause::begin(context, volume).await?;
    settle(context, volume).await?;
    let (id, layer) = (context.random(), context.random());
    let commit = pause.commit(name, |catalog| {
        let record = catalog.volume_mut(name, volume.id)?;
        let frozen = VolumeRecord { id, settings: Settings::default(), ..record.clone() };
        record.layer = layer;
        catalog
            .layers
            .entry(frozen.layer)
            .and_modify(|old| old.sealed_epoch = Some(volume.epoch()));
        catalog.add_layer(layer, Some(frozen.layer), frozen.objects())?;
        catalog.add_volume(new, frozen)
    });
    commit.await?.info(new)
}

pub(crate) async fn resize(context: &Context, name: &str, size: u64) -> Result<VolumeInfo, Error> {
    let _lock = context.lock(name).await;
    let disk = open_writable(context, name).await?;
    let volume = disk.volume();
    check_sizes(size, volume.object_bytes)?;
    let count = |bytes: u64| bytes.div_ceil(volume.object_bytes) as u32;
    let old_size = disk.size();
    let pause = Pause::begin(context, volume).await?;
    if size > old_size {
        // Whatever an earlier shrink left beyond the end must be gone before it can be read.
        purge(context, volume, count(old_size)..count(size)).await?;
        with_pool(context, volume, |token| zero_tail(context, volume, old_size, token)).await?;
    }
    let commit = pause.commit(name, |catalog| {
        let record = catalog.volume_mut(name, volume.id)?;
        record.size_bytes = size;
        let top = record.layer;
        catalog.layers.entry(top).and_modify(|layer| {
            layer.inherits = layer.inherits.min(count(size));
            layer.objects = layer.objects.max(count(size));
        });
        Ok(())
    });
    let info = commit.await?.info(name);
    drop(pause);
    purge(context, volume, count(size)..count(old_size)).await?;
    info
}

/// Deletes the top layer's objects among `numbers`, which nobody can read any more.
async fn purge(context: &Context, volume: &Volume, numbers: Range<u32>) -> Result<(), Error> {
    let top = *volume.state.lock().map.top();
    let found = scan(context, &top, numbers, Unstored::All).await?;
    let numbers: Vec<_> = found.into_iter().map(|(number, _)| number).collect();
    delete(context, volume.header(Op::Delete), &top, &numbers).await
}

/// Zeroes from `end` to the end of its object.
async fn zero_tail(
    context: &Context,
    volume: &Volume,
    end: u64,
    token: CacheToken,
) -> Result<(), Error> {
    const ACTION: &str = "zero the end of the volume";
    let (number, offset) = volume.split(end);
    let (object, copy) = {
        let map = &volume.state.lock().map;
        if offset == 0 || !map.slot(number).has_data() {
            return Ok(());
        }
        let inherited = map.slot(number).level != map.top_level();
        (map.top().object(number), inherited.then(|| volume.copy_up(map, number)))
    };
    if let Some((header, source)) = copy {
        let header = header.flags(header.flags | Flags::FUA).with_cache_token(token);
        let source = source.as_bytes();
        let ticket = context.send(header, &object, source.len(), |data| data.write(source)).await;
        let result = ticket.succeed(ACTION).await.map(drop);
        let state = &mut *volume.state.lock();
        state.map_in_doubt |= result.is_err();
        result?;
        state.map.set(number, state.map.slot(number).raised(state.map.top_level(), false));
    }
    let header = volume.header(Op::Zero).range(offset, (volume.object_bytes - offset) as u32);
    context.call(ACTION, header.with_cache_token(token), Some(&object)).await.map(drop)
}
