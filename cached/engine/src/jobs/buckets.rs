//! Getting an object its record and its buckets, and giving buckets back.

use std::ops::Range;

use bucketpool::{MAX_POSITIONS, Masks};
use records::{CopyUpSource, ObjectRecord};

use super::context::ObjectContext;
use crate::evict::{evict_long_label, make_room};

/// Gives the object its record in the pool, as a pending copy-up of `source` if there is one.
///
/// The pool has a record for every object. So this fails only if the names need a long label, and
/// all other objects that have one are still being written back.
pub(super) fn create_record(
    cx: &mut ObjectContext<'_>,
    source: Option<&CopyUpSource>,
) -> Option<()> {
    let (shared, entry, stamp) = (cx.shared(), cx.entry(), cx.object.contents.stamp());
    loop {
        let volume = cx.volume().id();
        if let Some(record) =
            ObjectRecord::create(shared.pool(), volume, stamp, entry.name(), source)
        {
            shared.accounts().note_record(entry.index(), &record);
            cx.object.contents.set_record(record);
            return Some(());
        }
        evict_long_label(&mut cx.worker).then_some(())?;
    }
}

/// Gets a bucket for each of `positions` that has none, in order, and evicts if need be. Returns the
/// first position left without one. If that is the very first, the caller has to wait for buckets.
pub(super) fn claim(cx: &mut ObjectContext<'_>, positions: Range<u32>) -> u32 {
    loop {
        cx.update_accounts();
        let lacking = lacking_positions(cx, positions.clone()).count();
        if lacking == 0 {
            return positions.end;
        }
        let (slot, entry) = (cx.slot(), cx.entry());
        let room = make_room(&mut cx.worker, slot, lacking);
        let first_without_room =
            if room < lacking { lacking_positions(cx, positions.clone()).nth(room) } else { None };
        let end = first_without_room.unwrap_or(positions.end);
        let needs_record = cx.object.contents.buckets().is_none();
        if end == positions.start || (needs_record && create_record(cx, None).is_none()) {
            return positions.start;
        }
        let buckets = cx.object.contents.buckets_mut().expect("the object has a record now");
        let reached = buckets.claim(positions.start..end);
        entry.prefetch_hint().point_at(buckets);
        if reached > positions.start {
            return reached;
        }
        // Another thread took the free buckets first. Waiting now could be for ever, since nobody
        // may free any more. So evict again.
    }
}

fn lacking_positions(cx: &ObjectContext<'_>, positions: Range<u32>) -> impl Iterator<Item = u32> {
    let buckets = cx.object.contents.buckets();
    positions.filter(move |&position| buckets.is_none_or(|it| it.get(position).is_none()))
}

/// Gives back those buckets among `positions` that `is_unwanted` picks.
pub(super) fn release_where(
    cx: &mut ObjectContext<'_>,
    positions: Range<u32>,
    is_unwanted: impl FnMut(&Masks) -> bool,
) {
    if let Some(buckets) = cx.object.contents.buckets_mut() {
        buckets.release_if(positions, is_unwanted);
    }
}

/// Gives back all that an evicted object can do without. Dirty and loading buckets have to stay.
pub(super) fn release_clean(cx: &mut ObjectContext<'_>) {
    let counts = cx.object.contents.counts();
    if counts.claimed() > counts.unstored() {
        cx.object.contents.detach_from_source();
        release_where(cx, 0..MAX_POSITIONS, |masks| (masks.dirty | masks.loading).is_empty());
    }
}
