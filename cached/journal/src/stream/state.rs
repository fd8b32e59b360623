//! What a stream knows, and the records that pass through it.

use std::ops::Range;
use std::time::{Duration, Instant};

use bucketpool::Pool;
use commitlog::{Change, Head, Record};
use engine::{Barrier, CopyState, Goal, LoggedObject, Stored, Verdict};
use records::SessionRecord;
use xseg::{Epoch, Fault, SessionId, VolumeId};

use super::lag::Lag;
use super::replay::Replayer;
use super::shipper::Shipper;
use crate::backlog::Backlog;
use crate::disk::{NoRoom, Progress, Ring};
use crate::pins::{Mark, PinQueue, Pins};

/// Who has the lease name the stream's session, and strike it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    Journal,
    /// The lease has room for one session, so a mirrored volume's log runs in its standby's.
    Mirror,
}

/// ```text
/// new:          ReadingOldHead ► ProbingOld ► DeletingOld ► WritingHead ► Registering ─┐
/// after a kill: ReadingHead ► Probing ► Replaying ─────────────────────────────────────┼► Open
/// recovered:    Probing ► Replaying ───────────────────────────────────────────────────┘   │
///               Closed ◄ DeletingHead ◄ Deleting ◄ Striking ◄───────────────────────────────┘
/// ```
///
/// A mirror's stream skips `Registering`, `Probing`, `Replaying` and `Striking`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    /// The head of an earlier session may be left, and is the only way to its sections.
    ReadingOldHead,
    ProbingOld(Head),
    DeletingOld(Head, Range<u64>),
    /// The head comes first: a lease that names a session with no head is taken for a mirror's.
    WritingHead,
    Registering,
    ReadingHead,
    /// Asks whether the lease still names the session.
    Probing,
    Replaying,
    Open,
    Striking,
    Deleting(Range<u64>),
    DeletingHead,
    Closed,
}

/// What all streams share.
pub(crate) struct Surroundings {
    pub(crate) ring: Ring,
    pub(crate) pins: Pins,
    pub(crate) pool: Pool,
}

#[derive(Debug)]
pub(crate) struct Stream {
    pub(super) volume: VolumeId,
    pub(super) session: SessionId,
    pub(super) epoch: Epoch,
    pub(super) owner: Owner,
    pub(super) stage: Stage,
    /// A request for the stage is at the store, and was sent at this serial.
    pub(super) asking: Option<u64>,
    pub(super) retry_at: Option<Instant>,
    /// It is in the pool from before the lease may name the session until the lease surely does not.
    pub(super) record: Option<SessionRecord>,

    /// The offset of the next record.
    pub(super) end: u64,
    /// The batches of the last record, and of the last that a commit covers.
    pub(super) last_batch: Option<u64>,
    pub(super) last_commit: Option<u64>,
    pub(super) pins: PinQueue,
    pub(super) shipper: Shipper,
    pub(super) lag: Lag,
    /// What the journal had of the session at the start, until the head has been read.
    pub(super) backlog: Option<Backlog>,
    pub(super) replayer: Option<Replayer>,
    /// The last fault of the store, and the serial at which its request was sent.
    pub(super) failure: Option<(Fault, u64)>,

    /// It takes no more records, and the session ends when the store has them all in place.
    pub(super) is_ending: bool,
    /// It has records that no pin stands for. Its tail stays, and it ends only when the volume is clean.
    pub(super) has_unpinned_records: bool,
    /// The rest of the log cannot be shipped, so write-back goes on without waiting for it.
    pub(super) is_order_lost: bool,
    /// Write-backs no longer reach the volume, and so cancel nothing.
    pub(super) is_fenced: bool,
    pub(super) has_unpublished_fence: bool,
    /// The mirror has been told that the log is open.
    pub(super) has_announced_opening: bool,
    /// The state that the engine was last given, or for a mirror's stream, whether it was told to end.
    pub(super) published: CopyState,
}

impl Stream {
    pub(crate) fn volume(&self) -> VolumeId {
        self.volume
    }

