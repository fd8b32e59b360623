//! The engine's calls: taking records, and saying how far they have got.

use std::time::{Duration, Instant};

use commitlog::{Change, Head};
use engine::{
    Barrier, CommitLog, Goal, JournalReport, LogHost, LoggedObject, Replay, Stored, Verdict,
};
use writeback::{Allowance, DirtyLevel, Logged};
use xseg::{Data, Epoch, Fault, Outcome, VolumeId};

use super::state::Log;
use crate::disk::{BLOCK_BYTES, NoRoom, Progress};
use crate::stream::{Kind, Owner, Stream, decode_tag};

impl Log {
    /// How full the ring is, in blocks.
    fn level(&self, progress: &Progress) -> DirtyLevel {
        let blocks = |bytes: u64| (bytes / BLOCK_BYTES as u64) as usize;
        DirtyLevel {
            dirty: blocks(progress.open - progress.tail),
            limit: blocks(self.around.ring.capacity_for_writes()),
        }
    }

    /// Charges writers for `bytes` of records, and sees to it that those are shipped.
    fn appended(&mut self, bytes: u64, now: Instant) {
        // Each batch is padded, which costs a small commit one more block.
        let blocks = (bytes as usize).div_ceil(BLOCK_BYTES);
        self.throttle.charge(self.level(&self.around.ring.progress()), blocks, BLOCK_BYTES, now);
        self.schedule.appended_bytes += (blocks * BLOCK_BYTES) as u64;
        let stride = (self.around.ring.capacity() / 64).min(self.options.chunk_bytes as u64 / 2);
        self.schedule.needs_pass |= self.schedule.appended_bytes >= stride;
        self.start_ticking(now);
    }
}

impl CommitLog for Log {
    fn is_durable(&self) -> bool {
        self.options.is_durable
    }

    fn advance(&mut self, now: Instant, host: &mut dyn LogHost) {
        self.do_what_is_due(now, host);
    }

    fn deadline(&self) -> Option<Instant> {
        self.next_deadline()
    }

    fn store_replied(&mut self, tag: u32, buffer: Data<'_>, outcome: Outcome, now: Instant) {
        self.budget.give_back(buffer.len());
        match decode_tag(tag) {
            (_, Kind::Check) => self.unrecovered.checked(outcome),
            (slot, Kind::Step) => {
                self.streams.in_slot(slot).step_replied(&self.around, buffer, outcome, now)
            }
            (slot, kind) => {
                self.streams.in_slot(slot).shipping_replied(kind, outcome.map(drop), now)
            }
        }
        self.note_change();
    }

    fn has_room(&mut self, now: Instant) -> bool {
        let progress = self.around.ring.progress();
        self.throttled_until = match self.throttle.allowance(self.level(&progress), now) {
            Allowance::WaitUntil(time) => Some(time),
            Allowance::Buckets(_) | Allowance::WaitForWriteBack => None,
        };
        progress.failure.is_some()
            || (self.throttled_until.is_none() && self.full_batch != Some(progress.open))
    }

    fn append(
        &mut self,
        object: LoggedObject<'_>,
        changes: &mut dyn Iterator<Item = Change<'_>>,
        now: Instant,
    ) -> Logged {
        let stream = self.streams.get_mut(object.volume);
        let Some(stream) = stream.filter(|it| it.is_open() && it.epoch() == object.epoch) else {
            return Logged::Refused;
        };
        match stream.append(&mut self.around, object, changes) {
            Ok(bytes) => {
                self.appended(bytes, now);
                Logged::Done
            }
            Err(NoRoom::InBatch(position)) => {
                self.full_batch = Some(position);
                Logged::NotYet
            }
            Err(NoRoom::InRing) => Logged::Refused,
        }
    }

    fn has_records(&self, index: usize) -> bool {
        self.around.pins.is_pinned(index)
    }

    fn write_back_began(&mut self, object: LoggedObject<'_>) {
        let began = self.streams.get(object.volume).map(|it| (it.session(), it.applied_end()));
        self.around.pins.begin_write_back(object.index, began);
    }

    fn write_back_ended(&mut self, object: LoggedObject<'_>, stored: Stored, now: Instant) {
        let began = self.around.pins.end_write_back(object.index);
        if !self.around.pins.is_pinned(object.index) {
            return;
        }
        let stream = self.streams.get_mut(object.volume).expect("a pin is in its volume's stream");
        let began = began
            .filter(|&(session, _)| session == stream.session())
            .map_or(0, |(_, offset)| offset);
        stream.write_back_ended(&mut self.around, object, stored, began);
        self.start_ticking(now);
        self.note_change();
    }

