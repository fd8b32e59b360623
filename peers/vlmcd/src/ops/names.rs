//! Leading a client from a name to its volume, and keeping that name for it.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use lease::Notice;
use xseg::Fault;

use super::notices::{announce, is_dead};
use super::open::{already_open, close_locked, open_as, outlast_predecessors};
use super::store::{load, update};
use crate::catalog::{Catalog, ClientRecord};
use crate::context::Context;
use crate::{Disk, Error, VolumeInfo, presence};

/// How long a new client of an open snapshot waits for a store that hangs.
const CHECK_TIME: Duration = Duration::from_secs(1);
const RECORD_RETRY: Duration = Duration::from_secs(5);

async fn resolve(context: &Context, asked: &str) -> Result<String, Error> {
    let catalog = load(context).await?;
    context.clients.lock().resolve(&catalog, asked).map(str::to_owned)
}

pub(crate) async fn info(context: &Context, name: &str) -> Result<VolumeInfo, Error> {
    let catalog = load(context).await?;
    let name = if name.is_empty() { context.clients.lock().resolve(&catalog, name)? } else { name };
    catalog.info(name)
}

/// Opens the volume that `name` leads to. `asked` is as for [`Disk::new`].
pub(crate) async fn open_for(
    context: &Context,
    name: &str,
    asked: Option<&str>,
) -> Result<Disk, Error> {
    let first = match name {
        "" => Err(Error::NotFound(String::new())),
        _ => open_named(context, name, asked).await,
    };
    match first {
        Err(Error::NotFound(_)) => open_named(context, &resolve(context, name).await?, asked).await,
        opened => opened,
    }
}

pub(crate) async fn open(context: &Context, asked: &str) -> Result<Disk, Error> {
    let disk = open_for(context, asked, Some(asked)).await?;
    if context.clients.lock().take_loss(disk.id()) {
        disk.volume().state.lock().pool.losses += 1;
        context.report_loss(
            &disk.name(),
            "the cache lost its pool while the volume was last open; its client is told by one failed flush",
        );
    }
    let binding = (asked.to_owned(), disk.id());
    let needs_record = disk.is_read_only() || asked.is_empty();
    if needs_record && context.clients.lock().lacks_record(&binding) {
        record(context, &disk).await?;
    }
    Ok(disk)
}

async fn open_named(context: &Context, name: &str, asked: Option<&str>) -> Result<Disk, Error> {
    // A volume that is open takes new clients even while the store hangs.
    if let Some(disk) = already_open(context, name, asked)
        && (!disk.is_read_only() || still_has_name(context, name, disk.id()).await)
    {
        return Ok(disk);
    }
    let _lock = context.lock(name).await;
    open_as(context, name, asked, context.config.force).await
}

/// A snapshot has no lease, so another host may have renamed it, or removed it by force. It then
/// stays open for the clients that it has, and gets no new ones.
async fn still_has_name(context: &Context, name: &str, id: u64) -> bool {
    let Some(Ok(catalog)) = context.within(CHECK_TIME, load(context)).await else { return true };
    let has_name = catalog.volume(name).is_ok_and(|record| record.id == id);
    if !has_name {
        context.open.lock().retain(|_, volume| volume.id != id);
    }
    has_name
}

/// Tells other servers of a new client. A store that takes no writes must still give its data back,
/// so then the record is only tried again later.
async fn record(context: &Context, disk: &Disk) -> Result<(), Error> {
    context.clients.lock().outdate();
    context.presence.lock().add_name(&context.config.holder);
    announce(context).await;
    let exists = |catalog: &mut Catalog| {
        catalog.by_id(disk.id()).map(drop).ok_or_else(|| Error::NotFound(disk.name()))
    };
    match update(context, exists).await {
        Err(error @ Error::NotFound(_)) => Err(error),
        _ => Ok(()),
    }
}

/// Brings the catalog's records of this server's clients up to date.
pub(crate) async fn record_clients(context: &Context) {
    outlast_predecessors(context).await;
    // A change that is under way may do it.
    drop(context.lock("/catalog").await);
    let now = context.now();
    if context.stopping.load(SeqCst) || !context.clients.lock().is_outdated(now) {
        return;
    }
    if let Err(error) = update(context, |_| Ok(())).await {
        tracing::debug!("the catalog's records of clients are out of date: {error}");
        context.sleep(RECORD_RETRY).await;
    }
}

