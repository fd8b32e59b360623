//! Opening and closing volumes, which is taking and giving up their leases.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;
use xseg::payload::Lease;
use xseg::{Fault, Flags, Header, Namespace, ObjectName, Op, Reply};

use super::store::{build_map, load};
use crate::context::Context;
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

async fn lease_call(context: &Context, header: Header) -> Reply {
    let none = ObjectName::empty(Namespace::DATA);
    let holder = context.config.holder.as_bytes();
    let ticket = context.send(header, &none, Lease::BYTES, |data| Lease(data).set_holder(holder));
    ticket.await.reply().await
}

/// The lease's epoch, and whether this holder had it already.
async fn acquire(context: &Context, name: &str, id: u64) -> Result<(u64, bool), Error> {
    let flags = if context.config.force { Flags::FORCE } else { Flags::NONE };
    let reply = lease_call(context, Header::new(Op::Acquire).lease(id, 0).flags(flags)).await;
    let lease = Lease(reply.request.data());
    match reply.outcome {
        Ok(epoch) => Ok((epoch, lease.previous_epoch() == epoch)),
        Err(Fault::Busy) => {
            let holder = String::from_utf8_lossy(lease.rival(&mut [0; _])).into_owned();
            Err(Error::Held { name: name.to_owned(), holder: holder.escape_debug().to_string() })
        }
        Err(Fault::Conflict) => Err(Error::Mirrored(name.to_owned())),
        Err(fault) => Err(Error::Store { action: "take the volume's lease", fault }),
    }
}

/// Only for a volume that has just been flushed: the store refuses its write-back afterwards.
async fn release(context: &Context, id: u64) -> Result<(), Error> {
    let reply = lease_call(context, Header::new(Op::Release).lease(id, 0)).await;
    let action = "give the volume's lease up";
    reply.outcome.map(drop).map_err(|fault| Error::Store { action, fault })
}

/// Flushes volume `id`, or all for 0. It fails if `epoch`, unless it is 0, has lost data to a rival.
pub(super) async fn flush(context: &Context, id: u64, epoch: u64) -> Result<(), Error> {
    let header = Header::new(Op::Flush).lease(id, epoch).flags(Flags::FUA);
    context.call("write dirty data back", header, None).await.map(drop)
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

fn already_open(context: &Context, name: &str) -> Option<Disk> {
    let open = context.open.lock();
    let volume = open.get(name).filter(|volume| !volume.state.lock().fenced)?;
    Some(Disk::new(volume, &context.manager))
}

pub(crate) async fn open(context: &Context, name: &str) -> Result<Disk, Error> {
    // A volume that is open takes new clients even while the store hangs.
    if let Some(disk) = already_open(context, name) {
        return Ok(disk);
    }
    let _lock = context.lock(name).await;
    open_locked(context, name).await
}

/// The caller holds the name's lock.
pub(super) async fn open_locked(context: &Context, name: &str) -> Result<Disk, Error> {
    if context.stopping.load(SeqCst) {
        return Err(Error::Stopping);
    }
    if let Some(disk) = already_open(context, name) {
        return Ok(disk);
    }
    let catalog = load(context).await?;
    let record = catalog.volume(name)?;
    let id = record.id;
    let (epoch, inherited) = match catalog.is_snapshot(record) {
        true => (0, false),
        false => acquire(context, name, id).await?,
    };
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
            if epoch != 0 && !inherited {
                // The first error is the one to report, and a lease that stays does no harm here.
                let _ = release(context, id).await;
            }
            return Err(error);
        }
    };
    // A lease that outlived its process may cover dirty data.
    state.written = inherited.into();
    send_share(context, id, &state.settings);
    let volume = Arc::new(Volume { id, epoch, object_bytes, state: Mutex::new(state) });
    let disk = Disk::new(&volume, &context.manager);
    context.open.lock().insert(name.to_owned(), volume);
    Ok(disk)
}

pub(crate) async fn close_idle(context: Arc<Context>, volume: Arc<Volume>) {
    let (name, _lock) = loop {
        let name = volume.state.lock().name.clone();
        let lock = context.lock(&name).await;
        if volume.state.lock().name == name {
            break (name, lock);
        }
    };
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
        match flush(context, volume.id, volume.epoch).await {
            // The cache has set the data aside, and there is no lease left to keep for it.
            Err(Error::Store { fault: Fault::Fenced, .. }) => {}
            other => other?,
        }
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
    if volume.is_read_only() { Ok(()) } else { release(context, volume.id).await }
}

pub(crate) async fn flush_all(context: &Context) -> Result<(), Error> {
    let open: Vec<_> = context.open.lock().values().cloned().collect();
    let written: Vec<_> = open.iter().map(|volume| volume.state.lock().written).collect();
    flush(context, 0, 0).await?;
    for (volume, written) in open.iter().zip(written) {
        let mut state = volume.state.lock();
        state.flushed = state.flushed.max(written);
    }
    Ok(())
}

pub(crate) async fn shut_down(context: &Context) -> Result<(), Error> {
    flush(context, 0, 0).await?;
    // A crash may have left leases on volumes that nobody has opened since.
    let catalog = load(context).await?;
    for (name, record) in catalog.volumes.iter().filter(|(_, record)| !catalog.is_snapshot(record))
    {
        let _lock = context.lock(name).await;
        let open = context.open.lock().remove(name);
        if let Some(volume) = open {
            volume.state.lock().fenced = true;
            flush(context, record.id, volume.epoch).await?;
        }
        release(context, record.id).await?;
    }
    Ok(())
}
