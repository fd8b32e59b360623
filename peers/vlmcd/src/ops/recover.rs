//! Going on with an open volume after the cache's pool has turned out to be gone.
//!
//! If the old cache stored all of its data before it went, the volume only switches to the new
//! pool's token. Otherwise it takes a new epoch and rebuilds its map. If it had unflushed writes,
//! each client's next flush then fails.

use std::sync::Arc;
use std::time::Duration;

use executor::wait_until;
use lease::Notice;
use xseg::payload::CacheToken;
use xseg::{Fault, Flags, Header, Op};

use super::journals::{Claim, request_and_recover};
use super::lease_requests::{Answer, Grant, IfHeld, release, request_lease};
use super::listings::rebuild_map_locked;
use super::notices::{RollCall, fetch};
use super::objects::WRITE_BACK;
use crate::Error;
use crate::context::Context;
use crate::volume::Volume;

const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// How many times the pool may be replaced during one request of a command, before the command
/// fails.
const MAX_POOL_CHANGES: usize = 4;

/// Makes one attempt to recover a volume whose drivers have found the pool gone. If it fails, the
/// manager starts another.
pub(crate) async fn recover(context: Arc<Context>, volume: Arc<Volume>) {
    let (name, guard) = context.lock_name_of(&volume).await;
    let began = context.now();
    let result = recover_locked(&context, &volume).await;
    drop(guard);
    if let Err(error) = result {
        tracing::debug!("volume {name:?} has yet to recover from a change of cache: {error}");
        volume.state.lock().pool.failed_recovery = Some((began, error.fault()));
        context.wake_drivers();
        context.sleep(RETRY_INTERVAL).await;
    }
    volume.state.lock().pool.is_recovering = false;
    context.request_poll();
}

/// Runs `attempt`, which sends requests with the cache token that it is given. If the token is
/// refused, this recovers the volume and runs `attempt` again with the new token.
pub(super) async fn with_cache_token_locked<F: Future<Output = Result<(), Error>>>(
    context: &Context,
    volume: &Volume,
    attempt: impl Fn(CacheToken) -> F,
) -> Result<(), Error> {
    for _ in 0..MAX_POOL_CHANGES {
        recover_locked(context, volume).await?;
        let token = volume.state.lock().pool.token;
        match attempt(token).await {
            Err(Error::Store { fault: Fault::Conflict, .. }) => {
                volume.state.lock().pool.note_refused_token();
            }
            other => return other,
        }
    }
    Err(Error::Store { action: "reach the cache", fault: Fault::Unreachable })
}

/// Finishes a recovery that has failed between giving the old lease up and getting the new one. Until
/// then, the volume's being open does not show that this server has its lease.
pub(super) async fn finish_renewal_locked(context: &Context, volume: &Volume) -> Result<(), Error> {
    let is_renewing_lease = volume.state.lock().pool.is_renewing_lease;
    if is_renewing_lease { recover_locked(context, volume).await } else { Ok(()) }
}

/// Recovers the volume, if it needs that.
async fn recover_locked(context: &Context, volume: &Volume) -> Result<(), Error> {
    if !volume.state.lock().pool.needs_recovery() {
        return Ok(());
    }
    wait_until(|| volume.state.lock().in_flight == 0).await;
    let (old_token, mut new_token, is_fenced) = {
        let state = volume.state.lock();
        (state.pool.token, state.pool.replacement, state.is_fenced())
    };
    if is_fenced {
        return Err(Error::Store { action: WRITE_BACK, fault: Fault::Fenced });
    }
    let has_drained = has_drained(context, old_token).await?;
    if !has_drained {
        new_token = renew_lease(context, volume).await?;
        // The map may list top-layer objects that only the lost pool had. A write to one of those
        // would skip the copy-up, and so hide all of the inherited object's data.
        rebuild_map_locked(context, volume).await?;
        if let Some(token) = new_token
            && !still_has_pool(context, token).await?
        {
            // The volume still needs recovery, so the next attempt follows.
            return Ok(());
        }
    }
    let mut state = volume.state.lock();
    if !has_drained && state.has_writes_only_in_pool() {
        state.pool.losses += 1;
        state.writes_flushed = state.writes_completed;
        let why = "the cache has lost its pool; each client is told by one failed flush";
        context.report_loss(&state.name, why);
    }
    state.pool.finish_recovery(new_token);
    context.wake_drivers();
    Ok(())
}

