//! Reading and changing a volume's migration record, and making its holder read it.
//!
//! A server does not poll the records of volumes that are in no migration. So whoever changes one leaves
//! a notice in the holder's *mailbox*, and posts a roll call, which every server sees within a second.

use lease::Notice;
use xseg::view::Swap;
use xseg::{Fault, Header, Op, VolumeId};

use super::lease_requests::holder_of_keeping_session;
use super::notices::post;
use crate::Error;
use crate::config::site_of;
use crate::context::Context;
use crate::liveness::hash;
use crate::migration::{Agreement, Record, Wish};

/// How many times a change may lose the race to another server. Each party writes every few seconds.
const SWAP_ATTEMPTS: usize = 100;

pub(super) async fn read_record(context: &Context, id: VolumeId) -> Result<Record, Error> {
    let object = Record::object(id);
    let bytes = context.read("read the volume's migration", &object, Record::BYTES).await?;
    Ok(Record::decode(bytes.as_array().expect("that many were read")))
}

pub(super) async fn read_agreement(
    context: &Context,
    id: VolumeId,
) -> Result<Option<Agreement>, Error> {
    Ok(read_record(context, id).await?.agreement)
}

/// Makes `agreement` the volume's, unless its record is no longer `old`. Returns whether the store has it.
/// After an error it may have.
pub(super) async fn replace_agreement(
    context: &Context,
    id: VolumeId,
    old: &Record,
    agreement: Option<Agreement>,
) -> Result<bool, Error> {
    let agreement = agreement.filter(|agreement| !agreement.is_fulfilled());
    if agreement == old.agreement {
        return Ok(true);
    }
    let bytes = Record { token: context.random(), agreement, is_newer: false }.encode();
    let header = Swap::new(bytes.len() as u32, Record::TOKEN_OFFSET as u64, old.token).header();
    let object = Record::object(id);
    let swap =
        context.submit_large(header, &object, bytes.len(), |buffer| buffer.write(&bytes)).await?;
    match swap.checked_reply("store the volume's migration").await {
        Err(Error::Store { fault: Fault::Conflict, .. }) => Ok(false),
        other => other.map(|_| true),
    }
}

/// Stores what `edit` makes of the newest record. If another server changes that first, `edit` runs again.
pub(super) async fn update_agreement(
    context: &Context,
    id: VolumeId,
    edit: impl Fn(Record) -> Result<Option<Agreement>, Error>,
) -> Result<(), Error> {
    for _ in 0..SWAP_ATTEMPTS {
        let record = read_record(context, id).await?;
        if replace_agreement(context, id, &record, edit(record.clone())?).await? {
            return Ok(());
        }
    }
    Err(Error::Limit("other hosts keep changing the volume's migration; try again"))
}

/// Whether this server may open volume `id` while another has its lease.
pub(super) async fn may_visit(context: &Context, id: VolumeId) -> Result<bool, Error> {
    Ok(read_agreement(context, id).await?.is_some_and(|it| it.admits(&context.config.holder)))
}

/// Whether this server waits for the guest of volume `id`, and should not try for the lease until that
/// writes. A source that renews its lease leaves it free for a moment, and is fenced if it then finds it taken.
pub(super) async fn awaits_guest(context: &Context, id: VolumeId) -> Result<bool, Error> {
    let Some(agreement) = read_agreement(context, id).await? else { return Ok(false) };
    let (own_name, source) = (&context.config.holder, &agreement.source);
    let is_invited = agreement.destination.holder == *own_name && agreement.admits(own_name);
    if !is_invited || agreement.has_moved || !source.is_active(Wish::Idle) {
        return Ok(false);
    }
    Ok(holder_of_keeping_session(context, id).await?.is_none_or(|holder| holder == source.holder))
}

/// Fails if another server has the volume open in a migration. That server has no lease to show for it.
pub(super) async fn refuse_in_migration(
    context: &Context,
    name: &str,
    id: VolumeId,
) -> Result<(), Error> {
    let Some(agreement) = read_agreement(context, id).await? else { return Ok(()) };
    let partner = agreement.party(agreement.partner_of(&context.config.holder));
    if partner.is_active(Wish::Idle) {
        Err(Error::migrating(name, &partner.holder))
    } else {
        Ok(())
    }
}

/// Has `holder`, or the server that now runs in its place, read the record of volume `id`.
pub(super) async fn notify_holder(
    context: &Context,
    holder: &str,
    id: VolumeId,
) -> Result<(), Error> {
    let (site, volume, nonce) = (hash(site_of(holder)), id.get(), context.random());
    post(context, Notice::Migration { site, volume, nonce }).await?;
    post(context, Notice::RollCall(context.random())).await
}

/// A notice for the first slot of each of this server's mailboxes. It has two if its host has been renamed.
fn mailboxes(context: &Context) -> Vec<Notice> {
    let mut sites = vec![site_of(&context.config.holder)];
    sites.extend(context.config.site.as_deref().filter(|site| *site != sites[0]));
    sites.into_iter().map(|it| Notice::Migration { site: hash(it), volume: 0, nonce: 0 }).collect()
}

/// The volumes whose notices have come since the last call.
pub(super) async fn collect_mail(context: &Context) -> Result<Vec<VolumeId>, Error> {
    let mut notices = Vec::new();
    for mailbox in mailboxes(context) {
        let (len, (_, object)) = (Notice::MAILBOX_SLOTS * Notice::BYTES, mailbox.locate(Op::Read));
        let bytes = context.read("read a notice in the store", &object, len).await?;
        notices.extend(bytes.as_chunks().0.iter().filter_map(Notice::decode));
    }
    let known = std::mem::replace(&mut *context.mail.lock(), notices.clone());
    let volume_of = |notice| match notice {
        Notice::Migration { volume, .. } if !known.contains(&notice) => VolumeId::new(volume),
        _ => None,
    };
    Ok(notices.into_iter().filter_map(volume_of).collect())
}

/// At a shutdown: deletes the mailboxes that have been used. One that stays does no harm.
pub(super) async fn delete_mailboxes(context: &Context) {
    if context.mail.lock().is_empty() {
        return;
    }
    for (_, object) in mailboxes(context).iter().map(|mailbox| mailbox.locate(Op::Delete)) {
        let _ = context.call("delete a notice", Header::new(Op::Delete), Some(&object)).await;
    }
}
