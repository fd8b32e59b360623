//! The changes that are acknowledged before the store has them: writes, and copy-ups.

use std::ops::Range;

use bucketpool::{SECTOR_BYTES, Sectors};
use records::{CopyUpSource, whole_sectors};
use runtime::WritePolicy;
use waiting::Resource;
use writeback::{Allowance, Urgency};
use xseg::view::CopyObject;
use xseg::{ExtendedFlags, Fault, Flags, Header, Op};

use super::context::ObjectContext;
use super::{buckets, direct, load, log, scans, transfer};
use crate::copy_driver::request_session;
use crate::dirty::DirtyObject;
use crate::in_flight::Purpose;
use crate::second_copy::CopyState;
use crate::task::{Task, copy_source};
use crate::traffic::Count;

/// Why a write stopped before its end.
enum Stop {
    /// It covers part of a sector whose other bytes have to be loaded first.
    PartialSector,
    ShortOf(Resource),
}

/// How a write is served.
enum Path {
    /// Into the cache, and to the store later.
    WriteBack,
    /// To the store first.
    Direct,
    /// Not yet: a direct change or a parked task has its sectors.
    Park,
    /// It is in the cache already, and is back from waiting for the second copy.
    Transfer,
}

#[inline]
pub(super) fn serve(cx: &mut ObjectContext<'_>, mut task: Task) {
    let (start, needs_second_copy) = (task.cursor, cx.shared().copy_link().is_required());
    let path = if needs_second_copy { path_with_second_copy(cx, &task) } else { path(cx, &task) };
    match path {
        Path::WriteBack => {}
        Path::Direct => return direct::serve(cx, task),
        Path::Park => return cx.park(task),
        Path::Transfer => return acknowledge_when_transferred(cx, task),
    }
    if !may_become_dirty(cx) {
        return cx.worker.wait_for(Resource::DirtyRoom, task);
    }
    let news = cx.shared().log().map(|link| (link, log::new_bytes(cx, &task)));
    let result = copy_in(cx, &mut task);
    cx.prefetch.after_copies();
    if task.cursor > start {
        enter_dirty_list(cx);
        if let Some((link, bytes)) = news {
            log::note_unlogged(cx, link, bytes.start.min(task.cursor)..bytes.end.min(task.cursor));
        }
    }
    match result {
        Ok(()) if needs_second_copy => acknowledge_when_transferred(cx, task),
        Ok(()) => acknowledge(cx, task),
        Err(Stop::PartialSector) => {
            let end = task.cursor + 1;
            load::start(cx, task, end);
        }
        Err(Stop::ShortOf(resource)) => cx.worker.wait_for(resource, task),
    }
}

/// Whether the object is dirty already, or its volume is below its share of dirty objects.
#[inline]
fn may_become_dirty(cx: &ObjectContext<'_>) -> bool {
    if cx.object.write_back.is_listed()
        || cx.volume().quota().may_dirty_an_object(cx.shared().dirty_object_level())
    {
        return true;
    }
    cx.shared().dirty().request_poll();
    false
}

/// Whether a change may be acknowledged before the store has it.
#[inline]
fn may_write_back(cx: &ObjectContext<'_>, change: &Header) -> bool {
    let (volume, epoch) = (cx.volume(), change.lease_epoch());
    // The write-back will carry the object's lease, so the change must have come under that one.
    let has_objects_lease =
        (change.volume_id(), epoch) == (volume.id(), cx.object.contents.epoch());
    // The store refuses for ever a change to a volume under no lease, or under one that was lost.
    let store_will_refuse = (epoch.is_none() && volume.id().is_some()) || volume.is_fenced(epoch);
    // A cache that has no standby may still have a session to end or to recover.
    let is_held_back =
        || !cx.shared().copy_link().is_required() && volume.copy_state().holds_changes_back();
    (cx.policy(change) == WritePolicy::WriteBack || may_commit_in_log(cx, change))
        && has_objects_lease
        && !store_will_refuse
        && !is_held_back()
}

