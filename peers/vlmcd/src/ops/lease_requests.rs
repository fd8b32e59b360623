//! The requests about a volume's lease, one at a time.

use lease::Notice;
use xseg::payload::{CacheToken, Lease};
use xseg::{
    Epoch, ExtendedFlags, Fault, Flags, Header, Namespace, ObjectName, Op, Reply, SessionId,
    VolumeId,
};

use super::catalog_io::update;
use super::notices::{RollCall, post};
use crate::Error;
use crate::catalog::{Catalog, ClientRecord};
use crate::clients::Binding;
use crate::context::Context;

pub(super) const ACTION: &str = "take the volume's lease";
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
    pub(super) cached_epoch: Option<Epoch>,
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
    /// The lease is the requester's, but it names a session. A standby or a journal may have newer data
    /// than the requester's cache.
    InSession,
}

impl Answer {
    /// The grant, or the refusal as an error about volume `name`.
    pub(super) fn into_grant(self, name: &str) -> Result<Grant, Error> {
        let name = name.to_owned();
        match self {
            Self::Granted(grant) => Ok(grant),
            Self::Held { current_holder, .. } => {
                Err(Error::Held { name, holder: current_holder.escape_debug().to_string() })
            }
            Self::InSession => Err(Error::Mirrored(name)),
        }
    }
}

fn acquire_header(id: VolumeId, flags: Flags) -> Header {
    Header::new(Op::Acquire).under(Some(id), None).flags(flags)
}

/// The same, for a caller that can deal with a journal's session. Before any other request for the
/// lease, the cache ends that session. Even the session that a request's own grant has begun matters,
/// since the request may be delivered again.
fn session_header(id: VolumeId, flags: Flags) -> Header {
    acquire_header(id, flags).extended_flags(ExtendedFlags::KEEP_SESSION)
}

/// Submits an acquire or a release in the name of `holder`, and waits for the reply.
async fn call_as(context: &Context, header: Header, holder: &str) -> Reply {
    call_in_session(context, header, holder, (0, None)).await
}

