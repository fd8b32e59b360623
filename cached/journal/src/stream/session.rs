//! How a stream's session begins, goes on after a kill or a power cut, and ends.

use std::time::Instant;

use commitlog::Head;
use engine::{Action, CopyState};
use records::{SessionPhase, SessionRecord};
use runtime::format_size;
use xseg::{Data, Epoch, Fault, Outcome, VolumeId};

use super::replay::Replayer;
use super::request::{Kind, STORE_RETRY, Sender, is_named};
use super::shipper::{Shipper, Span};
use super::state::{Owner, Stage, Stream, Surroundings};
use crate::backlog::{Backlog, assess};

impl Stream {
    /// A session that has yet to begin, with the `head` of its empty log.
    pub(crate) fn new((volume, epoch): (VolumeId, Epoch), head: Head, owner: Owner) -> Self {
        Self {
            volume,
            session: head.session,
            epoch,
            owner,
            stage: Stage::ReadingOldHead,
            asking: None,
            retry_at: None,
            record: None,
            end: 0,
            last_batch: None,
            last_commit: None,
            pins: Default::default(),
            shipper: Shipper::new(head, Span::default(), false),
            lag: Default::default(),
            backlog: None,
            replayer: None,
            failure: None,
            is_ending: false,
            has_unpinned_records: false,
            is_order_lost: false,
            is_fenced: false,
            has_unpublished_fence: false,
            has_announced_opening: false,
            published: CopyState::Starting,
        }
    }

    /// Makes it the session of a killed cache, whose pool is intact. The journal's own has a `record`.
    pub(crate) fn after_kill(
        mut self,
        record: Option<SessionRecord>,
        backlog: Option<Backlog>,
    ) -> Self {
        self.take_up(backlog);
        (self.stage, self.record, self.has_unpinned_records) = (Stage::ReadingHead, record, true);
        // The standby may lack the last writes, so the mirror ends its session.
        self.is_ending = self.owner == Owner::Mirror;
        self
    }

    /// Makes it a session whose pool is lost. `backlog` has been found to go on from `head`.
    ///
    /// Nothing is replayed until the store has said that the lease still names the session. A killed
    /// cache may have struck it after the server read `head`, and then has newer data in place.
    pub(crate) fn after_power_cut(mut self, backlog: Backlog, head: Head) -> Self {
        self.take_up(Some(backlog));
        self.go_on_from(head, false);
        self.stage = Stage::Probing;
        self
    }

    /// Any record that was durable may have been answered.
    fn take_up(&mut self, backlog: Option<Backlog>) {
        let end = backlog.as_ref().map(Backlog::end);
        self.end = end.map_or(0, |end| end.offset);
        (self.last_batch, self.last_commit) =
            (end.map(|it| it.position), end.map(|it| it.position));
        (self.backlog, self.published) = (backlog, CopyState::Recovering);
    }

    fn go_on_from(&mut self, head: Head, is_pool_intact: bool) {
        let mut stored = Span::default();
        (stored.tail.offset, stored.end.offset) = (head.tail, head.end);
        self.end = self.end.max(head.end);
        if let Some(backlog) = self.backlog.take() {
            let [(first, tail), (_, end)] =
                [head.tail, head.end].map(|it| backlog.find(it).expect("it was assessed"));
            stored = Span { tail, end };
            self.replayer = Some(Replayer::new(backlog, first, is_pool_intact));
        }
        self.shipper = Shipper::new(head, stored, true);
        // Its commits are overdue in the store, and write-backs may be waiting for them already.
        self.last_batch.into_iter().for_each(|position| self.shipper.want(position));
    }

    /// Whether it is on its way to `Open`, with a lease that may name it.
    pub(crate) fn is_recovering(&self) -> bool {
        matches!(self.stage, Stage::ReadingHead | Stage::Probing | Stage::Replaying)
    }

    pub(crate) fn is_ending(&self) -> bool {
        self.is_ending
    }

    pub(crate) fn end(&mut self) {
        self.is_ending = true;
    }

    /// The journal has failed. With `is_unreadable`, what it has cannot be shipped or replayed.
    pub(crate) fn lose_journal(&mut self, is_unreadable: bool) {
        self.is_ending = true;
        self.is_order_lost |= is_unreadable;
    }

    /// The mirror has struck its session from the lease, or found the lease lost.
    pub(crate) fn mirror_has_ended(&mut self, is_fenced: bool) {
        self.is_ending = true;
        if self.is_binding() {
            self.close(!is_fenced && self.stage == Stage::Open);
        }
    }

    /// No lease of ours names the session any more. If another holder's may, the log stays in the store.
    fn close(&mut self, may_delete_log: bool) {
        self.record.take().into_iter().for_each(SessionRecord::release);
        (self.backlog, self.is_ending, self.retry_at) = (None, true, None);
        self.stage =
            if may_delete_log { Stage::Deleting(self.shipper.sections()) } else { Stage::Closed };
    }

    /// Whether it can be dropped.
    pub(crate) fn is_over(&self) -> bool {
        let is_published = self.owner == Owner::Mirror || self.published == CopyState::Absent;
        self.stage == Stage::Closed && self.is_quiet() && is_published
    }

