//! Reads: copying out what is cached, and finding the rest in a clone's source or in the store.

use std::ops::Range;

use bucketpool::Sectors;
use xseg::{Fault, Flags, Op};

use super::context::ObjectContext;
use super::{load, read_ahead};
use crate::routing::{route, route_again};
use crate::task::{Awaits, ParentRead, Task};
use crate::traffic::Count;

/// Serves a read, or a prefetch, which is a read that copies nothing.
#[inline]
pub(super) fn serve(cx: &mut ObjectContext<'_>, mut task: Task) {
    let is_first_arrival = !std::mem::replace(&mut task.is_in_stream, true);
    let read_ahead = if is_first_arrival { read_ahead::follow_stream(cx, &task) } else { None };
    let (header, range) = (*task.header(), task.range());
    let end = task.parent_read.map_or(range.end, |parent| parent.end.get());
    copy_out(cx, &mut task, end);
    cx.prefetch.after_copies();
    if task.cursor < end {
        miss(cx, task, end);
    } else if end < range.end {
        // This object is a clone's source, and has done its part.
        route_again(&mut cx.worker, task);
    } else {
        finish(cx, task);
    }
    if let Some(read_ahead) = read_ahead {
        read_ahead::start(cx, &header, read_ahead);
    }
}

#[inline]
fn finish(cx: &mut ObjectContext<'_>, task: Task) {
    let header = task.header();
    if header.op == Op::Read {
        let missed = u64::from(task.missed_bytes.min(header.len));
        let hit = u64::from(header.len) - missed;
        let amounts =
            [(Count::Reads, 1), (Count::ReadHitBytes, hit), (Count::ReadMissBytes, missed)];
        cx.worker.count(header.volume_id(), amounts);
    }
    cx.worker.finish(task, Ok(0));
}

/// Advances the task's cursor over valid sectors, up to `end`, and copies them into its buffer.
#[inline]
fn copy_out(cx: &ObjectContext<'_>, task: &mut Task, end: u32) {
    let Some(buckets) = cx.object.contents.buckets() else { return };
    let (grid, start, wants_data) = (cx.grid(), task.range().start, task.header().op == Op::Read);
    if wants_data {
        cx.prefetch.before_copies(task.cursor..end);
    }
    while task.cursor < end {
        let position = grid.position(task.cursor);
        let Some(bucket) = buckets.get(position) else { return };
        let (mut part, masks) = (grid.part(position, &(task.cursor..end)), bucket.masks());
        // Nobody waits for a read-ahead, so it can pass sectors that are still being loaded.
        let present = if task.is_read_ahead() { masks.valid | masks.loading } else { masks.valid };
        let gap = (Sectors::touching(part.clone()) - present).runs().next();
        if let Some(gap) = &gap {
            part.end = gap.start.max(part.start);
        }
        if wants_data {
            let into = task.request.data().slice((task.cursor - start) as usize..);
            cx.prefetch.before_copy(position, end);
            into.write(&bucket.data()[part.clone()]);
        }
        task.cursor += part.len() as u32;
        if gap.is_some() {
            return;
        }
    }
}

/// The task's cursor is at an invalid sector. A clone reads the gap from its source's buckets, which
/// all of the source's clones share. Any other object loads it.
#[inline(never)]
fn miss(cx: &mut ObjectContext<'_>, mut task: Task, end: u32) {
    let is_at_own_object = task.parent_read.is_none();
    if is_at_own_object && may_miss_a_commit(cx, &task) {
        return cx.worker.finish(task, Err(Fault::Fenced));
    }
    if is_at_own_object && task.is_source_gone {
        cx.object.contents.detach_from_source();
    }
    let may_read_source = is_at_own_object && !task.is_source_gone;
    let Some(source) = cx.object.contents.source().filter(|_| may_read_source) else {
        return load::start(cx, task, end);
    };
    let end = gap_end(cx, task.cursor..end).try_into().expect("a gap ends after its start");
    task.parent_read = Some(ParentRead { end, epoch: source.epoch });
    (task.awaits, task.precedes_write_backs) = (Awaits::Nothing, false);
    route(&mut cx.worker, &source.name, task);
}

/// Whether the store may lack what a flush has covered. Once the lease is lost, the commits that only
/// the log had are set aside.
fn may_miss_a_commit(cx: &ObjectContext<'_>, read: &Task) -> bool {
    cx.shared().log().is_some()
        && !read.header().flags.contains(Flags::FROZEN)
        && cx.volume().is_fenced(read.header().lease_epoch())
}

/// Where the invalid sectors at the start of `bytes` end.
fn gap_end(cx: &ObjectContext<'_>, bytes: Range<u32>) -> u32 {
    let Some(buckets) = cx.object.contents.buckets() else { return bytes.end };
    let grid = cx.grid();
    let first_valid = buckets.iter(grid.positions(&bytes)).find_map(|(position, bucket)| {
        let valid = bucket.masks().valid & Sectors::touching(grid.part(position, &bytes));
        Some(grid.runs(position, valid).next()?.start)
    });
    first_valid.unwrap_or(bytes.end)
}
