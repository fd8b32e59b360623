//! Taking a volume's lease and giving it up.
//!
//! A holder's name stands for one run directory, and so for one pool. A server that has lost its
//! pool never goes on under the old epoch, so nothing of that pool can land on its writes.

use lease::Notice;
use xseg::payload::{CacheToken, Lease};
use xseg::{Fault, Flags, Header, Namespace, ObjectName, Op, Reply};

use super::flush::flush;
use super::names::keep_name_for;
use super::notices::{announce, is_dead, is_namesake, post};
use crate::Error;
use crate::context::Context;

const ACTION: &str = "take the volume's lease";
const NOTICE_ATTEMPTS: usize = 3;

/// What to do if the lease is another's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum IfHeld {
    /// Take it back if its holder ran here and is dead, which may take a roll call to find out.
    Inquire,
    /// The same, without a roll call.
    Glance,
    Force,
}

#[derive(Debug)]
pub(super) struct Grant {
    pub(super) holder: String,
    pub(super) epoch: u64,
    /// The epoch that the store had before.
    pub(super) previous: u64,
    /// The holder had the lease already, so it may cover dirty data.
    pub(super) is_inherited: bool,
    /// The cache that it came through, and the epoch whose data that had.
    pub(super) cache: Option<(CacheToken, u64)>,
}

#[derive(Debug)]
pub(super) enum Answer {
    Granted(Grant),
    /// By this holder. The number is the epoch whose data the cache has, or 0.
    Held(String, u64),
    /// The lease is this holder's, and endorses a standby that has newer data.
    Mirrored,
}

async fn lease_call(context: &Context, header: Header, holder: &str) -> Reply {
    let none = ObjectName::empty(Namespace::DATA);
    let ticket = context.send(header, &none, Lease::BYTES, |data| {
        data.fill(0);
        Lease(data).set_holder(holder.as_bytes());
    });
    ticket.await.reply().await
}

fn rival(reply: &Reply) -> String {
    String::from_utf8_lossy(Lease(reply.request.data()).current_holder(&mut [0; _])).into_owned()
}

/// Asks for the lease once, as `holder`.
pub(super) async fn ask(
    context: &Context,
    id: u64,
    holder: &str,
    flags: Flags,
) -> Result<Answer, Error> {
    let reply =
        lease_call(context, Header::new(Op::Acquire).lease(id, 0).flags(flags), holder).await;
    let lease = Lease(reply.request.data());
    match reply.outcome {
        Ok(epoch) => {
            let (holder, previous) = (holder.to_owned(), lease.previous_epoch());
            let is_inherited = previous == epoch;
            Ok(Answer::Granted(Grant {
                holder,
                epoch,
                previous,
                is_inherited,
                cache: lease.cache(),
            }))
        }
        Err(Fault::Busy) => Ok(Answer::Held(rival(&reply), lease.cache().map_or(0, |it| it.1))),
        Err(Fault::Conflict) => Ok(Answer::Mirrored),
        Err(fault) => Err(Error::Store { action: ACTION, fault }),
    }
}

/// Who holds the lease. Asking to succeed no session changes nothing, and is refused with the name.
pub(super) async fn holder_of(context: &Context, id: u64) -> Result<Option<String>, Error> {
    let header = Header::new(Op::Acquire).lease(id, 0).flags(Flags::TAKE_OVER);
    let reply = lease_call(context, header, &context.config.holder).await;
    match reply.outcome {
        Ok(_) | Err(Fault::Conflict) => Ok(Some(rival(&reply)).filter(|name| !name.is_empty())),
        Err(fault) => Err(Error::Store { action: "read the volume's lease", fault }),
    }
}

/// A cache on the way writes the volume's dirty data back first: the store refuses it afterwards.
pub(super) async fn release(
    context: &Context,
    id: u64,
    holder: &str,
    epoch: u64,
) -> Result<(), Error> {
    let reply = lease_call(context, Header::new(Op::Release).lease(id, epoch), holder).await;
    let action = "give the volume's lease up";
    reply.outcome.map(drop).map_err(|fault| Error::Store { action, fault })
}