    fn is_quiet(&self) -> bool {
        self.asking.is_none()
            && self.shipper.is_idle()
            && !self.replayer.as_ref().is_some_and(Replayer::is_out)
    }

    /// Whether the mirror has to be told to end its session. It is told once.
    pub(crate) fn take_end_for_mirror(&mut self) -> bool {
        let is_due = self.owner == Owner::Mirror && self.is_ending && self.stage == Stage::Open;
        is_due && std::mem::replace(&mut self.published, CopyState::Draining) == CopyState::Starting
    }

    /// Whether the mirror has yet to be told that its session has a log, and so may be registered.
    ///
    /// This is true only once. Each telling starts a pass of the mirror, and a pass that a shortage of
    /// requests holds up must not lead to another.
    pub(crate) fn take_opening_for_mirror(&mut self) -> bool {
        self.owner == Owner::Mirror
            && self.is_open()
            && !std::mem::replace(&mut self.has_announced_opening, true)
    }

    /// What the engine has yet to be told.
    pub(crate) fn next_update(&mut self) -> Option<Action> {
        if std::mem::take(&mut self.has_unpublished_fence) {
            return Some(Action::Fence(self.volume, self.epoch));
        }
        let state = match self.stage {
            _ if self.owner == Owner::Mirror => return None,
            _ if self.is_recovering() => CopyState::Recovering,
            Stage::Open if !self.is_ending => {
                CopyState::Active { session: self.session, epoch: self.epoch }
            }
            Stage::Open | Stage::Striking => CopyState::Draining,
            Stage::Closed if self.is_quiet() => CopyState::Absent,
            _ => CopyState::Starting,
        };
        (std::mem::replace(&mut self.published, state) != state)
            .then_some(Action::SetState(self.volume, state))
    }

    /// Moves on as far as it can without the store, and then sends the request of its stage.
    pub(crate) fn step(&mut self, around: &mut Surroundings, sender: &mut Sender<'_>) {
        self.retry_at.take_if(|at| sender.now() >= *at);
        if self.asking.is_some() {
            return;
        }
        self.settle(around, sender);
        let (volume, kind) = (self.volume, Kind::Step);
        let is_sent = match &self.stage {
            _ if self.retry_at.is_some() => false,
            Stage::ReadingOldHead | Stage::ReadingHead => sender.read_head(),
            Stage::ProbingOld(old) => sender.probe(kind, old.session),
            Stage::Probing => sender.probe(kind, self.session),
            Stage::DeletingOld(old, sections) => {
                sender.delete(kind, &old.section(volume, sections.start))
            }
            Stage::WritingHead => sender.write_head(kind, self.shipper.head()),
            Stage::Registering => self.record.is_some() && sender.register(Some(self.session)),
            Stage::Striking => sender.register(None),
            // A chunk that is still out would make its section anew.
            Stage::Deleting(_) | Stage::DeletingHead if !self.shipper.is_idle() => false,
            Stage::Deleting(sections) => {
                sender.delete(kind, &self.shipper.head().section(volume, sections.start))
            }
            Stage::DeletingHead => sender.delete(kind, &Head::object(volume)),
            Stage::Replaying | Stage::Open | Stage::Closed => false,
        };
        self.asking = is_sent.then(|| sender.serial());
    }

    /// The changes of stage that need no request.
    fn settle(&mut self, around: &mut Surroundings, sender: &mut Sender<'_>) {
        if self.stage == Stage::Replaying {
            self.settle_replay();
        }
        let is_own = self.owner == Owner::Journal;
        match self.stage {
            Stage::ReadingOldHead
            | Stage::ProbingOld(_)
            | Stage::DeletingOld(..)
            | Stage::WritingHead
                if self.is_ending =>
            {
                self.close(false);
            }
            Stage::Registering if self.is_ending => self.stage = Stage::Striking,
            Stage::Registering if self.record.is_none() => {
                self.record = self.create_record(around, SessionPhase::Journaling);
                if self.record.is_none() {
                    self.close(true);
                }
            }
            Stage::Open if is_own && self.is_ending && self.is_all_in_place(sender) => {
                self.stage = Stage::Striking
            }
            _ => {}
        }
        if matches!(&self.stage, Stage::Deleting(sections) if sections.is_empty()) {
            self.stage = Stage::DeletingHead;
        }
        if !self.is_binding() {
            around.pins.release_all(&mut self.pins);
        }
    }

    /// Whether the store has all that the log's records say.
    fn is_all_in_place(&self, sender: &mut Sender<'_>) -> bool {
        self.pins.is_empty() && (!self.has_unpinned_records || sender.host().is_clean(self.volume))
    }

