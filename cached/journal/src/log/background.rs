//! The pass over all streams, which does all that no commit waits for.

use std::time::{Duration, Instant};

use engine::LogHost;

use super::state::{Log, Stall};
use crate::disk::{Failure, Progress, Window};
use crate::stream::{Lack, Pass, Sender, Stream};

/// A device that completes nothing for this long counts as failed.
const DEVICE_PATIENCE_SECONDS: u32 = 30;
/// How soon a request is tried again that the cache's port was short of.
pub(super) const PORT_RETRY: Duration = Duration::from_millis(1);

impl Log {
    pub(super) fn do_what_is_due(&mut self, now: Instant, host: &mut dyn LogHost) {
        self.schedule.now = Some(now);
        let mut progress = self.around.ring.progress();
        let has_read = self.watch_device(&mut progress, now);
        let schedule = &mut self.schedule;
        let is_tick = schedule.next_tick.take_if(|due| now >= *due).is_some();
        let is_retry = schedule.next_retry.is_some_and(|due| now >= due);
        if schedule.needs_pass || schedule.awaits_sync || has_read || is_tick || is_retry {
            self.pass(Sender::new(host, now, self.serial, self.budget), progress, is_tick);
        }
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        let schedule = &self.schedule;
        let hang = schedule.stall.map(|stall| stall.next_second);
        let at_once = schedule.now.filter(|_| schedule.needs_pass);
        [at_once, schedule.next_tick, schedule.next_retry, self.throttled_until, hang]
            .into_iter()
            .flatten()
            .min()
    }

    /// Takes in what the device has done, or failed to. Returns whether a read has completed.
    fn watch_device(&mut self, progress: &mut Progress, now: Instant) -> bool {
        let shipping = self.shipping_window.poll();
        let recovery = self.recovery_window.as_mut().map_or(Ok(false), Window::poll);
        let reading = self.windows().filter_map(Window::reading_from).min();
        let reached = (progress.syncs, reading);
        let next_second = now + Duration::from_secs(1);
        let stall = match self.schedule.stall.filter(|stall| stall.reached == reached) {
            Some(stall) if now < stall.next_second => stall,
            Some(stall) => Stall { seconds: stall.seconds + 1, next_second, ..stall },
            None => Stall { reached, seconds: 0, next_second },
        };
        let is_readable = self.failure.is_none_or(|it| matches!(it, Failure::Write(_)));
        self.schedule.stall =
            Some(stall).filter(|_| is_readable && (progress.is_busy || reading.is_some()));
        let has_hung =
            self.schedule.stall.is_some_and(|stall| stall.seconds >= DEVICE_PATIENCE_SECONDS);

        let unreadable = shipping.and(recovery).err().or(has_hung.then_some(Failure::Hung));
        if let Some(failure) = unreadable.or(progress.failure.filter(|_| self.failure.is_none())) {
            tracing::error!(
                "the journal {} is no longer used, so flushes go to the store: {failure}",
                self.path
            );
            self.around.ring.fail(failure);
            self.failure = Some(failure);
            self.streams.for_each(|stream| stream.lose_journal(unreadable.is_some()));
            self.note_change();
            *progress = self.around.ring.progress();
        }
        shipping == Ok(true) || recovery == Ok(true)
    }

    fn windows(&self) -> impl Iterator<Item = &Window> {
        [&self.shipping_window].into_iter().chain(&self.recovery_window)
    }

    fn pass(&mut self, mut sender: Sender<'_>, progress: Progress, is_tick: bool) {
        // Write-back waits as long as it can, because an object that is written again meanwhile costs
        // the store nothing more. But it has to have begun well before writers are slowed.
        let reclaim_before = progress.open.saturating_sub(self.around.ring.capacity() / 8 * 5);
        let pass = Pass {
            is_tick,
            reclaim_before,
            durable: progress.durable,
            chunk_bytes: self.options.chunk_bytes,
        };
        let (mut read_from, mut window_is_needed, mut awaits_sync) = (None::<u64>, false, false);
        let (count, first) = (self.streams.len(), self.schedule.first_stream);
        self.schedule.first_stream = (first + 1) % count.max(1);
        for index in first..first + count {
            let (slot, stream) = self.streams.nth(index % count);
            let sender = sender.serve(slot, stream.volume(), Some(stream.epoch()));
            if sender.host().is_stopping() {
                stream.end();
            }
            if sender.host().is_fenced(stream.volume(), stream.epoch()) {
                stream.fence();
            }
            stream.step(&mut self.around, sender);
            match stream.ship(&mut self.around, &self.shipping_window, sender, pass) {
                Lack::Nothing => {}
                Lack::Sync => awaits_sync = true,
                Lack::Read(position) => {
                    read_from = Some(read_from.map_or(position, |it| it.min(position)))
                }
                Lack::Request => window_is_needed = true,
            }
        }
        if let Some(position) = read_from.filter(|_| !window_is_needed) {
            self.shipping_window.read(position..progress.durable);
        }
        self.unrecovered.check(&mut sender);
        self.budget = sender.budget();
        self.streams.sweep();
        self.give_space_back();
        if is_tick {
            self.around.ring.note_latency(self.latencies.percentiles());
        }
        self.plan_next_pass(&sender, awaits_sync);
    }

    fn give_space_back(&mut self) {
        let ring = &self.around.ring;
        let needed = self
            .streams
            .iter()
            .filter_map(Stream::needed_from)
            .chain(self.unrecovered.needed_from());
        ring.set_tail(needed.chain(self.windows().filter_map(Window::reading_from)).min());
        // With no session left, the next start should find the ring empty.
        let tail = Some(ring.progress().tail).filter(|_| self.streams.len() == 0);
        if std::mem::replace(&mut self.schedule.idle_tail, tail) != tail && tail.is_some() {
            ring.note_latency(self.latencies.percentiles());
            ring.checkpoint();
        }
        if self.unrecovered.is_empty() && !self.streams.iter().any(Stream::is_recovering) {
            self.recovery_window.take_if(|window| !window.is_reading());
        }
    }

    fn plan_next_pass(&mut self, sender: &Sender<'_>, awaits_sync: bool) {
        let retries =
            self.streams.iter().filter_map(Stream::retry_at).chain(self.unrecovered.deadline());
        let retries = retries.chain(sender.was_short().then(|| sender.now() + PORT_RETRY));
        let schedule = &mut self.schedule;
        // A retry that is overdue waits for something else, and must not keep the thread awake.
        schedule.next_retry = retries.min().map(|due| due.max(sender.now() + PORT_RETRY));
        // The last batch may become durable after the last session has ended.
        let is_emptying = self.streams.len() == 0 && self.around.ring.progress().is_busy;
        (schedule.needs_pass, schedule.awaits_sync) = (false, awaits_sync || is_emptying);
        (schedule.appended_bytes, schedule.has_news) = (0, true);
        schedule.is_replaying = self.streams.iter().any(Stream::is_recovering);
        if self.streams.iter().any(Stream::needs_ticks) {
            self.start_ticking(sender.now());
        }
    }

    /// All streams ship at the same tick, so that one read of the ring serves them all. The other half
    /// of the lag is left for the store.
    pub(super) fn start_ticking(&mut self, now: Instant) {
        self.schedule.next_tick.get_or_insert(now + self.options.lag / 2);
    }
}
