//! Finding the volume that a client asks for by name, and recording that client in the catalog.

use std::time::Duration;

use xseg::VolumeId;

use super::catalog_io::{load, rewrite, update};
use super::notices::announce;
use super::open::{already_open, open_as_locked, wait_for_predecessors};
use crate::catalog::{Catalog, id_of_name};
use crate::clients::Binding;
use crate::context::{Context, Resource};
use crate::{Disk, Error, VolumeInfo};

/// How long a new client of an open snapshot waits for the store to confirm the snapshot's name.
const NAME_CHECK_TIME: Duration = Duration::from_secs(1);
const RECORD_RETRY_INTERVAL: Duration = Duration::from_secs(5);

pub(crate) async fn info(context: &Context, name: &str) -> Result<VolumeInfo, Error> {
    let catalog = load(context).await?;
    if let Some(id) = id_of_name(name) {
        return catalog.info(catalog.by_id(id).ok_or(Error::Removed)?.0);
    }
    let name = if name.is_empty() { context.clients.lock().resolve(&catalog, name)? } else { name };
    catalog.info(name)
}

/// Opens the volume that `name` leads to. The disk does not count as a client that asked for
/// `name`.
pub(crate) async fn open_for_command(context: &Context, name: &str) -> Result<Disk, Error> {
    resolve_and_open(context, name, None).await
}

/// Opens the volume that `name` leads to, for a gateway's client.
pub(crate) async fn open_for_client(context: &Context, name: &str) -> Result<Disk, Error> {
    let disk = resolve_and_open(context, name, Some(name)).await?;
    if context.clients.lock().take_deferred_loss(disk.volume().id) {
        disk.volume().state.lock().pool.losses += 1;
        let why = "the cache lost its pool while the volume was last open; its client is told by one \
                   failed flush";
        context.report_loss(&disk.name(), why);
    }
    let needs_record = disk.is_read_only() || name.is_empty();
    if needs_record && context.clients.lock().lacks_record(&Binding::new(name, disk.volume().id)) {
        record_new_client(context, &disk).await?;
    }
    Ok(disk)
}

/// Opens the volume called `name`. If there is none, `name` may be the empty name of the default
/// export, or a former name that is kept for a client. `client_name` is as for [`Disk::new`].
async fn resolve_and_open(
    context: &Context,
    name: &str,
    client_name: Option<&str>,
) -> Result<Disk, Error> {
    if let Some(id) = id_of_name(name) {
        return open_by_id(context, id, client_name).await;
    }
    if !name.is_empty() {
        match open_by_present_name(context, name, client_name).await {
            Err(Error::NotFound(_)) => {}
            opened => return opened,
        }
    }
    let catalog = load(context).await?;
    let present_name = context.clients.lock().resolve(&catalog, name)?;
    open_by_present_name(context, present_name, client_name).await
}

/// Opens volume `id`. It starts again if a rename gives its name to another volume meanwhile.
async fn open_by_id(
    context: &Context,
    id: VolumeId,
    client_name: Option<&str>,
) -> Result<Disk, Error> {
    // An open volume needs no store, which may hang.
    let open = context.open.lock().iter().find(|(_, it)| it.id == id).map(|(name, _)| name.clone());
    if let Some(name) = open
        && let Some(disk) = already_open(context, &name, client_name)
        && (!disk.is_read_only() || snapshot_has_name(context, &name, id).await)
    {
        return Ok(disk);
    }
    loop {
        let name = load(context).await?.by_id(id).ok_or(Error::Removed)?.0.to_owned();
        let _guard = context.lock_name(&name).await;
        // Another host may have renamed a snapshot that is open here under the same name.
        context.open.lock().retain(|open, it| *open != name || it.id == id || !it.is_read_only());
        if load(context).await?.volume(&name).is_ok_and(|record| record.id == id) {
            match open_as_locked(context, &name, client_name, context.config.force).await {
                Ok(disk) if disk.volume().id != id => return Err(Error::InUse(name)),
                Err(Error::NotFound(_)) => {}
                opened => return opened,
            }
        }
    }
}

async fn open_by_present_name(
    context: &Context,
    name: &str,
    client_name: Option<&str>,
) -> Result<Disk, Error> {
    // An open volume takes a new client without the name's lock, which a command can hold for as
    // long as the store hangs.
    if let Some(disk) = already_open(context, name, client_name) {
        let has_name =
            !disk.is_read_only() || snapshot_has_name(context, name, disk.volume().id).await;
        if has_name {
            return Ok(disk);
        }
    }
    let _guard = context.lock_name(name).await;
    open_as_locked(context, name, client_name, context.config.force).await
}

/// Whether the open snapshot `id` is still called `name`. If the store does not say in time, it is
/// taken to be.
///
/// A snapshot has no lease, so another host may have renamed it, or removed it by force. It then
/// leaves the table of open volumes: its clients go on reading it, and it gets no new ones.
async fn snapshot_has_name(context: &Context, name: &str, id: VolumeId) -> bool {
    let Some(Ok(catalog)) = context.timeout(NAME_CHECK_TIME, load(context)).await else {
        return true;
    };
    let has_name = catalog.volume(name).is_ok_and(|record| record.id == id);
    if !has_name {
        context.open.lock().retain(|_, volume| volume.id != id);
    }
    has_name
}

/// Stores a record of the client of `disk`, for other servers to see. It fails only if the volume
/// has been removed meanwhile. A store that takes no writes must still be readable, so after any
/// other error the client goes ahead, and the manager tries to store the record later.
async fn record_new_client(context: &Context, disk: &Disk) -> Result<(), Error> {
    context.clients.lock().mark_outdated();
    // Other servers ignore the record of a holder that is dead, so this one must show that it is
    // alive.
    context.liveness.lock().add_name(&context.config.holder);
    announce(context).await;
    let check_exists = |catalog: &mut Catalog| {
        catalog.by_id(disk.volume().id).map(drop).ok_or_else(|| Error::NotFound(disk.name()))
    };
    match update(context, check_exists).await {
        Err(error @ Error::NotFound(_)) => Err(error),
        _ => Ok(()),
    }
}

/// Brings the catalog's records of this server's clients up to date. After a failure it returns
/// only when the manager may try again.
pub(crate) async fn record_clients(context: &Context) {
    wait_for_predecessors(context).await;
    // Every update stores the records, so wait for one that is under way and look again.
    drop(context.lock(Resource::Catalog).await);
    let now = context.now();
    if context.is_stopping() || !context.clients.lock().needs_storing(now) {
        return;
    }
    if let Err(error) = rewrite(context).await {
        tracing::debug!("the catalog's records of clients are out of date: {error}");
        context.sleep(RECORD_RETRY_INTERVAL).await;
    }
}
