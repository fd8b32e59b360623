//! Opening and closing volumes, and shutting down.

use std::sync::Arc;
use std::time::Duration;

use xseg::view::Configure;
use xseg::{Fault, Header, Namespace, ObjectName, VolumeId};

use super::agreements::{awaits_guest, delete_mailboxes, may_visit};
use super::catalog_io::{load, rewrite};
use super::flush::flush_volume_locked;
use super::hot_lists::store_hot_list;
use super::journals::unrecovered_volumes;
use super::lease_requests::{IfHeld, holder_of, release, release_for_good};
use super::leases::acquire;
use super::notices::{RollCall, shares_site, withdraw};
use super::objects::write_back_all;
use super::recover::finish_renewal_locked;
use super::tenure::{become_visitor, load_map_timed, take_lease_locked};
use crate::clients::Binding;
use crate::context::{Context, PORT, Resource, UNTRACKED_TAG};
use crate::map::{Layer, Map};
use crate::migration::Tenure;
use crate::volume::{Closing, State, Volume};
use crate::{Disk, Error, Settings};

const PREDECESSOR_POLL_INTERVAL: Duration = Duration::from_millis(5);
const CLOSE_RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Waits until no request that a killed server's manager or drivers submitted is still in flight.
/// Such a request could otherwise change the catalog or an object after this server has read it.
pub(crate) async fn wait_for_predecessors(context: &Context) {
    let ports = || context.segment.ports().into_iter();
    while ports().any(|port| port.name.starts_with(PORT) && !port.settled) {
        context.segment.reap();
        context.sleep(PREDECESSOR_POLL_INTERVAL).await;
    }
}

/// The request that gives the cache a volume's share: its quota and its dirty limit.
pub(super) fn share_header(id: VolumeId, settings: &Settings) -> Header {
    Configure::new(Some(id), settings.cache_quota_bytes, settings.dirty_limit_bytes).header()
}

/// Sends the cache a volume's share, and returns whether there was a request for that. Nobody waits
/// for the reply, since the manager repeats it every second.
pub(crate) fn send_share(context: &Context, id: VolumeId, settings: &Settings) -> bool {
    let sender = &mut context.manager_state.lock().sender;
    // Only the port's reserve is used. A dead cache answers nothing, and the repeats would
    // otherwise use up the requests that commands need.
    let Some(mut request) = sender.alloc_reserved(0) else { return false };
    request.set(share_header(id, settings), &ObjectName::empty(Namespace::DATA));
    sender.submit(request, context.target, UNTRACKED_TAG);
    true
}

/// A new disk on volume `name`, if that is open and not fenced. `client_name` is as for
/// [`Disk::new`].
pub(super) fn already_open(
    context: &Context,
    name: &str,
    client_name: Option<&str>,
) -> Option<Disk> {
    let open = context.open.lock();
    let volume = open.get(name).filter(|volume| !volume.state.lock().is_fenced())?;
    Some(Disk::new(volume, context, client_name))
}

/// Opens volume `name` for a command that needs its lease, unless it is a snapshot.
pub(super) async fn open_locked(context: &Context, name: &str) -> Result<Disk, Error> {
    let disk = open_as_locked(context, name, None, context.config.force).await?;
    end_visit_locked(context, name, disk.volume(), false).await?;
    finish_renewal_locked(context, disk.volume()).await?;
    Ok(disk)
}

pub(super) async fn open_writable_locked(context: &Context, name: &str) -> Result<Disk, Error> {
    let disk = open_locked(context, name).await?;
    if disk.is_read_only() { Err(Error::IsSnapshot(name.to_owned())) } else { Ok(disk) }
}

fn if_held(force: bool) -> IfHeld {
    if force { IfHeld::Force } else { IfHeld::TakeIfDead(RollCall::IfNeeded) }
}

