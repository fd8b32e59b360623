//! An object's cached data, and the volume and lease that the data belongs to.

use bucketpool::{Counts, Masks, Owner};
use records::{CopyUpSource, CopyUpStatus, ObjectRecord, Stamp};
use xseg::Epoch;

use crate::volumes::VolumeSlot;

/// A new object has no volume and no record. It joins a volume with its first request, and gets a
/// record with its first bucket. It keeps its volume for as long as it has a record.
#[derive(Debug, Default)]
pub(crate) struct Contents {
    record: Option<ObjectRecord>,
    volume: Option<VolumeSlot>,
    /// The epoch that the data was last found to be current for. Dirty data is stored under it.
    epoch: Option<Epoch>,
    stamp: Stamp,
    /// The store is known to have an object of this name.
    exists_in_store: bool,
    /// The store's last answer to a load was that it has no such object. This is only a hint.
    was_not_found: bool,
}

impl Contents {
    /// The slot of the volume that the object counts for. The object has pinned it.
    #[inline]
    pub(crate) fn volume(&self) -> Option<VolumeSlot> {
        self.volume
    }

    #[inline]
    pub(crate) fn epoch(&self) -> Option<Epoch> {
        self.epoch
    }

    pub(crate) fn stamp(&self) -> Stamp {
        self.stamp
    }

    pub(crate) fn join_volume(&mut self, slot: VolumeSlot, epoch: Option<Epoch>, stamp: Stamp) {
        assert!(self.volume.is_none(), "an object has one volume at a time");
        (self.volume, self.epoch, self.stamp) = (Some(slot), epoch, stamp);
    }

    pub(crate) fn leave_volume(&mut self) -> Option<VolumeSlot> {
        assert!(self.record.is_none(), "an object's data goes before its volume does");
        self.volume.take()
    }

    /// Notes that the data is current under a later lease too.
    pub(crate) fn renew(&mut self, epoch: Option<Epoch>) {
        self.epoch = epoch;
    }

    pub(crate) fn set_record(&mut self, record: ObjectRecord) {
        assert!(self.volume.is_some() && self.record.is_none(), "an object has one record");
        self.record = Some(record);
    }

    /// Forgets the data. The caller must release the record.
    pub(crate) fn take_record(&mut self) -> Option<ObjectRecord> {
        self.exists_in_store = false;
        self.record.take()
    }

    #[inline]
    pub(crate) fn buckets(&self) -> Option<&Owner> {
        self.record.as_ref().map(ObjectRecord::buckets)
    }

    #[inline]
    pub(crate) fn buckets_mut(&mut self) -> Option<&mut Owner> {
        self.record.as_mut().map(ObjectRecord::buckets_mut)
    }

    /// How many buckets the object has in each state.
    #[inline]
    pub(crate) fn counts(&self) -> Counts {
        self.buckets().map_or_else(Counts::default, Owner::counts)
    }

    /// The state of the sectors at `position`. All are invalid if there is no bucket.
    pub(crate) fn masks_at(&self, position: u32) -> Masks {
        let bucket = self.buckets().and_then(|buckets| buckets.get(position));
        bucket.map_or_else(Masks::default, |bucket| bucket.masks())
    }

    pub(crate) fn copy_up_status(&self) -> CopyUpStatus {
        self.record.as_ref().map_or(CopyUpStatus::Independent, ObjectRecord::copy_up_status)
    }

    /// The frozen object that missing sectors are read from, if there is one.
    pub(crate) fn source(&self) -> Option<CopyUpSource> {
        self.record.as_ref()?.source()
    }

    /// The source, if the store has yet to copy it.
    pub(crate) fn pending_source(&self) -> Option<CopyUpSource> {
        self.source().filter(|_| self.copy_up_status() == CopyUpStatus::Pending)
    }

    pub(crate) fn mark_copy_up_stored(&mut self) {
        self.record.as_mut().expect("a pending copy-up has a record").mark_copy_up_stored();
    }

    /// See [`ObjectRecord::detach_from_source`].
    pub(crate) fn detach_from_source(&mut self) {
        self.record.iter_mut().for_each(ObjectRecord::detach_from_source);
    }

    pub(crate) fn exists_in_store(&self) -> bool {
        self.exists_in_store
    }

    pub(crate) fn was_not_found(&self) -> bool {
        self.was_not_found
    }

    pub(crate) fn set_not_found(&mut self, was_not_found: bool) {
        self.was_not_found = was_not_found;
    }

    pub(crate) fn mark_in_store(&mut self) {
        self.exists_in_store = true;
    }
}