/// Whether it is only for its FUA that a write would go to the store, and the log can stand in.
#[inline(never)]
fn may_commit_in_log(cx: &ObjectContext<'_>, write: &Header) -> bool {
    let without_fua = write.flags(Flags(write.flags.0 & !Flags::FUA.0));
    write.op == Op::Write
        && write.extended_flags.contains(ExtendedFlags::JOURNAL_SUFFICES)
        && cx.shared().log().is_some_and(|link| link.is_durable())
        && matches!(cx.volume().copy_state(), CopyState::Active { .. })
        && !write.flags.contains(Flags::WRITE_AROUND)
        && cx.policy(&without_fua) == WritePolicy::WriteBack
}

#[inline]
fn path(cx: &ObjectContext<'_>, write: &Task) -> Path {
    // A write of no bytes creates the object, which only the store can do.
    let header = write.header();
    if !may_write_back(cx, header) || header.len == 0 {
        return Path::Direct;
    }
    // A direct change waits until the log has no record of the object, and must not starve.
    let is_reserved = cx.shared().log().is_some() && cx.object.backlog.is_reserved(&write.range());
    if is_reserved { Path::Park } else { Path::WriteBack }
}

/// The same, for a cache with a second copy. If the volume has no session, this asks for one.
#[inline(never)]
fn path_with_second_copy(cx: &mut ObjectContext<'_>, write: &Task) -> Path {
    let (header, bytes) = (write.header(), whole_sectors(write.range()));
    let is_copied_in = header.len > 0 && write.cursor == write.range().end;
    if is_copied_in {
        return Path::Transfer;
    }
    if let Path::Direct = path(cx, write) {
        return Path::Direct;
    }
    let has_active_session = matches!(
        cx.volume().copy_state(),
        CopyState::Active { epoch, .. } if Some(epoch) == header.lease_epoch()
    );
    if !has_active_session {
        if let Some((volume, epoch)) = header.volume_id().zip(header.lease_epoch()) {
            request_session(&mut cx.worker, volume, epoch);
        }
        return Path::Direct;
    }
    // Stay off the sectors of a direct change in flight, which must remain clean until it completes,
    // and off those that a parked task has reserved.
    let is_in_the_way =
        cx.has_in_flight_on(&bytes, Purpose::is_direct) || cx.object.backlog.is_reserved(&bytes);
    if is_in_the_way { Path::Park } else { Path::WriteBack }
}

#[inline(never)]
fn acknowledge_when_transferred(cx: &mut ObjectContext<'_>, task: Task) {
    if let Some(task) = transfer::send_write(cx, task) {
        acknowledge(cx, task);
    }
}

#[inline]
fn acknowledge(cx: &mut ObjectContext<'_>, task: Task) {
    let header = task.header();
    cx.worker
        .count(header.volume_id(), [(Count::Writes, 1), (Count::WriteBytes, header.len.into())]);
    scans::follow_writes(cx, header.len);
    if header.flags.contains(Flags::FUA) {
        return commit(cx, task);
    }
    let forecast = cx.volume().flush_forecast();
    if forecast.expects_flush() {
        prepare_for_flush(cx);
    }
    forecast.note_write();
    let receipt = cx.shared().token().receipt(header);
    cx.worker.finish(task, receipt);
}

/// Begins to make the object durable, because a flush is likely to ask for that next.
#[inline(never)]
fn prepare_for_flush(cx: &mut ObjectContext<'_>) {
    let shared = cx.shared();
    match shared.log() {
        _ if shared.options().copy_completes_flushes => {}
        Some(link) => log::log_early(cx, link),
        // No request waits yet, so an object that the store has just failed goes on backing off.
        None => shared.dirty().update(|list| list.expedite(cx.node(), Urgency::Evicted)),
    }
}

