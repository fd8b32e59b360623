//! Loads: asking the store for sectors that the cache lacks.
//!
//! A load marks its invalid sectors as loading, and a write unmarks those that it covers. The store's
//! answer fills only the sectors that are still marked. So a write waits for a load only if it
//! covers part of a sector, or is a direct change.

use std::ops::Range;

use bucketpool::{SECTOR_BYTES, Sectors};
use records::CopyUpStatus;
use waiting::Resource;
use xseg::{Data, Fault, Flags, Header, ObjectName, Op};

use super::buckets;
use super::context::ObjectContext;
use crate::context::OwnRequest;
use crate::in_flight::Purpose;
use crate::routing::route_again;
use crate::store_queue::Flow;
use crate::task::{Awaits, Task};
use crate::traffic::Count;

/// Asks the store for the buckets from the task's cursor to `end`, or for as many of them as can be
/// had now, and parks the task until they come.
pub(super) fn start(cx: &mut ObjectContext<'_>, mut task: Task, end: u32) {
    if task.is_source_gone && cx.object.contents.copy_up_status() == CopyUpStatus::Pending {
        // An earlier attempt at the copy may have succeeded, and the source been reclaimed since.
        // The write-back finds out.
        return cx.await_write_back(task);
    }
    // Each pass of a reader would otherwise ask for the object after its volume's end again.
    if is_speculative(cx, &task) && cx.object.contents.was_not_found() {
        return cx.worker.finish(task, Err(Fault::NotFound));
    }
    let (shared, grid, wanted) = (cx.shared(), cx.grid(), task.cursor..end);
    let mut positions = positions_to_load(cx, &wanted);
    if positions.is_empty() {
        return cx.park(task);
    }
    if needs_probe(cx, &task, positions.len()) {
        return probe(cx, task);
    }

    if !cx.has_room_at_store(Flow::Loads) {
        return cx.worker.wait_for(Resource::Request, task);
    }
    // Get the request before the buckets. Buckets that were claimed for a load that then has to wait
    // would be evicted for the next waiter, and neither would get anywhere.
    let mut request = cx.worker.alloc(grid.bytes(&positions).len());
    if request.is_none() && shared.copy_link().may_fragment_buffers() {
        positions.end = positions.start + 1;
        request = cx.worker.alloc(grid.bucket_bytes());
    }
    let Some(request) = request else { return cx.worker.wait_for(Resource::Request, task) };
    positions.end = buckets::claim(cx, positions.clone());
    if positions.is_empty() {
        return cx.worker.wait_for(Resource::Buckets, task);
    }

    task.missed_bytes += mark_loading(cx, positions.clone(), &wanted);
    let bytes = grid.bytes(&positions);
    let (header, object) = describe_load(cx, &task);
    let header = header.range(bytes.start.into(), bytes.len() as u32);
    send(cx, task, request, (header, &object), bytes);
}

/// The buckets of `wanted` that one load may cover now. It is empty if the first is taken.
fn positions_to_load(cx: &ObjectContext<'_>, wanted: &Range<u32>) -> Range<u32> {
    let grid = cx.grid();
    let Range { start, mut end } = grid.positions(wanted);
    let max_bytes = cx.max_request_bytes(Flow::Loads, cx.shared().limits().load_bytes);
    end = end.min(start + grid.position(max_bytes as u32));
    if let Some(conflict) = cx.first_conflict(&grid.bytes(&(start..end))) {
        end = grid.position(conflict);
    }
    let is_cached = |position| {
        let needed = Sectors::touching(grid.part(position, wanted));
        cx.object.contents.masks_at(position).valid.contains(needed)
    };
    while end > start + 1 && is_cached(end - 1) {
        end -= 1;
    }
    start..end
}

/// Whether the task reads ahead in an object that may not exist. Such an object is a hole, or is
/// inherited from a parent under another name, and zeros that are cached for it would never be read.
fn is_speculative(cx: &ObjectContext<'_>, task: &Task) -> bool {
    let is_known_to_exist =
        cx.object.contents.exists_in_store() || cx.object.write_back.is_listed();
    task.is_read_ahead() && !is_known_to_exist
}

/// Whether a speculative load of so many `buckets` would evict something before it is known to be of
/// any use.
fn needs_probe(cx: &ObjectContext<'_>, task: &Task, buckets: usize) -> bool {
    let would_evict = cx.shared().pool().free_buckets() < buckets;
    let is_first_load = cx.object.contents.buckets().is_none() && !task.has_probed;
    is_speculative(cx, task) && would_evict && is_first_load && task.parent_read.is_none()
}