    fn settle_replay(&mut self) {
        let unfinished = self.replayer.as_ref().filter(|it| it.current().is_some());
        match unfinished {
            None => {
                self.record
                    .iter_mut()
                    .for_each(|record| record.set_phase(SessionPhase::Journaling));
                (self.stage, self.replayer, self.has_unpinned_records) = (Stage::Open, None, false);
            }
            Some(replayer) if replayer.is_out() || !self.is_order_lost => {}
            Some(replayer) if replayer.is_pool_intact() => {
                (self.stage, self.replayer) = (Stage::Open, None)
            }
            // The pool has only part of the log, so the session must stay in the lease.
            Some(_) => {
                self.replayer = None;
                self.close(false);
            }
        }
    }

    /// Takes in the reply to the request of its stage.
    pub(crate) fn step_replied(
        &mut self,
        around: &Surroundings,
        buffer: Data<'_>,
        outcome: Outcome,
        now: Instant,
    ) {
        let serial = self.asking.take().expect("it has asked");
        let read_head = || outcome.map(|_| Head::decode(&buffer.read_array()).ok().flatten());
        let result = match self.stage.clone() {
            Stage::ReadingOldHead => read_head()
                .map(|old| self.stage = old.map_or(Stage::WritingHead, Stage::ProbingOld)),
            Stage::ProbingOld(old) => is_named(outcome).and_then(|is_named| {
                // Somebody has yet to replay that log.
                self.stage = if is_named {
                    Stage::ReadingOldHead
                } else {
                    Stage::DeletingOld(old, old.sections())
                };
                if is_named { Err(Fault::Busy) } else { Ok(()) }
            }),
            Stage::DeletingOld(old, sections) => outcome.map(|_| {
                let rest = sections.start + 1..sections.end;
                self.stage = if rest.is_empty() {
                    Stage::WritingHead
                } else {
                    Stage::DeletingOld(old, rest)
                };
            }),
            Stage::WritingHead if self.owner == Owner::Mirror && !self.is_ending => {
                outcome.map(|_| self.stage = Stage::Open)
            }
            Stage::WritingHead => outcome.map(|_| {
                self.stage = if self.is_ending { Stage::DeletingHead } else { Stage::Registering }
            }),
            Stage::Registering => outcome.map(|_| self.stage = Stage::Open),
            Stage::ReadingHead => read_head().map(|head| self.head_read(around, head)),
            Stage::Probing => is_named(outcome).and_then(|is_named| self.probed(around, is_named)),
            Stage::Striking => outcome.map(|_| self.close(!self.is_order_lost)),
            // The next session deletes what this one leaves.
            Stage::Deleting(_) | Stage::DeletingHead if outcome.is_err() => {
                return self.close(false);
            }
            Stage::Deleting(sections) => {
                outcome.map(|_| self.stage = Stage::Deleting(sections.start + 1..sections.end))
            }
            Stage::DeletingHead | Stage::Closed => return self.close(false),
            Stage::Replaying | Stage::Open => unreachable!("those ask nothing"),
        };
        self.failure = result.err().map(|fault| (fault, serial));
        match result {
            Ok(()) => {}
            Err(Fault::Fenced) => {
                self.fence();
                self.has_unpublished_fence = true;
                self.close(false);
            }
            Err(_) => self.retry_at = Some(now + STORE_RETRY),
        }
    }

    /// The session's record in the pool, if that has room for one.
    fn create_record(&self, around: &Surroundings, phase: SessionPhase) -> Option<SessionRecord> {
        SessionRecord::create_in(phase, &around.pool, self.volume, Some(self.epoch), self.session)
    }

    /// The store has said whether the lease names the session that is being recovered.
    fn probed(&mut self, around: &Surroundings, is_named: bool) -> Result<(), Fault> {
        let after_power_cut = self.replayer.as_ref().filter(|it| !it.is_pool_intact());
        match after_power_cut {
            _ if !is_named => self.close(!self.is_order_lost),
            // The record has the next cache drop a replay that a kill has cut short.
            Some(replayer) => {
                let record = self.create_record(around, SessionPhase::Replaying);
                (self.record, self.stage) = (Some(record.ok_or(Fault::Busy)?), Stage::Replaying);
                let size = format_size(replayer.live_bytes());
                tracing::info!(volume = self.volume.get(), "replaying {size} from the journal");
            }
            None if self.is_order_lost => (self.stage, self.replayer) = (Stage::Open, None),
            None => self.stage = Stage::Replaying,
        }
        Ok(())
    }

    fn head_read(&mut self, around: &Surroundings, head: Option<Head>) {
        let journal = (around.ring.identity(), around.ring.progress().durable);
        let own_head = head.filter(|head| head.session == self.session);
        match own_head.filter(|head| assess(head, journal, self.backlog.as_ref()).is_ok()) {
            Some(head) => self.go_on_from(head, true),
            None if self.owner == Owner::Mirror && own_head.is_none() => return self.close(false),
            None => {
                if own_head.is_some() {
                    let volume = self.volume.get();
                    tracing::warn!(
                        volume,
                        "this is not the journal that the volume had; storing its dirty data first"
                    );
                }
                (self.backlog, self.end, self.is_order_lost, self.is_ending) =
                    (None, 0, true, true);
            }
        }
        match self.owner {
            Owner::Journal => self.stage = Stage::Probing,
            Owner::Mirror => (self.stage, self.replayer) = (Stage::Open, None),
        }
    }
}
