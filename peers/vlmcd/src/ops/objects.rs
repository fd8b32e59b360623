//! Listing, deleting and writing back the objects of a volume's layers, and building its map from
//! the lists.

use std::ops::Range;

use xseg::payload::{Presence, PresenceMap};
use xseg::view::{Scan, Unstored};
use xseg::{Epoch, Fault, Flags, Header, Op, VolumeId};

use super::catalog_io::load;
use crate::Error;
use crate::catalog::{Catalog, VolumeRecord};
use crate::context::{Context, Resource};
use crate::map::{Layer, Map};
use crate::volume::Volume;

/// What an error says could not be done, if a flush fails.
pub(super) const WRITE_BACK: &str = "write dirty data back";
/// How many object numbers one scan request covers.
const OBJECTS_PER_SCAN: u32 = 1 << 20;
const MAX_DELETES_IN_FLIGHT: usize = 32;

/// Whether `result` failed because the store is full.
pub(super) fn is_no_space<T>(result: &Result<T, Error>) -> bool {
    matches!(result, Err(Error::Store { fault: Fault::NoSpace, .. }))
}

/// Has the cache store its dirty data of volume `id`, whichever lease that was written under. This
/// does not notice a lost pool; `flush_volume` does.
pub(super) async fn write_back(context: &Context, id: VolumeId) -> Result<(), Error> {
    let header = Header::new(Op::Flush).under(Some(id), None).flags(Flags::FUA);
    context.call(WRITE_BACK, header, None).await.map(drop)
}

/// Like [`write_back`], for every volume.
pub(super) async fn write_back_all(context: &Context) -> Result<(), Error> {
    context.call(WRITE_BACK, Header::new(Op::Flush).flags(Flags::FUA), None).await.map(drop)
}

/// The objects that `layer` has among `numbers`, in ascending order. `unstored` says which count of
/// those that so far exist only in the cache.
pub(super) async fn scan(
    context: &Context,
    layer: &Layer,
    numbers: Range<u32>,
    unstored: Unstored,
) -> Result<Vec<(u32, Presence)>, Error> {
    // A layer is flushed before it is sealed, so for a sealed layer only the store counts.
    let unstored = if layer.seal.is_some() { Unstored::Excluded } else { unstored };
    let prefix = layer.prefix();
    let mut found = Vec::new();
    for first in numbers.clone().step_by(OBJECTS_PER_SCAN as usize) {
        let count = (numbers.end - first).min(OBJECTS_PER_SCAN);
        let header = Scan::new(first, count, unstored).header();
        let bytes = PresenceMap::bytes(count as usize);
        let request = context.submit(header, &prefix, bytes, |buffer| buffer.fill(0)).await;
        let reply = request.checked_reply("list a volume's objects").await?;
        let presence_map = PresenceMap(reply.request.data());
        let entries = (0..count).map(|index| (first + index, presence_map.get(index as usize)));
        found.extend(entries.filter(|&(_, presence)| presence != Presence::Absent));
    }
    Ok(found)
}

/// Builds the map of the volume of `record` by scanning each of its layers. `epoch` is that of the
/// volume's lease, or `None` for a snapshot.
pub(super) async fn build_map(
    context: &Context,
    catalog: &Catalog,
    record: &VolumeRecord,
    epoch: Option<Epoch>,
) -> Result<Map, Error> {
    // Objects that the cache has under a lease that was lost will never reach the store, so they
    // must not count.
    let unstored = epoch.map_or(Unstored::Included, Unstored::WrittenUnder);
    // The layers are scanned from the top down. Each shrink on the way hides more of those below.
    let mut visible = record.objects();
    let (mut layers, mut contents) = (Vec::new(), Vec::new());
    for (id, stored) in catalog.chain(record.layer) {
        let layer = Layer::new(id, stored.seal);
        let numbers = 0..visible.min(stored.objects);
        contents.push(scan(context, &layer, numbers, unstored).await?);
        layers.push(layer);
        visible = visible.min(stored.inherits);
    }
    layers.reverse();
    let mut map = Map::new(layers, record.objects());
    // A simulation with an odd seed starts with at most two free levels; see `Config::seed`.
    let odd_seed = context.config.seed.filter(|seed| seed % 2 == 1);
    let unused_levels = odd_seed.map_or(0, |seed| map.use_up_levels((seed % 3) as u32));
    for (level, objects) in (unused_levels + 1..).zip(contents.into_iter().rev()) {
        for (number, presence) in objects {
            map.add_found(level, number, presence);
        }
    }
    Ok(map)
}

/// Replaces the map of an open volume with one that is built from what the store and the cache have
/// now. The volume must have no change in flight.
pub(super) async fn rebuild_map_locked(context: &Context, volume: &Volume) -> Result<(), Error> {
    let mut catalog = load(context).await?;
    let name = volume.state.lock().name.clone();
    let record = catalog.volume_mut(&name, volume.id)?.clone();
    let map = build_map(context, &catalog, &record, volume.epoch()).await?;
    let mut state = volume.state.lock();
    (state.map, state.size_bytes, state.map_in_doubt) = (map, record.size_bytes, false);
    Ok(())
}

/// Deletes objects `numbers` of `layer`, each with a request that has `header`.
///
/// A mirrored cache stores a dirty object before it deletes it, so a full store can refuse a
/// delete. The other deletes are still sent, since they make room, and the refusal is returned at
/// the end.
pub(super) async fn delete(
    context: &Context,
    header: Header,
    layer: &Layer,
    numbers: &[u32],
) -> Result<(), Error> {
    let port_share = context.segment.geometry().requests_per_port().div_ceil(4);
    let mut no_space = Ok(());
    for batch in numbers.chunks(MAX_DELETES_IN_FLIGHT.min(port_share)) {
        // A batch holds its requests until it has submitted them all. Batches of several commands
        // could together use up the port's requests, and then wait for each other for ever.
        let guard = context.lock(Resource::Batches).await;
        let mut in_flight = Vec::new();
        for &number in batch {
            in_flight.push(context.submit(header, &layer.object(number), 0, |_| ()).await);
        }
        drop(guard);
        // Wait for every reply, even after an error. A delete that was left in flight could remove
        // an object that is written later.
        let mut result = Ok(());
        for request in in_flight {
            match request.checked_reply("delete an object").await.map(drop) {
                deleted if is_no_space(&deleted) => no_space = deleted,
                deleted => result = result.and(deleted),
            }
        }
        result?;
    }
    no_space
}
