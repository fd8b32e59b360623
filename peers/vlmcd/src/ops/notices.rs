//! Showing other servers that this one is alive, and finding out whether they are.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use lease::Notice;
use xseg::{Header, Op};

use crate::context::Context;
use crate::{Error, presence};

/// How long a server has to answer a roll call. It looks for one every second.
const ROLL_CALL_TIME: Duration = Duration::from_secs(8);
const GLANCE: Duration = Duration::from_millis(250);
/// The most that one look at the store counts for: a store that stalls keeps the answer away too.
const MAX_GLANCE: Duration = Duration::from_secs(1);
/// How long a killed process may take to end: it unmaps its memory first.
const EXIT_TIME: Duration = Duration::from_secs(1);
/// How often the store may fail in a row before a notice is given up.
const ATTEMPTS: usize = 20;

pub(super) async fn post(context: &Context, notice: Notice) -> Result<(), Error> {
    let (header, object) = notice.locate(Op::Write);
    let write = context.send(header, &object, Notice::BYTES, |data| data.write(&notice.encode()));
    write.await.succeed("leave a notice in the store").await.map(drop)
}

/// What the store has in the place of `like`.
pub(super) async fn fetch(context: &Context, like: Notice) -> Result<Option<Notice>, Error> {
    let (header, object) = like.locate(Op::Read);
    let read = context.send(header, &object, Notice::BYTES, |_| ()).await;
    let reply = read.succeed("read a notice in the store").await?;
    Ok(Notice::decode(&reply.request.data().read_array()))
}

fn place_of(holder: &str) -> Notice {
    Notice::Server { holder: presence::hash(holder), site: 0, machine: 0, nonce: 0 }
}

/// Stores this server's signs of life, unless that has been done. Returns whether they are there.
/// A store that refuses them must not keep volumes from being opened.
pub(super) async fn announce(context: &Context) -> bool {
    let _turn = context.lock("/announce").await;
    let nonce = context.random();
    let signs = {
        let mut presence = context.presence.lock();
        if std::mem::replace(&mut presence.is_announced, true) {
            return true;
        }
        presence.signs_of_life(&context.config, nonce)
    };
    for sign in signs {
        if post(context, sign).await.is_err() {
            context.presence.lock().is_announced = false;
            return false;
        }
    }
    true
}

pub(crate) async fn answer_roll_call(context: Arc<Context>) {
    context.presence.lock().is_announced = false;
    for _ in 0..ATTEMPTS {
        if announce(&context).await {
            return;
        }
        context.sleep(2 * GLANCE).await;
    }
}

/// Stops answering roll calls, and deletes the signs of life that nobody will ask for: those of
/// dead holders, and this server's unless the catalog still names it. One that stays does no harm.
pub(super) async fn withdraw(context: &Context) {
    let _turn = context.lock("/announce").await;
    let is_needed = context.clients.lock().has_records();
    let holders: Vec<_> = {
        let mut presence = context.presence.lock();
        let own = presence.take_names().filter(|_| !is_needed);
        own.chain(std::mem::take(&mut presence.dead).into_keys()).collect()
    };
    for holder in holders {
        let (_, object) = place_of(&holder).locate(Op::Delete);
        let _ = context.call("delete a notice", Header::new(Op::Delete), Some(&object)).await;
    }
}

/// Whether `holder` has, or last had, this server's host name and run directory.
pub(super) async fn is_namesake(context: &Context, holder: &str) -> Result<bool, Error> {
    let Some(site) = context.config.site.as_deref() else { return Ok(false) };
    if presence::names_site(holder, &context.config) {
        return Ok(true);
    }
    // A holder keeps its name when its host gets another.
    let sign = fetch(context, place_of(holder)).await?;
    Ok(matches!(sign, Some(Notice::Server { site: its, .. }) if its == presence::hash(site)))
}

/// Whether `holder` is known to be dead. With `may_call`, a roll call settles any doubt.
pub(super) async fn is_dead(
    context: &Context,
    holder: &str,
    may_call: bool,
) -> Result<bool, Error> {
    let _turn = context.lock(&format!("/holder/{holder}")).await;
    let sign = fetch(context, place_of(holder)).await?;
    let is_running = || context.presence.lock().is_running(holder, sign);
    let deadline = context.now() + EXIT_TIME;
    while may_call && is_running() == Some(true) && context.now() < deadline {
        context.sleep(GLANCE / 5).await;
    }
    let was_dead = context.presence.lock().dead.get(holder) == Some(&sign);
    let is_dead = match is_running() {
        Some(is_running) => !is_running,
        None if was_dead || !may_call => was_dead,
        None => {
            context.presence.lock().called.insert(holder.to_owned());
            let answer = answers_roll_call(context, holder).await;
            context.presence.lock().called.remove(holder);
            !answer?
        }
    };
    if is_dead {
        context.presence.lock().dead.insert(holder.to_owned(), sign);
    }
    Ok(is_dead)
}

async fn answers_roll_call(context: &Context, holder: &str) -> Result<bool, Error> {
    // This server may be storing a sign of life under that very name.
    drop(context.lock("/announce").await);
    let before = fetch(context, place_of(holder)).await?;
    tracing::info!("waiting up to {ROLL_CALL_TIME:?} for a sign of life from {holder:?}");
    post(context, Notice::RollCall(context.random())).await?;
    let (mut waited, mut failures) = (Duration::ZERO, 0);
    while waited < ROLL_CALL_TIME {
        if context.stopping.load(SeqCst) {
            return Err(Error::Stopping);
        }
        let start = context.now();
        context.sleep(GLANCE).await;
        match fetch(context, place_of(holder)).await {
            Ok(sign) if sign != before && sign.is_some() => return Ok(true),
            Ok(_) => (waited, failures) = (waited + MAX_GLANCE.min(context.now() - start), 0),
            Err(error) if failures == ATTEMPTS => return Err(error),
            Err(_) => failures += 1,
        }
    }
    Ok(false)
}
