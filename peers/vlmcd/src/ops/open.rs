//! Opening and closing volumes.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use xseg::{Fault, Header, Namespace, ObjectName, Op};

use super::flush::{flush, flush_volume};
use super::lease::{IfHeld, acquire, holder_of, release};
use super::notices::{is_namesake, withdraw};
use super::store::{build_map, load, update};
use crate::context::{Context, NameLock};
use crate::volume::{Closing, State, Volume};
use crate::{Disk, Error, Settings, volumes};

const SETTLE_POLL: Duration = Duration::from_millis(5);
const CLOSE_RETRY: Duration = Duration::from_secs(1);

/// Waits until nothing that a killed server sent is still in flight, on any of its ports.
pub(crate) async fn outlast_predecessors(context: &Context) {
    let ports = || context.segment.ports().into_iter();
    while ports().any(|port| port.name.starts_with(volumes::PORT) && !port.settled) {
        context.segment.reap();
        context.sleep(SETTLE_POLL).await;
    }
}

/// Tells the cache a volume's share. Nobody waits for the answer: the manager repeats it.
pub(crate) fn send_share(context: &Context, id: u64, settings: &Settings) {
    let mut desk = context.desk.lock();
    // A dead cache answers nothing, and must not collect all of the manager's requests.
    let Some(mut request) = desk.sender.alloc_reserved(0) else { return };
    let header = Header::new(Op::Configure).lease(id, 0);
    let header = header.range(settings.cache_quota_bytes.unwrap_or(0), 0);
    let none = ObjectName::empty(Namespace::DATA);
    request.set(header.arg(settings.dirty_limit_bytes.unwrap_or(0)), &none);
    desk.sender.submit(request, context.target, 0);
}

/// Locks the name that an open volume has, whatever renames come first.
pub(super) async fn lock_name<'a>(context: &'a Context, volume: &Volume) -> (String, NameLock<'a>) {
    loop {
        let name = volume.state.lock().name.clone();
        let lock = context.lock(&name).await;
        if volume.state.lock().name == name {
            return (name, lock);
        }
    }
}

/// `asked` is as for [`Disk::new`].
pub(super) fn already_open(context: &Context, name: &str, asked: Option<&str>) -> Option<Disk> {
    let open = context.open.lock();
    let volume = open.get(name).filter(|volume| !volume.state.lock().is_fenced())?;
    Some(Disk::new(volume, context, asked))
}

/// Opens a volume for a command. The caller holds the name's lock.
pub(super) async fn open_locked(context: &Context, name: &str) -> Result<Disk, Error> {
    open_as(context, name, None, context.config.force).await
}

/// The caller holds the name's lock.
pub(super) async fn open_as(
    context: &Context,
    name: &str,
    asked: Option<&str>,
    force: bool,
) -> Result<Disk, Error> {
    if context.stopping.load(SeqCst) {
        return Err(Error::Stopping);
    }
    if let Some(disk) = already_open(context, name, asked) {
        return Ok(disk);
    }
    let catalog = load(context).await?;
    let record = catalog.volume(name)?;
    let (id, if_held) = (record.id, if force { IfHeld::Force } else { IfHeld::Inquire });
    let grant = match catalog.is_snapshot(record) {
        true => None,
        false => Some(acquire(context, name, id, if_held).await?),
    };
    let epoch = grant.as_ref().map_or(0, |grant| grant.epoch);
    let read_state = async {
        // The last holder may have changed the record until the moment that it let go.
        let mut catalog = load(context).await?;
        let record = catalog.volume_mut(name, id)?.clone();
        let map = build_map(context, &catalog, &record, epoch).await?;
        Ok((State::new(name, record.size_bytes, map, record.settings), record.object_bytes))
    };
    let (mut state, object_bytes) = match read_state.await {
        Ok(read) => read,
        Err(error) => {
            if let Some(grant) = grant.filter(|grant| !grant.is_inherited) {
                // The first error is the one to report, and a lease that stays does no harm here.
                let _ = release(context, id, &grant.holder, epoch).await;
            }
            return Err(error);
        }
    };
    if let Some(grant) = &grant {
        // A lease that outlived its process may cover dirty data.
        state.written = grant.is_inherited.into();
        grant.cache.iter().for_each(|&(token, _)| state.pool.acknowledged(token, state.written));
    }
    send_share(context, id, &state.settings);
    let holder = grant.map(|grant| grant.holder).unwrap_or_default();
    let volume = Arc::new(Volume {
        id,
        epoch: epoch.into(),
        holder,
        object_bytes,
        state: Mutex::new(state),
        attached: Mutex::default(),
    });
    let disk = Disk::new(&volume, context, asked);
    context.open.lock().insert(name.to_owned(), volume);
    Ok(disk)
}

