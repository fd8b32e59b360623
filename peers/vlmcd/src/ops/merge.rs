//! Making one layer of several that no snapshot needs apart.
//!
//! No object is copied or renamed. The merged layer gets a manifest, which says for each object which
//! of the former layers it is named after. So maps, caches and journals stay true on every host.
//!
//! A manifest is first entered in the catalog as a *draft*, then written, and then given to its layer.
//! Whoever finds a draft may discard it, which makes that last step fail. So a crash leaks nothing, unless
//! another host has discarded the draft just before it was written.

use std::collections::BTreeMap;

use super::catalog_io::update;
use super::manifests;
use super::sweep::Swept;
use crate::Error;
use crate::catalog::{Catalog, LayerRecord};
use crate::context::{Context, Resource};
use crate::listing::Listing;

/// Fewer layers than this are left as they are, unless one is merged already. They cost little, and
/// the first merge gives the catalog a version that the first release cannot read.
const MIN_LAYERS: usize = 8;
const OUTDATED: Error = Error::Limit("the layers have changed during their merge");

/// A merge that is yet to be made.
pub(super) struct Merge {
    /// From the top down. Each is the only child of the next.
    layers: Vec<(u64, LayerRecord)>,
    listing: Listing,
}

/// The merges that are worth making after a sweep. `catalog` may be newer than the sweep's.
pub(super) fn plan(context: &Context, catalog: &Catalog, swept: &Swept) -> Vec<Merge> {
    if context.config.keeps_format {
        return Vec::new();
    }
    // See `Config::seed`.
    let min_layers = if context.config.seed.is_some() { 2 } else { MIN_LAYERS };
    let can_merge = |id: u64| {
        let (Some(now), Some(left)) = (catalog.layers.get(&id), swept.left.get(&id)) else {
            return false;
        };
        let is_damaged = left.entries.iter().any(|entry| entry.is_missing);
        now.seal.is_some() && now.manifest == swept.catalog.layers[&id].manifest && !is_damaged
    };
    let children = children(catalog);
    let joins_child = |id: u64| {
        can_merge(id) && matches!(children.get(&id).map(|it| &it[..]), Some(&[it]) if can_merge(it))
    };
    let merge_from = |top: u64| {
        let chain = catalog.chain(top).take_while(|&(id, _)| id == top || joins_child(id));
        let layers = Vec::from_iter(chain.map(|(id, record)| (id, *record)));
        let has_manifest = layers.iter().any(|(_, record)| record.manifest.is_some());
        let would_change = layers.len() > 1 || swept.shrunk.contains(&top);
        (layers.len() >= min_layers || (has_manifest && would_change)).then_some(())?;
        let objects = layers.iter().map(|(_, record)| record.objects).max()?;
        let listings = layers.iter().map(|(id, record)| (&swept.left[id], record.inherits));
        Some(Merge { listing: Listing::merge(objects, listings)?, layers })
    };
    let tops = swept.left.keys().copied().filter(|&id| can_merge(id) && !joins_child(id));
    tops.filter_map(merge_from).collect()
}

fn children(catalog: &Catalog) -> BTreeMap<u64, Vec<u64>> {
    let mut children = BTreeMap::<_, Vec<_>>::new();
    for (&id, layer) in &catalog.layers {
        layer.parent.into_iter().for_each(|parent| children.entry(parent).or_default().push(id));
    }
    children
}

impl Merge {
    /// An unnamed layer gets another child only when one is removed, which changes these records too.
    fn check(&self, catalog: &Catalog) -> Result<(), Error> {
        let is_same = |(id, record): &(u64, LayerRecord)| catalog.layers.get(id) == Some(record);
        if self.layers.iter().all(is_same) { Ok(()) } else { Err(OUTDATED) }
    }

    fn install(&self, catalog: &mut Catalog, manifest: u64) -> Result<(), Error> {
        self.check(catalog)?;
        if !catalog.drafts.remove(&manifest) {
            return Err(OUTDATED);
        }
        let (top, mut merged) = self.layers[0];
        for &(id, record) in &self.layers {
            catalog.discard_layer(id);
            merged.parent = record.parent;
            merged.inherits = merged.inherits.min(record.inherits);
            merged.objects = merged.objects.max(record.objects);
        }
        (merged.manifest, merged.has_masks) = (Some(manifest), false);
        catalog.layers.insert(top, merged);
        Ok(())
    }

    /// Makes the merge, unless it has been overtaken. The next sweep then plans another.
    pub(super) async fn make(self, context: &Context) -> Result<(), Error> {
        let _guard = context.lock(Resource::Merge).await;
        let manifest = context.random();
        let enter_draft = |catalog: &mut Catalog| {
            self.check(catalog)?;
            catalog.discard_drafts();
            catalog.drafts.insert(manifest);
            Ok(())
        };
        match update(context, enter_draft).await {
            Err(Error::Limit(_)) => return Ok(()),
            entered => entered?,
        };
        let written = manifests::write(context, manifest, &self.listing).await;
        let is_written = written.is_ok();
        let install = |catalog: &mut Catalog| {
            let is_installed = is_written && self.install(catalog, manifest).is_ok();
            if !is_installed && !catalog.has_manifest(manifest) {
                catalog.drafts.remove(&manifest);
                catalog.discarded.insert(manifest);
            }
            Ok(())
        };
        manifests::delete_discarded(context, &update(context, install).await?).await.and(written)
    }
}
