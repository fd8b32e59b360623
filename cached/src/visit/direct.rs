//! The changes that go to the store before they are acknowledged.
//!
//! Clean sectors are dropped before the store changes, so that a kill leaves none stale. Dirty
//! ones are kept until the store has the change, since until then they are the data.

use std::ops::Range;

use bucketpool::{BucketMut, SECTOR_BYTES, Sectors};
use xseg::payload::Extents;
use xseg::{Data, MAX_OBJECT_BYTES, Op, Reply, Request};

use super::read::whole_sectors;
use super::{Visit, span};
use crate::Policy;
use crate::engine::Shortage;
use crate::mirror::Standing;
use crate::object::{Base, Round};
use crate::report::Count;
use crate::slots::{Purpose, Task};

const WHOLE: Range<u32> = 0..MAX_OBJECT_BYTES as u32;

/// Calls `visit` with each range that a change to part of an object covers, and its new bytes;
/// `None` stands for zeros.
fn for_each_part(request: &Request, mut visit: impl FnMut(Range<u32>, Option<Data<'_>>)) {
    let header = request.header();
    let range = |offset: u64, len: usize| offset as u32..offset as u32 + len as u32;
    match header.op {
        Op::Write => visit(range(header.offset, header.len as usize), Some(request.data())),
        Op::Zero => visit(range(header.offset, header.len as usize), None),
        Op::WriteExtents => {
            for (offset, data) in Extents::new(request.data(), header.arg as usize).flatten() {
                visit(range(offset, data.len()), Some(data));
            }
        }
        _ => {}
    }
}

/// Gives the bucket that starts at `start` its share of a change to `bytes`.
fn filler<'a>(
    start: u32,
    bytes: &Range<u32>,
    data: Option<Data<'a>>,
) -> impl Fn(usize, &mut [u8]) + Copy + use<'a> {
    let first = bytes.start as usize;
    move |offset, into| match data {
        Some(data) => data.slice(start as usize + offset - first..).read(into),
        None => into.fill(0),
    }
}

/// Overwrites what `sectors`, which are valid, have of `part`.
fn overwrite(
    bucket: &mut BucketMut<'_>,
    sectors: Sectors,
    part: Range<usize>,
    fill: impl Fn(usize, &mut [u8]) + Copy,
) {
    for run in (Sectors::touching(part.clone()) & sectors).runs() {
        bucket.write(run.start.max(part.start)..run.end.min(part.end), fill);
    }
}

fn replaces_object(op: Op) -> bool {
    matches!(op, Op::Copy | Op::Delete | Op::Swap)
}

