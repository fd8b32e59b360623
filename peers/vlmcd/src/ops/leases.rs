//! Taking a volume's lease, whoever had it last.
//!
//! A holder's name stands for one run directory, and so for one cache's pool. A server that has
//! lost its pool never goes on under the old epoch. If the old pool still exists somewhere, the
//! store then refuses its write-backs, so they cannot overwrite newer data.

use xseg::{Epoch, Flags, VolumeId};

use super::journals::{ATTEMPTS, Claim, is_journaled, request_and_recover};
use super::lease_requests::{
    ACTION, Answer, Grant, IfHeld, announce_takeover, is_current_epoch, keep_name_for, release,
    request_lease,
};
use super::notices::{announce, is_dead, shares_site};
use super::objects::write_back;
use crate::Error;
use crate::clients::Binding;
use crate::context::Context;

/// Takes the lease of volume `id`, whose name is `name`. `docs/leases.md` lists the cases.
pub(super) async fn acquire(
    context: &Context,
    name: &str,
    id: VolumeId,
    if_held: IfHeld,
) -> Result<Grant, Error> {
    for _ in 1..ATTEMPTS {
        match try_acquire(context, name, id, if_held).await {
            // Any request below may be granted, begin a journal's session, and be delivered again after
            // a power cut. It is then refused because of that session, which no standby has.
            Err(Error::Mirrored(_)) if is_journaled(context, id).await? => {}
            result => return result,
        }
    }
    try_acquire(context, name, id, if_held).await
}

async fn try_acquire(
    context: &Context,
    name: &str,
    id: VolumeId,
    if_held: IfHeld,
) -> Result<Grant, Error> {
    let own_name = &context.config.holder;
    announce(context).await;
    let first_answer = match request_and_recover(context, (name, id), own_name, if_held).await? {
        Claim::Recovered(grant) => {
            context.set_awaiting_promotion(name, false);
            if grant.is_resumed() {
                context.clients.lock().expect_for_lease(Binding::new(name, id));
            }
            return Ok(grant);
        }
        Claim::Plain(answer) => answer,
    };
    let abandons_standby = matches!(first_answer, Answer::InSession) && if_held == IfHeld::Force;
    let answer = match first_answer {
        Answer::Held { current_holder, cached_epoch } => {
            contest(context, name, id, current_holder, cached_epoch, if_held).await?
        }
        Answer::InSession if abandons_standby => {
            keep_name_for(context, own_name, name, id).await;
            let answer = force(context, id).await?;
            context.report_loss(name, "it was taken by force while only a standby had them");
            answer
        }
        answer => answer,
    };
    context.set_awaiting_promotion(name, matches!(answer, Answer::InSession));
    let grant = answer.into_grant(name)?;
    if !grant.is_resumed() {
        return Ok(grant);
    }
    // A predecessor died with the volume open, so its client may reconnect.
    context.clients.lock().expect_for_lease(Binding::new(name, id));
    let has_lost_pool = grant.cache_token.is_some() && grant.cached_epoch != Some(grant.epoch);
    if !has_lost_pool {
        return Ok(grant);
    }
    if !abandons_standby {
        let why = "its lease was still held, and the cache has nothing under it; the pool has been \
                   lost or replaced, or the store restored from a backup";
        context.report_loss(name, why);
    }
    // Releasing the lease and taking it again gives a new epoch.
    release(context, id, &grant.holder, grant.epoch).await?;
    request_lease(context, id, own_name, Flags::NONE).await?.into_grant(name)
}

/// Tries to get a lease that the store has refused because `current_holder` has it.
async fn contest(
    context: &Context,
    name: &str,
    id: VolumeId,
    current_holder: String,
    cached_epoch: Option<Epoch>,
    if_held: IfHeld,
) -> Result<Answer, Error> {
    if may_adopt(context, id, &current_holder, cached_epoch).await? {
        context.liveness.lock().add_name(&current_holder);
        announce(context).await;
        return request_lease(context, id, &current_holder, Flags::NONE).await;
    }
    match if_held {
        IfHeld::Force => {
            keep_name_for(context, &current_holder, name, id).await;
            let answer = force(context, id).await?;
            tracing::warn!("took volume {name} from {}", current_holder.escape_debug());
            Ok(answer)
        }
        IfHeld::TakeIfDead(roll_call) => {
            let is_dead_predecessor = shares_site(context, &current_holder).await?
                && is_dead(context, &current_holder, roll_call).await?;
            match is_dead_predecessor {
                true => take_from_dead(context, name, id, &current_holder).await,
                false => Ok(Answer::Held { current_holder, cached_epoch }),
            }
        }
    }
}

/// Whether this server may go on with the lease under the name `current_holder`.
///
/// A server of the first release holds leases under its site's name, with no instance. If it is
/// killed and this server starts in its run directory, the pool's dirty data still needs that
/// lease. A twin could have the same name, so the proof is that this directory's own pool has the
/// lease's epoch.
async fn may_adopt(
    context: &Context,
    id: VolumeId,
    current_holder: &str,
    cached_epoch: Option<Epoch>,
) -> Result<bool, Error> {
    let is_held_under_site = context.config.site.as_deref() == Some(current_holder);
    let own_pool_has_volume = context.config.resumes_pool && cached_epoch.is_some();
    if !is_held_under_site || !own_pool_has_volume {
        return Ok(false);
    }
    is_current_epoch(context, ACTION, id, cached_epoch).await
}

/// Releases the lease in the name of `dead_holder`, and takes a new one. No step uses force, so a
/// third server that takes the lease in between keeps it.
async fn take_from_dead(
    context: &Context,
    name: &str,
    id: VolumeId,
    dead_holder: &str,
) -> Result<Answer, Error> {
    let grant = match request_lease(context, id, dead_holder, Flags::NONE).await? {
        Answer::Granted(grant) => grant,
        refusal => return Ok(refusal),
    };
    if grant.is_resumed() {
        let why = format!(
            "its last server, {dead_holder:?}, did not stop cleanly, and its run directory is gone"
        );
        context.report_loss(name, &why);
        context.clients.lock().expect_for_lease(Binding::new(name, id));
    }
    release(context, id, dead_holder, grant.epoch).await?;
    // The holder may only have looked dead, and must then find out that it has lost the lease.
    announce_takeover(context).await;
    request_lease(context, id, &context.config.holder, Flags::NONE).await
}

async fn force(context: &Context, id: VolumeId) -> Result<Answer, Error> {
    // This server's cache may have dirty data under the current holder's lease, as when a pool has
    // been moved here. That data must be stored while its epoch is still valid.
    write_back(context, id).await?;
    let answer = request_lease(context, id, &context.config.holder, Flags::FORCE).await;
    // The notice is posted even after an error, since a failed request may have taken effect.
    announce_takeover(context).await;
    answer
}
