//! Flushing volumes, and going on when the cache's pool turns out to be gone.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use runtime::Notice;
use xseg::payload::CacheToken;
use xseg::{Fault, Flags, Header, Op};

use super::lease::{Answer, ask, release};
use super::notices::fetch;
use super::open::lock_name;
use super::store::rebuild_map;
use crate::Error;
use crate::context::{Context, until};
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
    let open: Vec<_> = context.open.lock().values().cloned().collect();
    let written: Vec<_> = open.iter().map(|volume| volume.state.lock().written).collect();
    flush(context, 0, 0).await?;
    let mut result = Ok(());
    for (volume, written) in open.iter().zip(written) {
        // That flush has covered the volume only if it reached the pool that had its writes.
        let (token, is_unflushed) = {
            let state = volume.state.lock();
            (state.pool.token, state.pool.written > state.flushed && !state.is_fenced())
        };
        let header = Header::new(Op::Flush).lease(volume.id, 0);
        let flushed = if is_unflushed { flush_pool(context, header, token).await } else { Ok(()) };
        let flushed = match flushed {
            Err(Error::Store { fault: Fault::Conflict, .. }) => {
                let _lock = lock_name(context, volume).await;
                flush_volume(context, volume).await
            }
            other => other,
        };
        if flushed.is_ok() {
            let mut state = volume.state.lock();
            state.flushed = state.flushed.max(written);
        }
        result = result.and(flushed);
    }
    result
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
    until(|| (volume.state.lock().in_flight == 0).then_some(())).await;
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
        successor = reacquire(context, volume).await?;
        // The map may name objects that only the lost pool had. A write to one of those would hide
        // the whole of its parent.
        rebuild_map(context, volume).await?;
    }
    let mut state = volume.state.lock();
    if !has_drained && state.pool.written > state.flushed {
        state.pool.losses += 1;
        state.flushed = state.written;
        context.report_loss(&state.name, "the cache has lost its pool; the next flush fails");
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

/// Takes the lease again through the new cache, and returns that cache's token. If the lease has
/// passed on meanwhile, or a standby has the lost writes, the volume is fenced.
async fn reacquire(context: &Context, volume: &Volume) -> Result<Option<CacheToken>, Error> {
    let answer = ask(context, volume.id, &volume.holder, Flags::NONE).await?;
    match answer {
        Answer::Granted(grant) if grant.epoch == volume.epoch => {
            return Ok(grant.cache.map(|(token, _)| token));
        }
        Answer::Granted(grant) => release(context, volume.id, &grant.holder, grant.epoch).await?,
        Answer::Held(..) => {}
        Answer::Mirrored => {
            let name = volume.state.lock().name.clone();
            context.report_loss(
                &name,
                "the cache has lost its pool; `archip promote` on its standby saves them",
            );
        }
    }
    volume.state.lock().lease_lost = true;
    context.wake_drivers();
    Err(Error::Store { action: ACTION, fault: Fault::Fenced })
}
