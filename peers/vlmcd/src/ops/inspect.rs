//! The commands that only look at layers: usage, differences and missing objects.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use xseg::view::Unstored;
use xseg::{Fault, VolumeId};

use super::catalog_io::load;
use super::connect::open_for_command;
use super::lease_requests::is_current_epoch;
use super::listings::{
    Numbers, build_map, list, list_with_missing, on_newest_catalog, scan_entries,
};
use super::open::end_visit_locked;
use crate::catalog::{Catalog, LayerRecord, VolumeRecord};
use crate::context::Context;
use crate::listing::{Entry, Kind, Listing, View};
use crate::{Baseline, Error, Usage};

/// How many objects are compared at a time, with the volume locked.
const OBJECTS_PER_COMPARISON: u64 = 4096;

type Listings = BTreeMap<u64, Listing>;

/// Calls `visit` with the layer, the index and the entry of everything that `volume` can read.
fn for_each_readable(
    catalog: &Catalog,
    listings: &Listings,
    volume: &VolumeRecord,
    mut visit: impl FnMut(u64, usize, &Entry),
) {
    let mut view = View::new(volume.objects());
    for (id, record) in catalog.chain(volume.layer) {
        let entries = listings[&id].entries.iter().enumerate();
        entries.filter(|(_, entry)| view.meet(entry)).for_each(|(at, entry)| visit(id, at, entry));
        view.cut(record.inherits);
    }
}

/// The usage of `name`, or of every volume and snapshot.
pub(crate) async fn usage(context: &Context, name: Option<&str>) -> Result<Vec<Usage>, Error> {
    on_newest_catalog(context, |catalog| measure(context, catalog, name)).await
}

async fn measure(
    context: &Context,
    catalog: Catalog,
    name: Option<&str>,
) -> Result<Vec<Usage>, Error> {
    let only = name.map(|name| catalog.volume(name)).transpose()?;
    let mut family = Vec::from_iter(&catalog.volumes);
    family.retain(|(_, record)| only.is_none_or(|only| catalog.are_related(only, record)));
    let mut listings = Listings::new();
    for top in Vec::from_iter(family.iter().map(|(_, record)| record.layer)) {
        for (id, record) in Vec::from_iter(catalog.chain(top)) {
            if listings.contains_key(&id) {
                break;
            }
            listings
                .insert(id, list(context, (id, record), Numbers::ALL, Unstored::Included).await?);
        }
    }
    // By layer, and then by entry: how many volumes read it.
    let none = |(&id, listing): (_, &Listing)| (id, vec![0u8; listing.entries.len()]);
    let mut readers = BTreeMap::from_iter(listings.iter().map(none));
    for (_, volume) in &family {
        for_each_readable(&catalog, &listings, volume, |id, at, _| {
            readers.entry(id).and_modify(|counts| counts[at] = counts[at].saturating_add(1));
        });
    }
    family.retain(|(it, _)| name.is_none_or(|name| name == *it));
    let usage = |(name, volume): (&String, &VolumeRecord)| {
        let (mut referenced_bytes, mut exclusive_bytes) = (0, 0);
        for_each_readable(&catalog, &listings, volume, |id, at, entry| {
            if entry.kind == Kind::Data {
                let rest = volume.size_bytes - u64::from(entry.number) * volume.object_bytes;
                let bytes = rest.min(volume.object_bytes);
                referenced_bytes += bytes;
                exclusive_bytes += if readers[&id][at] == 1 { bytes } else { 0 };
            }
        });
        Usage {
            name: name.clone(),
            size_bytes: volume.size_bytes,
            referenced_bytes,
            exclusive_bytes,
        }
    };
    Ok(family.into_iter().map(usage).collect())
}

/// One sentence for each volume or snapshot that needs an object which has gone missing.
pub(crate) async fn find_damage(context: &Context) -> Result<Vec<String>, Error> {
    on_newest_catalog(context, |catalog| verify(context, catalog)).await
}

