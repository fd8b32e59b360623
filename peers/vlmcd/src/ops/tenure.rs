//! Giving an open volume its lease, and taking that away again, under its clients.

use std::sync::Arc;

use executor::wait_until;
use xseg::{Fault, VolumeId};

use super::agreements::read_agreement;
use super::flush::flush_volume_locked;
use super::hot_lists::store_hot_list;
use super::lease_requests::{Grant, IfHeld, release};
use super::leases::acquire;
use super::listings::load_map;
use super::pause::Pause;
use super::recover::still_has_pool;
use crate::Error;
use crate::catalog::VolumeRecord;
use crate::context::Context;
use crate::hot_ranges::HotRanges;
use crate::map::Map;
use crate::migration::{Agreement, Sharing, Tenure};
use crate::volume::{Masking, State, Volume};

/// Like [`load_map`], and notes for how long that has been going on.
pub(super) async fn load_map_timed(
    context: &Context,
    (name, id): (&str, VolumeId),
    grant: Option<&Grant>,
) -> Result<(VolumeRecord, Map), Error> {
    let now = context.now();
    context.listing_since.lock().insert(name.to_owned(), (id, now));
    let loaded = load_map(context, (name, id), grant.map(|grant| grant.epoch)).await;
    context.listing_since.lock().remove(name);
    loaded
}

/// Makes this server the holder of a volume that it has as a visitor, or is opening.
pub(super) async fn take_lease_locked(
    context: &Context,
    name: &str,
    volume: &Volume,
    if_held: IfHeld,
) -> Result<(), Error> {
    let grant = acquire(context, name, volume.id, if_held).await?;
    let begun = begin_lease(context, name, volume, &grant).await;
    // A resumed lease is kept, since the cache may have dirty data under it.
    if begun.is_err() && !grant.is_resumed() {
        // If this fails too, the lease stays with this holder, who can resume it later.
        let _ = release(context, volume.id, &grant.holder, grant.epoch).await;
    }
    begun
}

async fn begin_lease(
    context: &Context,
    name: &str,
    volume: &Volume,
    grant: &Grant,
) -> Result<(), Error> {
    // The catalog is read again: the last holder may have changed the record until it released the
    // lease.
    let (record, map) = load_map_timed(context, (name, volume.id), Some(grant)).await?;
    let agreement = read_agreement(context, volume.id).await?;
    let has_lost_pool = match grant.cache_token.filter(|_| grant.is_resumed()) {
        Some(token) => !still_has_pool(context, token).await?,
        None => false,
    };
    let state = &mut *volume.state.lock();
    (state.map, state.size_bytes, state.settings) = (map, record.size_bytes, record.settings);
    (state.map_in_doubt, state.masking, state.tenure) = (false, Masking::NotAsked, Tenure::Holder);
    state.is_share_due = true;
    // The cache may have a predecessor's dirty data. That counts as one unflushed write.
    state.writes_completed += u64::from(grant.is_resumed());
    if let Some(token) = grant.cache_token {
        state.pool.note_cached_write(token, state.writes_completed);
    }
    if has_lost_pool {
        state.pool.note_refused_token();
    }
    if context.config.warms_cache {
        state.hot_ranges = HotRanges::new(record.objects(), record.object_bytes);
    }
    state.migration.reads.close();
    state.migration.invited_until = None;
    state.migration.writes_before_lease = state.activity.writes;
    if let Some(agreement) = agreement {
        // A promise that a predecessor made under this name still stands.
        state.migration.writes_through = agreement.is_shared_by(&grant.holder);
        state.migration.is_due = true;
        inherit_loss(context, state, &agreement);
    }
    volume.set_holder(&grant.holder);
    volume.set_epoch(Some(grant.epoch), state);
    context.wake_drivers();
    Ok(())
}

/// If the other party has lost unflushed writes and not told the guest, has this server tell it.
pub(super) fn inherit_loss(context: &Context, state: &mut State, agreement: &Agreement) {
    if agreement.loss.is_some() && agreement.loss != state.migration.known_loss {
        state.migration.known_loss = agreement.loss;
        state.pool.losses += 1;
        let why =
            "the cache lost its pool before a migration; its client is told by one failed flush";
        context.report_loss(&state.name, why);
    }
}

/// Has the volume served with no lease from now on. It must have nothing in flight, and nothing dirty.
pub(super) fn become_visitor(context: &Context, volume: &Volume) {
    let state = &mut *volume.state.lock();
    volume.set_epoch(None, state);
    state.tenure = Tenure::Visitor;
    state.writes_flushed = state.writes_completed;
    state.hot_ranges = HotRanges::default();
    state.pool.forget_pool();
    state.migration.stop_sharing();
    state.migration.reads.open();
    (state.migration.wants_lease, state.migration.is_due) = (false, true);
    context.wake_drivers();
}

/// Has every write go through to the store from now on, and stores the dirty data.
pub(super) async fn start_sharing(context: Arc<Context>, volume: Arc<Volume>) {
    let (name, _guard) = context.lock_name_of(&volume).await;
    let sharing = match drain(&context, &volume).await {
        Ok(()) => Sharing::Ready,
        Err(error) => {
            tracing::debug!("volume {name:?} is not ready for its migration: {error}");
            Sharing::Failed(error.fault())
        }
    };
    let migration = &mut volume.state.lock().migration;
    // If the visitor has left meanwhile, writes have been cached again.
    let is_void = sharing == Sharing::Ready && !migration.writes_through;
    (migration.sharing, migration.has_news) = (if is_void { Sharing::Off } else { sharing }, true);
    context.request_poll();
}

async fn drain(context: &Context, volume: &Volume) -> Result<(), Error> {
    if !context.is_serving(volume) {
        return Err(Error::Stopping);
    }
    // The pause outlasts the writes that were submitted as write-back, so the flush covers them all.
    if !volume.state.lock().migration.writes_through {
        let _pause = Pause::begin(context, volume).await?;
        volume.state.lock().migration.writes_through = true;
    }
    store_hot_list(context, volume).await;
    let writes = volume.state.lock().writes_completed;
    match flush_volume_locked(context, volume).await {
        // What a lost pool had cannot be stored. The agreement carries the news to the guest.
        Ok(()) | Err(Error::WritesLost(_)) => volume.state.lock().note_flushed(writes),
        Err(error) => {
            volume.state.lock().lease_lost |= error.fault() == Fault::Fenced;
            return Err(error);
        }
    }
    Ok(())
}

/// Gives up the lease of a volume that is being shared, and goes on as its visitor.
///
/// If the release itself fails, the volume has no lease here all the same. The store may still name this
/// server as the holder, and it then takes the lease up again.
pub(super) async fn hand_over(context: &Context, volume: &Volume) -> Result<(), Error> {
    let _guard = context.lock_name_of(volume).await;
    if !context.is_serving(volume) {
        return Ok(());
    }
    volume.state.lock().tenure = Tenure::Leaving;
    wait_until(|| volume.state.lock().in_flight == 0).await;
    // No acknowledged write is dirty, but a copy-up may be. This also recovers from a lost pool.
    if let Err(error) = flush_volume_locked(context, volume).await {
        volume.state.lock().tenure = Tenure::Holder;
        context.wake_drivers();
        return Err(error);
    }
    let epoch = volume.epoch().expect("only a holder shares");
    become_visitor(context, volume);
    release(context, volume.id, &volume.holder(), epoch).await
}
