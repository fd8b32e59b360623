//! Flushing open volumes, and making sure that the flush has reached the pool that had their
//! writes.

use std::sync::Arc;

use xseg::payload::CacheToken;
use xseg::{Fault, Flags, Header, Op};

use super::objects::{WRITE_BACK, write_back_all};
use super::recover::with_cache_token_locked;
use crate::Error;
use crate::context::Context;
use crate::volume::Volume;

/// Submits the flush of `header`. It fails with [`Fault::Conflict`] unless it reaches `token`'s
/// pool.
async fn flush_pool(context: &Context, header: Header, token: CacheToken) -> Result<(), Error> {
    context.call(WRITE_BACK, header.flags(Flags::FUA).with_cache_token(token), None).await.map(drop)
}

/// Has the store take all of an open volume's writes. If that shows that some have been lost with a
/// pool, it fails with [`Error::WritesLost`].
pub(super) async fn flush_volume_locked(context: &Context, volume: &Volume) -> Result<(), Error> {
    let losses_before = volume.state.lock().pool.losses;
    let flush = |token| flush_pool(context, volume.header(Op::Flush), token);
    with_cache_token_locked(context, volume, flush).await?;
    let state = volume.state.lock();
    match state.pool.losses == losses_before {
        true => Ok(()),
        false => Err(Error::WritesLost(state.name.clone())),
    }
}

/// Flushes every volume. After an error with one open volume it goes on with the others, and
/// returns the first error.
pub(crate) async fn flush_all(context: &Context) -> Result<(), Error> {
    let with_counts = |volume: &Arc<Volume>| {
        let state = volume.state.lock();
        (volume.clone(), state.writes_completed, state.pool.losses)
    };
    let open: Vec<_> = context.open.lock().values().map(with_counts).collect();
    write_back_all(context).await?;
    let mut result = Ok(());
    for (volume, writes_before, losses_before) in open {
        let confirmed = confirm_pool(context, &volume).await;
        let mut state = volume.state.lock();
        if state.pool.losses != losses_before {
            result = result.and(Err(Error::WritesLost(state.name.clone())));
        } else if confirmed.is_ok() {
            state.note_flushed(writes_before);
        }
        result = result.and(confirmed);
    }
    result
}

/// Checks that the cache still has the pool that acknowledged the volume's writes. A flush of all
/// volumes carries no token, so it also succeeds at a new, empty cache.
async fn confirm_pool(context: &Context, volume: &Volume) -> Result<(), Error> {
    let token = {
        let state = volume.state.lock();
        if !state.has_writes_only_in_pool() || state.lease_lost {
            return Ok(());
        }
        state.pool.token
    };
    match flush_pool(context, Header::new(Op::Flush).under(Some(volume.id), None), token).await {
        Err(Error::Store { fault: Fault::Conflict, .. }) => {
            let _guard = context.lock_name_of(volume).await;
            flush_volume_locked(context, volume).await
        }
        other => other,
    }
}
