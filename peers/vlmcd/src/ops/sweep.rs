//! Finding and deleting the objects that nothing can read.
//!
//! A layer is *named* if it is the top layer of a volume or snapshot. Removing that volume or
//! snapshot leaves the layer *unnamed*, and readable only through the layers above it. An object of
//! an unnamed layer is *garbage* if, for every volume and snapshot above, a higher layer hides it
//! or a shrink has cut it off.
//!
//! Garbage never becomes readable again: new layers are put only on named ones, and an object that
//! hides another is emptied rather than deleted. So a sweep may stop at any point, or run beside
//! another.

use std::collections::{BTreeMap, BTreeSet};

use xseg::view::Unstored;
use xseg::{ExtendedFlags, Fault, Flags, Header, Op};

use super::catalog_io::{load, make_durable};
use super::listings::{Numbers, list, list_with_missing};
use super::objects::{ask_of_each, delete, is_no_space, write_back};
use crate::Error;
use crate::catalog::{Catalog, VolumeRecord};
use crate::context::Context;
use crate::listing::{Entry, Listing, View};
use crate::map::Layer;

/// Which unnamed layers a sweep looks at.
#[derive(Clone, Copy, Debug)]
pub(super) enum Scope<'a> {
    Everything,
    /// This layer if it is unnamed, and those below it as far as the next named one.
    From(u64),
    /// The same, but only their objects with these numbers.
    Hidden(u64, &'a BTreeSet<u32>),
}

/// What a sweep has done.
pub(super) struct Swept {
    pub(super) catalog: Catalog,
    pub(super) deleted_objects: u64,
    /// By layer: what is left of all that the sweep looked at.
    pub(super) left: BTreeMap<u64, Listing>,
    /// The layers that had garbage.
    pub(super) shrunk: BTreeSet<u64>,
}

/// A volume or snapshot above a swept layer, with no other named layer in between. Volumes further
/// up need not be considered: they can read no more of that layer than the named one under them.
struct Reader<'a> {
    record: &'a VolumeRecord,
    /// From its top layer down to the last that is swept.
    layers: Vec<u64>,
}

struct Sweep<'a> {
    context: &'a Context,
    catalog: &'a Catalog,
    numbers: Numbers<'a>,
    swept_layers: BTreeSet<u64>,
    listings: BTreeMap<u64, Listing>,
}

/// By swept layer, and then by entry: whether a reader can read it.
type Needs = BTreeMap<u64, Vec<bool>>;

/// Deletes the garbage in `scope`. If a full store refuses some deletes, it goes on with the others and
/// fails at the end. `is_final` says that nothing more will be written to any of those layers.
pub(super) async fn sweep(
    context: &Context,
    catalog: Catalog,
    scope: Scope<'_>,
    is_final: bool,
) -> Result<Swept, Error> {
    make_durable(context, &catalog).await?;
    let mut sweep = Sweep::new(context, &catalog, scope);
    let needs = sweep.find_needs().await?;
    let hint = if is_final { ExtendedFlags::ENDS_SERIES } else { ExtendedFlags::default() };
    let header = Header::new(Op::Delete).extended_flags(hint);
    let (mut left, mut shrunk) = (BTreeMap::new(), BTreeSet::new());
    let (mut deleted_objects, mut no_space) = (0, Ok(()));
    for (id, needs) in needs {
        let mut listing = sweep.listings.remove(&id).expect("each swept layer is listed");
        let (mut needs, entries) = (needs.into_iter(), std::mem::take(&mut listing.entries));
        let (needed, mut garbage): (_, Vec<Entry>) =
            entries.into_iter().partition(|_| needs.next() == Some(true));
        garbage.retain(|entry| !entry.is_missing);
        listing.entries = needed;
        deleted_objects += garbage.len() as u64;
        shrunk.extend((!garbage.is_empty()).then_some(id));
        // Trims may have emptied a layer, and left the store's record of its series.
        let is_whole = !matches!(scope, Scope::Hidden(..));
        let was_empty = is_whole && garbage.is_empty() && listing.entries.is_empty();
        let first = was_empty.then(|| Layer::new(id, None).object(0));
        let origins = &listing;
        let names = garbage.into_iter().map(move |entry| origins.object(&entry));
        match delete(context, header, names.chain(first)).await {
            result if is_no_space(&result) => no_space = result,
            result => result?,
        }
        left.insert(id, listing);
    }
    no_space.map(|()| Swept { catalog, deleted_objects, left, shrunk })
}

impl<'a> Sweep<'a> {
    fn new(context: &'a Context, catalog: &'a Catalog, scope: Scope<'a>) -> Self {
        let names = catalog.names_by_layer();
        let is_unnamed = |id: &u64| !names.contains_key(id);
        let from = |top| {
            let chain = catalog.chain(top).map(|(id, _)| id);
            chain.take_while(|id| *id == top || is_unnamed(id)).filter(is_unnamed).collect()
        };
        let (swept_layers, numbers) = match scope {
            Scope::Everything => {
                (catalog.layers.keys().copied().filter(is_unnamed).collect(), Numbers::ALL)
            }
            Scope::From(top) => (from(top), Numbers::ALL),
            Scope::Hidden(top, numbers) => (from(top), Numbers::Only(numbers)),
        };
        Self { context, catalog, numbers, swept_layers, listings: BTreeMap::new() }
    }

