//! Finding out what a layer holds, and building a volume's map from that.

use std::collections::BTreeSet;
use std::ops::Range;

use xseg::payload::Presence;
use xseg::view::Unstored;
use xseg::{Epoch, VolumeId};

use super::catalog_io::load;
use super::manifests;
use super::objects::scan;
use crate::Error;
use crate::catalog::{Catalog, LayerRecord, VolumeRecord};
use crate::context::Context;
use crate::listing::{Entry, Kind, Listing, View};
use crate::map::{Layer, Map};
use crate::volume::Volume;

/// Which of a layer's objects are of interest.
#[derive(Clone, Copy, Debug)]
pub(super) enum Numbers<'a> {
    Below(u32),
    Only(&'a BTreeSet<u32>),
}

impl Numbers<'_> {
    pub(super) const ALL: Self = Self::Below(u32::MAX);

    fn contains(self, number: u32) -> bool {
        match self {
            Self::Below(end) => number < end,
            Self::Only(numbers) => numbers.contains(&number),
        }
    }

    fn ranges(self, objects: u32) -> Vec<Range<u32>> {
        match self {
            Self::Below(end) => Vec::from_iter(Some(0..end.min(objects))),
            Self::Only(numbers) => {
                let numbers = Vec::from_iter(numbers.range(..objects).copied());
                let runs = numbers.chunk_by(|a, b| a + 1 == *b);
                runs.map(|run| run[0]..run[0] + run.len() as u32).collect()
            }
        }
    }
}

/// Runs `work` on the newest catalog. A merge deletes manifests that an older catalog names, so what
/// looks like damage counts only if the layers are still the same.
pub(super) async fn on_newest_catalog<T, F: Future<Output = Result<T, Error>>>(
    context: &Context,
    work: impl Fn(Catalog) -> F,
) -> Result<T, Error> {
    let mut catalog = load(context).await?;
    loop {
        let layers = catalog.layers.clone();
        match work(catalog).await {
            Err(damage @ Error::ManifestDamaged(_)) => {
                catalog = load(context).await?;
                if catalog.layers == layers {
                    return Err(damage);
                }
            }
            other => return other,
        }
    }
}

/// The objects and masks of `layer` that the store has among `numbers`.
pub(super) async fn scan_entries(
    context: &Context,
    (layer, has_masks): (&Layer, bool),
    numbers: Range<u32>,
    unstored: Unstored,
) -> Result<Vec<Entry>, Error> {
    // A layer is flushed before it is sealed, so for a sealed layer only the store counts.
    let unstored = if layer.seal.is_some() { Unstored::Excluded } else { unstored };
    let entry = |(number, presence)| {
        Entry::new(number, if presence == Presence::Empty { Kind::Empty } else { Kind::Data }, 0)
    };
    let objects = scan(context, &layer.prefix(), numbers.clone(), unstored).await?;
    let mut entries = Vec::from_iter(objects.into_iter().map(entry));
    if has_masks {
        let masks = scan(context, &layer.mask_prefix(), numbers, Unstored::Excluded).await?;
        entries.extend(masks.into_iter().map(|(number, _)| Entry::new(number, Kind::Mask, 0)));
    }
    Ok(entries)
}

/// What layer `id` holds among `numbers`. A merged layer's listing may have garbage that is gone.
pub(super) async fn list(
    context: &Context,
    (id, record): (u64, &LayerRecord),
    numbers: Numbers<'_>,
    unstored: Unstored,
) -> Result<Listing, Error> {
    if let Some(manifest) = record.manifest {
        let listing = manifests::read(context, manifest, record.objects).await?;
        let mut listing = listing.ok_or(Error::ManifestDamaged(manifest))?;
        listing.entries.retain(|entry| numbers.contains(entry.number));
        return Ok(listing);
    }
    let (layer, mut entries) = (Layer::new(id, record.seal), Vec::new());
    for range in numbers.ranges(record.objects) {
        entries.extend(scan_entries(context, (&layer, record.has_masks), range, unstored).await?);
    }
    Ok(Listing::of(layer, entries))
}

