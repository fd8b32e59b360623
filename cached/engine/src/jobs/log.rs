//! An object's part in the commit log: logging its writes, and cancelling them after a write-back.
//!
//! A write only marks its bytes as unlogged. A flush has them logged as they are by then, so a
//! sector that is written many times between two flushes is logged once.

use std::ops::Range;

use bucketpool::{MAX_POSITIONS, Owner, SECTOR_BYTES, Sectors};
use commitlog::{Change, Record};
use records::Grid;
use writeback::{Logged, Urgency};
use xseg::Request;

use super::context::ObjectContext;
use crate::commit_log::{Goal, LoggedObject, Stored, Verdict};
use crate::in_flight::Purpose;
use crate::log_link::{Held, LogLink, for_store};
use crate::object::Phase;
use crate::second_copy::CopyState;
use crate::task::Task;

/// The object as the log knows it. One under no lease is never logged.
fn logged_object<'a>(cx: &ObjectContext<'a>) -> Option<LoggedObject<'a>> {
    let (volume, epoch) = cx.volume().id().zip(cx.object.contents.epoch())?;
    Some(LoggedObject { index: cx.node(), name: cx.entry().name(), volume, epoch })
}

/// The bytes that the rest of `write` gives the log to do. Call it before they are copied in.
///
/// A database rewrites the last page of its own log at each commit, and changes little of it. Until an
/// object's first write-back, each dirty sector is in a live record or is marked as unlogged, so one
/// that stays as it is needs no new mark. Only writes that look like such commits are compared, since
/// that costs as much as the copy.
#[inline]
pub(super) fn new_bytes(cx: &ObjectContext<'_>, write: &Task) -> Range<u32> {
    let bytes = write.cursor..write.range().end;
    match cx.volume().flush_forecast().expects_flush() && !cx.object.log.has_had_write_back() {
        true => trim_unchanged_sectors(cx, write, bytes),
        false => bytes,
    }
}

#[inline(never)]
fn trim_unchanged_sectors(cx: &ObjectContext<'_>, write: &Task, bytes: Range<u32>) -> Range<u32> {
    const SECTOR: u32 = SECTOR_BYTES as u32;
    let (grid, buckets) = (cx.grid(), cx.object.contents.buckets());
    let is_unchanged = |start: u32| {
        let (position, sector) = (grid.position(start), start..start + SECTOR);
        let part = grid.part(position, &sector);
        let written = write.request.data().slice((start - write.range().start) as usize..);
        buckets.and_then(|it| it.get(position)).is_some_and(|bucket| {
            bucket.masks().dirty.contains(Sectors::touching(part.clone()))
                && bucket.data()[part] == written.read_array::<SECTOR_BYTES>()
        })
    };
    let Range { mut start, mut end } = bytes;
    if (start | end).is_multiple_of(SECTOR) {
        while start < end && is_unchanged(start) {
            start += SECTOR;
        }
        while start < end && is_unchanged(end - SECTOR) {
            end -= SECTOR;
        }
    }
    start..end
}

/// Makes sure that every flush from now on logs `bytes`, and the object's copy-up if that is pending.
#[inline]
pub(super) fn note_unlogged(cx: &mut ObjectContext<'_>, link: &LogLink, bytes: Range<u32>) {
    link.unlogged().mark(cx.node(), &bytes);
    if cx.object.log.note_write(bytes.end) {
        let handle = cx.entry().clone().detach();
        link.update_commits(|list| list.written(cx.node(), cx.slot().index(), handle));
    }
}

/// Logs what a flush is waiting for, or has it written back instead.
pub(super) fn log_object(cx: &mut ObjectContext<'_>, may_defer: bool) {
    let link = cx.shared().log().expect("only a log asks for this");
    // A write-back may have stored everything since this job was submitted.
    if !cx.object.log.is_unlogged() {
        return;
    }
    let result = append(cx, link, may_defer);
    report(cx, link, result);
}