/// Takes the lease of a volume that is open with none. With `force`, it is taken from any other holder.
pub(super) async fn end_visit_locked(
    context: &Context,
    name: &str,
    volume: &Volume,
    force: bool,
) -> Result<(), Error> {
    if volume.state.lock().tenure != Tenure::Visitor {
        return Ok(());
    }
    take_lease_locked(context, name, volume, if_held(force)).await.map_err(|error| match error {
        // That error would advise force, which would cost the other host's guest its disk.
        Error::Held { name, holder } => Error::Migrating { name, partner: holder },
        other => other,
    })
}

/// Opens volume `name`, unless it is open already, and returns a new disk on it. `client_name` is
/// as for [`Disk::new`]. With `force`, the lease is taken from any other holder.
///
/// A party to the volume's migration uses no force, and is a visitor while the other has the lease.
pub(super) async fn open_as_locked(
    context: &Context,
    name: &str,
    client_name: Option<&str>,
    force: bool,
) -> Result<Disk, Error> {
    if context.is_stopping() {
        return Err(Error::Stopping);
    }
    if let Some(disk) = already_open(context, name, client_name) {
        return Ok(disk);
    }
    let catalog = load(context).await?;
    let record = catalog.volume(name)?;
    let (id, is_snapshot) = (record.id, catalog.is_snapshot(record));
    let no_map = Map::new(Layer::new(record.layer, None), 0);
    let state = State::new(name, record.size_bytes, no_map, record.settings);
    let volume = Arc::new(Volume::new(id, is_snapshot, record.object_bytes, state));
    if is_snapshot {
        let (record, map) = load_map_timed(context, (name, id), None).await?;
        *volume.state.lock() = State::new(name, record.size_bytes, map, record.settings);
    } else if awaits_guest(context, id).await? {
        become_visitor(context, &volume);
    } else {
        let force = force && !may_visit(context, id).await?;
        match take_lease_locked(context, name, &volume, if_held(force)).await {
            Err(Error::Held { .. }) if may_visit(context, id).await? => {
                become_visitor(context, &volume)
            }
            taken => taken?,
        }
    }
    send_share(context, id, &volume.state.lock().settings);
    let disk = Disk::new(&volume, context, client_name);
    context.open.lock().insert(name.to_owned(), volume);
    Ok(disk)
}

/// Closes a volume that the manager has found to have no clients. After a failure the manager tries
/// again.
pub(crate) async fn close_idle(context: Arc<Context>, volume: Arc<Volume>) {
    let (name, _guard) = context.lock_name_of(&volume).await;
    let result = close_locked(&context, &name, &volume).await;
    volume.state.lock().closing = match &result {
        Ok(()) => Closing::No,
        Err(_) => Closing::Retrying(context.now() + CLOSE_RETRY_INTERVAL),
    };
    if let Err(error) = result {
        tracing::debug!("volume {name:?} stays open: {error}");
    }
}

/// Flushes the volume, closes it and gives its lease up. If the volume has a client, it stays open,
/// and that is not an error.
pub(super) async fn close_locked(
    context: &Context,
    name: &str,
    volume: &Volume,
) -> Result<(), Error> {
    let (writes_before, clients) = {
        let state = volume.state.lock();
        (state.writes_completed, state.activity.clients)
    };
    if clients > 0 {
        return Ok(());
    }
    flush_for_close(context, volume).await?;
    {
        let mut open = context.open.lock();
        let state = volume.state.lock();
        let is_still_open = open.get(name).is_some_and(|open| std::ptr::eq(&**open, volume));
        // During the flush a client may have come, and may even have written and left again.
        let has_been_used = state.activity.clients > 0 || state.writes_completed != writes_before;
        if !is_still_open || has_been_used {
            return Ok(());
        }
        drop(state);
        open.remove(name);
    }
    // A snapshot has no lease to give up, and nor has a visitor.
    let Some(epoch) = volume.epoch() else { return Ok(()) };
    defer_unreported_loss(context, volume);
    if volume.state.lock().lease_lost {
        // The writer that took the lease added a record for this server's client. That client has
        // now left, so the record must go.
        context.clients.lock().mark_outdated();
    }
    // After a crash, only the lease shows that a client may reconnect. Record it before the lease
    // goes.
    if context.clients.lock().expects_unrecorded(volume.id) {
        store_client_records(context).await;
    }
    if volume.state.lock().is_removed {
        return release_for_good(context, volume.id, &volume.holder(), epoch).await;
    }
    release(context, volume.id, &volume.holder(), epoch).await
}

