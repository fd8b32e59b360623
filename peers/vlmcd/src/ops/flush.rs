//! Flushing volumes, and going on when the cache's pool turns out to be gone.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use executor::wait_until;
use lease::Notice;
use xseg::payload::CacheToken;
use xseg::{Fault, Flags, Header, Op};

use super::lease::{Answer, ask, release};
use super::notices::fetch;
use super::open::lock_name;
use super::store::rebuild_map;
use crate::Error;
use crate::context::Context;
use crate::volume::Volume;

const ACTION: &str = "write dirty data back";
const RETRY: Duration = Duration::from_millis(100);
/// How many pools may come and go under one request of a command.
const POOLS: usize = 4;

/// Flushes volume `id`, or all for 0. It fails if `epoch`, unless it is 0, has lost data to a rival.
pub(super) async fn flush(context: &Context, id: u64, epoch: u64) -> Result<(), Error> {
    let header = Header::new(Op::Flush).lease(id, epoch).flags(Flags::FUA);
    context.call(ACTION, header, None).await.map(drop)
}

async fn flush_pool(context: &Context, header: Header, token: CacheToken) -> Result<(), Error> {
    context.call(ACTION, header.flags(Flags::FUA).with_cache_token(token), None).await.map(drop)
}

/// Flushes an open volume. If the pool has gone with some of its writes, that is
/// [`Error::WritesLost`]. The caller holds the name's lock.
pub(super) async fn flush_volume(context: &Context, volume: &Volume) -> Result<(), Error> {
    let losses = volume.state.lock().pool.losses;
    with_pool(context, volume, |token| flush_pool(context, volume.header(Op::Flush), token))
        .await?;
    let state = volume.state.lock();
    if state.pool.losses == losses { Ok(()) } else { Err(Error::WritesLost(state.name.clone())) }
}

/// Runs `attempt` with the token of the volume's pool, and again if that pool has gone. The caller
/// holds the name's lock.
pub(super) async fn with_pool<F: Future<Output = Result<(), Error>>>(
    context: &Context,
    volume: &Volume,
    attempt: impl Fn(CacheToken) -> F,
) -> Result<(), Error> {
    for _ in 0..POOLS {
        recover_locked(context, volume).await?;
        let token = volume.state.lock().pool.token;
        match attempt(token).await {
            Err(Error::Store { fault: Fault::Conflict, .. }) => volume.state.lock().pool.refused(),
            other => return other,
        }
    }
    Err(Error::Store { action: "reach the cache", fault: Fault::Unreachable })
}

pub(crate) async fn flush_all(context: &Context) -> Result<(), Error> {
    let counts = |volume: &Arc<Volume>| {
        let state = volume.state.lock();
        (volume.clone(), state.written, state.pool.losses)
    };
    let open: Vec<_> = context.open.lock().values().map(counts).collect();
    flush(context, 0, 0).await?;
    let mut result = Ok(());
    for (volume, written, losses) in open {
        let confirmed = confirm_pool(context, &volume).await;
        let mut state = volume.state.lock();
        if state.pool.losses != losses {
            result = result.and(Err(Error::WritesLost(state.name.clone())));
        } else if confirmed.is_ok() {
            state.flushed = state.flushed.max(written);
        }
        result = result.and(confirmed);
    }
    result
}

/// A flush of all volumes has covered this one only if it reached the pool that had its writes.
async fn confirm_pool(context: &Context, volume: &Volume) -> Result<(), Error> {
    let token = {
        let state = volume.state.lock();
        if state.pool.written <= state.flushed || state.lease_lost {
            return Ok(());
        }
        state.pool.token
    };
    match flush_pool(context, Header::new(Op::Flush).lease(volume.id, 0), token).await {
        Err(Error::Store { fault: Fault::Conflict, .. }) => {
            let _lock = lock_name(context, volume).await;
            flush_volume(context, volume).await
        }
        other => other,
    }
}

