//! Showing other servers that this one is alive, and finding out whether they are.
//!
//! Each server stores a *sign of life* under its holder name. To find out whether a holder on
//! another machine is alive, a server posts a *roll call*. Every running server notices that within
//! a second, and rewrites its sign of life. A holder whose sign does not change in time counts as
//! dead.

use std::sync::Arc;
use std::time::Duration;

use lease::Notice;
use xseg::{Header, Op};

use crate::context::{Context, Resource};
use crate::{Error, liveness};

/// How long a server has to answer a roll call.
const ROLL_CALL_TIME: Duration = Duration::from_secs(8);
/// How often a holder's sign of life is read during a roll call.
const READ_INTERVAL: Duration = Duration::from_millis(250);
/// The most that one such read counts towards [`ROLL_CALL_TIME`]. A store that stalls this server's
/// reads probably stalls the holder's answer too.
const MAX_TIME_PER_READ: Duration = Duration::from_secs(1);
/// How long a killed process may keep its socket. The kernel unmaps the process's memory first.
const EXIT_TIME: Duration = Duration::from_secs(1);
const EXIT_POLL_INTERVAL: Duration = Duration::from_millis(50);
const ANNOUNCE_RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// How many failures of the store in a row end a roll call, or the attempts to answer one.
const MAX_FAILURES: usize = 20;

/// Whether a server may post a roll call, and wait for it, to find out if a holder is dead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RollCall {
    IfNeeded,
    Never,
}

pub(super) async fn post(context: &Context, notice: Notice) -> Result<(), Error> {
    let (header, object) = notice.locate(Op::Write);
    let write = context.submit(header, &object, Notice::BYTES, |data| data.write(&notice.encode()));
    write.await.checked_reply("leave a notice in the store").await.map(drop)
}

/// Reads the notice that is stored in the place where `like` would be stored.
pub(super) async fn fetch(context: &Context, like: Notice) -> Result<Option<Notice>, Error> {
    let (header, object) = like.locate(Op::Read);
    let read = context.submit(header, &object, Notice::BYTES, |_| ()).await;
    let reply = read.checked_reply("read a notice in the store").await?;
    Ok(Notice::decode(&reply.request.data().read_array()))
}

/// A notice that is good only for finding the place of `holder`'s sign of life.
fn blank_sign(holder: &str) -> Notice {
    Notice::Server { holder: liveness::hash(holder), site: 0, machine: 0, nonce: 0 }
}

async fn fetch_sign(context: &Context, holder: &str) -> Result<Option<Notice>, Error> {
    fetch(context, blank_sign(holder)).await
}

/// Stores this server's signs of life, unless they are current. Returns whether the store has them.
/// A failure is not an error, since it must not keep a volume from being opened.
pub(super) async fn announce(context: &Context) -> bool {
    let _guard = context.lock(Resource::SignsOfLife).await;
    let nonce = context.random();
    let signs = {
        let mut liveness = context.liveness.lock();
        if liveness.is_announced {
            return true;
        }
        // Set before the writes, so that a roll call that comes during them can clear it again.
        liveness.is_announced = true;
        liveness.signs_of_life(&context.config, nonce)
    };
    for sign in signs {
        if post(context, sign).await.is_err() {
            context.liveness.lock().is_announced = false;
            return false;
        }
    }
    true
}

pub(crate) async fn answer_roll_call(context: Arc<Context>) {
    context.liveness.lock().is_announced = false;
    for _ in 0..MAX_FAILURES {
        if announce(&context).await {
            return;
        }
        context.sleep(ANNOUNCE_RETRY_INTERVAL).await;
    }
}

/// At a shutdown: stops answering roll calls, and deletes the signs of life that nobody will look
/// for. Those are the dead holders', and this server's own unless the catalog has client records of
/// it. A sign that cannot be deleted does no harm.
pub(super) async fn withdraw(context: &Context) {
    let _guard = context.lock(Resource::SignsOfLife).await;
    let has_records = context.clients.lock().has_records();
    let holders: Vec<_> = {
        let mut liveness = context.liveness.lock();
        let own = liveness.take_names().filter(|_| !has_records);
        own.chain(std::mem::take(&mut liveness.dead).into_keys()).collect()
    };
    for holder in holders {
        let (_, object) = blank_sign(&holder).locate(Op::Delete);
        let _ = context.call("delete a notice", Header::new(Op::Delete), Some(&object)).await;
    }
}

/// Whether `holder` has, or last had, this server's host name and run directory.
pub(super) async fn shares_site(context: &Context, holder: &str) -> Result<bool, Error> {
    let Some(own_site) = context.config.site.as_deref() else { return Ok(false) };
    if context.config.is_named_after_site(holder) {
        return Ok(true);
    }
    // A holder keeps its name when its host is renamed, but its sign of life has the new site.
    let sign = fetch_sign(context, holder).await?;
    Ok(matches!(sign, Some(Notice::Server { site, .. }) if site == liveness::hash(own_site)))
}

/// Whether `holder` is known to be dead. Without a roll call, a holder that this machine cannot
/// tell about counts as alive.
pub(super) async fn is_dead(
    context: &Context,
    holder: &str,
    roll_call: RollCall,
) -> Result<bool, Error> {
    let _guard = context.lock(Resource::Holder(holder.to_owned())).await;
    let sign = fetch_sign(context, holder).await?;
    let may_wait = roll_call == RollCall::IfNeeded;
    let is_running = || context.liveness.lock().is_running(holder, sign);
    // A holder that looks alive may have been killed a moment ago.
    let deadline = context.now() + EXIT_TIME;
    while may_wait && is_running() == Some(true) && context.now() < deadline {
        context.sleep(EXIT_POLL_INTERVAL).await;
    }
    // An earlier finding stands for as long as the holder has stored no new sign of life.
    let was_found_dead = context.liveness.lock().dead.get(holder) == Some(&sign);
    let is_dead = match is_running() {
        Some(is_running) => !is_running,
        None if was_found_dead => true,
        None if !may_wait => false,
        None => {
            context.liveness.lock().awaited.insert(holder.to_owned());
            let has_answered = call_roll(context, holder).await;
            context.liveness.lock().awaited.remove(holder);
            !has_answered?
        }
    };
    if is_dead {
        context.liveness.lock().dead.insert(holder.to_owned(), sign);
    }
    Ok(is_dead)
}

/// Posts a roll call, and returns whether `holder` answers it in time.
async fn call_roll(context: &Context, holder: &str) -> Result<bool, Error> {
    // This server may have adopted the holder's name, and be storing a sign of life under it. Wait
    // for that write, or it would look like the holder's answer.
    drop(context.lock(Resource::SignsOfLife).await);
    let before = fetch_sign(context, holder).await?;
    tracing::info!("waiting up to {ROLL_CALL_TIME:?} for a sign of life from {holder:?}");
    post(context, Notice::RollCall(context.random())).await?;
    let (mut waited, mut failures) = (Duration::ZERO, 0);
    while waited < ROLL_CALL_TIME {
        if context.is_stopping() {
            return Err(Error::Stopping);
        }
        let start = context.now();
        context.sleep(READ_INTERVAL).await;
        match fetch_sign(context, holder).await {
            Ok(sign) if sign.is_some() && sign != before => return Ok(true),
            Ok(_) => {
                waited += MAX_TIME_PER_READ.min(context.now() - start);
                failures = 0;
            }
            Err(error) if failures == MAX_FAILURES => return Err(error),
            Err(_) => failures += 1,
        }
    }
    Ok(false)
}