/// Logs the object before any flush asks for that, and starts the sync, as a write with FUA would.
/// If the log cannot take it at once, it is left to the flush.
///
/// So is an object that is being written back. Parked writes run after its sectors have become clean
/// and before their cancel is appended. Logging it then would let another thread answer a flush that
/// needs the cancel.
pub(super) fn log_early(cx: &mut ObjectContext<'_>, link: &LogLink) {
    let (copy_link, volume, now) = (cx.shared().copy_link(), cx.volume().id(), cx.worker.now());
    if cx.object.log.is_unlogged()
        && cx.object.write_back.phase() == Phase::Idle
        && copy_link.with_log(|log| log.has_room(now))
        && append(cx, link, false) == Logged::Done
    {
        copy_link.with_log(|log| log.barrier(volume, Goal::Commit, now));
        report(cx, link, Logged::Done);
    }
    link.signal().raise();
}

/// Tells the object and the commit list what came of an [`append`].
fn report(cx: &mut ObjectContext<'_>, link: &LogLink, result: Logged) {
    let shared = cx.shared();
    match result {
        Logged::Done => {
            link.unlogged().clear(cx.node());
            cx.object.log.note_logged();
        }
        Logged::Deferred => {
            shared.dirty().update(|list| list.expedite(cx.node(), Urgency::Awaited))
        }
        Logged::NotYet | Logged::Refused => {}
    }
    let handle = link.update_commits(|list| list.logged(cx.node(), result, cx.worker.now()));
    drop(handle.map(|handle| shared.index().attach(handle)));
}

fn append(cx: &ObjectContext<'_>, link: &LogLink, may_defer: bool) -> Logged {
    let is_active = |object: &LoggedObject<'_>| matches!(cx.volume().copy_state(), CopyState::Active { epoch, .. } if epoch == object.epoch);
    let Some(object) = logged_object(cx).filter(is_active) else { return Logged::Refused };
    let source = cx.object.contents.pending_source().filter(|_| !cx.object.log.has_copy_up());
    let buckets = cx.object.contents.buckets();
    let runs = || link.unlogged().runs(cx.node(), cx.object.log.unlogged_end());
    let writes = || buckets.into_iter().flat_map(|it| dirty_data(it, runs(), cx.grid()));

    // A record from before a direct change completes would be replayed over that change.
    let meets_direct_change = cx.has_in_flight(Purpose::is_direct)
        && (source.is_some()
            || writes().any(|(offset, data)| {
                cx.has_in_flight_on(&(offset..offset + data.len() as u32), Purpose::is_direct)
            }));
    let is_mostly_new = || {
        let bytes: usize = writes().map(|(_, data)| data.len()).sum();
        bytes >= cx.shared().options().object_bytes as usize / 2
    };
    if meets_direct_change || cx.object.log.lacks_cancel() || (may_defer && is_mostly_new()) {
        return Logged::Deferred;
    }
    let copy_up =
        source.iter().map(|it| Change::CopyUp { source: it.name.as_bytes(), epoch: it.epoch });
    let mut changes = copy_up.chain(writes().map(|(offset, data)| Change::Write { offset, data }));
    cx.shared().copy_link().with_log(|log| log.append(object, &mut changes, cx.worker.now()))
}

/// The offset and bytes of the dirty sectors within `runs`, in pieces that fit in a record.
fn dirty_data(
    buckets: &Owner,
    runs: impl Iterator<Item = Range<u32>>,
    grid: Grid,
) -> impl Iterator<Item = (u32, &[u8])> {
    runs.flat_map(move |run| {
        buckets.iter(grid.positions(&run)).flat_map(move |(position, bucket)| {
            let sectors = bucket.masks().dirty & Sectors::touching(grid.part(position, &run));
            sectors.runs().flat_map(move |part| {
                let offsets =
                    (grid.start(position) + part.start as u32..).step_by(Record::MAX_DATA_BYTES);
                offsets.zip(bucket.data()[part].chunks(Record::MAX_DATA_BYTES))
            })
        })
    })
}

