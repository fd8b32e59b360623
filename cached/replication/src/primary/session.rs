//! One volume's way into and out of a mirroring session.
//!
//! ```text
//!  Wanted ──join──► Joining ──standby agrees──► Registering ──store agrees──► Active
//!    ▲                                               │                          │
//!    └──store strikes the session── Draining ◄───────┴──────────leave───────────┘
//! ```
//!
//! A session that leaves before it has a record in the pool goes straight back to `Wanted`. Each join
//! has a new number, so a standby never takes one attempt for another.

use std::time::{Duration, Instant};

use bucketpool::Pool;
use engine::{Action, CacheView, CopyState, Message};
use records::SessionRecord;
use xseg::{Epoch, Fault, Outcome, SessionId, VolumeId};

/// How long a session waits before it asks a failing store again.
pub(super) const STORE_RETRY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// It waits for the standby to be there, and for the volume to be clean.
    Wanted,
    /// The standby has been asked.
    Joining(SessionId),
    /// The standby has agreed. The store is asked to name the session in the lease.
    Registering(SessionId),
    Active(SessionId),
    /// The volume's dirty data is written back, and then the session is struck from the lease.
    Draining,
}

#[derive(Debug)]
pub(super) struct Session {
    volume: VolumeId,
    epoch: Epoch,
    stage: Stage,
    /// It is in the pool from before the lease may name the session until the lease surely does not.
    /// So the successor of a killed cache knows that it has a session to end.
    record: Option<SessionRecord>,
    /// The state that the engine was last given.
    published: CopyState,
    /// The store has refused the lease, and the engine has yet to be told.
    has_unpublished_fence: bool,
    is_asking_store: bool,
    /// The volume is to have no further session after this one.
    is_last: bool,
    /// It does nothing before this time, after a refusal or a failure.
    not_before: Option<Instant>,
}

impl Session {
    pub(super) fn new(volume: VolumeId, epoch: Epoch) -> Self {
        Self {
            volume,
            epoch,
            stage: Stage::Wanted,
            record: None,
            published: CopyState::Starting,
            has_unpublished_fence: false,
            is_asking_store: false,
            is_last: false,
            not_before: None,
        }
    }

    /// Takes up a session that a killed cache left behind, in order to end it.
    pub(super) fn resume(record: SessionRecord, is_last: bool) -> Option<Self> {
        let session = Self::new(record.volume(), record.epoch()?);
        let (stage, published) = (Stage::Draining, CopyState::Draining);
        Some(Self { stage, published, record: Some(record), is_last, ..session })
    }

    pub(super) fn volume(&self) -> VolumeId {
        self.volume
    }

    pub(super) fn epoch(&self) -> Epoch {
        self.epoch
    }

    pub(super) fn is_active_as(&self, id: SessionId) -> bool {
        self.stage == Stage::Active(id)
    }

    /// Whether the engine has been told that the session is over, so that it can be dropped.
    pub(super) fn is_over(&self) -> bool {
        self.published == CopyState::Absent
    }

    /// Stops using the standby. Another session follows when the standby is back.
    pub(super) fn leave(&mut self) {
        self.stage = if self.record.is_some() { Stage::Draining } else { Stage::Wanted };
    }

    /// Stops using the standby, with no session to follow. Returns whether that is news.
    pub(super) fn end(&mut self) -> bool {
        let is_news = !std::mem::replace(&mut self.is_last, true);
        if is_news {
            self.leave();
        }
        is_news
    }

    /// What the engine has yet to be told. It must be told before the session takes its next step,
    /// because that step relies on the engine's obeying it.
    pub(super) fn next_update(&mut self) -> Option<Action> {
        if std::mem::take(&mut self.has_unpublished_fence) {
            return Some(Action::Fence(self.volume, self.epoch));
        }
        let state = match self.stage {
            Stage::Wanted if self.is_last && !self.is_asking_store => CopyState::Absent,
            Stage::Wanted | Stage::Joining(_) | Stage::Registering(_) => CopyState::Starting,
            Stage::Active(session) => CopyState::Active { session, epoch: self.epoch },
            Stage::Draining => CopyState::Draining,
        };
        let is_news = std::mem::replace(&mut self.published, state) != state;
        is_news.then_some(Action::SetState(self.volume, state))
    }

    /// A session begins and ends only while the store has all of the volume's writes.
    fn may_change(&self, now: Instant, cache: &dyn CacheView) -> bool {
        let is_backing_off = self.not_before.is_some_and(|time| now < time);
        !self.is_asking_store && !is_backing_off && cache.is_clean(self.volume)
    }

    pub(super) fn wants_to_join(&self, now: Instant, cache: &dyn CacheView) -> bool {
        self.stage == Stage::Wanted && self.may_change(now, cache)
    }

    pub(super) fn join_sent(&mut self, id: SessionId) {
        assert_eq!(self.stage, Stage::Wanted);
        self.stage = Stage::Joining(id);
    }

    /// With `retry_at`, the standby has refused. If the session has left since, nothing changes.
    pub(super) fn join_answered(&mut self, id: SessionId, retry_at: Option<Instant>) {
        if self.stage == Stage::Joining(id) {
            self.stage = if retry_at.is_some() { Stage::Wanted } else { Stage::Registering(id) };
            self.not_before = retry_at;
        }
    }

    /// The request that the session has for the store now, if any.
    pub(super) fn next_registration(
        &mut self,
        pool: &Pool,
        now: Instant,
        cache: &dyn CacheView,
    ) -> Option<Message> {
        let named = match self.stage {
            Stage::Registering(id) if !self.is_asking_store => {
                if self.record.is_none() {
                    self.record =
                        Some(SessionRecord::create(pool, self.volume, Some(self.epoch), id)?);
                }
                Some(id)
            }
            Stage::Draining if self.may_change(now, cache) => {
                assert_eq!(self.published, CopyState::Draining, "or more could become dirty");
                None
            }
            _ => return None,
        };
        Some(Message::Register(self.volume, self.epoch, named))
    }

    pub(super) fn registration_sent(&mut self) {
        assert!(self.record.is_some(), "the pool knows of a session before the store does");
        self.is_asking_store = true;
    }

    /// Takes in the store's answer to naming the session `named`. After a session has ended, the next
    /// one waits for `rest`.
    pub(super) fn registration_answered(
        &mut self,
        named: Option<SessionId>,
        outcome: Outcome,
        now: Instant,
        rest: Duration,
    ) {
        self.is_asking_store = false;
        match (outcome, named) {
            (Ok(_), Some(id)) if self.stage == Stage::Registering(id) => {
                self.stage = Stage::Active(id)
            }
            // The session has begun to drain meanwhile.
            (Ok(_), Some(_)) => {}
            // Either way, no lease names the session now.
            (Ok(_), None) | (Err(Fault::Fenced), _) => {
                self.has_unpublished_fence = outcome.is_err();
                self.record.take().into_iter().for_each(SessionRecord::release);
                (self.stage, self.not_before) = (Stage::Wanted, Some(now + rest));
            }
            // The store may have made the change all the same, so the session has to be struck.
            (Err(_), _) => {
                self.not_before = Some(now + STORE_RETRY);
                self.leave();
            }
        }
    }
}