impl Visit<'_> {
    #[inline(never)]
    pub(super) fn direct(&mut self, mut task: Task) {
        let header = *task.request.header();
        let mut bytes = if replaces_object(header.op) { WHOLE } else { 0..0 };
        for_each_part(&task.request, |part, _| bytes = span(bytes.clone(), whole_sectors(part)));
        // The store cannot change part of a copy that it has yet to make.
        let needs_copy = !replaces_object(header.op) && self.object.base() == Base::CopyPending;
        if needs_copy {
            return self.await_round(task);
        }
        if matches!(self.object.round, Round::Yielding | Round::Sending)
            || self.first_conflict(&bytes).is_some()
        {
            return self.park_ahead(task, bytes);
        }
        // A promotion would write what the standby has over this change.
        match self.account().standing() {
            Standing::Leaving => return self.turn.wait(Shortage::DirtyRoom, task),
            Standing::Mirrored { .. } if self.first_dirty_run(&bytes, 1).is_some() => {
                self.object.reserved = span(self.object.reserved.clone(), bytes);
                return self.await_round(task);
            }
            _ => {}
        }
        self.object.unlink_source();
        let grid = self.grid();
        for_each_part(&task.request, |part, _| {
            let Some(owner) = &mut self.object.owner else { return };
            owner.for_each_mut(grid.positions(&part), |position, mut bucket| {
                bucket.invalidate(
                    Sectors::touching(grid.part(position, &part)) - bucket.masks().dirty,
                );
            });
        });
        if let Some(owner) = self.object.owner.as_mut().filter(|_| replaces_object(header.op)) {
            owner.for_each_mut(grid.positions(&WHOLE), |_, mut bucket| {
                bucket.invalidate(bucket.masks().valid - bucket.masks().dirty);
            });
        }
        let keep = self.policy(&header) != Policy::WriteAround;
        // The peer below may be a cache too.
        task.request.require_durability();
        task.request.remove_cache_token();
        self.fly(task.request, Purpose::Direct { keep }, bytes);
    }

    pub(super) fn land_direct(&mut self, Reply { request, outcome, .. }: Reply, keep: bool) {
        let header = *request.header();
        if outcome.is_ok() && replaces_object(header.op) {
            self.drop_contents();
            if header.op == Op::Delete {
                self.turn.engine.objects.evict(self.entry);
            }
            if self.object.is_in_ledger() {
                self.object.deleted = true;
                self.shared().ledger.lock().mark_deleted(self.entry.index().get());
                self.shared().poke_ledger();
            }
        } else if outcome.is_ok() {
            self.object.stored |= header.op != Op::Zero;
            let mut written = 0;
            for_each_part(&request, |part, data| {
                written += data.map_or(0, |_| part.len() as u64);
                self.apply(part, data, keep);
            });
            if header.op != Op::Zero {
                let served = [(Count::Writes, 1), (Count::WriteBytes, written)];
                self.turn.count(header.volume, served);
                self.turn.count(
                    header.volume,
                    [(Count::StoreWrites, 1), (Count::StoreWriteBytes, written)],
                );
            }
        }
        self.turn.local.endpoint.reply(request, outcome);
    }

    /// Copies a change over the dirty sectors that it covers, and no others.
    pub(super) fn mend(&mut self, request: &Request) {
        let (grid, is_current) = (self.grid(), request.header().epoch == self.object.epoch);
        let Some(owner) = self.object.owner.as_mut().filter(|_| is_current) else { return };
        for_each_part(request, |bytes, data| {
            owner.for_each_mut(grid.positions(&bytes), |position, mut bucket| {
                let (part, dirty) = (grid.part(position, &bytes), bucket.masks().dirty);
                overwrite(&mut bucket, dirty, part, filler(grid.start(position), &bytes, data));
            });
        });
    }

    /// Brings the cache into line with a change that the store has made. A write that was
    /// acknowledged while the change was in flight counts as the earlier of the two.
    fn apply(&mut self, bytes: Range<u32>, data: Option<Data<'_>>, keep: bool) {
        let (grid, keep) = (self.grid(), keep && data.is_some());
        let positions = grid.positions(&bytes);
        if keep && !bytes.is_empty() {
            self.claim(positions.clone());
        }
        // Zeroing creates no object. If only its dirty data makes this one exist, some must stay.
        let mut must_keep_one = !self.object.stored;
        let Some(owner) = &mut self.object.owner else { return };
        owner.for_each_mut(positions.clone(), |position, mut bucket| {
            let (part, dirty) = (grid.part(position, &bytes), bucket.masks().dirty);
            let fill = filler(grid.start(position), &bytes, data);
            let mut whole = Sectors::within(part.clone());
            if let Some(run) = (whole & dirty).runs().next().filter(|_| must_keep_one) {
                (whole, must_keep_one) =
                    (whole - Sectors::within(run.start..run.start + SECTOR_BYTES), false);
            }
            overwrite(&mut bucket, dirty - whole, part, fill);
            if keep { bucket.fill(whole, fill) } else { bucket.invalidate(whole) }
        });
        self.release_where(positions, |masks| (masks.valid | masks.loading).is_empty());
    }
}