/// Whether the cache still has the pool of `token`. Ask this when a map has been built.
///
/// A scan carries no token, and a new pool lacks the objects that only a journal has. The map would
/// then answer reads of those with zeros, and no request would reach the cache to be refused.
pub(super) async fn still_has_pool(context: &Context, token: CacheToken) -> Result<bool, Error> {
    let header = Header::new(Op::Recover).with_cache_token(token);
    match context.call("reach the cache", header, None).await {
        Err(Error::Store { fault: Fault::Conflict, .. }) => Ok(false),
        Err(error @ Error::Store { fault: Fault::Unreachable, .. }) => Err(error),
        // A peer that does not know the operation has no journal.
        _ => Ok(true),
    }
}

/// Whether the cache of `token` has left a notice that the store has all that it acknowledged under
/// that token.
async fn has_drained(context: &Context, token: CacheToken) -> Result<bool, Error> {
    let Some(Notice::Drained(drained)) = fetch(context, Notice::Drained(token)).await? else {
        return Ok(false);
    };
    Ok(drained.pool() == token.pool() && drained.generation() >= token.generation())
}

/// Exchanges the lease for one with a new epoch, so that the old pool, if it still exists
/// somewhere, can store nothing more. Returns the new cache's token.
///
/// If another writer has had the lease in between, or a standby has the lost writes, the volume is
/// fenced instead. A journal brings the flushed writes back.
async fn renew_lease(context: &Context, volume: &Volume) -> Result<Option<CacheToken>, Error> {
    let (id, holder, old_epoch) = (volume.id, &volume.holder(), volume.epoch());
    let request = async || match request_lease(context, id, holder, Flags::NONE).await? {
        Answer::InSession => recover_from_journal(context, volume).await,
        answer => Ok(answer),
    };
    let mut answer = request().await?;
    if let Answer::Granted(grant) = &answer
        && Some(grant.epoch) == old_epoch
    {
        // This server still has the old lease.
        volume.state.lock().pool.is_renewing_lease = true;
        release(context, id, holder, grant.epoch).await?;
        answer = request().await?;
    }
    match answer {
        Answer::Granted(grant) => {
            // A resumed lease was granted to an earlier attempt at renewing, whose reply was lost.
            let follows_old_lease = grant.previous_epoch == old_epoch || grant.is_resumed();
            let has_released_it_here = volume.state.lock().pool.is_renewing_lease;
            if has_released_it_here && follows_old_lease {
                let mut state = volume.state.lock();
                volume.set_epoch(Some(grant.epoch), &state);
                state.pool.is_renewing_lease = false;
                return Ok(grant.cache_token);
            }
            release(context, id, holder, grant.epoch).await?;
        }
        Answer::Held { .. } => {}
        Answer::InSession => {
            let name = volume.state.lock().name.clone();
            let why = "the cache has lost its pool; `archip promote` on its standby saves them or, if it had a \
                       journal, a start of the cache with that";
            context.report_loss(&name, why);
        }
    }
    volume.state.lock().lease_lost = true;
    context.wake_drivers();
    Err(Error::Store { action: WRITE_BACK, fault: Fault::Fenced })
}

/// Asks again for a lease that this server holds, and that names a session. If that is a journal's,
/// the grant has a new epoch, and the new cache has replayed the journal.
async fn recover_from_journal(context: &Context, volume: &Volume) -> Result<Answer, Error> {
    let name = {
        let mut state = volume.state.lock();
        state.pool.is_renewing_lease = true;
        state.name.clone()
    };
    let if_held = IfHeld::TakeIfDead(RollCall::Never);
    match request_and_recover(context, (&name, volume.id), &volume.holder(), if_held).await {
        // Earlier attempts may have had other epochs. But the session has lasted, so nobody else has written.
        Ok(Claim::Recovered(grant)) => {
            Ok(Answer::Granted(Grant { previous_epoch: volume.epoch(), ..grant }))
        }
        Ok(Claim::Plain(answer)) => Ok(answer),
        Err(Error::NeedsJournal { .. } | Error::LogDamaged { .. }) => Ok(Answer::InSession),
        Err(error) => Err(error),
    }
}