    pub(crate) fn session(&self) -> SessionId {
        self.session
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub(crate) fn owner(&self) -> Owner {
        self.owner
    }

    /// Whether it takes records.
    pub(crate) fn is_open(&self) -> bool {
        self.stage == Stage::Open && !self.is_ending
    }

    /// Whether the lease may name its session, and a replay may therefore follow its log.
    pub(super) fn is_binding(&self) -> bool {
        use Stage::{Open, Probing, ReadingHead, Replaying, Striking};
        matches!(self.stage, ReadingHead | Probing | Replaying | Open | Striking)
    }

    pub(super) fn is_shipping(&self) -> bool {
        matches!(self.stage, Stage::Replaying | Stage::Open) && !self.is_order_lost
    }

    /// The store's last fault, while its log is behind because of one.
    pub(crate) fn store_fault(&self) -> Option<Fault> {
        self.failure.map(|(fault, _)| fault)
    }

    /// How much of the log the store lacks, and since when.
    pub(crate) fn lag(&self, now: Instant) -> (u64, Duration) {
        // Until the head has been read, the store may lack all that the journal has.
        if let Some(backlog) = &self.backlog {
            let bytes = self.end - backlog.records()[0].mark.offset;
            return (bytes, self.lag.at(now).max(Duration::from_millis(1)));
        }
        if !self.is_shipping() && self.stage != Stage::Probing {
            return (0, Duration::ZERO);
        }
        (self.end - self.shipper.stored().end.offset, self.lag.at(now))
    }

    /// The first batch that the ring has to keep for it.
    pub(crate) fn needed_from(&self) -> Option<u64> {
        let tail = self.shipper.stored().tail;
        match &self.backlog {
            Some(backlog) => Some(backlog.first_position()),
            None => (self.is_binding() && tail.offset < self.end).then_some(tail.position),
        }
    }

    /// Adds `changes` of `object` to the log, and returns how many bytes they took.
    pub(crate) fn append(
        &mut self,
        around: &mut Surroundings,
        object: LoggedObject<'_>,
        changes: &mut dyn Iterator<Item = Change<'_>>,
    ) -> Result<u64, NoRoom> {
        let start = self.end;
        if let Some(mark) = self.add_records(&around.ring, object.name, changes, false)? {
            around.pins.add(&mut self.pins, object.index, mark);
        }
        Ok(self.end - start)
    }

    /// Returns where the first is, if there are any.
    fn add_records<'a>(
        &mut self,
        ring: &Ring,
        object: &[u8],
        changes: impl Iterator<Item = Change<'a>>,
        are_cancels: bool,
    ) -> Result<Option<Mark>, NoRoom> {
        let (volume, session, mut end) = (self.volume, self.session, self.end);
        let records = changes.map(|change| {
            let record = Record { volume, session, offset: end, object, change };
            end = record.end();
            record
        });
        let position = ring.append(records, are_cancels)?;
        let first = Mark { offset: std::mem::replace(&mut self.end, end), position };
        if first.offset == end {
            return Ok(None);
        }
        self.last_batch = Some(position);
        self.shipper.skip_to(first);
        Ok(Some(first))
    }

    /// The offset before which a write-back that begins now stores every record of its object.
    pub(crate) fn applied_end(&self) -> u64 {
        let replayer = self.replayer.as_ref().filter(|it| !it.is_pool_intact());
        replayer.and_then(Replayer::current).map_or(self.end, |record| record.mark.offset)
    }

    /// Releases the pins of what a write-back has stored, and cancels those records. `began` is what
    /// [`applied_end`](Self::applied_end) was at its start.
    pub(crate) fn write_back_ended(
        &mut self,
        around: &mut Surroundings,
        object: LoggedObject<'_>,
        stored: Stored,
        began: u64,
    ) {
        let (pins, index) = (&mut around.pins, object.index);
        let before = match stored {
            Stored::Nothing => return pins.merge(&mut self.pins, index),
            Stored::EarlierWrites => {
                pins.release_older(&mut self.pins, index);
                began
            }
            Stored::Everything => {
                pins.release_both(&mut self.pins, index);
                self.applied_end()
            }
            Stored::Aside => {
                pins.release_both(&mut self.pins, index);
                return self.fence();
            }
        };
        let cancel = Change::Cancel { before, shipped: self.shipper.stored().end.offset };
        // Without the cancel, a replay could undo what the next flush covers. So no flush is answered
        // until the session is over.
        self.is_ending |= self.is_fenced
            || self.add_records(&around.ring, object.name, [cancel].into_iter(), true).is_err();
    }

    pub(crate) fn fence(&mut self) {
        (self.is_fenced, self.is_order_lost, self.is_ending) = (true, true, true);
    }

    /// Sets the journal and the store to work on what `goal` needs. Returns the batch that it waits for.
    pub(crate) fn demand(&mut self, ring: &Ring, goal: Goal, now: Instant) -> Option<u64> {
        let position = if goal == Goal::WriteBack { self.last_commit } else { self.last_batch }?;
        ring.sync(position);
        match goal {
            Goal::Commit => {
                if self.last_commit.replace(position) != Some(position)
                    && !self.is_shipped(position)
                {
                    self.lag.committed(position, now);
                }
            }
            Goal::WriteBack | Goal::Store => self.shipper.want(position),
        }
        Some(position)
    }

    /// Whether the store has the log's records from the batches up to `position`.
    pub(super) fn is_shipped(&self, position: u64) -> bool {
        let stored = self.shipper.stored().end;
        self.backlog.is_none() && (stored.offset == self.end || stored.position > position)
    }

    pub(crate) fn check(&self, barrier: &Barrier, progress: &Progress) -> Verdict {
        let has_got_there = |position: u64| match barrier.goal {
            Goal::Commit => progress.durable > position,
            Goal::Store => self.is_shipped(position),
            Goal::WriteBack if self.is_order_lost => true,
            // What a failed journal has not made durable was never answered, and cannot be shipped.
            Goal::WriteBack if progress.failure.is_some() && position >= progress.durable => {
                progress.durable.checked_sub(1).is_none_or(|last| self.is_shipped(last))
            }
            Goal::WriteBack => self.is_shipped(position),
        };
        match self.failure {
            _ if !self.is_binding() => Verdict::Passed,
            _ if barrier.goal != Goal::WriteBack && !self.is_open() => Verdict::Retry,
            _ if barrier.position.is_none_or(has_got_there) => Verdict::Passed,
            Some((fault, serial)) if serial >= barrier.serial && barrier.goal != Goal::Commit => {
                Verdict::Failed(fault)
            }
            _ => Verdict::Pending,
        }
    }
}
