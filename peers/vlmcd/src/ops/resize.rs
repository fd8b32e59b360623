//! Growing and shrinking a volume.

use std::ops::Range;

use xseg::payload::CacheToken;
use xseg::view::Unstored;
use xseg::{Flags, Op};

use super::agreements::refuse_in_migration;
use super::commit_log::read_head;
use super::flush::flush_volume_locked;
use super::objects::{delete, scan};
use super::open::open_writable_locked;
use super::pause::{Pause, commit};
use super::recover::with_cache_token_locked;
use crate::catalog::check_sizes;
use crate::context::Context;
use crate::volume::Volume;
use crate::{Error, VolumeInfo};

pub(crate) async fn resize(context: &Context, name: &str, size: u64) -> Result<VolumeInfo, Error> {
    let _guard = context.lock_name(name).await;
    let disk = open_writable_locked(context, name).await?;
    let volume = disk.volume();
    // The other host's client would keep the old size.
    refuse_in_migration(context, name, volume.id).await?;
    check_sizes(size, volume.object_bytes)?;
    let old_size = disk.size();
    let [old_objects, objects] = [old_size, size].map(|it| it.div_ceil(volume.object_bytes) as u32);
    // An added range must read as zeros, but an earlier shrink may have left data there. No client
    // can reach that, so it is deleted before the pause.
    delete_from_top_layer(context, volume, old_objects..objects).await?;
    let mut pause = [Pause::begin(context, volume).await?];
    if size > old_size {
        let zero = |token| zero_tail(context, volume, old_size, token);
        with_cache_token_locked(context, volume, zero).await?;
    } else if read_head(context, volume.id).await?.is_some() {
        // A logged copy-up could not be replayed once the shrink had let its source be reclaimed.
        flush_volume_locked(context, volume).await?;
    }
    let commit = commit(context, &mut pause, |catalog| {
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
    if objects < old_objects {
        let (top, now) = (volume.state.lock().map.top().id, context.now());
        context.upkeep.lock().note_shrink(top, now);
    }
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
    let found = scan(context, &top.prefix(), numbers, Unstored::Included).await?;
    let names = found.into_iter().map(move |(number, _)| top.object(number));
    delete(context, volume.header(Op::Delete), names).await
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
    if let Some(copy) = copy_up {
        let header = copy.header.flags(copy.header.flags | Flags::FUA).with_cache_token(token);
        let copy = context.submit(header, &object, copy.len(), |data| copy.fill(data)).await;
        let result = copy.checked_reply(ACTION).await.map(drop);
        let state = &mut *volume.state.lock();
        state.map_in_doubt |= result.is_err();
        result.inspect_err(|_| state.map.doubt(number))?;
        state.move_to_top(number, false);
    }
    let header = volume.header(Op::Zero).range(offset, (volume.object_bytes - offset) as u32);
    context.call(ACTION, header.with_cache_token(token), Some(&object)).await.map(drop)
}