pub(crate) async fn close_idle(context: Arc<Context>, volume: Arc<Volume>) {
    let (name, _lock) = lock_name(&context, &volume).await;
    let result = close_locked(&context, &name, &volume).await;
    volume.state.lock().closing = match &result {
        Ok(()) => Closing::No,
        Err(_) => Closing::Retrying(context.now() + CLOSE_RETRY),
    };
    if let Err(error) = result {
        tracing::debug!("volume {name:?} stays open: {error}");
    }
}

/// Closes the volume, unless it has a client. The caller holds the name's lock.
pub(super) async fn close_locked(
    context: &Context,
    name: &str,
    volume: &Volume,
) -> Result<(), Error> {
    let (written, clients) = {
        let state = volume.state.lock();
        (state.written, state.activity.clients)
    };
    if clients > 0 {
        return Ok(());
    }
    if !volume.is_read_only() {
        flush_for_close(context, volume).await?;
    }
    {
        let mut open = context.open.lock();
        let state = volume.state.lock();
        let is_listed = open.get(name).is_some_and(|open| std::ptr::eq(&**open, volume));
        // A client may have come, and even gone, during the flush.
        if state.activity.clients > 0 || state.written != written || !is_listed {
            return Ok(());
        }
        drop(state);
        open.remove(name);
    }
    if volume.is_read_only() {
        return Ok(());
    }
    defer_untold_loss(context, volume);
    if volume.state.lock().lease_lost {
        // The writer that took the lease has kept the name for a client, which has now left.
        context.clients.lock().outdate();
    }
    // After a crash, only the lease has shown that a client may come back.
    if context.clients.lock().expects_unrecorded(volume.id) {
        keep_names(context).await;
    }
    release(context, volume.id, &volume.holder, volume.epoch()).await
}

/// Leaves it to the next client of a volume that is closing to be told of lost writes.
fn defer_untold_loss(context: &Context, volume: &Volume) {
    let state = volume.state.lock();
    if state.pool.losses > state.pool.losses_told {
        context.clients.lock().defer_loss((state.name.clone(), volume.id));
    }
}

/// Stores the records of this server's clients. A store that refuses them must not hold a lease up.
async fn keep_names(context: &Context) {
    if let Err(error) = update(context, |_| Ok(())).await {
        tracing::warn!("the names that clients use are not kept for them: {error}");
    }
}

/// Succeeds once no dirty data needs the volume's lease.
async fn flush_for_close(context: &Context, volume: &Volume) -> Result<(), Error> {
    match flush_volume(context, volume).await {
        // The data has been set aside, or has gone with its pool. Either has been reported.
        Err(Error::Store { fault: Fault::Fenced, .. } | Error::WritesLost(_)) => Ok(()),
        other => other,
    }
}

pub(crate) async fn shut_down(context: &Context) -> Result<(), Error> {
    flush(context, 0, 0).await?;
    let catalog = load(context).await?;
    for (name, record) in catalog.volumes.iter().filter(|(_, record)| !catalog.is_snapshot(record))
    {
        let _lock = context.lock(name).await;
        let open = context.open.lock().get(name).filter(|open| open.id == record.id).cloned();
        let Some(volume) = open else {
            release_leftover(context, name, record.id).await?;
            continue;
        };
        flush_for_close(context, &volume).await?;
        volume.state.lock().fenced = true;
        defer_untold_loss(context, &volume);
        context.open.lock().remove(name);
        release(context, volume.id, &volume.holder, volume.epoch()).await?;
    }
    let now = context.now();
    if context.clients.lock().is_outdated_at_stop(now) {
        keep_names(context).await;
    }
    withdraw(context).await;
    Ok(())
}

/// Gives up a lease that a crash has left on a volume that nobody has opened since. One that a
/// standby needs stays, and so does one that may be a live twin's.
async fn release_leftover(context: &Context, name: &str, id: u64) -> Result<(), Error> {
    let Some(holder) = holder_of(context, id).await? else { return Ok(()) };
    if holder != context.config.holder && !is_namesake(context, &holder).await? {
        return Ok(());
    }
    match acquire(context, name, id, IfHeld::Glance).await {
        Ok(grant) => release(context, id, &grant.holder, grant.epoch).await,
        Err(error @ Error::Mirrored(_)) => {
            tracing::warn!("{error}");
            Ok(())
        }
        Err(Error::Held { .. }) => Ok(()),
        Err(error) => Err(error),
    }
}
