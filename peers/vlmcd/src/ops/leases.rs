//! Taking a volume's lease and giving it up.
//!
//! A holder's name stands for one run directory, and so for one cache's pool. A server that has
//! lost its pool never goes on under the old epoch. If the old pool still exists somewhere, the
//! store then refuses its write-backs, so they cannot overwrite newer data.

use lease::Notice;
use xseg::payload::{CacheToken, Lease};
use xseg::{Epoch, Fault, Flags, Header, Namespace, ObjectName, Op, Reply, VolumeId};

use super::catalog_io::update;
use super::notices::{RollCall, announce, is_dead, post, shares_site};
use super::objects::write_back;
use crate::Error;
use crate::catalog::{Catalog, ClientRecord};
use crate::clients::Binding;
use crate::context::Context;

const ACTION: &str = "take the volume's lease";
const NOTICE_ATTEMPTS: usize = 3;

/// What to do if another holder has the lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum IfHeld {
    /// Take the lease only if its holder ran at this server's site, and is dead.
    TakeIfDead(RollCall),
    Force,
}

/// A lease that this server has been granted.
#[derive(Debug)]
pub(super) struct Grant {
    /// The name that the lease is held under.
    pub(super) holder: String,
    pub(super) epoch: Epoch,
    /// The lease's epoch before this request, if it had ever been granted.
    pub(super) previous_epoch: Option<Epoch>,
    /// The token of the cache that the request passed through, if there is one.
    pub(super) cache_token: Option<CacheToken>,
    /// The epoch under which that cache had data of the volume, if it had any.
    cached_epoch: Option<Epoch>,
}

impl Grant {
    /// Whether the holder had this lease already, as after a crash. The cache may then have dirty
    /// data under it.
    pub(super) fn is_resumed(&self) -> bool {
        self.previous_epoch == Some(self.epoch)
    }
}

/// The store's answer to one request for a lease.
#[derive(Debug)]
pub(super) enum Answer {
    Granted(Grant),
    /// Another holder has the lease.
    Held {
        current_holder: String,
        /// The epoch under which this server's cache has data of the volume, if it has any.
        cached_epoch: Option<Epoch>,
    },
    /// The lease is the requester's, but a registered standby has newer data than the requester's
    /// cache.
    Mirrored,
}

impl Answer {
    /// The grant, or the refusal as an error about volume `name`.
    fn into_grant(self, name: &str) -> Result<Grant, Error> {
        let name = name.to_owned();
        match self {
            Self::Granted(grant) => Ok(grant),
            Self::Held { current_holder, .. } => {
                Err(Error::Held { name, holder: current_holder.escape_debug().to_string() })
            }
            Self::Mirrored => Err(Error::Mirrored(name)),
        }
    }
}

fn acquire_header(id: VolumeId, flags: Flags) -> Header {
    Header::new(Op::Acquire).under(Some(id), None).flags(flags)
}

/// Submits an acquire or a release in the name of `holder`, and waits for the reply.
async fn call_as(context: &Context, header: Header, holder: &str) -> Reply {
    let no_object = ObjectName::empty(Namespace::DATA);
    let request = context.submit(header, &no_object, Lease::BYTES, |data| {
        data.fill(0);
        Lease(data).set_holder(holder.as_bytes());
    });
    request.await.reply().await
}

/// The holder that a refusal names. It is empty if nobody has the lease.
fn current_holder(reply: &Reply) -> String {
    String::from_utf8_lossy(Lease(reply.request.data()).current_holder(&mut [0; _])).into_owned()
}

/// Asks once for the lease of volume `id`, in the name of `holder`.
pub(super) async fn request_lease(
    context: &Context,
    id: VolumeId,
    holder: &str,
    flags: Flags,
) -> Result<Answer, Error> {
    let reply = call_as(context, acquire_header(id, flags), holder).await;
    let lease = Lease(reply.request.data());
    let (cache_token, cached_epoch) = lease.cache().unzip();
    let cached_epoch = cached_epoch.and_then(Epoch::new);
    // No store grants epoch 0 unless its record of the lease is damaged.
    match reply.outcome.and_then(|epoch| Epoch::new(epoch).ok_or(Fault::Damaged)) {
        Ok(epoch) => {
            let (holder, previous_epoch) = (holder.to_owned(), Epoch::new(lease.previous_epoch()));
            Ok(Answer::Granted(Grant { holder, epoch, previous_epoch, cache_token, cached_epoch }))
        }
        Err(Fault::Busy) => {
            Ok(Answer::Held { current_holder: current_holder(&reply), cached_epoch })
        }
        Err(Fault::Conflict) => Ok(Answer::Mirrored),
        Err(fault) => Err(Error::Store { action: ACTION, fault }),
    }
}

