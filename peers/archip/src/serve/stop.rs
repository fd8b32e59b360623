//! Stopping without losing anything, in bounded time.

use std::time::{Duration, Instant};

use anyhow::anyhow;
use runtime::format_size;

use super::Service;
use crate::job::{Job, TICK};
use crate::output::Meter;
use crate::thread_group::ThreadGroup;

/// The gateways close their last connections after 5 s.
const GATEWAY_TIME: Duration = Duration::from_secs(10);
const GLANCE: Duration = Duration::from_millis(2);

/// Stops the gateways, stores the dirty data and gives the leases up; then stops `threads`, which
/// run the cache. It gives up when the store takes nothing for `patience`.
pub(super) fn stop(
    service: &Service,
    threads: ThreadGroup,
    patience: Duration,
) -> anyhow::Result<()> {
    runtime::notify_stopping();
    service.volumes.prepare_to_stop();
    close_gateways(service);
    let closed = close_volumes(service, patience);
    drop(threads);
    if let Some(cache) = &service.probe.cache {
        // If the store has had its chance, this only says what is left.
        cache.worker()?.drain(if closed.is_ok() { patience } else { Duration::ZERO })?;
    }
    let reports = service.probe.reports();
    let set_aside = reports.cache.as_ref().map_or(0, |cache| cache.traffic.set_aside_bytes);
    if set_aside > 0 {
        tracing::warn!("{} lost its lease, and is set aside in the store", format_size(set_aside));
    }
    closed.map_err(|why| {
        let left = match reports.dirty_bytes() {
            0 if service.probe.cache.is_some() || reports.silent.is_empty() => {
                "the leases are still held".to_owned()
            }
            0 => "any dirty data is still in the pool".to_owned(),
            dirty => format!("{} of dirty data is still in the pool", format_size(dirty)),
        };
        anyhow!("{why:#}; {left}; mend the store and start again with the same run directory")
    })
}

fn close_gateways(service: &Service) {
    let nbd = service.nbd.get().inspect(|nbd| nbd.shut_down());
    let vhost = service.vhost.get().inspect(|vhost| vhost.shut_down());
    let stopped = || nbd.is_none_or(|it| it.is_stopped()) && vhost.is_none_or(|it| it.is_stopped());
    let deadline = Instant::now() + GATEWAY_TIME;
    while !stopped() && Instant::now() < deadline {
        std::thread::sleep(GLANCE);
    }
}

fn close_volumes(service: &Service, patience: Duration) -> anyhow::Result<()> {
    let meter = Meter::new("writing dirty data back");
    let mut observer = meter.observer();
    let mut job = Job::new(&service.probe, patience, &mut observer);
    job.follow_drain();
    if job.progress.total_bytes > 0 {
        tracing::info!("stopping; writing {} back first", format_size(job.progress.total_bytes));
    }
    // A store that fails may recover. One that only serves the retries themselves is not at work.
    let (mut dirty, mut since) = (u64::MAX, Instant::now());
    loop {
        let Err(error) = job.answer(service.volumes.shut_down())? else { return Ok(()) };
        let left = service.probe.reports().dirty_bytes();
        if left < dirty {
            (dirty, since) = (left, Instant::now());
        } else if since.elapsed() >= patience {
            return Err(error.into());
        }
        std::thread::sleep(TICK);
    }
}
