//! An object's requests to the second copy.
//!
//! A write goes into the cache first. Its sectors then go to the second copy as they are by that
//! time. Two transfers of one sector are never in flight together, so the copy gets each sector's
//! values in order. A sector that has been written back becomes clean only once the copy has dropped
//! it. So the copy never has a sector that is older than an acknowledged write.

use std::ops::Range;

use bucketpool::{MAX_POSITIONS, Owner, Sectors};
use records::{Grid, whole_sectors};
use waiting::Resource;
use xseg::payload::Extents;
use xseg::view::{Forget, SessionWrite};
use xseg::{Fault, VolumeId};

use super::context::ObjectContext;
use crate::context::OwnRequest;
use crate::in_flight::Purpose;
use crate::object::Phase;
use crate::second_copy::CopyState;
use crate::task::Task;

/// Takes one step towards acknowledging a write that is in the cache. Returns the task once each of
/// its sectors is in the store or the second copy. Until then the task waits, and is served again.
pub(super) fn send_write(cx: &mut ObjectContext<'_>, mut task: Task) -> Option<Task> {
    let (state, bytes) = (cx.volume().copy_state(), whole_sectors(task.range()));
    if state.holds_changes_back() {
        cx.worker.wait_for(Resource::SessionEnd, task);
        return None;
    }
    if cx.volume().is_fenced(task.header().lease_epoch()) {
        cx.worker.finish(task, Err(Fault::Fenced));
        return None;
    }
    let has_change_in_flight =
        cx.has_in_flight_on(&bytes, |it| it == Purpose::Transfer || it.is_direct());
    let is_forgetting =
        matches!(cx.object.write_back.phase(), Phase::AwaitingTransfers | Phase::Forgetting);
    let unsent = bytes.start.max(task.transferred_to)..bytes.end;
    let next_run = first_dirty_run(cx, &unsent, cx.shared().copy_link().max_transfer_bytes());
    match (next_run, state) {
        // All is sent, but a request for these sectors is still out. It may be this write's own.
        (None, _) if has_change_in_flight => cx.park(task),
        (None, _) => return Some(task),
        (Some(_), CopyState::Active { .. }) if has_change_in_flight => {
            cx.park_reserving(task, bytes)
        }
        // A forget could overtake this transfer, and drop the new data.
        (Some(_), CopyState::Active { .. }) if is_forgetting => cx.park(task),
        (Some(run), CopyState::Active { session, .. }) => {
            let Some(mut request) = alloc(cx, run.len()) else {
                cx.worker.wait_for(Resource::Request, task);
                return None;
            };
            let write =
                SessionWrite::new(volume_id(cx), session, run.start.into(), run.len() as u32);
            request.set(write.header(), &cx.name());
            copy_run(cx, &run, &request);
            // If the transfer fails, the volume drains, and that puts these sectors in the store.
            task.transferred_to = run.end;
            cx.park(task);
            cx.send(request.into_request(), Purpose::Transfer, run);
        }
        // The session ended after the write was admitted, so the store has to take it.
        (Some(_), _) => cx.await_write_back(task),
    }
    None
}

fn copy_run(cx: &ObjectContext<'_>, run: &Range<u32>, request: &OwnRequest<'_>) {
    let grid = cx.grid();
    let buckets = cx.object.contents.buckets().expect("dirty sectors are in buckets");
    for (position, bucket) in buckets.iter(grid.positions(run)) {
        let part = grid.part(position, run);
        let offset = grid.start(position) as usize + part.start - run.start as usize;
        request.data().slice(offset..).write(&bucket.data()[part]);
    }
}

/// The first run of dirty sectors in `bytes`, cut off after `max_bytes`.
pub(super) fn first_dirty_run(
    cx: &ObjectContext<'_>,
    bytes: &Range<u32>,
    max_bytes: usize,
) -> Option<Range<u32>> {
    let grid = cx.grid();
    let buckets = cx.object.contents.buckets()?.iter(grid.positions(bytes));
    let mut runs = buckets.flat_map(|(position, bucket)| {
        grid.runs(position, bucket.masks().dirty & Sectors::touching(grid.part(position, bytes)))
    });
    let mut run = runs.next()?;
    while let Some(next) = runs.next().filter(|next| next.start == run.end && run.len() < max_bytes)
    {
        run.end = next.end;
    }
    Some(run.start..run.end.min(run.start + max_bytes as u32))
}

/// Has the second copy drop the sectors that the write-back has just stored. When that is done, or
/// is not needed, the write-back is between requests again.
pub(super) fn forget_stored_sectors(cx: &mut ObjectContext<'_>) {
    let grid = cx.grid();
    let runs = cx.object.contents.buckets().map_or(0, |it| stored_runs(it, grid).count());
    if runs == 0 {
        return mark_stored_sectors_clean(cx);
    }
    let session = match cx.volume().copy_state() {
        CopyState::Active { session, .. } if cx.shared().copy_link().is_required() => session,
        _ => return mark_stored_sectors_clean(cx),
    };
    // Wait for the transfers in flight. If the forget overtook one, the second copy would keep a
    // sector that is clean here, and no later forget would name it.
    if cx.has_in_flight(Purpose::is_for_second_copy) {
        assert_eq!(cx.object.write_back.phase(), Phase::AwaitingTransfers);
        return;
    }
    cx.object.write_back.enter(Phase::Forgetting);
    let table_bytes = runs * Extents::ENTRY_BYTES;
    let Some(mut request) = alloc(cx, table_bytes) else {
        return cx.write_back_waits_for_request();
    };
    let buckets = cx.object.contents.buckets().expect("stored sectors are in buckets");
    for (index, run) in stored_runs(buckets, grid).enumerate() {
        Extents::describe(request.data(), index, run.start, run.len() as u32);
    }
    request.set(Forget::new(volume_id(cx), session, table_bytes as u32).header(), &cx.name());
    cx.send(request.into_request(), Purpose::Forget, 0..0);
}

pub(super) fn mark_stored_sectors_clean(cx: &mut ObjectContext<'_>) {
    cx.object.write_back.enter(Phase::BetweenRequests);
    if let Some(buckets) = cx.object.contents.buckets_mut() {
        buckets.for_each_mut(0..MAX_POSITIONS, |_, mut bucket| bucket.end_write_back(true));
    }
    cx.update_accounts();
}

/// The runs of sectors that the write-back has stored, and that no write has reached since.
fn stored_runs(buckets: &Owner, grid: Grid) -> impl Iterator<Item = Range<u32>> {
    let mut runs = buckets
        .iter(0..MAX_POSITIONS)
        .flat_map(move |(position, bucket)| grid.runs(position, bucket.masks().writing))
        .peekable();
    std::iter::from_fn(move || {
        let mut run = runs.next()?;
        while let Some(next) = runs.next_if(|next| next.start == run.end) {
            run.end = next.end;
        }
        Some(run)
    })
}

/// A request for the second copy, unless too many are out there or the port has none.
fn alloc<'a>(cx: &mut ObjectContext<'a>, bytes: usize) -> Option<OwnRequest<'a>> {
    let link = cx.shared().copy_link();
    let request = link.take_budget(bytes).then(|| cx.worker.alloc(bytes))?;
    if request.is_none() {
        link.return_budget(bytes);
    }
    request
}

fn volume_id(cx: &ObjectContext<'_>) -> VolumeId {
    cx.volume().id().expect("only a volume has a session")
}
