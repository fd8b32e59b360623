//! Giving space back: after a removal, at a start, and as guests overwrite what no snapshot needs.

use std::sync::Arc;

use super::catalog_io::{load, update};
use super::listings::on_newest_catalog;
use super::manifests::delete_discarded;
use super::merge::{self, Merge};
use super::objects::is_no_space;
use super::sweep::{Scope, Swept, sweep};
use crate::Error;
use crate::catalog::Catalog;
use crate::context::{Context, Resource};
use crate::upkeep::Work;

/// Deletes all garbage, and merges the layers that are worth it. Returns how many objects it has
/// deleted.
pub(crate) async fn reclaim(context: &Context) -> Result<u64, Error> {
    context.upkeep.lock().has_no_leftovers = true;
    let (swept, merges) = delete_garbage(context, Scope::Everything).await?;
    if !swept.catalog.drafts.is_empty() {
        // A draft that is left once this server's merges have ended is most likely a dead server's.
        let _guard = context.lock(Resource::Merge).await;
        let discard = |catalog: &mut Catalog| {
            catalog.discard_drafts();
            Ok(())
        };
        delete_discarded(context, &update(context, discard).await?).await?;
    }
    for merge in merges {
        merge.make(context).await?;
    }
    Ok(swept.deleted_objects)
}

/// Deletes what has become garbage now that `layer` is unnamed, and leaves the merging to the
/// background. It waits for no other removal. If a crash or a failure may have left other garbage,
/// that goes too.
pub(super) async fn reclaim_from(context: &Arc<Context>, layer: u64) -> Result<(), Error> {
    let has_no_leftovers = context.upkeep.lock().has_no_leftovers;
    let scope = if has_no_leftovers { Scope::From(layer) } else { Scope::Everything };
    let (_, merges) = delete_garbage(context, scope).await?;
    for merge in merges {
        let own = context.clone();
        context.spawn(async move {
            merge.make(&own).await.unwrap_or_else(|error| retry_later(&own, &error));
        });
    }
    Ok(())
}

/// Has the background look at every layer, because `error` has cut some reclaiming short.
pub(crate) fn retry_later(context: &Context, error: &Error) {
    tracing::debug!("unused objects or layers stay for now: {error}");
    let now = context.now();
    context.upkeep.lock().note_failure(now);
    context.notify_manager();
}

/// Deletes as much garbage from `layer` down as the store allows. Every layer stays in the catalog, so
/// a later sweep still finds objects that are written to it after this.
pub(super) async fn make_room(context: &Context, layer: u64) -> Result<(), Error> {
    let from_layer = |catalog| sweep(context, catalog, Scope::From(layer), false);
    let swept = on_newest_catalog(context, from_layer).await;
    if is_no_space(&swept) { Ok(()) } else { swept.map(drop) }
}

/// One pass of the background's work.
pub(crate) async fn keep_up(context: Arc<Context>, work: Work) {
    let result = match work.is_everything {
        true => reclaim(&context).await.map(drop),
        false => {
            on_newest_catalog(&context, |catalog| sweep_hidden(&context, catalog, &work)).await
        }
    };
    if let Err(error) = &result {
        tracing::debug!("unused objects stay for now: {error}");
    }
    let now = context.now();
    context.upkeep.lock().end(result.is_ok(), now);
    context.notify_manager();
}

async fn sweep_hidden(context: &Context, mut catalog: Catalog, work: &Work) -> Result<(), Error> {
    let mut failure = Ok(());
    for (&layer, numbers) in &work.hidden {
        let parent = catalog.layers.get(&layer).and_then(|record| record.parent);
        let is_named = |id| catalog.volumes.values().any(|volume| volume.layer == id);
        let Some(parent) = parent.filter(|&id| !is_named(id)) else { continue };
        let scope = numbers.as_ref().map_or(Scope::From(parent), |it| Scope::Hidden(parent, it));
        match sweep(context, catalog, scope, true).await {
            Ok(swept) => catalog = swept.catalog,
            Err(error) => (failure, catalog) = (Err(error), load(context).await?),
        }
    }
    failure
}

/// Deletes the garbage in `scope`, and takes the layers that are then empty out of the catalog. Also
/// returns the merges that are now worth making.
async fn delete_garbage(context: &Context, scope: Scope<'_>) -> Result<(Swept, Vec<Merge>), Error> {
    let sweep = || on_newest_catalog(context, move |catalog| sweep(context, catalog, scope, true));
    let swept = match sweep().await {
        // The deletes that succeeded may have made room for those that a full store refused.
        refused if is_no_space(&refused) => sweep().await?,
        swept => swept?,
    };
    let empty = swept.left.iter().filter(|(_, left)| left.entries.is_empty());
    let empty: Vec<_> = empty.map(|(&id, _)| id).filter(|&id| !is_written(context, id)).collect();
    let remove_layers = |catalog: &mut Catalog| {
        for id in &empty {
            // A merge may have given the layer the objects of those below it.
            let manifest = swept.catalog.layers[id].manifest;
            if catalog.layers.get(id).is_some_and(|now| now.manifest == manifest) {
                remove_empty_layer(catalog, *id);
            }
        }
        Ok(())
    };
    let updated = if empty.is_empty() { None } else { Some(update(context, remove_layers).await?) };
    let catalog = updated.as_ref().unwrap_or(&swept.catalog);
    delete_discarded(context, catalog).await?;
    let merges = merge::plan(context, catalog, &swept);
    Ok((swept, merges))
}

/// Whether a removed volume's dead client still has changes on their way to `layer`.
fn is_written(context: &Context, layer: u64) -> bool {
    context.open.lock().values().any(|volume| {
        let state = volume.state.lock();
        state.orphaned_changes > 0 && state.map.top().id == layer
    })
}

/// Removes a layer that has no objects from the catalog, and puts its children directly on its
/// parent.
fn remove_empty_layer(catalog: &mut Catalog, id: u64) {
    let Some(removed) = catalog.discard_layer(id) else { return };
    for child in catalog.layers.values_mut().filter(|layer| layer.parent == Some(id)) {
        child.parent = removed.parent;
        child.inherits = child.inherits.min(removed.inherits);
    }
}