/// If a closing volume has lost writes and no client has been told, has its next client told
/// instead.
fn defer_unreported_loss(context: &Context, volume: &Volume) {
    let state = volume.state.lock();
    if state.pool.losses > state.pool.losses_reported {
        context.clients.lock().defer_loss(Binding::new(&state.name, volume.id));
    }
}

/// A failure is only logged, since it must not keep a lease from being given up.
async fn store_client_records(context: &Context) {
    if let Err(error) = rewrite(context).await {
        tracing::warn!("the names that clients use are not kept for them: {error}");
    }
}

/// Succeeds once no dirty data needs the volume's lease. The caller holds the name's lock.
async fn flush_for_close(context: &Context, volume: &Volume) -> Result<(), Error> {
    if volume.epoch().is_none() {
        return Ok(());
    }
    let flushed = flush_volume_locked(context, volume).await;
    // After the flush, which would otherwise also store the writes of a client that comes meanwhile.
    store_hot_list(context, volume).await;
    match flushed {
        // The dirty data has been set aside after a takeover, or lost with its pool. Both have been
        // reported already, and neither leaves anything to write back.
        Err(Error::Store { fault: Fault::Fenced, .. } | Error::WritesLost(_)) => Ok(()),
        other => other,
    }
}

/// Flushes everything, gives up this server's leases, and records the clients that will reconnect.
pub(crate) async fn shut_down(context: &Context) -> Result<(), Error> {
    write_back_all(context).await?;
    let catalog = load(context).await?;
    let writable = catalog.volumes.iter().filter(|(_, record)| !catalog.is_snapshot(record));
    let mut outcome = Ok(());
    for (name, record) in writable {
        let _guard = context.lock_name(name).await;
        let open = context.open.lock().get(name).filter(|open| open.id == record.id).cloned();
        let Some(volume) = open else {
            match release_leftover(context, name, record.id).await {
                // The other volumes are still given up.
                Err(error @ Error::Unreplayed(_)) => outcome = Err(error),
                released => released?,
            }
            continue;
        };
        flush_for_close(context, &volume).await?;
        volume.state.lock().is_self_fenced = true;
        defer_unreported_loss(context, &volume);
        context.open.lock().remove(name);
        if let Some(epoch) = volume.epoch() {
            release(context, volume.id, &volume.holder(), epoch).await?;
        }
    }
    let now = context.now();
    if context.clients.lock().needs_storing_at_stop(now) {
        store_client_records(context).await;
    }
    withdraw(context).await;
    delete_mailboxes(context).await;
    // A merge that is cut short would leave its manifest until the next start.
    drop(context.lock(Resource::Merge).await);
    outcome
}

/// Gives up a lease that a crashed predecessor left on a volume that nobody has opened since. The
/// lease stays if a standby or a missing journal needs it, or if its holder may be a live twin.
async fn release_leftover(context: &Context, name: &str, id: VolumeId) -> Result<(), Error> {
    let Some(holder) = holder_of(context, id).await? else { return Ok(()) };
    let may_be_predecessor =
        holder == context.config.holder || shares_site(context, &holder).await?;
    if !may_be_predecessor {
        return Ok(());
    }
    match acquire(context, name, id, IfHeld::TakeIfDead(RollCall::Never)).await {
        Ok(grant) => release(context, id, &grant.holder, grant.epoch).await,
        Err(
            error @ (Error::Mirrored(_) | Error::NeedsJournal { .. } | Error::LogDamaged { .. }),
        ) => {
            tracing::warn!("{error}");
            Ok(())
        }
        // Such a stop must not pass for a clean one, after which the journal may be removed.
        Err(Error::Held { .. }) if unrecovered_volumes(context).await.contains(&id) => {
            Err(Error::Unreplayed(name.to_owned()))
        }
        Err(Error::Held { .. }) => Ok(()),
        Err(error) => Err(error),
    }
}