/// After a kill: the log has a live record of `bytes`, or of the copy-up if they are none.
///
/// What is still dirty is logged anew by the next flush. What is not may be newer in the store than in
/// the record, so that flush has to wait for a write-back's cancel.
pub(super) fn compare_with_record(cx: &mut ObjectContext<'_>, bytes: Range<u32>) {
    let (grid, contents) = (cx.grid(), &cx.object.contents);
    let is_dirty = |position| {
        contents.masks_at(position).dirty.contains(Sectors::touching(grid.part(position, &bytes)))
    };
    let is_unstored = match bytes.is_empty() {
        true => contents.pending_source().is_some(),
        false => grid.positions(&bytes).all(is_dirty),
    };
    if !is_unstored {
        cx.object.log.set_lacks_cancel(true);
        note_unlogged(cx, cx.shared().log().expect("only a log has records"), 0..0);
    }
}

/// Whether a replay of the log would change the object.
pub(super) fn has_records(cx: &ObjectContext<'_>) -> bool {
    cx.shared().copy_link().with_log(|log| log.has_records(cx.node()))
}

/// Sends a change to the store, once the store has as much of the volume's log as `goal` needs.
pub(super) fn send_in_order(
    cx: &mut ObjectContext<'_>,
    request: Request,
    (purpose, goal): (Purpose, Goal),
    range: Range<u32>,
) {
    let (shared, header) = (cx.shared(), *request.header());
    let volume = header.volume_id().filter(|_| header.lease_epoch().is_some());
    let Some((link, volume)) = shared.log().zip(volume) else {
        return cx.send(for_store(request), purpose, range);
    };
    let unheld = shared.copy_link().with_log(|log| {
        let barrier = log.barrier(Some(volume), goal, cx.worker.now());
        if log.check(&barrier) == Verdict::Passed {
            return Some((request, range));
        }
        cx.add_in_flight(&request, purpose, range);
        link.held().push((barrier, Held::Request(request)));
        link.signal().raise();
        None
    });
    unheld.into_iter().for_each(|(request, range)| cx.send(for_store(request), purpose, range));
}

pub(super) fn write_back_began(cx: &mut ObjectContext<'_>) {
    cx.object.log.begin_write_back();
    if let Some(object) = logged_object(cx) {
        cx.shared().copy_link().with_log(|log| log.write_back_began(object));
    }
}

/// Keeps those sectors dirty that the log has an older version of, in a record that this write-back
/// will not cancel. If they became clean, the next flush would pass them over.
pub(super) fn keep_relogged_sectors_dirty(cx: &mut ObjectContext<'_>, link: &LogLink) {
    let (grid, node) = (cx.grid(), cx.node());
    if !cx.object.log.was_logged_during_write_back() || !cx.object.write_back.has_unsent_write() {
        return;
    }
    let Some(buckets) = cx.object.contents.buckets_mut() else { return };
    buckets.for_each_mut(0..MAX_POSITIONS, |position, mut bucket| {
        let unlogged = link.unlogged().sectors(node, &grid.bytes(&(position..position + 1)));
        if !(unlogged & bucket.masks().writing).is_empty() {
            bucket.end_write_back(false);
        }
    });
}

/// Has the log cancel what the write-back has stored. That must come before any flush is told.
pub(super) fn write_back_ended(cx: &mut ObjectContext<'_>, link: &LogLink, stored: Stored) {
    let (shared, now) = (cx.shared(), cx.worker.now());
    if let Some(object) = logged_object(cx) {
        shared.copy_link().with_log(|log| log.write_back_ended(object, stored, now));
    }
    if stored != Stored::Nothing {
        cx.object.log.set_lacks_cancel(false);
    }
    let is_clean = !cx.object.write_back.is_listed();
    if is_clean {
        link.unlogged().clear(cx.node());
        cx.object.log = Default::default();
    }
    let result = (stored != Stored::Nothing, is_clean);
    let handle = link.update_commits(|list| list.write_back_ended(cx.node(), result, now));
    drop(handle.map(|handle| shared.index().attach(handle)));
    link.signal().raise();
}
