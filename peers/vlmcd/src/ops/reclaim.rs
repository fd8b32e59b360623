//! Deleting the objects that nothing can read.
//!
//! Only a layer with no volume or snapshot on top has such objects. Nothing can come to need one
//! again: new layers start only from named ones, and an object that hides another is emptied
//! rather than deleted. So the work may stop, or run on two hosts, at any point.

use std::collections::{BTreeMap, BTreeSet};

use xseg::{Fault, Header, Op};

use super::flush::flush;
use super::store::{Unstored, delete, lacks_space, load, scan, update};
use crate::Error;
use crate::catalog::Catalog;
use crate::context::Context;
use crate::map::Layer;

/// Each scanned layer's objects.
type Contents = BTreeMap<u64, BTreeSet<u32>>;

/// Deletes the garbage, and takes the layers that it leaves empty out of the catalog.
pub(crate) async fn reclaim(context: &Context) -> Result<u64, Error> {
    let _turn = context.lock("/reclaim").await;
    let (deleted, emptied) = match sweep(context).await {
        // The deletes that went through may have made room for the others.
        refused if lacks_space(&refused) => sweep(context).await?,
        swept => swept?,
    };
    if !emptied.is_empty() {
        let splice_all = |catalog: &mut Catalog| {
            emptied.iter().for_each(|&id| splice_out(catalog, id));
            Ok(())
        };
        update(context, splice_all).await?;
    }
    Ok(deleted)
}

/// Deletes what garbage it can, and leaves every layer in the catalog for a later [`reclaim`].
pub(super) async fn make_room(context: &Context) -> Result<(), Error> {
    let _turn = context.lock("/reclaim").await;
    let swept = sweep(context).await;
    if lacks_space(&swept) { Ok(()) } else { swept.map(drop) }
}

/// Deletes the garbage, and returns how many objects that was and which layers it has emptied.
async fn sweep(context: &Context) -> Result<(u64, Vec<u64>), Error> {
    let catalog = load(context).await?;
    let names = catalog.names_by_layer();
    let unnamed = |id: &u64| !names.contains_key(id);
    // An unnamed layer is read only through the layers above it.
    let mut contents = Contents::new();
    for (&id, layer) in &catalog.layers {
        if unnamed(&id) || layer.parent.is_some_and(|parent| unnamed(&parent)) {
            contents.insert(id, list(context, &catalog, id, Unstored::All).await?);
        }
    }
    let (mut deleted, mut emptied, mut settled) = (0, Vec::new(), BTreeSet::new());
    let mut refused = Ok(());
    for &id in catalog.layers.keys().filter(|id| unnamed(id)) {
        let readers = readers_of(&catalog, &names, id);
        // The copy that hides an object may so far exist only in the cache, and a lost lease would
        // keep it from ever reaching the store.
        if !garbage(id, &readers, &contents).is_empty() {
            for reader in readers.iter().filter(|reader| settled.insert(reader.volume)) {
                let stored = stored_objects(context, &catalog, reader).await?;
                contents.entry(reader.above[0]).and_modify(|seen| *seen = &*seen & &stored);
            }
        }
        let garbage = garbage(id, &readers, &contents);
        match delete(context, Header::new(Op::Delete), &Layer::new(id, None), &garbage).await {
            result if lacks_space(&result) => refused = result,
            result => result?,
        }
        deleted += garbage.len() as u64;
        if garbage.len() == contents[&id].len() {
            emptied.push(id);
        }
    }
    refused.map(|()| (deleted, emptied))
}

/// The objects of the reader's top layer that the store has durably.
async fn stored_objects(
    context: &Context,
    catalog: &Catalog,
    reader: &Reader,
) -> Result<BTreeSet<u32>, Error> {
    let is_flushed = match flush(context, reader.volume, 0).await {
        Err(Error::Store { fault: Fault::NoSpace, .. }) => false,
        flushed => flushed.map(|()| true)?,
    };
    let (top, layer) = (reader.above[0], Layer::new(reader.above[0], None));
    let mut stored = list(context, catalog, top, Unstored::None).await?;
    // A removal is the way out of a full store. A cache tells an object's size only once it is clean.
    for number in if is_flushed { BTreeSet::new() } else { stored.clone() } {
        let (header, object) = (Header::new(Op::Info), layer.object(number));
        if context.call("find an object", header, Some(&object)).await.is_err() {
            stored.remove(&number);
        }
    }
    Ok(stored)
}

async fn list(
    context: &Context,
    catalog: &Catalog,
    id: u64,
    unstored: Unstored,
) -> Result<BTreeSet<u32>, Error> {
    let record = catalog.layers[&id];
    let found =
        scan(context, &Layer::new(id, record.sealed_epoch), 0..record.objects, unstored).await?;
    Ok(found.into_iter().map(|(number, _)| number).collect())
}

/// The objects of layer `id` that none of its `readers` sees.
fn garbage(id: u64, readers: &[Reader], contents: &Contents) -> Vec<u32> {
    let is_needed = |number| readers.iter().any(|reader| reader.sees(number, contents));
    contents[&id].iter().copied().filter(|&number| !is_needed(number)).collect()
}

/// A volume or snapshot that reaches an unnamed layer with no other named layer in between.
struct Reader {
    volume: u64,
    /// It sees none of the layer's objects from this number on.
    limit: u32,
    /// The layers above the unnamed one, from the reader's own down.
    above: Vec<u64>,
}

impl Reader {
    fn sees(&self, number: u32, contents: &Contents) -> bool {
        number < self.limit && !self.above.iter().any(|id| contents[id].contains(&number))
    }
}

fn readers_of(catalog: &Catalog, names: &BTreeMap<u64, &str>, layer: u64) -> Vec<Reader> {
    let reader = |record: &crate::catalog::VolumeRecord| {
        let mut reader = Reader { volume: record.id, limit: record.objects(), above: Vec::new() };
        for (id, stored) in catalog.chain(record.layer) {
            if id == layer {
                return Some(reader);
            }
            if id != record.layer && names.contains_key(&id) {
                break;
            }
            reader.above.push(id);
            reader.limit = reader.limit.min(stored.inherits);
        }
        None
    };
    catalog.volumes.values().filter_map(reader).collect()
}

/// Takes a layer that has no objects out of the chains that pass through it.
fn splice_out(catalog: &mut Catalog, id: u64) {
    let Some(gone) = catalog.layers.remove(&id) else { return };
    for child in catalog.layers.values_mut().filter(|layer| layer.parent == Some(id)) {
        child.parent = gone.parent;
        child.inherits = child.inherits.min(gone.inherits);
    }
}
