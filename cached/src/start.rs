//! The steps of a start that a cache and a standby share.

use std::time::{Duration, Instant};

use bucketpool::Pool;
use runtime::Shutdown;
use xseg::{Event, Port, PortId, Request};

use crate::error::Error;

/// How often a wait looks for what no wake-up announces.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(10);
/// How long a start waits for a predecessor's requests before it logs that it does.
const QUIET_WAIT: Duration = Duration::from_secs(2);

/// Pings the blocker from the cache's own port, which is the one that no route diverts. Returns the
/// store's identity and the requests that came meanwhile, or `None` at shutdown.
pub(crate) fn identify_store(
    port: &Port,
    blocker: PortId,
    shutdown: &Shutdown,
) -> Result<Option<(u64, Vec<Request>)>, Error> {
    let (mut endpoint, mut early, mut is_sent) = (port.endpoint()?, Vec::new(), false);
    let mut warn_at = Some(Instant::now() + QUIET_WAIT);
    while !shutdown.is_requested() {
        if !is_sent && warn_at.take_if(|at| Instant::now() >= *at).is_some() {
            tracing::warn!(
                "waiting for the requests that the last cache sent; check the store and, if it had \
                 --mirror, start the standby or stop the synapsed that leads to it"
            );
        }
        if !is_sent && let Some(ping) = endpoint.alloc(0) {
            endpoint.submit(ping, blocker, 0);
            is_sent = true;
        }
        match endpoint.receive() {
            Some(Event::Request(request)) => early.push(request),
            Some(Event::Reply(reply)) => {
                let store =
                    reply.outcome.inspect_err(|_| port.abandon()).map_err(Error::Blocker)?;
                return Ok(Some((store, early)));
            }
            None => {
                endpoint.wait(POLL_INTERVAL);
                port.segment().reap();
            }
        }
    }
    port.abandon();
    Ok(None)
}

/// Maps the pool's pages in, so that first writes are as fast as later ones. A pool with data, or with a
/// journal to replay, has clients waiting. It is mapped in on a thread of its own while they are served.
pub(crate) fn prefault(pool: &Pool, has_replay: bool) {
    let pool = pool.clone();
    if pool.counts().claimed() == 0 && !has_replay {
        pool.prefault();
    } else if let Err(error) = runtime::spawn("prefault", move || pool.prefault()) {
        tracing::warn!("the pool is mapped in as it is used: {error}");
    }
}
