//! Putting the records that an earlier process left in the pool back into the cache's tables.
//!
//! Each function returns `None` if the records disagree with each other, or exceed the cache's limits.

use std::time::Instant;

use bucketpool::Counts;
use records::ObjectRecord;
use xseg::{MAX_OBJECT_BYTES, VolumeId};

use crate::dirty::DirtyObject;
use crate::job::Job;
use crate::object::Object;
use crate::second_copy::CopyState;
use crate::shared::Shared;

/// The standby of a killed cache may lack its last writes, so its session must be ended. A session
/// that `is_journals` can go on, if the cache still has a log.
pub(crate) fn restore_session(shared: &Shared, volume: VolumeId, is_journals: bool) -> Option<()> {
    let (link, volumes) = (shared.copy_link(), shared.volumes());
    let known = volumes.find(Some(volume)).map(|slot| volumes.get(slot).copy_state());
    known.is_none_or(|state| state == CopyState::Absent).then_some(())?;
    let slot = link.open_session(volumes, volume)?;
    let can_go_on = is_journals && shared.log().is_some();
    link.set_state(
        volumes,
        slot,
        if can_go_on { CopyState::Recovering } else { CopyState::Draining },
    );
    Some(())
}

/// The volumes' leases must have been restored first.
pub(crate) fn restore_object(shared: &Shared, record: ObjectRecord, now: Instant) -> Option<()> {
    let (name, volume, stamp) = (record.name(), record.volume(), record.stamp());
    shared.index().peek(name.as_bytes()).is_none().then_some(())?;
    let entry = shared.index().insert(name.as_bytes()).ok()?;
    let slot = shared.volumes().pin(volume)?;
    let epoch = shared.volumes().leases(slot, |leases| leases.last_epoch_of(stamp));

    let mut object = Object::default();
    if record.is_dirty() {
        // The store would refuse for ever to write a volume's data back under no lease.
        (epoch.is_some() || volume.is_none()).then_some(())?;
        object.write_back.note_write();
        let hold = || {
            shared.accounts().object_dirtied(slot);
            DirtyObject { handle: entry.clone().detach(), epoch }
        };
        shared.dirty().update(|list| list.written(entry.index().get(), slot.index(), now, hold));
        // The pool does not say which sectors have been logged, so the next flush logs them all.
        if let Some(link) = shared.log() {
            object.log.note_write(MAX_OBJECT_BYTES as u32);
            link.unlogged().mark(entry.index().get(), &(0..MAX_OBJECT_BYTES as u32));
            let handle = entry.clone().detach();
            link.update_commits(|list| list.written(entry.index().get(), slot.index(), handle));
        }
    }
    let accounts = shared.accounts();
    accounts.buckets_changed(slot, Counts::default(), record.buckets().counts());
    accounts.note_volume(entry.index(), Some(slot));
    accounts.note_record(entry.index(), &record);
    entry.prefetch_hint().point_at(record.buckets());
    object.contents.join_volume(slot, epoch, stamp);
    object.contents.set_record(record);

    // Only a job can reach an object's state. No worker runs yet, so this closure runs at once, and
    // the job that it is given does not matter.
    let install = |empty: &mut Object, _| std::mem::swap(empty, &mut object);
    entry.queue().submit(shared.jobs(), Job::ReleaseCleanBuckets, install).ok().map(drop)
}