/// Makes one attempt to recover a volume whose clients have met another pool.
pub(crate) async fn recover(context: Arc<Context>, volume: Arc<Volume>) {
    let (name, lock) = lock_name(&context, &volume).await;
    let began = context.now();
    let result = recover_locked(&context, &volume).await;
    drop(lock);
    if let Err(error) = result {
        tracing::debug!("volume {name:?} has yet to recover from a change of cache: {error}");
        let fault = if let Error::Store { fault, .. } = error { fault } else { Fault::Io };
        volume.state.lock().pool.failed_recovery = Some((began, fault));
        context.wake_drivers();
        context.sleep(RETRY).await;
    }
    volume.state.lock().pool.is_recovering = false;
    context.stirred.store(true, SeqCst);
}

/// If the volume's pool has gone, brings the volume into line with what is left.
async fn recover_locked(context: &Context, volume: &Volume) -> Result<(), Error> {
    if volume.state.lock().pool.successor.is_none() {
        return Ok(());
    }
    wait_until(|| volume.state.lock().in_flight == 0).await;
    let (gone, mut successor, is_fenced) = {
        let state = volume.state.lock();
        (state.pool.token, state.pool.successor, state.is_fenced())
    };
    if is_fenced {
        return Err(Error::Store { action: ACTION, fault: Fault::Fenced });
    }
    let has_drained = matches!(
        fetch(context, Notice::Drained(gone)).await?,
        Some(Notice::Drained(last))
            if last.pool() == gone.pool() && last.generation() >= gone.generation()
    );
    if !has_drained {
        successor = renew_lease(context, volume).await?;
        // The map may name objects that only the lost pool had. A write to one of those would hide
        // the whole of its parent.
        rebuild_map(context, volume).await?;
    }
    let mut state = volume.state.lock();
    if !has_drained && state.pool.written > state.flushed {
        state.pool.losses += 1;
        state.flushed = state.written;
        let why = "the cache has lost its pool; each client is told by one failed flush";
        context.report_loss(&state.name, why);
    }
    // A successor that has acknowledged a write keeps the count; any other pool has nothing yet.
    if state.pool.successor == Some(CacheToken::UNKNOWN) {
        state.pool.written = 0;
    }
    state.pool.token = successor.unwrap_or(CacheToken::UNKNOWN);
    (state.pool.successor, state.pool.failed_recovery) = (None, None);
    context.wake_drivers();
    Ok(())
}

/// Exchanges the lease for one with a new epoch, so that the old pool, wherever it is, can store
/// nothing more. Returns the new cache's token. If another writer has had the lease meanwhile, or a
/// standby has the lost writes, the volume is fenced.
async fn renew_lease(context: &Context, volume: &Volume) -> Result<Option<CacheToken>, Error> {
    let (id, holder, old) = (volume.id, &volume.holder, volume.epoch());
    let mut answer = ask(context, id, holder, Flags::NONE).await?;
    if matches!(&answer, Answer::Granted(grant) if grant.epoch == old) {
        volume.state.lock().pool.is_renewing = true;
        release(context, id, holder, old).await?;
        answer = ask(context, id, holder, Flags::NONE).await?;
    }
    let is_renewing = volume.state.lock().pool.is_renewing;
    match answer {
        // One that is inherited was granted to an attempt whose answer was lost.
        Answer::Granted(grant) if is_renewing && (grant.previous == old || grant.is_inherited) => {
            let mut state = volume.state.lock();
            volume.epoch.store(grant.epoch, Relaxed);
            state.pool.is_renewing = false;
            return Ok(grant.cache.map(|(token, _)| token));
        }
        Answer::Granted(grant) => release(context, id, holder, grant.epoch).await?,
        Answer::Held(..) => {}
        Answer::Mirrored => {
            let name = volume.state.lock().name.clone();
            let why = "the cache has lost its pool; `archip promote` on its standby saves them";
            context.report_loss(&name, why);
        }
    }
    volume.state.lock().lease_lost = true;
    context.wake_drivers();
    Err(Error::Store { action: ACTION, fault: Fault::Fenced })
}