/// Reads one sector, only to find out whether the object exists.
fn probe(cx: &mut ObjectContext<'_>, mut task: Task) {
    // A request that is in flight may answer the question.
    if cx.object.backlog.has_in_flight() {
        return cx.park(task);
    }
    let Some(request) = cx.worker.alloc(SECTOR_BYTES) else {
        return cx.worker.wait_for(Resource::Request, task);
    };
    let asked = task.header();
    let header = Header::new(Op::Read).under(asked.volume_id(), asked.lease_epoch());
    let header = header.range(0, SECTOR_BYTES as u32).flags(asked.flags | Flags::EXISTING);
    task.has_probed = true;
    send(cx, task, request, (header, &cx.name()), 0..0);
}

/// Marks the invalid sectors at `positions` as loading. Returns how many bytes of `wanted` those are.
fn mark_loading(cx: &mut ObjectContext<'_>, positions: Range<u32>, wanted: &Range<u32>) -> u32 {
    let (grid, mut missed_bytes) = (cx.grid(), 0);
    let buckets = cx.object.contents.buckets_mut().expect("buckets have just been claimed");
    buckets.for_each_mut(positions, |position, mut bucket| {
        let needed = grid.part(position, wanted);
        for run in (Sectors::touching(needed.clone()) - bucket.masks().valid).runs() {
            missed_bytes += run.end.min(needed.end) - run.start.max(needed.start);
        }
        bucket.begin_load(Sectors::within(0..grid.bucket_bytes()));
    });
    missed_bytes as u32
}

/// The read that fetches the object's data, and the name that the store has that data under.
fn describe_load(cx: &ObjectContext<'_>, task: &Task) -> (Header, ObjectName) {
    let asked = task.header();
    let read = |epoch, flags| Header::new(Op::Read).under(asked.volume_id(), epoch).flags(flags);
    if let Some(source) = cx.object.contents.pending_source() {
        return (read(source.epoch, Flags::FROZEN), source.name);
    }
    let reads_frozen_object = asked.op != Op::Write && asked.flags.contains(Flags::FROZEN);
    let flags = if reads_frozen_object || task.parent_read.is_some() {
        Flags::FROZEN
    } else if is_speculative(cx, task) {
        Flags::EXISTING
    } else {
        Flags::NONE
    };
    (read(cx.object.contents.epoch(), flags), cx.name())
}

/// Sends a load that will fill `bytes` of the object, and parks the task on it.
fn send(
    cx: &mut ObjectContext<'_>,
    mut task: Task,
    mut request: OwnRequest<'_>,
    (header, object): (Header, &ObjectName),
    bytes: Range<u32>,
) {
    request.set(header, object);
    let amounts = [(Count::StoreReads, 1), (Count::StoreReadBytes, header.len.into())];
    cx.worker.count(header.volume_id(), amounts);
    task.awaits = Awaits::Load(request.id() as u32);
    cx.park(task);
    cx.send(request.into_request(), Purpose::Load, bytes);
}

/// Fills the sectors of `bytes` that no write has reached since the load was sent.
pub(super) fn complete(
    cx: &mut ObjectContext<'_>,
    data: Data<'_>,
    bytes: Range<u32>,
    result: Result<(), Fault>,
) {
    let grid = cx.grid();
    cx.object.contents.set_not_found(result == Err(Fault::NotFound));
    let Some(buckets) = cx.object.contents.buckets_mut() else { return };
    buckets.for_each_mut(grid.positions(&bytes), |position, mut bucket| {
        let loading = bucket.masks().loading;
        let data = data.slice((grid.start(position) - bytes.start) as usize..);
        match result {
            Ok(()) => bucket.fill(loading, |offset, into| data.slice(offset..).read(into)),
            Err(_) => bucket.invalidate(loading),
        }
    });
    if result.is_err() {
        buckets::release_where(cx, grid.positions(&bytes), |masks| masks.valid.is_empty());
    }
    // Parked tasks run next, and may claim other buckets. That must not hide that these are freed.
    cx.update_accounts();
}

/// The object that the task tried to load does not exist. If that was the source of a copy, the
/// source may have been reclaimed after the copy was stored. The task then tries the copy itself.
pub(super) fn object_not_found(cx: &mut ObjectContext<'_>, mut task: Task) {
    // A write's load fails in this way only at a source, even if the object has none any more.
    let was_loading_source = task.parent_read.is_some()
        || cx.object.contents.copy_up_status() != CopyUpStatus::Independent
        || task.header().op == Op::Write;
    if was_loading_source && !std::mem::replace(&mut task.is_source_gone, true) {
        route_again(&mut cx.worker, task);
    } else {
        cx.worker.finish(task, Err(Fault::NotFound));
    }
}
