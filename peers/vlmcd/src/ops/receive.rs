//! Beginning and cancelling a migration on its destination, and hearing of one on its source.

use std::sync::Arc;
use std::time::Duration;

use xseg::{Fault, VolumeId};

use super::agreements::{collect_mail, read_agreement, update_agreement};
use super::catalog_io::load;
use super::follow::Silence;
use super::lease_requests::holder_of_keeping_session as holder_of;
use super::notices::shares_site;
use super::open::{open_as_locked, wait_for_predecessors};
use crate::context::Context;
use crate::migration::{Agreement, Party, Record, Role, Tenure, Wish};
use crate::volume::Volume;
use crate::{Error, VolumeInfo, name_of_id};

/// How long the holder has to show that it has seen the agreement, and to show that again as it drains.
const ANSWER_TIME: Duration = Duration::from_secs(15);
const ANSWER_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// A longer term counts as this one.
const MAX_TERM: Duration = Duration::from_secs(365 * 24 * 3600);

/// See [`Volumes::receive`](crate::Volumes::receive).
pub(crate) async fn receive(
    context: &Context,
    name: &str,
    term: Duration,
) -> Result<VolumeInfo, Error> {
    let (guard, term) = (context.lock_name(name).await, term.min(MAX_TERM));
    let catalog = load(context).await?;
    let (info, id) = (catalog.info(name)?, catalog.volume(name)?.id);
    if info.read_only {
        return Ok(info);
    }
    if let Some(source) = find_source(context, name, id).await? {
        propose(context, (name, id), &source, term).await?;
        let invited = async {
            let disk = open_as_locked(context, name, None, false).await?;
            let state = &disk.volume().state;
            state.lock().migration.is_due = true;
            state.lock().migration.waiting_receives += 1;
            drop(guard);
            let ready = wait_for_holder(context, name, disk.volume()).await;
            let state = &mut *state.lock();
            let awaits_client =
                ready.is_ok() && state.tenure == Tenure::Visitor && !state.has_guest();
            state.migration.invited_until = awaits_client.then(|| context.now() + term);
            state.migration.waiting_receives -= 1;
            ready
        };
        if let Err(error) = invited.await {
            // The source must not stay slow for a guest that will not come.
            let _ = cancel(context, name, false).await;
            return Err(error);
        }
        tracing::info!("volume {name} can come here from {}", source.escape_debug());
    }
    // A vhost-user socket that has been refused the volume tries again at once.
    for name in [name, &name_of_id(id.get())] {
        context.notify_name_watchers(name, true);
    }
    Ok(info)
}

/// The server whose guest has the volume, unless that is this one or none.
async fn find_source(context: &Context, name: &str, id: VolumeId) -> Result<Option<String>, Error> {
    let open = context.open.lock().get(name).cloned().filter(|volume| volume.id == id);
    let is_own = |holder: &String| {
        *holder == context.config.holder || open.as_ref().is_some_and(|it| it.holder() == *holder)
    };
    let holder = holder_of(context, id).await?.filter(|holder| !is_own(holder));
    if holder.is_some() || open.is_some_and(|volume| volume.state.lock().has_live_clients()) {
        return Ok(holder);
    }
    // A guest that has just migrated may have had no need of the lease yet.
    let Some(agreement) = read_agreement(context, id).await? else { return Ok(None) };
    let partner = agreement.party(agreement.partner_of(&context.config.holder));
    Ok(partner.is_active(Wish::Reads).then(|| partner.holder.clone()))
}

/// Stores an agreement that the volume is to come here from `source`.
async fn propose(
    context: &Context,
    (name, id): (&str, VolumeId),
    source: &str,
    term: Duration,
) -> Result<(), Error> {
    let own_name = &context.config.holder;
    let edit = |record: Record| {
        if record.is_newer {
            return Err(Error::NewerMigration(name.to_owned()));
        }
        let old_parties = record.agreement.iter().flat_map(|it| [&it.source, &it.destination]);
        let mut new = Party::new(source, Wish::Idle);
        for party in old_parties.filter(|party| party.holder != *own_name) {
            if party.holder == source {
                new.wish = new.wish.max(party.wish);
            } else if party.is_active(Wish::Reads)
                && !context.config.is_named_after_site(&party.holder)
            {
                return Err(Error::migrating(name, &party.holder));
            }
        }
        let mut agreement = Agreement::new(new, Party::new(own_name, Wish::Reads), term);
        agreement.loss = record.agreement.and_then(|old| old.loss);
        Ok(Some(agreement))
    };
    update_agreement(context, id, edit).await
}

