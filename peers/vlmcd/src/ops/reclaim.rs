//! Deleting the objects that nothing can read.
//!
//! A layer is *named* if it is the top layer of a volume or snapshot. Removing that volume or
//! snapshot leaves the layer *unnamed*, and readable only through the layers above it. An object of
//! an unnamed layer is *garbage* if, for every volume and snapshot above, a higher layer hides it
//! or a shrink has cut it off.
//!
//! Garbage never becomes readable again: new layers are put only on named ones, and an object that
//! hides another is emptied rather than deleted. So reclaiming may stop at any point, or run on two
//! hosts at once.

use std::collections::{BTreeMap, BTreeSet};

use xseg::view::Unstored;
use xseg::{Fault, Header, Op, VolumeId};

use super::catalog_io::{load, update};
use super::objects::{delete, is_no_space, scan, write_back};
use crate::Error;
use crate::catalog::{Catalog, VolumeRecord};
use crate::context::{Context, Resource};
use crate::map::Layer;

/// By layer's id: the numbers of the objects that the layer has.
type Contents = BTreeMap<u64, BTreeSet<u32>>;

/// What one pass over the layers has done.
#[derive(Default)]
struct Sweep {
    deleted_objects: u64,
    /// The unnamed layers that have no objects left.
    empty_layers: Vec<u64>,
}

/// Deletes the garbage, and takes the unnamed layers that are then empty out of the catalog.
/// Returns how many objects it has deleted.
pub(crate) async fn reclaim(context: &Context) -> Result<u64, Error> {
    let _guard = context.lock(Resource::Reclaim).await;
    let swept = match sweep(context).await {
        // The deletes that succeeded may have made room for those that a full store refused.
        refused if is_no_space(&refused) => sweep(context).await?,
        swept => swept?,
    };
    if !swept.empty_layers.is_empty() {
        let remove_layers = |catalog: &mut Catalog| {
            swept.empty_layers.iter().for_each(|&id| remove_empty_layer(catalog, id));
            Ok(())
        };
        update(context, remove_layers).await?;
    }
    Ok(swept.deleted_objects)
}

/// Deletes as much garbage as the store allows. Every layer stays in the catalog, so a later
/// [`reclaim`] still finds objects that are written to it after this.
pub(super) async fn make_room(context: &Context) -> Result<(), Error> {
    let _guard = context.lock(Resource::Reclaim).await;
    let swept = sweep(context).await;
    if is_no_space(&swept) { Ok(()) } else { swept.map(drop) }
}

/// Deletes the garbage of every unnamed layer. If a full store refuses some deletes, it goes on
/// with the other layers and fails at the end.
async fn sweep(context: &Context) -> Result<Sweep, Error> {
    let catalog = load(context).await?;
    let names = catalog.names_by_layer();
    let is_unnamed = |id: u64| !names.contains_key(&id);
    // List each unnamed layer, and each layer directly above one: those can hide its objects.
    let mut contents = Contents::new();
    for (&id, layer) in &catalog.layers {
        if is_unnamed(id) || layer.parent.is_some_and(is_unnamed) {
            contents.insert(id, list(context, &catalog, id, Unstored::Included).await?);
        }
    }
    let (mut swept, mut no_space) = (Sweep::default(), Ok(()));
    let mut verified_volumes = BTreeSet::new();
    for id in catalog.layers.keys().copied().filter(|&id| is_unnamed(id)) {
        let readers = readers_of(&catalog, &names, id);
        // An object that hides another may so far exist only in the cache, and would never reach
        // the store if its lease were lost. So before deleting anything, count only what the store
        // has.
        if !garbage(id, &readers, &contents).is_empty() {
            for reader in readers.iter().filter(|reader| verified_volumes.insert(reader.volume)) {
                let stored = stored_objects(context, &catalog, reader).await?;
                let listed = contents.entry(reader.top_layer());
                listed.and_modify(|listed| listed.retain(|number| stored.contains(number)));
            }
        }
        let garbage = garbage(id, &readers, &contents);
        match delete(context, Header::new(Op::Delete), &Layer::new(id, None), &garbage).await {
            result if is_no_space(&result) => no_space = result,
            result => result?,
        }
        swept.deleted_objects += garbage.len() as u64;
        if garbage.len() == contents[&id].len() {
            swept.empty_layers.push(id);
        }
    }
    no_space.map(|()| swept)
}