/// Has a write with FUA answered like a flush of its object.
#[inline(never)]
fn commit(cx: &mut ObjectContext<'_>, task: Task) {
    let (link, id) = (cx.shared().log().expect("only a log stands in for the store"), task.id());
    link.note_arrival(id, cx.worker.now());
    cx.shared().waiting_tasks().put(id, task);
    link.update_commits(|list| list.flush(id, cx.slot().index(), Some(cx.node())));
}

/// Copies the write into the object's buckets, one by one, and advances its cursor.
#[inline]
fn copy_in(cx: &mut ObjectContext<'_>, task: &mut Task) -> Result<(), Stop> {
    let (grid, range) = (cx.grid(), task.range());
    // `admit` has claimed the buckets before this position and charged the throttle for them, so
    // the write may make them dirty.
    let mut admitted_end = 0;
    cx.prefetch.before_copies(task.cursor..range.end);
    while task.cursor < range.end {
        let position = grid.position(task.cursor);
        let mut part = grid.part(position, &(task.cursor..range.end));
        cx.prefetch.before_copy(position, range.end);
        let bucket = cx.object.contents.buckets_mut().and_then(|buckets| buckets.get_mut(position));
        let masks = bucket.as_ref().map(|bucket| bucket.masks()).unwrap_or_default();

        let partly_covered = Sectors::touching(part.clone()) - Sectors::within(part.clone());
        if let Some(unknown) = (partly_covered - masks.valid).runs().next() {
            part.end = unknown.start.max(part.start);
            if part.is_empty() {
                return Err(Stop::PartialSector);
            }
        }
        let is_admitted = !masks.dirty.is_empty() || position < admitted_end;
        if let Some(mut bucket) = bucket.filter(|_| is_admitted) {
            let data = task.request.data().slice((task.cursor - range.start) as usize..);
            bucket.write(part.clone(), |offset, into| data.slice(offset - part.start..).read(into));
            task.cursor += part.len() as u32;
        } else {
            // Claim nothing for a partial sector at the end, since that may have to wait for a load.
            let whole_sectors_end = range.end - range.end % SECTOR_BYTES as u32;
            let end = grid.positions(&(0..whole_sectors_end)).end.max(position + 1);
            admitted_end = admit(cx, position..end).map_err(Stop::ShortOf)?;
        }
    }
    Ok(())
}

/// Gets room below the volume's dirty limit, and buckets, for the first of `positions` and as many more as
/// it can. Returns where those end, or what the write is short of.
#[inline(never)]
fn admit(cx: &mut ObjectContext<'_>, positions: Range<u32>) -> Result<u32, Resource> {
    cx.update_accounts();
    let (shared, quota, now) = (cx.shared(), cx.volume().quota(), cx.worker.now());
    let cache_level = shared.dirty_level();
    let level = quota.dirty_level(cache_level, shared.volumes().is_shared());
    let admitted = match quota.throttle().allowance(level, now) {
        Allowance::Buckets(room) => {
            let count = room.min(positions.len()) as u32;
            let end = buckets::claim(cx, positions.start..positions.start + count);
            if end > positions.start { Ok(end) } else { Err(Resource::Buckets) }
        }
        Allowance::WaitForWriteBack => Err(Resource::DirtyRoom),
        Allowance::WaitUntil(time) => {
            let timer = &mut cx.worker.timers().throttle;
            *timer = Some(timer.map_or(time, |earlier| earlier.min(time)));
            Err(Resource::DirtyRoom)
        }
    };
    cx.prefetch.after_claim();
    let added = admitted.map_or(0, |end| (end - positions.start) as usize);
    quota.throttle().charge(level.plus(added), added, shared.grid().bucket_bytes(), now);
    // Which volumes are under pressure is found out by the dirty list's poll.
    if cache_level.plus(added).is_under_pressure() || quota.own_dirty_level().is_some() {
        shared.dirty().request_poll();
    }
    admitted
}