/// Waits until the store has every write that the holder has acknowledged, for as long as the holder shows
/// that it is at work.
async fn wait_for_holder(context: &Context, name: &str, volume: &Volume) -> Result<(), Error> {
    let mut silence = Silence::default();
    while volume.state.lock().tenure == Tenure::Visitor {
        if context.is_stopping() {
            return Err(Error::Stopping);
        }
        let agreement = read_agreement(context, volume.id).await?;
        let Some(holder) = holder_of(context, volume.id).await? else { break };
        let (name, shown) = (name.to_owned(), holder.escape_debug().to_string());
        let agreement = agreement.filter(|it| it.role_of(&context.config.holder).is_some());
        let Some(agreement) = agreement else { return Err(Error::Held { name, holder: shown }) };
        if agreement.is_shared_by(&holder) {
            break;
        }
        if let Some(fault) = Fault::from_code(agreement.fault) {
            return Err(Error::HolderFailed { name, holder: shown, fault });
        }
        if silence.observe(agreement.source.heartbeat, context.now()) > ANSWER_TIME {
            return Err(Error::NoAnswer { name, holder: shown });
        }
        context.sleep(ANSWER_POLL_INTERVAL).await;
    }
    Ok(())
}

/// See [`Volumes::cancel_receive`](crate::Volumes::cancel_receive).
pub(crate) async fn cancel(
    context: &Context,
    name: &str,
    force: bool,
) -> Result<VolumeInfo, Error> {
    let _guard = context.lock_name(name).await;
    let catalog = load(context).await?;
    let (info, id) = (catalog.info(name)?, catalog.volume(name)?.id);
    let own_name = &context.config.holder;
    let open = context.open.lock().get(name).cloned().filter(|volume| volume.id == id);
    let is_holder = !info.read_only && holder_of(context, id).await?.as_ref() == Some(own_name);
    let edit = |record: Record| {
        let is_awaited = |it: &Agreement| {
            it.role_of(own_name) == Some(Role::Destination) && !it.has_moved && !is_holder
        };
        match record.agreement {
            _ if force => Ok(None),
            Some(agreement) if is_awaited(&agreement) => {
                let is_used = open.as_ref().is_some_and(|it| it.state.lock().has_guest());
                if is_used { Err(Error::InUse(name.to_owned())) } else { Ok(None) }
            }
            other => Ok(other),
        }
    };
    update_agreement(context, id, edit).await?;
    if let Some(volume) = open {
        let state = &mut *volume.state.lock();
        (state.migration.invited_until, state.migration.has_news) = (None, true);
        // The next client must not find the volume open, and be let in with no agreement.
        state.is_self_fenced |= state.tenure == Tenure::Visitor && !state.has_guest();
    }
    Ok(info)
}

/// Has each volume that the mailbox names follow its migration.
pub(crate) async fn answer_mail(context: Arc<Context>) {
    wait_for_predecessors(&context).await;
    // After a failure, the sender's next notice brings this server here again.
    for id in collect_mail(&context).await.unwrap_or_default() {
        if let Err(error) = attend_to(&context, id).await {
            tracing::warn!("a volume that another server asks for cannot be opened: {error}");
        }
    }
}

async fn attend_to(context: &Context, id: VolumeId) -> Result<(), Error> {
    if let Some(volume) = context.open.lock().values().find(|volume| volume.id == id) {
        volume.state.lock().migration.is_due = true;
        return Ok(());
    }
    // A crash may have left this server the lease, and the guest may have gone since. Opening the volume
    // stores what the crash has left, and closing it frees the lease.
    if context.is_stopping() || read_agreement(context, id).await?.is_none() {
        return Ok(());
    }
    let Some(holder) = holder_of(context, id).await? else { return Ok(()) };
    if holder != context.config.holder && !shares_site(context, &holder).await? {
        return Ok(());
    }
    let name = load(context).await?.by_id(id).ok_or(Error::Removed)?.0.to_owned();
    let _guard = context.lock_name(&name).await;
    match open_as_locked(context, &name, None, false).await {
        // The holder is a twin, which has the same mailbox.
        Err(Error::Held { .. }) => Ok(()),
        opened => opened.map(drop),
    }
}
