//! Taking a lease that names a journal's session.
//!
//! Such a volume has commits that are not in place in the store. The lease is taken with its session,
//! so that nobody can use the volume without them. Then the cache replays its journal and goes on in
//! that session, or this server replays the store's copy of the log and ends it.

use commitlog::{Head, Recovery};
use xseg::{Flags, Header, Namespace, ObjectName, Op, VolumeId};

use super::catalog_io::load;
use super::commit_log::{
    delete_leftovers, delete_log, delete_sections, read_head, read_heads, replay,
};
use super::lease_requests::{
    Answer, Grant, IfHeld, announce_takeover, holder_in_session, keep_name_for, release,
    request_lease, request_lease_in_session, strike_session, take_with_session,
};
use super::notices::{is_dead, shares_site};
use super::objects::write_back;
use crate::Error;
use crate::context::Context;

/// How often the session may turn out to have ended or changed while its lease was being taken.
pub(super) const ATTEMPTS: usize = 4;

/// What has come of asking for a lease.
#[derive(Debug)]
pub(super) enum Claim {
    /// The lease named a journal's session, and the volume now has that session's commits.
    Recovered(Grant),
    /// No journal is involved, or none that this request may act on.
    Plain(Answer),
}

/// Asks for the lease of volume `id` in the name of `holder`, and recovers the volume if need be.
pub(super) async fn request_and_recover(
    context: &Context,
    (name, id): (&str, VolumeId),
    holder: &str,
    if_held: IfHeld,
) -> Result<Claim, Error> {
    for _ in 0..ATTEMPTS {
        let answer = request_lease_in_session(context, id, holder).await?;
        if let Answer::Granted(_) = answer {
            return Ok(Claim::Plain(answer));
        }
        let Some((head, last_holder)) = live_log(context, id).await? else {
            // The session may have ended since the refusal, and another may begin.
            match request_lease(context, id, holder, Flags::NONE).await? {
                Answer::InSession if is_journaled(context, id).await? => continue,
                answer => return Ok(Claim::Plain(answer)),
            }
        };
        let may_take = match if_held {
            IfHeld::Force => true,
            // The standby has more than the journal, so its promotion goes first.
            _ if head.is_mirrored => false,
            _ if last_holder == holder => true,
            IfHeld::TakeIfDead(roll_call) => {
                shares_site(context, &last_holder).await?
                    && is_dead(context, &last_holder, roll_call).await?
            }
        };
        if !may_take {
            return Ok(Claim::Plain(answer));
        }
        let is_forced = if_held == IfHeld::Force;
        let grant = take(context, (name, id), &head, (holder, &last_holder), is_forced).await?;
        if let Some(grant) = grant
            && let Some(grant) = recover(context, (name, id), grant, is_forced).await?
        {
            return Ok(Claim::Recovered(grant));
        }
    }
    Ok(Claim::Plain(request_lease(context, id, holder, Flags::NONE).await?))
}

/// The head of volume `id`'s log and the holder of its lease, if that lease names the log's session.
async fn live_log(context: &Context, id: VolumeId) -> Result<Option<(Head, String)>, Error> {
    let Some(head) = read_head(context, id).await? else { return Ok(None) };
    Ok(holder_in_session(context, id, head.session).await?.map(|holder| (head, holder)))
}

/// Whether the lease of volume `id` names a session that is a journal's alone.
pub(super) async fn is_journaled(context: &Context, id: VolumeId) -> Result<bool, Error> {
    Ok(live_log(context, id).await?.is_some_and(|(head, _)| !head.is_mirrored))
}

/// Takes the lease from `last_holder`. `None` means that it no longer names the head's session.
async fn take(
    context: &Context,
    (name, id): (&str, VolumeId),
    head: &Head,
    (holder, last_holder): (&str, &str),
    is_forced: bool,
) -> Result<Option<Grant>, Error> {
    if last_holder == holder {
        return take_with_session(context, (id, head.session), holder, Flags::NONE).await;
    }
    if is_forced {
        keep_name_for(context, last_holder, name, id).await;
    }
    // This server's cache may have dirty data under the last holder's lease.
    write_back(context, id).await?;
    let grant = take_with_session(context, (id, head.session), holder, Flags::FORCE).await;
    // The notice is posted even after an error, since a failed request may have taken effect.
    announce_takeover(context).await;
    if is_forced && matches!(grant, Ok(Some(_))) {
        tracing::warn!("took volume {name} from {}", last_holder.escape_debug());
    }
    grant
}

