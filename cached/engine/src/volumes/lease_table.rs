//! The lease history in each slot, and what was lost when a slot went to another volume.

use records::LeaseHistory;
use xseg::{Epoch, VolumeId};

pub(super) struct LeaseTable {
    histories: Box<[LeaseHistory]>,
    /// No history that was dropped knew of a fenced epoch above this.
    greatest_forgotten_fence: Option<Epoch>,
    /// A history was dropped while its volume's lease may still have been held.
    has_forgotten_writers: bool,
}

impl LeaseTable {
    /// With `resumes`, an earlier process has used the pool, and may have dropped any history.
    pub(super) fn new(slots: usize, resumes: bool) -> Self {
        Self {
            histories: (0..slots).map(|_| LeaseHistory::default()).collect(),
            greatest_forgotten_fence: Epoch::new(u64::MAX).filter(|_| resumes),
            has_forgotten_writers: false,
        }
    }

    pub(super) fn get(&self, slot: usize) -> &LeaseHistory {
        &self.histories[slot]
    }

    pub(super) fn get_mut(&mut self, slot: usize) -> &mut LeaseHistory {
        &mut self.histories[slot]
    }

    /// Drops the history of the slot's last volume, if it `was_used`, and begins `volume`'s.
    pub(super) fn reassign(&mut self, slot: usize, was_used: bool, volume: Option<VolumeId>) {
        let former = std::mem::replace(&mut self.histories[slot], LeaseHistory::new(volume));
        self.has_forgotten_writers |= was_used && !former.is_released();
        self.greatest_forgotten_fence = self.greatest_forgotten_fence.max(former.fenced_epoch());
        former.forget();
    }

    /// Whether a history that was dropped may have known that `epoch` is fenced.
    pub(super) fn may_have_forgotten_fence(&self, epoch: Epoch) -> bool {
        Some(epoch) <= self.greatest_forgotten_fence
    }

    /// Whether some sender may still hold a lease under which it has written to this cache.
    pub(super) fn may_have_writers(&self) -> bool {
        let is_held = |history: &LeaseHistory| history.volume().is_some() && !history.is_released();
        self.has_forgotten_writers || self.histories.iter().any(is_held)
    }
}