/// Keeps the name for a client of `holder`, whose lease is about to be forced. So far only the lease
/// has shown that there may be one. A store that refuses the record must not hold a takeover up.
pub(super) async fn keep_name_for(context: &Context, holder: &str, name: &str, volume: u64) {
    if holder == context.config.holder || presence::names_site(holder, &context.config) {
        return context.clients.lock().expect((name.to_owned(), volume));
    }
    let add = |catalog: &mut Catalog| {
        if !catalog.clients.iter().any(|it| it.holder == holder && it.volume == volume) {
            let (holder, name) = (holder.to_owned(), name.to_owned());
            catalog.clients.insert(ClientRecord { holder, name, volume, writes_lost: false });
        }
        Ok(())
    };
    if let Err(error) = update(context, add).await {
        tracing::warn!("the name {name:?} is not kept for the old holder's clients: {error}");
    }
}

/// Takes a snapshot or volume out of the catalog, unless a live server has the snapshot open.
pub(super) async fn unlist(context: &Context, name: &str, id: u64) -> Result<(), Error> {
    // Each pass adds one of the catalog's holders, of which there are only so many.
    let mut dead = Vec::new();
    loop {
        let edit = update(context, |catalog| {
            let record = catalog.volume_mut(name, id)?.clone();
            let mut readers = catalog.clients.iter().filter(|client| client.volume == id);
            let reader =
                readers.find(|it| it.holder != context.config.holder && !dead.contains(&it.holder));
            if let Some(reader) = reader.filter(|_| catalog.is_snapshot(&record)) {
                return Err(Error::OpenElsewhere {
                    name: name.to_owned(),
                    holder: reader.holder.clone(),
                });
            }
            let awaited = catalog.clients.iter().filter(|client| client.volume == id);
            for asked in awaited.map(|client| &client.name).collect::<BTreeSet<_>>() {
                let asked = if asked.is_empty() { name } else { asked };
                tracing::warn!(
                    "a client had {asked:?} open when its server ended or lost the lease; if it \
                     still runs, it will reconnect to whatever gets that name next"
                );
            }
            catalog.volumes.remove(name);
            Ok(())
        });
        match edit.await {
            Err(Error::OpenElsewhere { holder, .. }) if is_dead(context, &holder, true).await? => {
                dead.push(holder);
            }
            other => return other.map(drop),
        }
    }
}

pub(crate) async fn take_over(context: &Context, name: &str) -> Result<(), Error> {
    let _lock = context.lock(name).await;
    let catalog = load(context).await?;
    let record = catalog.volume(name).ok();
    let snapshot = record.filter(|record| catalog.is_snapshot(record)).map(|record| record.id);
    // A name that is a volume's now keeps nobody from anything.
    let is_in_the_way = |client_name: &str, volume| match record {
        Some(_) => Some(volume) == snapshot,
        None => client_name == name,
    };
    if catalog.clients.iter().any(|it| is_in_the_way(&it.name, it.volume)) {
        context.clients.lock().forget(name);
        let clear = |catalog: &mut Catalog| {
            catalog.clients.retain(|it| !is_in_the_way(&it.name, it.volume));
            Ok(())
        };
        update(context, clear).await?;
    }
    if record.is_none() || snapshot.is_some() {
        return Ok(());
    }
    // The volume may be open here under a lease that is lost, and not yet known to be.
    let open = context.open.lock().get(name).cloned();
    if let Some(volume) = open {
        let (header, object) = Notice::lease_check(volume.id, volume.epoch());
        match context.call("check the volume's lease", header, Some(&object)).await {
            Err(Error::Store { fault: Fault::Fenced, .. }) => volume.state.lock().lease_lost = true,
            checked => drop(checked?),
        }
    }
    drop(open_as(context, name, None, true).await?);
    let volume = context.open.lock().get(name).cloned().ok_or(Error::Stopping)?;
    close_locked(context, name, &volume).await
}