    fn readers(&self) -> Vec<Reader<'a>> {
        let (catalog, names) = (self.catalog, self.catalog.names_by_layer());
        let as_reader = |record: &'a VolumeRecord| {
            let chain = catalog.chain(record.layer).map(|(id, _)| id);
            let mut layers: Vec<_> =
                chain.take_while(|id| *id == record.layer || !names.contains_key(id)).collect();
            layers.truncate(layers.iter().rposition(|id| self.swept_layers.contains(id))? + 1);
            Some(Reader { record, layers })
        };
        catalog.volumes.values().filter_map(as_reader).collect()
    }

    async fn find_needs(&mut self) -> Result<Needs, Error> {
        for id in self.swept_layers.clone() {
            self.list(id).await?;
        }
        let (readers, mut needs) = (self.readers(), self.no_needs());
        for reader in &readers {
            // Among many clones of an image, the first few need all of it.
            if needs.values().flatten().all(|&is_needed| is_needed) {
                return Ok(needs);
            }
            for &id in &reader.layers {
                self.list(id).await?;
            }
            self.mark_needs(reader, &mut needs);
        }
        // An object that hides another may so far exist only in the cache, and would never reach the
        // store if its lease were lost. So before deleting anything, count only what the store has.
        for reader in readers.iter().filter(|it| !self.catalog.is_snapshot(it.record)) {
            let numbers = self.garbage_numbers(reader, &needs);
            if !numbers.is_empty() {
                self.keep_stored_objects(reader.record, &numbers).await?;
                self.mark_needs(reader, &mut needs);
            }
        }
        Ok(needs)
    }

    fn no_needs(&self) -> Needs {
        let none = |&id| (id, vec![false; self.listings[&id].entries.len()]);
        self.swept_layers.iter().map(none).collect()
    }

    /// The numbers of the entries under `reader` that nobody seems to need.
    fn garbage_numbers(&self, reader: &Reader<'_>, needs: &Needs) -> BTreeSet<u32> {
        let layers =
            reader.layers.iter().filter_map(|id| Some((&self.listings[id], needs.get(id)?)));
        let entries = layers.flat_map(|(listing, needs)| listing.entries.iter().zip(needs));
        entries
            .filter(|(entry, is_needed)| !**is_needed && !entry.is_missing)
            .map(|it| it.0.number)
            .collect()
    }

    async fn list(&mut self, id: u64) -> Result<(), Error> {
        if self.listings.contains_key(&id) {
            return Ok(());
        }
        let (layer, is_swept) = ((id, &self.catalog.layers[&id]), self.swept_layers.contains(&id));
        let listed = match self.numbers {
            Numbers::Below(_) if is_swept => list_with_missing(self.context, layer).await,
            numbers => list(self.context, layer, numbers, Unstored::Included).await,
        };
        let mut listing = match listed {
            // One damaged layer must not stop all reclaiming. It is left alone, and hides nothing.
            Err(Error::ManifestDamaged(it)) if load(self.context).await?.has_manifest(it) => {
                self.swept_layers.remove(&id);
                Listing::default()
            }
            listed => listed?,
        };
        // An open volume may not know of a mask whose making was reported as failed, and would
        // go on reading the one below. So a mask hides nothing until it is sealed.
        if layer.1.seal.is_none() && !is_swept {
            listing.entries.retain(|entry| !entry.kind.is_mask());
        }
        self.listings.insert(id, listing);
        Ok(())
    }

    fn mark_needs(&self, reader: &Reader<'_>, needs: &mut Needs) {
        let mut view = View::new(reader.record.objects());
        for id in &reader.layers {
            let mut needs = needs.get_mut(id);
            for (index, entry) in self.listings[id].entries.iter().enumerate() {
                if view.meet(entry) {
                    needs.iter_mut().for_each(|needs| needs[index] = true);
                }
            }
            view.cut(self.catalog.layers[id].inherits);
        }
    }

    /// Takes those of `numbers` out of the listing of a volume's top layer that are not durably stored.
    async fn keep_stored_objects(
        &mut self,
        volume: &VolumeRecord,
        numbers: &BTreeSet<u32>,
    ) -> Result<(), Error> {
        let context = self.context;
        // For a few objects, a guest's other dirty data is left to age as usual.
        if let Numbers::Below(_) = self.numbers {
            match write_back(context, volume.id).await {
                // Reclaiming is how a full store gets room, so it must work without the flush.
                refused if is_no_space(&refused) => {}
                flushed => flushed?,
            }
        }
        let listing = self.listings.get_mut(&volume.layer).expect("each reader is listed");
        let (doubtful, mut kept): (Vec<Entry>, _) =
            listing.entries.iter().partition(|entry| numbers.contains(&entry.number));
        let mut is_full = false;
        let judge = |index: usize, outcome| {
            match outcome {
                Ok(_) => kept.push(doubtful[index]),
                Err(Fault::NotFound) => {}
                Err(Fault::NoSpace) => is_full = true,
                Err(fault) => return Err(Error::Store { action: "find an object", fault }),
            }
            Ok(())
        };
        // A cache answers a request for an object's size only once it has written that object back.
        let names = (0..doubtful.len()).map(|index| listing.object(&doubtful[index]));
        ask_of_each(context, Header::new(Op::Info).flags(Flags::FUA), names, judge).await?;
        listing.entries = kept;
        if is_full {
            let now = context.now();
            context.upkeep.lock().note_failure(now);
        }
        Ok(())
    }
}