/// Makes sure that every flush from now on covers the object. It must precede the acknowledgement.
#[inline]
fn enter_dirty_list(cx: &mut ObjectContext<'_>) {
    if !cx.object.write_back.note_write() {
        return;
    }
    let (entry, epoch) = (cx.entry(), cx.object.contents.epoch());
    cx.shared().dirty().update(|list| {
        let hold = || {
            cx.shared().accounts().object_dirtied(cx.slot());
            DirtyObject { handle: entry.clone().detach(), epoch }
        };
        list.written(cx.node(), cx.slot().index(), cx.worker.now(), hold);
        // The object was evicted while the write was on its way, so somebody wants its buckets.
        if entry.is_evicted() {
            list.expedite(cx.node(), Urgency::Evicted);
        }
    });
}

/// A copy-up is only recorded here, if it can be. The object's first write-back has the store make it.
pub(super) fn serve_copy_up(cx: &mut ObjectContext<'_>, task: Task) {
    let header = *task.header();
    let copy = CopyObject::of(header).expect("only copies come here");
    let source =
        CopyUpSource { name: copy_source(copy, &task.request), epoch: copy.source_epoch() };
    let (own_name, source_name) = (cx.entry().name(), source.name.as_bytes());

    let names_another_object = !source_name.is_empty() && source_name != own_name;
    let is_recordable = copy.is_frozen() && names_another_object && source.fits_beside(own_name);
    // The second copy takes only sectors, and could not hold a pending copy-up.
    let may_defer = may_write_back(cx, &header) && !cx.shared().copy_link().is_required();
    // Dirty data cannot be replaced by a new record in one step, and a kill must find one of them.
    let is_dirty = cx.object.write_back.is_listed();
    if !is_recordable || !may_defer || is_dirty {
        return direct::serve(cx, task);
    }
    if cx.object.backlog.has_in_flight() {
        cx.object.backlog.reserve_all();
        return cx.park(task);
    }
    if !may_become_dirty(cx) {
        return cx.worker.wait_for(Resource::DirtyRoom, task);
    }
    cx.drop_contents();
    if buckets::create_record(cx, Some(&source)).is_none() {
        return direct::serve(cx, task);
    }
    enter_dirty_list(cx);
    if let Some(link) = cx.shared().log() {
        log::note_unlogged(cx, link, 0..0);
    }
    cx.worker.finish(task, cx.shared().token().receipt(&header));
}

/// Applies a record of the commit log. It stays in the cache whatever the policy, and is not logged
/// again.
#[inline(never)]
pub(super) fn replay(cx: &mut ObjectContext<'_>, mut task: Task) {
    let start = task.cursor;
    let result = match CopyObject::of(*task.header()) {
        // An earlier attempt at this replay has made the copy-up of an object that is dirty.
        Some(_) if cx.object.write_back.is_listed() => Ok(()),
        Some(_) if cx.object.backlog.has_in_flight() => {
            cx.object.backlog.reserve_all();
            return cx.park(task);
        }
        Some(copy) => {
            let source =
                CopyUpSource { name: copy_source(copy, &task.request), epoch: copy.source_epoch() };
            if !source.fits_beside(cx.entry().name()) {
                return cx.worker.finish(task, Err(Fault::Damaged));
            }
            cx.drop_contents();
            buckets::create_record(cx, Some(&source)).ok_or(Stop::ShortOf(Resource::Buckets))
        }
        None if task.header().op == Op::Info => {
            log::compare_with_record(cx, task.range());
            Ok(())
        }
        None => copy_in(cx, &mut task),
    };
    cx.prefetch.after_copies();
    if result.is_ok() || task.cursor > start {
        enter_dirty_list(cx);
        cx.object.log.note_records();
    }
    match result {
        Ok(()) => cx.worker.finish(task, Ok(cx.node() as u64)),
        Err(Stop::ShortOf(resource)) => cx.worker.wait_for(resource, task),
        Err(Stop::PartialSector) => unreachable!("a record has whole sectors"),
    }
}