    fn barrier(&mut self, volume: Option<VolumeId>, goal: Goal, now: Instant) -> Barrier {
        let (ring, mut position) = (&self.around.ring, None);
        let mut demand =
            |stream: &mut Stream| position = position.max(stream.demand(ring, goal, now));
        match volume {
            Some(volume) => self.streams.get_mut(volume).into_iter().for_each(&mut demand),
            None => self.streams.for_each(demand),
        }
        self.serial += 1;
        self.schedule.needs_pass |= goal != Goal::Commit && position.is_some();
        Barrier { volume, goal, position, serial: self.serial }
    }

    fn check(&mut self, barrier: &Barrier) -> Verdict {
        let progress = self.around.ring.progress();
        let verdict = |stream: &Stream| stream.check(barrier, &progress);
        let obstacle = match barrier.volume {
            Some(volume) => self.streams.get(volume).map(verdict),
            None => self.streams.iter().map(verdict).max_by_key(|verdict| match verdict {
                Verdict::Passed => 0,
                Verdict::Pending => 1,
                Verdict::Retry => 2,
                Verdict::Failed(_) => 3,
            }),
        };
        obstacle.unwrap_or(Verdict::Passed)
    }

    fn commit_answered(&mut self, latency: Duration, now: Instant) {
        self.latencies.record(latency, now);
    }

    fn lasting_session(&self, volume: VolumeId) -> Option<Epoch> {
        self.streams
            .get(volume)
            .filter(|it| it.owner() == Owner::Journal && !it.is_ending())
            .map(Stream::epoch)
    }

    fn recover(
        &mut self,
        lease: (VolumeId, Epoch),
        head: Head,
        open_session: &mut dyn FnMut() -> bool,
    ) -> Option<Outcome> {
        self.begin_recovery(lease, head, open_session)
    }

    fn next_to_recover(&self, after: Option<VolumeId>) -> Option<VolumeId> {
        self.unrecovered.volumes().filter(|&volume| Some(volume) > after).min()
    }

    fn next_replay(&mut self, now: Instant, take: &mut dyn FnMut(Replay<'_>) -> bool) {
        self.offer_replay(now, take);
    }

    fn replayed(&mut self, volume: VolumeId, result: Result<usize, Fault>, now: Instant) {
        let stream = self.streams.get_mut(volume).expect("a stream stays until its replay is back");
        if stream.replayed(&mut self.around, result, now) {
            self.note_change();
        }
    }

    fn is_busy(&self) -> bool {
        let has_work = self.schedule.needs_pass || self.schedule.awaits_sync;
        // A log that has never been polled has nothing to finish.
        self.streams.len() > 0
            || (has_work && self.schedule.now.is_some())
            || self.around.ring.progress().is_busy
    }

    fn report(&self, now: Instant) -> JournalReport {
        let (progress, mut report) = (self.around.ring.progress(), JournalReport::default());
        let lags = || self.streams.iter().map(|stream| stream.lag(now));
        report.path.clone_from(&self.path);
        report.durable = self.options.is_durable;
        report.size_bytes = self.around.ring.capacity();
        report.used_bytes = progress.open - progress.tail;
        report.lag_bytes = lags().map(|(bytes, _)| bytes).sum();
        report.lag_ms = lags().map(|(_, age)| age.as_millis() as u64).max().unwrap_or(0);
        report.lag_limit_ms = self.options.lag.as_millis() as u64;
        report.volumes = self.streams.iter().filter(|stream| stream.is_open()).count() as u64;
        report.unrecovered_volumes = self.unrecovered.volumes().map(VolumeId::get).collect();
        report.unrecovered_volumes.dedup();
        report.commits = self.latencies.count();
        report.syncs = progress.syncs;
        report.written_bytes = progress.durable - self.first_position;
        report.flush_latency = self.latencies.percentiles();
        report.stalled_seconds = self.schedule.stall.map_or(0, |stall| stall.seconds.into());
        report.error = self.failure.map(|failure| failure.to_string());
        report.store_error =
            self.streams.iter().find_map(Stream::store_fault).map(|fault| fault.to_string());
        report
    }
}
