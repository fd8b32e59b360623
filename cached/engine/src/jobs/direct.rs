//! Direct changes: those that go to the store before they are acknowledged.
//!
//! Clean sectors are dropped before the store changes, so that a kill leaves none stale. Dirty ones
//! are kept until the store has the change, because until then they are the only copy of their data.

use std::ops::Range;

use bucketpool::{BucketMut, SECTOR_BYTES, Sectors};
use records::{CopyUpStatus, whole_sectors};
use runtime::WritePolicy;
use waiting::Resource;
use xseg::payload::Extents;
use xseg::view::WriteExtents;
use xseg::{Data, MAX_OBJECT_BYTES, Op, Outcome, Request};

use super::context::ObjectContext;
use super::{buckets, log, scans, transfer};
use crate::commit_log::Goal;
use crate::in_flight::Purpose;
use crate::object::{Phase, span};
use crate::store_queue::Flow;
use crate::task::{Task, bytes_of};
use crate::traffic::Count;

const WHOLE_OBJECT: Range<u32> = 0..MAX_OBJECT_BYTES as u32;

fn replaces_object(op: Op) -> bool {
    matches!(op, Op::Copy | Op::CopyMasked | Op::Delete | Op::Swap)
}

/// One range that a change covers.
struct Part<'a> {
    bytes: Range<u32>,
    /// The new bytes. `None` stands for zeros.
    data: Option<Data<'a>>,
}

impl Part<'_> {
    /// The function that fills pieces of the bucket which starts at byte `bucket_start`.
    fn filler(&self, bucket_start: u32) -> impl Fn(usize, &mut [u8]) + Copy {
        move |offset, into| match self.data {
            Some(data) => {
                data.slice(bucket_start as usize + offset - self.bytes.start as usize..).read(into);
            }
            None => into.fill(0),
        }
    }
}

