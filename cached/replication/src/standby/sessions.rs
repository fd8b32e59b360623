//! The sessions that a standby follows, one for each volume.

use std::time::{Duration, Instant};

use bucketpool::Pool;
use records::{SessionPhase, SessionRecord};
use xseg::{Epoch, Fault, SessionId, VolumeId};

/// A session that is silent for this long may have ended, so the store is asked about it.
pub(super) const SILENCE: Duration = Duration::from_secs(30);

#[derive(Debug)]
struct Session {
    record: SessionRecord,
    /// When the primary last used the session, or the store was last asked about it.
    heard: Instant,
}

/// What a standby has to do about a request to join.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Admission {
    /// Nothing: the request is a repeat.
    Known,
    /// Add the session.
    New,
    /// End this other session first.
    Replaces(SessionId),
}

#[derive(Debug)]
pub(super) struct Sessions {
    sessions: Vec<Session>,
    capacity: usize,
}

impl Sessions {
    /// Room for `capacity` sessions, beginning with those in `records`.
    pub(super) fn new(capacity: usize, records: Vec<SessionRecord>, now: Instant) -> Self {
        let mut sessions = Vec::with_capacity(capacity);
        sessions.extend(records.into_iter().map(|record| Session { record, heard: now }));
        Self { sessions, capacity }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &SessionRecord> {
        self.sessions.iter().map(|session| &session.record)
    }

    pub(super) fn of_volume(&self, volume: VolumeId) -> Option<&SessionRecord> {
        self.iter().find(|record| record.volume() == volume)
    }

    /// Decides whether session `id` may begin. A primary asks only when the volume's last session has
    /// ended, or when the lease has passed to it. So a session replaces one under an earlier lease.
    pub(super) fn admit(
        &self,
        volume: VolumeId,
        epoch: Option<Epoch>,
        id: SessionId,
        is_being_promoted: bool,
    ) -> Result<Admission, Fault> {
        let Some(old) = self.of_volume(volume) else {
            if self.sessions.len() < self.capacity {
                return Ok(Admission::New);
            }
            let stale = self.iter().find(|record| record.is(SessionPhase::Stale));
            return stale.map(|record| Admission::Replaces(record.id())).ok_or(Fault::Busy);
        };
        // A promotion has taken the lease that the old session ran under.
        let has_lost_lease =
            epoch < old.epoch() || (epoch == old.epoch() && old.is(SessionPhase::Promoted));
        if old.id() == id {
            Ok(Admission::Known)
        } else if has_lost_lease {
            Err(Fault::Fenced)
        } else if is_being_promoted {
            Err(Fault::Busy)
        } else {
            Ok(Admission::Replaces(old.id()))
        }
    }

    pub(super) fn add(
        &mut self,
        pool: &Pool,
        (volume, epoch, id): (VolumeId, Option<Epoch>, SessionId),
        now: Instant,
    ) -> Result<(), Fault> {
        let record = SessionRecord::create(pool, volume, epoch, id).ok_or(Fault::NoSpace)?;
        self.sessions.push(Session { record, heard: now });
        Ok(())
    }

    pub(super) fn remove(&mut self, id: SessionId) {
        let removed = self.sessions.extract_if(.., |session| session.record.id() == id);
        removed.for_each(|session| session.record.release());
    }

    pub(super) fn set_phase(&mut self, id: SessionId, phase: SessionPhase) {
        if let Some(session) = self.sessions.iter_mut().find(|it| it.record.id() == id) {
            session.record.set_phase(phase);
        }
    }

    /// Lets a primary's write or forget through, if its session is the one that is being followed.
    pub(super) fn accept(
        &mut self,
        volume: VolumeId,
        id: SessionId,
        now: Instant,
    ) -> Result<(), Fault> {
        let is_followed = |Session { record, .. }: &&mut Session| {
            (record.volume(), record.id()) == (volume, id) && record.is(SessionPhase::Following)
        };
        self.sessions.iter_mut().find(is_followed).ok_or(Fault::Fenced)?.heard = now;
        Ok(())
    }

    /// A session that has been silent for too long. It then counts as heard from.
    pub(super) fn take_silent(&mut self, now: Instant) -> Option<(VolumeId, SessionId)> {
        let session = self.sessions.iter_mut().find(|session| now >= session.heard + SILENCE)?;
        session.heard = now;
        Some((session.record.volume(), session.record.id()))
    }
}
