//! Stopping without losing anything, in bounded time.

use std::time::{Duration, Instant};

use anyhow::anyhow;
use runtime::format_size;
use vlmcd::Error;

use super::Service;
use crate::exports::{Exports, Gateways};
use crate::job::{Job, TICK};
use crate::output::Meter;
use crate::thread_group::ThreadGroup;

/// The gateways close their last connections after 5 s.
const GATEWAY_TIME: Duration = Duration::from_secs(10);
/// How long a change to the exports waits for a store that has failed the volumes.
const LAST_TRY_TIME: Duration = Duration::from_secs(1);
const GLANCE: Duration = Duration::from_millis(2);
/// How often a stop that cannot give up says so.
const REMINDER_INTERVAL: Duration = Duration::from_secs(30);

/// Stops the gateways, stores the dirty data and gives the leases up; then stops `threads`, which
/// run the cache. It gives up when the store takes nothing for `patience`, unless the pool has been
/// removed and the dirty data would go with the process.
pub(super) fn stop(
    service: &Service,
    threads: ThreadGroup,
    patience: Duration,
) -> anyhow::Result<()> {
    runtime::notify_stopping();
    service.volumes.prepare_to_stop();
    close_gateways(service);
    let mut closed = close_volumes(service, patience);
    if closed.is_err() && has_data_only_in_memory(service) {
        wait_for_store(service);
        closed = close_volumes(service, patience);
    }
    // After the volumes, since the store may have come back while they waited for it.
    let time = if closed.is_ok() { patience } else { patience.min(LAST_TRY_TIME) };
    let saved = service.exports.get().map_or(Ok(()), |exports| exports.save_last_change(time));
    let stopped = finish(service, threads, closed, patience);
    if let (Err(error), Err(_)) = (&saved, &stopped) {
        tracing::warn!("{error}");
    }
    stopped.and(saved)
}

/// Stops `threads`, and says what is left if the volumes could not be `closed`.
fn finish(
    service: &Service,
    threads: ThreadGroup,
    closed: anyhow::Result<()>,
    patience: Duration,
) -> anyhow::Result<()> {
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
        if let Some(Error::Unreplayed(_)) = why.downcast_ref() {
            return why;
        }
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

/// Whether this process's cache has dirty data in a pool that has been removed.
fn has_data_only_in_memory(service: &Service) -> bool {
    service.probe.cache.as_ref().is_some_and(|cache| {
        cache.check_pool_file();
        let report = cache.report(Instant::now());
        report.pool_removed && report.dirty_objects > 0
    })
}

/// Waits, for as long as it takes, until the store has the data of a removed pool. The threads must
/// still run, so that the leases can be given up afterwards.
fn wait_for_store(service: &Service) {
    let mut next_reminder = Instant::now();
    while has_data_only_in_memory(service) {
        if Instant::now() >= next_reminder {
            tracing::warn!(
                "the pool has been removed, so this process stays until the store takes its dirty \
                 data; mend the store, or send SIGKILL and lose that data"
            );
            next_reminder += REMINDER_INTERVAL;
        }
        std::thread::sleep(TICK);
    }
}

fn close_gateways(service: &Service) {
    let Some(Gateways { nbd, vhost, .. }) = service.exports.get().map(Exports::gateways) else {
        return;
    };
    nbd.shut_down();
    vhost.shut_down();
    let stopped = || nbd.is_stopped() && vhost.is_stopped();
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
        if let Error::Unreplayed(_) = error {
            return Err(error.into());
        } else if left < dirty {
            (dirty, since) = (left, Instant::now());
        } else if since.elapsed() >= patience {
            return Err(error.into());
        }
        std::thread::sleep(TICK);
    }
}