/// The objects of the reader's top layer that the store has durably.
async fn stored_objects(
    context: &Context,
    catalog: &Catalog,
    reader: &Reader,
) -> Result<BTreeSet<u32>, Error> {
    let is_flushed = match write_back(context, reader.volume).await {
        Ok(()) => true,
        // Reclaiming is how a full store gets room, so it must work without the flush.
        Err(Error::Store { fault: Fault::NoSpace, .. }) => false,
        Err(error) => return Err(error),
    };
    let mut stored = list(context, catalog, reader.top_layer(), Unstored::Excluded).await?;
    if !is_flushed {
        // Check the objects one by one. A cache answers a request for an object's size only once it
        // has written that object back.
        let layer = Layer::new(reader.top_layer(), None);
        for number in stored.clone() {
            let (header, object) = (Header::new(Op::Info), layer.object(number));
            if context.call("find an object", header, Some(&object)).await.is_err() {
                stored.remove(&number);
            }
        }
    }
    Ok(stored)
}

/// The numbers of the objects of layer `id`.
async fn list(
    context: &Context,
    catalog: &Catalog,
    id: u64,
    unstored: Unstored,
) -> Result<BTreeSet<u32>, Error> {
    let record = catalog.layers[&id];
    let found = scan(context, &Layer::new(id, record.seal), 0..record.objects, unstored).await?;
    Ok(found.into_iter().map(|(number, _)| number).collect())
}

/// The objects of layer `id` that none of its `readers` can read.
fn garbage(id: u64, readers: &[Reader], contents: &Contents) -> Vec<u32> {
    let is_needed = |number| readers.iter().any(|reader| reader.can_read(number, contents));
    contents[&id].iter().copied().filter(|&number| !is_needed(number)).collect()
}

/// A volume or snapshot above one unnamed layer, with no other named layer in between. Volumes
/// further up need not be considered: they can read no more of that layer than the named layer
/// under them can.
struct Reader {
    volume: VolumeId,
    /// The reader cannot read the unnamed layer's objects from this number on.
    visible_objects: u32,
    /// The layers above the unnamed one, from the reader's top layer down.
    layers_above: Vec<u64>,
}

impl Reader {
    fn top_layer(&self) -> u64 {
        self.layers_above[0]
    }

    /// Whether a read of object `number` would reach the unnamed layer.
    fn can_read(&self, number: u32, contents: &Contents) -> bool {
        let is_hidden = || self.layers_above.iter().any(|id| contents[id].contains(&number));
        number < self.visible_objects && !is_hidden()
    }
}

/// The readers of the unnamed layer `layer`. `names` has the named layers.
fn readers_of(catalog: &Catalog, names: &BTreeMap<u64, &str>, layer: u64) -> Vec<Reader> {
    let as_reader = |record: &VolumeRecord| {
        let mut reader = Reader {
            volume: record.id,
            visible_objects: record.objects(),
            layers_above: Vec::new(),
        };
        for (id, stored) in catalog.chain(record.layer) {
            if id == layer {
                return Some(reader);
            }
            let is_another_named_layer = id != record.layer && names.contains_key(&id);
            if is_another_named_layer {
                break;
            }
            reader.layers_above.push(id);
            reader.visible_objects = reader.visible_objects.min(stored.inherits);
        }
        None
    };
    catalog.volumes.values().filter_map(as_reader).collect()
}

/// Removes a layer that has no objects from the catalog, and puts its children directly on its
/// parent.
fn remove_empty_layer(catalog: &mut Catalog, id: u64) {
    let Some(removed) = catalog.layers.remove(&id) else { return };
    for child in catalog.layers.values_mut().filter(|layer| layer.parent == Some(id)) {
        child.parent = removed.parent;
        child.inherits = child.inherits.min(removed.inherits);
    }
}