/// All of layer `id`. If it is sealed and not merged, what it has lost since is listed as missing.
pub(super) async fn list_with_missing(
    context: &Context,
    (id, record): (u64, &LayerRecord),
) -> Result<Listing, Error> {
    let mut listing = list(context, (id, record), Numbers::ALL, Unstored::Included).await?;
    if record.seal.is_some()
        && record.manifest.is_none()
        && let Some(sealed) = manifests::read(context, id, record.objects).await?
    {
        listing.add_missing(sealed.entries.into_iter());
    }
    Ok(listing)
}

/// A snapshot's own layer, with the objects that it has lost. Reading one of those then fails, and does
/// not give older data. An unnamed layer's losses are not trusted that far: the first release may
/// have deleted both such an object and the one that hid it.
async fn list_snapshot(
    context: &Context,
    layer: (u64, &LayerRecord),
    name: &str,
) -> Result<Listing, Error> {
    let mut listing = list_with_missing(context, layer).await?;
    let missing = listing
        .entries
        .iter_mut()
        .filter_map(|it| std::mem::take(&mut it.is_missing).then_some(()));
    let count = missing.count();
    if count > 0 {
        tracing::error!("snapshot {name:?} lacks {count} of its objects; see `archip check`");
    }
    Ok(listing)
}

/// Reads the record of volume `id`, and builds its map. `epoch` is that of the volume's lease, or
/// `None` for a snapshot.
pub(super) async fn load_map(
    context: &Context,
    (name, id): (&str, VolumeId),
    epoch: Option<Epoch>,
) -> Result<(VolumeRecord, Map), Error> {
    let build = |mut catalog: Catalog| async move {
        let record = catalog.volume_mut(name, id)?.clone();
        let map = build_map(context, &catalog, &record, epoch).await?;
        Ok((record, map))
    };
    on_newest_catalog(context, build).await
}

pub(super) async fn build_map(
    context: &Context,
    catalog: &Catalog,
    record: &VolumeRecord,
    epoch: Option<Epoch>,
) -> Result<Map, Error> {
    // Objects that the cache has under a lease that was lost will never reach the store, so they
    // must not count.
    let unstored = epoch.map_or(Unstored::Included, Unstored::WrittenUnder);
    let top = Layer::new(record.layer, catalog.layers[&record.layer].seal);
    let (mut map, mut view) = (Map::new(top, record.objects()), View::new(record.objects()));
    let names = catalog.names_by_layer();
    for layer in catalog.chain(record.layer) {
        let listing = match names.get(&layer.0).filter(|_| layer.1.seal.is_some()) {
            Some(snapshot) => list_snapshot(context, layer, snapshot).await?,
            None => list(context, layer, Numbers::Below(view.end()), unstored).await?,
        };
        map.add_below(&listing, &mut view)?;
        view.cut(layer.1.inherits);
    }
    // An unnamed layer may have lost garbage that its manifest has, or that a merge under way has
    // seen. That stays garbage only while the top layer's object hides it.
    let scanned = || catalog.chain(record.layer).skip(1).filter(|it| it.1.manifest.is_none());
    if epoch.is_some() && scanned().next().is_some() {
        let newest = load(context).await?;
        let names = newest.names_by_layer();
        if scanned().any(|(id, _)| !names.contains_key(&id)) {
            map.assume_shadows();
        }
    }
    // See `Config::seed`.
    if let Some(seed) = context.config.seed.filter(|seed| seed % 2 == 1) {
        map.renumber_after((seed % 3) as u32);
    }
    Ok(map)
}

/// Replaces the map of an open volume with one that is built from what the store and the cache have
/// now. The volume must have no change in flight.
pub(super) async fn rebuild_map_locked(context: &Context, volume: &Volume) -> Result<(), Error> {
    let name = volume.state.lock().name.clone();
    let (record, map) = load_map(context, (&name, volume.id), volume.epoch()).await?;
    let mut state = volume.state.lock();
    (state.map, state.size_bytes, state.map_in_doubt) = (map, record.size_bytes, false);
    Ok(())
}