pub(super) async fn acquire(
    context: &Context,
    name: &str,
    id: u64,
    if_held: IfHeld,
) -> Result<Grant, Error> {
    let me = &context.config.holder;
    announce(context).await;
    let answer = match ask(context, id, me, Flags::NONE).await? {
        Answer::Held(rival, cached) if may_adopt(context, id, &rival, cached).await? => {
            context.presence.lock().add_name(&rival);
            announce(context).await;
            ask(context, id, &rival, Flags::NONE).await?
        }
        Answer::Held(rival, _) if if_held == IfHeld::Force => {
            keep_name_for(context, &rival, name, id).await;
            let answer = force(context, id).await?;
            tracing::warn!("took volume {name} from {}", rival.escape_debug());
            answer
        }
        Answer::Mirrored if if_held == IfHeld::Force => {
            keep_name_for(context, me, name, id).await;
            let answer = force(context, id).await?;
            context.report_loss(name, "it was taken by force while only a standby had them");
            answer
        }
        Answer::Held(rival, cached) if is_namesake(context, &rival).await? => {
            match is_dead(context, &rival, if_held == IfHeld::Inquire).await? {
                true => take_back(context, name, id, &rival).await?,
                false => Answer::Held(rival, cached),
            }
        }
        answer => answer,
    };
    let grant = granted(name, answer)?;
    if grant.is_inherited {
        context.clients.lock().expect((name.to_owned(), id));
    }
    if grant.is_inherited && grant.cache.is_some_and(|(_, epoch)| epoch != grant.epoch) {
        let why = "its lease was still held, and the cache has nothing under it; the pool has been \
                   lost or replaced, or the store restored from a backup";
        context.report_loss(name, why);
        release(context, id, &grant.holder, grant.epoch).await?;
        return granted(name, ask(context, id, me, Flags::NONE).await?);
    }
    Ok(grant)
}

fn granted(name: &str, answer: Answer) -> Result<Grant, Error> {
    let name = name.to_owned();
    match answer {
        Answer::Granted(grant) => Ok(grant),
        Answer::Held(holder, _) => {
            Err(Error::Held { name, holder: holder.escape_debug().to_string() })
        }
        Answer::Mirrored => Err(Error::Mirrored(name)),
    }
}

/// Whether the lease is this run directory's under a name with no instance, as a server of the
/// first release leaves it when it is killed. The proof is that this directory's own pool has its epoch.
async fn may_adopt(context: &Context, id: u64, rival: &str, cached: u64) -> Result<bool, Error> {
    if cached == 0 || !context.config.resumes_pool || context.config.site.as_deref() != Some(rival)
    {
        return Ok(false);
    }
    let (header, object) = Notice::lease_check(id, cached);
    match context.call(ACTION, header, Some(&object)).await {
        Err(Error::Store { fault: Fault::Fenced, .. }) => Ok(false),
        checked => checked.map(|_| true),
    }
}

/// Ends the lease of a holder that is dead, and takes a new one. Each step names a holder and none
/// is forced, so a third server that gets in between is not displaced.
async fn take_back(context: &Context, name: &str, id: u64, dead: &str) -> Result<Answer, Error> {
    let grant = match ask(context, id, dead, Flags::NONE).await? {
        Answer::Granted(grant) => grant,
        refusal => return Ok(refusal),
    };
    if grant.is_inherited {
        let why = format!(
            "its last server, {dead:?}, did not stop cleanly, and its run directory is gone"
        );
        context.report_loss(name, &why);
        context.clients.lock().expect((name.to_owned(), id));
    }
    release(context, id, dead, grant.epoch).await?;
    announce_takeover(context).await;
    ask(context, id, &context.config.holder, Flags::NONE).await
}

async fn force(context: &Context, id: u64) -> Result<Answer, Error> {
    // The cache here may have dirty data under the rival's lease, as when a pool has been moved.
    flush(context, id, 0).await?;
    let answer = ask(context, id, &context.config.holder, Flags::FORCE).await;
    // A request that failed may have taken effect.
    announce_takeover(context).await;
    answer
}

/// Without the notice, the old holder finds out when the lease's turn to be checked comes.
async fn announce_takeover(context: &Context) {
    for _ in 0..NOTICE_ATTEMPTS {
        if post(context, Notice::Takeover(context.random())).await.is_ok() {
            return;
        }
    }
}