/// The same, for a request that names an epoch and a session; see [`Lease::session`].
async fn call_in_session(
    context: &Context,
    header: Header,
    holder: &str,
    (epoch, session): (u64, Option<SessionId>),
) -> Reply {
    let no_object = ObjectName::empty(Namespace::DATA);
    let request = context.submit(header, &no_object, Lease::BYTES, |data| {
        data.fill(0);
        Lease(data).set_holder(holder.as_bytes());
        Lease(data).set_session(epoch, SessionId::encode(session));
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
    ask(context, acquire_header(id, flags), holder).await
}

/// The same, without ending a journal's session that this server's cache has.
pub(super) async fn request_lease_in_session(
    context: &Context,
    id: VolumeId,
    holder: &str,
) -> Result<Answer, Error> {
    ask(context, session_header(id, Flags::NONE), holder).await
}

async fn ask(context: &Context, header: Header, holder: &str) -> Result<Answer, Error> {
    let reply = call_as(context, header, holder).await;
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
        Err(Fault::Conflict) => Ok(Answer::InSession),
        Err(fault) => Err(Error::Store { action: ACTION, fault }),
    }
}

/// Who holds the lease of volume `id`, if anybody does.
///
/// No operation only reads a lease. So this asks to take over as a standby, and names no mirroring
/// session. The store always refuses that, and the refusal names the current holder.
pub(super) async fn holder_of(context: &Context, id: VolumeId) -> Result<Option<String>, Error> {
    ask_for_holder(context, acquire_header(id, Flags::TAKE_OVER)).await
}

/// The same, without ending a journal's session. Two servers may share a cache that has one.
pub(super) async fn holder_of_keeping_session(
    context: &Context,
    id: VolumeId,
) -> Result<Option<String>, Error> {
    ask_for_holder(context, session_header(id, Flags::TAKE_OVER)).await
}

async fn ask_for_holder(context: &Context, header: Header) -> Result<Option<String>, Error> {
    let reply = call_as(context, header, &context.config.holder).await;
    match reply.outcome {
        Ok(_) | Err(Fault::Conflict) => {
            Ok(Some(current_holder(&reply)).filter(|name| !name.is_empty()))
        }
        Err(fault) => Err(Error::Store { action: "read the volume's lease", fault }),
    }
}

/// Who holds the lease of volume `id`, if that lease names `session`.
pub(super) async fn holder_in_session(
    context: &Context,
    id: VolumeId,
    session: SessionId,
) -> Result<Option<String>, Error> {
    // Nobody holds a lease under the empty name, so the store refuses this either way.
    let reply =
        call_in_session(context, session_header(id, Flags::TAKE_OVER), "", (0, Some(session)))
            .await;
    match reply.outcome {
        Ok(_) | Err(Fault::Busy) => Ok(Some(current_holder(&reply))),
        Err(Fault::Conflict) => Ok(None),
        Err(fault) => Err(Error::Store { action: "read the volume's lease", fault }),
    }
}

/// Takes the lease of volume `id` for `holder`, if it still names `session`. It goes on naming it.
///
/// The holder keeps its epoch only if its cache still has that epoch's pool.
pub(super) async fn take_with_session(
    context: &Context,
    (id, session): (VolumeId, SessionId),
    holder: &str,
    flags: Flags,
) -> Result<Option<Grant>, Error> {
    // A request that names a session has no room for the cache's answer, so ask without one first.
    let plain = call_as(context, session_header(id, Flags::NONE), holder).await;
    let (cache_token, cached_epoch) = Lease(plain.request.data()).cache().unzip();
    let cached_epoch = cached_epoch.and_then(Epoch::new);
    drop(plain);
    let (header, kept_epoch) =
        (session_header(id, flags | Flags::TAKE_OVER), cached_epoch.map_or(u64::MAX, Epoch::get));
    let reply = call_in_session(context, header, holder, (kept_epoch, Some(session))).await;
    match reply.outcome.and_then(|epoch| Epoch::new(epoch).ok_or(Fault::Damaged)) {
        Ok(epoch) => {
            let previous_epoch = Epoch::new(Lease(reply.request.data()).previous_epoch());
            Ok(Some(Grant {
                holder: holder.to_owned(),
                epoch,
                previous_epoch,
                cache_token,
                cached_epoch,
            }))
        }
        Err(Fault::Busy | Fault::Conflict) => Ok(None),
        Err(fault) => Err(Error::Store { action: ACTION, fault }),
    }
}

/// Has the lease with `epoch` name no session any more.
pub(super) async fn strike_session(
    context: &Context,
    id: VolumeId,
    epoch: Epoch,
) -> Result<(), Error> {
    let header = acquire_header(id, Flags::REGISTER_STANDBY);
    let reply = call_in_session(context, header, "", (epoch.get(), None)).await;
    reply
        .outcome
        .map(drop)
        .map_err(|fault| Error::Store { action: "end the journal's session", fault })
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
    send_release(context, Header::new(Op::Release).under(Some(id), Some(epoch)), holder).await
}

/// Like [`release`], for a volume that has been removed. The store may delete the lease's record.
pub(super) async fn release_for_good(
    context: &Context,
    id: VolumeId,
    holder: &str,
    epoch: Epoch,
) -> Result<(), Error> {
    let header = Header::new(Op::Release).under(Some(id), Some(epoch));
    send_release(context, header.extended_flags(ExtendedFlags::VOLUME_REMOVED), holder).await
}

async fn send_release(context: &Context, header: Header, holder: &str) -> Result<(), Error> {
    let reply = call_as(context, header, holder).await;
    let action = "give the volume's lease up";
    reply.outcome.map(drop).map_err(|fault| Error::Store { action, fault })
}

/// Makes every server check its leases. If the notice cannot be stored, the old holder finds out
/// later, at its periodic check of the lease.
pub(super) async fn announce_takeover(context: &Context) {
    for _ in 0..NOTICE_ATTEMPTS {
        if post(context, Notice::Takeover(context.random())).await.is_ok() {
            return;
        }
    }
}

/// Keeps `name` for a client of `holder`, whose lease is about to be taken by force. Until now only
/// that lease has shown that there may be such a client. If the store refuses the record, the
/// takeover goes ahead without it.
pub(super) async fn keep_name_for(context: &Context, holder: &str, name: &str, volume: VolumeId) {
    let would_reconnect_here =
        holder == context.config.holder || context.config.is_named_after_site(holder);
    if would_reconnect_here {
        context.clients.lock().expect_for_lease(Binding::new(name, volume));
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