/// Gives the volume its session's commits. `None` means that the session has ended meanwhile.
async fn recover(
    context: &Context,
    (name, id): (&str, VolumeId),
    grant: Grant,
    is_forced: bool,
) -> Result<Option<Grant>, Error> {
    // The last holder could change the head until the lease was taken.
    let Some(head) = read_head(context, id).await? else { return Ok(None) };
    let header =
        Header::new(Op::Recover).under(Some(id), Some(grant.epoch)).range(0, Head::BYTES as u32);
    let no_object = ObjectName::empty(Namespace::DATA);
    let request =
        context.submit(header, &no_object, Head::BYTES, |data| data.write(&head.encode()));
    let answer = Recovery::of(request.await.reply().await.outcome);
    let answer = answer.map_err(|fault| Error::Store { action: "replay the journal", fault })?;

    let is_over = answer != Recovery::Resumed
        && holder_in_session(context, id, head.session).await?.is_none();
    if !grant.is_resumed() && (answer == Recovery::Resumed || is_over) {
        context.report_loss(name, "its cache's pool is gone, and its journal has been replayed");
    }
    match answer {
        // The cache has dirty data under this grant, as after a kill.
        Recovery::Resumed => return Ok(Some(Grant { previous_epoch: Some(grant.epoch), ..grant })),
        _ if is_over => return Ok(None),
        // A journal keeps all that is live in the store's log, unless one of the two is a copy.
        Recovery::NothingToAdd if head.journal != 0 => context.report_loss(
            name,
            match head.tail == head.end {
                true => "its cache's pool is gone, and its journal has nothing to replay",
                false => "so may its last commits, since its journal does not match the store",
            },
        ),
        _ if is_forced || head.journal == 0 => {
            let place = head.place().escape_debug();
            let why = format!("so may its last commits, which only the journal {place} had");
            context.report_loss(name, &why);
        }
        _ => {
            let (name, place) = (name.to_owned(), head.place().escape_debug().to_string());
            return Err(Error::NeedsJournal {
                name,
                place,
                is_outdated: answer == Recovery::OutdatedJournal,
            });
        }
    }
    replay(context, (id, grant.epoch), head).await?;
    strike_session(context, id, grant.epoch).await?;
    delete_log(context, id, &head, Some(grant.epoch)).await;
    Ok(Some(grant))
}

/// See [`Volumes::find_journaled`](crate::Volumes::find_journaled).
pub(crate) async fn find_journaled(context: &Context) -> Result<Vec<String>, Error> {
    // The cache is asked first: a volume that it knows and the catalog then lacks has been removed.
    let unrecovered = unrecovered_volumes(context).await;
    let catalog = load(context).await?;
    for id in unrecovered.into_iter().filter(|&id| catalog.by_id(id).is_none()) {
        free_removed_volume(context, id).await?;
    }
    let writable: Vec<_> =
        catalog.volumes.iter().filter(|(_, record)| !catalog.is_snapshot(record)).collect();
    let ids: Vec<_> = writable.iter().map(|(_, record)| record.id).collect();
    let mut names = Vec::new();
    for ((name, record), head) in writable.into_iter().zip(read_heads(context, &ids).await) {
        // Whoever opens the volume is told of a head that cannot be read.
        let Ok(Some(head)) = head else { continue };
        match holder_in_session(context, record.id, head.session).await? {
            // A session with an empty log may be about to be named.
            None if head.end > 0 => _ = delete_sections(context, record.id, &head, None).await,
            Some(holder)
                if !head.is_mirrored
                    && (holder == context.config.holder
                        || shares_site(context, &holder).await?) =>
            {
                names.push(name.clone());
            }
            _ => {}
        }
    }
    Ok(names)
}

/// The volumes that the cache's journal has commits of, and that nobody has recovered.
pub(super) async fn unrecovered_volumes(context: &Context) -> Vec<VolumeId> {
    let mut volumes = Vec::new();
    loop {
        let after = VolumeId::encode(volumes.last().copied());
        let next =
            context.call("list the journal", Header::new(Op::Recover).arg(after), None).await;
        match next.ok().filter(|&id| id > after).and_then(VolumeId::new) {
            Some(id) => volumes.push(id),
            None => return volumes,
        }
    }
}

/// Ends the session of a volume whose removal a power cut has cut short, so that the cache drops its
/// records.
async fn free_removed_volume(context: &Context, id: VolumeId) -> Result<(), Error> {
    let holder = &context.config.holder;
    if let Answer::Granted(grant) = request_lease(context, id, holder, Flags::FORCE).await? {
        release(context, id, holder, grant.epoch).await?;
    }
    delete_leftovers(context, id).await;
    Ok(())
}