/// Calls `handle` with each part of a write or a zero. A change to a whole object has no parts.
fn for_each_part(request: &Request, mut handle: impl FnMut(Part<'_>)) {
    if let Some(write) = WriteExtents::of(*request.header()) {
        for (offset, data) in Extents::new(request.data(), write.count()).flatten() {
            handle(Part {
                bytes: offset as u32..offset as u32 + data.len() as u32,
                data: Some(data),
            });
        }
    }
    match request.header().op {
        Op::Write => handle(Part { bytes: bytes_of(request), data: Some(request.data()) }),
        Op::Zero => handle(Part { bytes: bytes_of(request), data: None }),
        _ => {}
    }
}

/// Overwrites the bytes of `within_bucket` that lie in `sectors`, which must be valid.
fn overwrite(
    bucket: &mut BucketMut<'_>,
    sectors: Sectors,
    within_bucket: Range<usize>,
    fill: impl Fn(usize, &mut [u8]) + Copy,
) {
    for run in (Sectors::touching(within_bucket.clone()) & sectors).runs() {
        bucket.write(run.start.max(within_bucket.start)..run.end.min(within_bucket.end), fill);
    }
}

/// Passes a change on to the store, once nothing that is under way is in conflict with it.
#[inline(never)]
pub(super) fn serve(cx: &mut ObjectContext<'_>, task: Task) {
    let header = *task.header();
    // A change that has waited for a write-back must not lose its place to later writes again.
    let may_wait = header.op != Op::Delete && !task.precedes_write_backs;
    if may_wait && !cx.has_room_at_store(Flow::DirectChanges) {
        return cx.worker.wait_for(Resource::Request, task);
    }
    let mut bytes = if replaces_object(header.op) { WHOLE_OBJECT } else { 0..0 };
    for_each_part(&task.request, |part| bytes = span(bytes.clone(), whole_sectors(part.bytes)));

    // The store cannot change part of a copy that it has yet to make.
    if !replaces_object(header.op) && cx.object.contents.copy_up_status() == CopyUpStatus::Pending {
        return cx.await_write_back(task);
    }
    // With a log, what a write-back has stored stays dirty until its end, and must not change before.
    let has_log = cx.shared().log().is_some();
    let write_back_goes_first = match cx.object.write_back.phase() {
        Phase::AwaitingDirectChanges | Phase::Sending => true,
        Phase::Idle => false,
        _ => has_log && cx.object.write_back.cursor() > 0,
    };
    if write_back_goes_first || cx.first_conflict(&bytes).is_some() {
        return cx.park_reserving(task, bytes);
    }
    // The second copy must not have these sectors: a recovery from it would undo this change. A change
    // under no lease deletes what nobody can read, so a log's records of that do no harm.
    let concerns_log = has_log && header.lease_epoch().is_some();
    let may_pass = has_log && !concerns_log && !cx.shared().copy_link().is_required();
    if cx.volume().copy_state().holds_changes_back() && !may_pass {
        return cx.worker.wait_for(Resource::SessionEnd, task);
    }
    if cx.is_mirrored() && transfer::first_dirty_run(cx, &bytes, 1).is_some() {
        cx.object.backlog.reserve(bytes);
        return cx.await_write_back(task);
    }
    if concerns_log && log::has_records(cx) {
        cx.object.backlog.reserve_all();
        return cx.await_write_back(task);
    }

    cx.object.contents.detach_from_source();
    if replaces_object(header.op) {
        drop_clean_sectors(cx, &WHOLE_OBJECT);
    }
    for_each_part(&task.request, |part| drop_clean_sectors(cx, &part.bytes));
    let keep = cx.policy(&header) != WritePolicy::WriteAround;
    log::send_in_order(cx, task.request, (Purpose::Direct { keep }, Goal::Store), bytes);
}

fn drop_clean_sectors(cx: &mut ObjectContext<'_>, bytes: &Range<u32>) {
    let grid = cx.grid();
    let Some(buckets) = cx.object.contents.buckets_mut() else { return };
    buckets.for_each_mut(grid.positions(bytes), |position, mut bucket| {
        bucket.invalidate(Sectors::touching(grid.part(position, bytes)) - bucket.masks().dirty);
    });
}

/// Brings the cache into line with the store's answer to a change, and passes the answer on.
pub(super) fn complete(cx: &mut ObjectContext<'_>, request: Request, outcome: Outcome, keep: bool) {
    let op = request.header().op;
    if outcome.is_ok() && replaces_object(op) {
        cx.drop_contents();
        if op == Op::Delete {
            cx.shared().index().evict(cx.entry());
        }
        if cx.object.write_back.note_delete() {
            cx.shared().dirty().update(|list| list.deleted(cx.node()));
        }
    } else if outcome.is_ok() && op == Op::Zero {
        for_each_part(&request, |part| apply(cx, &part, false));
    } else if outcome.is_ok() {
        cx.object.contents.mark_in_store();
        let mut written = 0;
        for_each_part(&request, |part| {
            written += part.bytes.len() as u64;
            apply(cx, &part, keep);
        });
        scans::follow_writes(cx, written as u32);
        let volume = request.header().volume_id();
        cx.worker.count(volume, [(Count::Writes, 1), (Count::WriteBytes, written)]);
        cx.worker.count(volume, [(Count::StoreWrites, 1), (Count::StoreWriteBytes, written)]);
    }
    // Parked tasks run next, and may claim other buckets. That must not hide that some are freed.
    cx.update_accounts();
    cx.worker.endpoint().reply(request, outcome);
}

/// Applies one part of a change that the store has made. With `keep`, its whole sectors are cached as
/// clean. A write that was acknowledged while the change was in flight counts as the earlier one.
fn apply(cx: &mut ObjectContext<'_>, part: &Part<'_>, keep: bool) {
    let (grid, positions) = (cx.grid(), cx.grid().positions(&part.bytes));
    if keep && !part.bytes.is_empty() {
        buckets::claim(cx, positions.clone());
    }
    // Zeroing creates no object in the store. If only dirty data makes this object exist, one sector
    // has to stay dirty, so that its write-back creates the object.
    let mut must_keep_a_dirty_sector = !cx.object.contents.exists_in_store();
    let Some(buckets) = cx.object.contents.buckets_mut() else { return };
    buckets.for_each_mut(positions.clone(), |position, mut bucket| {
        let (within_bucket, dirty) = (grid.part(position, &part.bytes), bucket.masks().dirty);
        let mut replaced = Sectors::within(within_bucket.clone());
        if must_keep_a_dirty_sector && let Some(run) = (replaced & dirty).runs().next() {
            replaced = replaced - Sectors::within(run.start..run.start + SECTOR_BYTES);
            must_keep_a_dirty_sector = false;
        }
        // Dirty sectors that are not replaced stay dirty, and get their share of the change.
        let fill = part.filler(grid.start(position));
        overwrite(&mut bucket, dirty - replaced, within_bucket, fill);
        if keep { bucket.fill(replaced, fill) } else { bucket.invalidate(replaced) }
    });
    buckets::release_where(cx, positions, |masks| (masks.valid | masks.loading).is_empty());
}

/// Copies a change that a kill may have cut short over the dirty sectors that it covers, and no others.
pub(super) fn replay(cx: &mut ObjectContext<'_>, request: &Request) {
    let grid = cx.grid();
    if request.header().lease_epoch() != cx.object.contents.epoch() {
        return;
    }
    let Some(buckets) = cx.object.contents.buckets_mut() else { return };
    for_each_part(request, |part| {
        buckets.for_each_mut(grid.positions(&part.bytes), |position, mut bucket| {
            let (within_bucket, dirty) = (grid.part(position, &part.bytes), bucket.masks().dirty);
            overwrite(&mut bucket, dirty, within_bucket, part.filler(grid.start(position)));
        });
    });
}