/// Who holds the lease of volume `id`, if anybody does.
///
/// No operation only reads a lease. So this asks to take over as a standby, and names no mirroring
/// session. The store always refuses that, and the refusal names the current holder.
pub(super) async fn holder_of(context: &Context, id: VolumeId) -> Result<Option<String>, Error> {
    let header = acquire_header(id, Flags::TAKE_OVER);
    let reply = call_as(context, header, &context.config.holder).await;
    match reply.outcome {
        Ok(_) | Err(Fault::Conflict) => {
            Ok(Some(current_holder(&reply)).filter(|name| !name.is_empty()))
        }
        Err(fault) => Err(Error::Store { action: "read the volume's lease", fault }),
    }
}

/// Whether `epoch` is that of a lease on volume `id` that is still held. An error reads "cannot
/// `action`".
pub(super) async fn is_current_epoch(
    context: &Context,
    action: &'static str,
    id: VolumeId,
    epoch: Option<Epoch>,
) -> Result<bool, Error> {
    let (header, object) = Notice::lease_check(id.get(), Epoch::encode(epoch));
    match context.call(action, header, Some(&object)).await {
        Ok(_) => Ok(true),
        Err(Error::Store { fault: Fault::Fenced, .. }) => Ok(false),
        Err(error) => Err(error),
    }
}

/// Gives the lease up. A cache on the request's path first writes the volume's dirty data back,
/// since the store refuses that data afterwards.
pub(super) async fn release(
    context: &Context,
    id: VolumeId,
    holder: &str,
    epoch: Epoch,
) -> Result<(), Error> {
    let reply =
        call_as(context, Header::new(Op::Release).under(Some(id), Some(epoch)), holder).await;
    let action = "give the volume's lease up";
    reply.outcome.map(drop).map_err(|fault| Error::Store { action, fault })
}

/// Takes the lease of volume `id`, whose name is `name`. `docs/leases.md` lists the cases.
pub(super) async fn acquire(
    context: &Context,
    name: &str,
    id: VolumeId,
    if_held: IfHeld,
) -> Result<Grant, Error> {
    let own_name = &context.config.holder;
    announce(context).await;
    let first_answer = request_lease(context, id, own_name, Flags::NONE).await?;
    let abandons_standby = matches!(first_answer, Answer::Mirrored) && if_held == IfHeld::Force;
    let answer = match first_answer {
        Answer::Held { current_holder, cached_epoch } => {
            contest(context, name, id, current_holder, cached_epoch, if_held).await?
        }
        Answer::Mirrored if abandons_standby => {
            keep_name_for(context, own_name, name, id).await;
            let answer = force(context, id).await?;
            context.report_loss(name, "it was taken by force while only a standby had them");
            answer
        }
        answer => answer,
    };
    context.set_awaiting_promotion(name, matches!(answer, Answer::Mirrored));
    let grant = answer.into_grant(name)?;
    if !grant.is_resumed() {
        return Ok(grant);
    }
    // A predecessor died with the volume open, so its client may reconnect.
    context.clients.lock().expect(Binding::new(name, id));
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
        context.clients.lock().expect(Binding::new(name, id));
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

/// Makes every server check its leases. If the notice cannot be stored, the old holder finds out
/// later, at its periodic check of the lease.
async fn announce_takeover(context: &Context) {
    for _ in 0..NOTICE_ATTEMPTS {
        if post(context, Notice::Takeover(context.random())).await.is_ok() {
            return;
        }
    }
}

/// Keeps `name` for a client of `holder`, whose lease is about to be taken by force. Until now only
/// that lease has shown that there may be such a client. If the store refuses the record, the
/// takeover goes ahead without it.
async fn keep_name_for(context: &Context, holder: &str, name: &str, volume: VolumeId) {
    let would_reconnect_here =
        holder == context.config.holder || context.config.is_named_after_site(holder);
    if would_reconnect_here {
        context.clients.lock().expect(Binding::new(name, volume));
        return;
    }
    let volume = Some(volume);
    let add_record = |catalog: &mut Catalog| {
        if !catalog.clients.iter().any(|it| it.holder == holder && it.volume == volume) {
            let (holder, name) = (holder.to_owned(), name.to_owned());
            catalog.clients.insert(ClientRecord { holder, name, volume, writes_lost: false });
        }
        Ok(())
    };
    if let Err(error) = update(context, add_record).await {
        tracing::warn!("the name {name:?} is not kept for the old holder's clients: {error}");
    }
}