async fn verify(context: &Context, catalog: Catalog) -> Result<Vec<String>, Error> {
    let (mut listings, mut damaged) = (Listings::new(), BTreeMap::new());
    for (&id, record) in &catalog.layers {
        let listing = match list_verified(context, (id, record)).await {
            Err(Error::ManifestDamaged(it)) if load(context).await?.has_manifest(it) => {
                damaged.insert(id, it);
                Listing::default()
            }
            listed => listed?,
        };
        listings.insert(id, listing);
    }
    let describe = |(name, volume): (&String, &VolumeRecord)| {
        if let Some(manifest) = catalog.chain(volume.layer).find_map(|(id, _)| damaged.get(&id)) {
            return Some(format!(
                "{name:?} needs {manifest:016x}.manifest of namespace 5, which is missing or damaged; \
                 restore that from a backup of the store"
            ));
        }
        let mut missing = Vec::new();
        for_each_readable(&catalog, &listings, volume, |id, _, entry| {
            missing.extend(entry.is_missing.then_some((id, *entry)));
        });
        let (id, first) = missing.iter().min_by_key(|(_, entry)| entry.number)?;
        Some(format!(
            "{name:?} lacks {} of its sealed layers' objects, first {} at offset {}; restore that \
             from a backup of the store",
            missing.len(),
            String::from_utf8_lossy(listings[id].object(first).as_bytes()),
            u64::from(first.number) * volume.object_bytes
        ))
    };
    Ok(catalog.volumes.iter().filter_map(describe).collect())
}

/// Like [`list_with_missing`], and also looks for each object of a merged layer.
async fn list_verified(context: &Context, layer: (u64, &LayerRecord)) -> Result<Listing, Error> {
    let mut listing = list_with_missing(context, layer).await?;
    if layer.1.manifest.is_none() {
        return Ok(listing);
    }
    let mut by_origin = Vec::from_iter(listing.origins.iter().map(|_| Vec::new()));
    listing.entries.iter_mut().for_each(|entry| by_origin[entry.origin as usize].push(entry));
    for (origin, entries) in listing.origins.iter().zip(by_origin) {
        let numbers = || entries.iter().map(|entry| entry.number);
        let range = numbers().min().unwrap_or(0)..numbers().max().map_or(0, |last| last + 1);
        let has_masks = entries.iter().any(|entry| entry.kind.is_mask());
        let found = scan_entries(context, (origin, has_masks), range, Unstored::Excluded).await?;
        let found = BTreeSet::from_iter(found.iter().map(|it| (it.number, it.kind)));
        for entry in entries {
            // The manifest says all that an empty object would.
            entry.is_missing =
                entry.kind != Kind::Empty && !found.contains(&(entry.number, entry.kind));
        }
    }
    Ok(listing)
}

/// The map of snapshot `name`, for comparing with volume `other`.
pub(crate) async fn baseline(
    context: &Context,
    name: &str,
    other: VolumeId,
) -> Result<Baseline, Error> {
    let build = |catalog: Catalog| async move {
        let (snapshot, (other_name, other)) =
            (catalog.snapshot(name)?, catalog.by_id(other).ok_or(Error::Removed)?);
        if !catalog.are_related(snapshot, other) {
            return Err(Error::Unrelated(name.to_owned(), other_name.to_owned()));
        }
        let map = build_map(context, &catalog, snapshot, None).await?;
        // A removal meanwhile could have taken objects out of the map.
        load(context).await?.volume_mut(name, snapshot.id)?;
        Ok(Baseline { map, size_bytes: snapshot.size_bytes })
    };
    on_newest_catalog(context, build).await
}

/// The ranges of `new` that may differ from snapshot `old`.
pub(crate) async fn diff(
    context: &Context,
    old: &str,
    new: &str,
) -> Result<Vec<Range<u64>>, Error> {
    let id = load(context).await?.volume(new)?.id;
    let baseline = baseline(context, old, id).await?;
    // Only the lease shows that no other host has writes that the store lacks.
    let disk = open_for_command(context, &crate::name_of_id(id.get())).await?;
    if disk.volume().epoch().is_none() && !disk.is_read_only() {
        let (name, _guard) = context.lock_name_of(disk.volume()).await;
        end_visit_locked(context, &name, disk.volume(), false).await?;
    }
    let (mut ranges, mut offset, size) = (Vec::<Range<u64>>::new(), 0, disk.size());
    while offset < size {
        let max_len = (size - offset).min(OBJECTS_PER_COMPARISON * disk.volume().object_bytes);
        let (len, may_differ) = baseline.compare(&disk, offset, max_len);
        match ranges.last_mut() {
            _ if !may_differ => {}
            Some(last) if last.end == offset => last.end += len,
            _ => ranges.push(offset..offset + len),
        }
        offset += len;
    }
    load(context).await?.by_id(id).ok_or(Error::Removed)?;
    // The volume may be open here under a lease that has been lost unnoticed.
    let (action, epoch) = ("check the volume's lease", disk.volume().epoch());
    if epoch.is_some() && !is_current_epoch(context, action, id, epoch).await? {
        return Err(Error::Store { action, fault: Fault::Fenced });
    }
    Ok(ranges)
}
