//! The record of a session: a journal's, or a mirror's at either end.

use bucketpool::{Owner, Pool};
use xseg::{Epoch, SessionId, VolumeId};

use crate::label::Label;

/// How far a session is. A cache leaves the records of its mirroring sessions at `Following`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SessionPhase {
    /// The standby takes the primary's writes.
    Following = 0,
    /// The standby has taken the lease, and refuses the primary.
    Promoted = 1,
    /// The lease no longer names the session, and the standby has dropped its data.
    Stale = 2,
    /// In a cache: the session is its journal's, and the pool has all of the volume's dirty data.
    Journaling = 3,
    /// In a cache: the session is its journal's, which has commits that the pool still lacks.
    Replaying = 4,
}

/// A session's record. Dropping it leaves it in the pool, for the next process.
#[derive(Debug)]
pub struct SessionRecord {
    volume: VolumeId,
    epoch: Option<Epoch>,
    id: SessionId,
    owner: Owner,
}

impl SessionRecord {
    /// Records session `id` of `volume`, whose lease has `epoch`, if the pool has room.
    pub fn create(
        pool: &Pool,
        volume: VolumeId,
        epoch: Option<Epoch>,
        id: SessionId,
    ) -> Option<Self> {
        Self::create_in(SessionPhase::Following, pool, volume, epoch, id)
    }

    /// The same, for a session that begins in `phase`.
    pub fn create_in(
        phase: SessionPhase,
        pool: &Pool,
        volume: VolumeId,
        epoch: Option<Epoch>,
        id: SessionId,
    ) -> Option<Self> {
        let label =
            Label::Session { volume: volume.get(), epoch: Epoch::encode(epoch), session: id.get() };
        let owner = label.claim(pool, phase as u64)?;
        Some(Self { volume, epoch, id, owner })
    }

    /// Takes up the record that an earlier process left, if it names a volume and a session.
    pub(crate) fn resume(volume: u64, epoch: u64, session: u64, owner: Owner) -> Option<Self> {
        let (volume, id) = (VolumeId::new(volume)?, SessionId::new(session)?);
        Some(Self { volume, epoch: Epoch::new(epoch), id, owner })
    }

    /// Removes the record from the pool.
    pub fn release(self) {
        self.owner.release();
    }

    /// The volume that is mirrored.
    pub fn volume(&self) -> VolumeId {
        self.volume
    }

    /// The epoch of the lease that the session runs under.
    pub fn epoch(&self) -> Option<Epoch> {
        self.epoch
    }

    /// The session's number.
    pub fn id(&self) -> SessionId {
        self.id
    }

    /// Whether the session is in `phase`.
    pub fn is(&self, phase: SessionPhase) -> bool {
        self.owner.note() == phase as u64
    }

    /// Moves the session to `phase`.
    pub fn set_phase(&mut self, phase: SessionPhase) {
        self.owner.set_note(phase as u64);
    }
}
