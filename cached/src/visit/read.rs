//! Reads: copying what is cached, and loading what is not.

use std::ops::Range;

use bucketpool::{Masks, SECTOR_BYTES, Sectors};
use xseg::{Fault, Flags, Header, Op, Reply};

use super::Visit;
use crate::engine::Shortage;
use crate::object::{Base, data_name};
use crate::report::Count;
use crate::slots::{Awaits, Detour, Purpose, Task};

impl Visit<'_> {
    #[inline]
    pub(super) fn read(&mut self, mut task: Task) {
        let ahead = (!std::mem::replace(&mut task.seen, true)).then(|| self.follow_stream(&task));
        let (header, range) = (*task.request.header(), task.range());
        let end = task.detour.map_or(range.end, |detour| detour.end);
        self.copy_out(&mut task, end);
        self.after_copies();
        if task.cursor < end {
            self.miss(task, end);
        } else if end < range.end {
            self.turn.route(task);
        } else {
            if header.op == Op::Read {
                let missed = u64::from(task.missed.min(header.len));
                let hit = (Count::ReadHitBytes, u64::from(header.len) - missed);
                self.turn
                    .count(header.volume, [(Count::Reads, 1), hit, (Count::ReadMissBytes, missed)]);
            }
            self.turn.finish(task, Ok(0));
        }
        if let Some(Some(ahead)) = ahead {
            self.read_ahead(&header, ahead);
        }
    }

    /// Advances the task over valid sectors, up to `end`.
    #[inline]
    fn copy_out(&self, task: &mut Task, end: u32) {
        let Some(owner) = &self.object.owner else { return };
        let (grid, start) = (self.grid(), task.range().start);
        if task.request.header().op == Op::Read {
            self.before_copies(task.cursor..end);
        }
        while task.cursor < end {
            let position = grid.position(task.cursor);
            let Some(bucket) = owner.get(position) else { return };
            let (mut part, masks) = (grid.part(position, &(task.cursor..end)), bucket.masks());
            // Nobody waits for a read-ahead, so what is on its way will do for one.
            let present =
                if task.is_read_ahead { masks.valid | masks.loading } else { masks.valid };
            let gap = (Sectors::touching(part.clone()) - present).runs().next();
            if let Some(gap) = &gap {
                part.end = gap.start.max(part.start);
            }
            if task.request.header().op == Op::Read {
                let into = task.request.data().slice((task.cursor - start) as usize..);
                self.before_copy(position, end);
                into.write(&bucket.data()[part.clone()]);
            }
            task.cursor += part.len() as u32;
            if gap.is_some() {
                return;
            }
        }
    }

    /// The task has reached an invalid sector.
    #[inline(never)]
    fn miss(&mut self, mut task: Task, end: u32) {
        if task.source_gone && task.detour.is_none() {
            self.object.unlink_source();
        }
        let shared = self.object.source().filter(|_| task.detour.is_none() && !task.source_gone);
        match shared {
            Some((source, epoch)) => {
                task.detour = Some(Detour { end: self.gap_end(task.cursor..end), epoch });
                (task.awaits, task.precedes_rounds) = (Awaits::Nothing, false);
                self.turn.route_to(&source, task);
            }
            None => self.load(task, end),
        }
    }

    /// Where the invalid sectors at the start of `bytes` end.
    fn gap_end(&self, bytes: Range<u32>) -> u32 {
        let grid = self.grid();
        let mut buckets =
            self.object.owner.iter().flat_map(|owner| owner.iter(grid.positions(&bytes)));
        let first_valid = buckets.find_map(|(position, bucket)| {
            let valid = bucket.masks().valid & Sectors::touching(grid.part(position, &bytes));
            Some(grid.start(position) + valid.runs().next()?.start as u32)
        });
        first_valid.unwrap_or(bytes.end)
    }

    fn masks_at(&self, position: u32) -> Masks {
        let bucket = self.object.owner.as_ref().and_then(|owner| owner.get(position));
        bucket.map_or_else(Masks::default, |bucket| bucket.masks())
    }

    /// Asks the store for the buckets from the task's cursor to `end`, or for as many as can be had
    /// now, and parks the task.
    pub(super) fn load(&mut self, mut task: Task, end: u32) {
        if task.source_gone && self.object.base() == Base::CopyPending {
            // An earlier attempt at the copy has replaced the source, if the store says so.
            return self.await_round(task);
        }
        let (engine, grid, wanted) = (self.turn.engine, self.grid(), task.cursor..end);
        let Range { start: first, end: mut last } = grid.positions(&wanted);
        last = last.min(first + grid.position(engine.load_bytes as u32));
        last = self
            .first_conflict(&(grid.start(first)..grid.start(last)))
            .map_or(last, |at| grid.position(at));
        if last == first {
            return self.park(task);
        }
        while last > first + 1
            && self
                .masks_at(last - 1)
                .valid
                .contains(Sectors::touching(grid.part(last - 1, &wanted)))
        {
            last -= 1;
        }
        // Zeros read ahead from an object that is a hole, or is inherited, would never be used.
        let is_guess = task.is_read_ahead && !self.object.stored && !self.object.is_in_ledger();
        let must_evict = self.shared().pool.free_buckets() < (last - first) as usize;
        if is_guess
            && must_evict
            && self.object.owner.is_none()
            && task.detour.is_none()
            && !task.has_probed
        {
            return self.probe(task);
        }
        // The request first: buckets claimed for nothing would be evicted for the next waiter's.
        let mut request = self.turn.local.endpoint.alloc(grid.start(last - first) as usize);
        if request.is_none() && engine.mirror.may_strand_requests() {
            (request, last) = (self.turn.local.endpoint.alloc(engine.bucket_bytes()), first + 1);
        }
        let Some(mut request) = request else { return self.turn.wait(Shortage::Request, task) };
        last = self.claim(first..last);
        let Some(owner) = self.object.owner.as_mut().filter(|_| last > first) else {
            return self.turn.wait(Shortage::Buckets, task);
        };
        let bytes = grid.start(first)..grid.start(last);
        owner.for_each_mut(first..last, |position, mut bucket| {
            let needed = grid.part(position, &wanted);
            let missing = (Sectors::touching(needed.clone()) - bucket.masks().valid).runs();
            task.missed += missing
                .map(|run| run.end.min(needed.end) - run.start.max(needed.start))
                .sum::<usize>() as u32;
            bucket.begin_load(Sectors::within(grid.part(position, &bytes)));
        });
        let asked = task.request.header();
        let frozen =
            task.detour.is_some() || asked.op != Op::Write && asked.flags.contains(Flags::FROZEN);
        let (name, epoch, frozen) =
            match self.object.source().filter(|_| self.object.base() == Base::CopyPending) {
                Some((source, epoch)) => (source, epoch, true),
                None => (data_name(self.entry.name()), self.object.epoch, frozen),
            };
        let header = self
            .header(Op::Read)
            .lease(asked.volume, epoch)
            .range(bytes.start.into(), bytes.len() as u32);
        let flags = if is_guess { Flags::EXISTING } else { Flags::NONE };
        request.set(header.flags(if frozen { Flags::FROZEN } else { flags }), &name);
        self.turn.count(
            asked.volume,
            [(Count::StoreReads, 1), (Count::StoreReadBytes, bytes.len() as u64)],
        );
        task.awaits = Awaits::Load(request.id() as u32);
        self.park(task);
        self.fly(request, Purpose::Load, bytes);
    }

    /// Finds out whether the object exists, before anything is evicted to read ahead in it.
    fn probe(&mut self, task: Task) {
        // A flight that is out may show that the object exists.
        if !self.object.flights.is_empty() {
            return self.park(task);
        }
        let Some(mut request) = self.turn.local.endpoint.alloc(SECTOR_BYTES) else {
            return self.turn.wait(Shortage::Request, task);
        };
        let asked = task.request.header();
        let header =
            Header::new(Op::Read).lease(asked.volume, asked.epoch).range(0, SECTOR_BYTES as u32);
        request.set(header.flags(asked.flags | Flags::EXISTING), &data_name(self.entry.name()));
        self.turn.count(
            asked.volume,
            [(Count::StoreReads, 1), (Count::StoreReadBytes, SECTOR_BYTES as u64)],
        );
        self.park(Task { awaits: Awaits::Load(request.id() as u32), has_probed: true, ..task });
        self.fly(request, Purpose::Load, 0..0);
    }

    /// Fills the sectors that no write has reached since the load was sent.
    pub(super) fn land_load(&mut self, reply: Reply, bytes: Range<u32>) {
        let (grid, data) = (self.grid(), reply.request.data());
        let Some(owner) = &mut self.object.owner else { return };
        owner.for_each_mut(grid.positions(&bytes), |position, mut bucket| {
            let (loading, at) =
                (bucket.masks().loading, (grid.start(position) - bytes.start) as usize);
            match reply.outcome {
                Ok(_) => bucket.fill(loading, |offset, into| data.slice(at + offset..).read(into)),
                Err(_) => bucket.invalidate(loading),
            }
        });
        if reply.outcome.is_err() {
            self.release_where(grid.positions(&bytes), |masks| masks.valid.is_empty());
        }
    }

    /// A frozen object that the task tried to load does not exist. If it was the source of a copy
    /// that has since been stored, it was reclaimed, and the copy has the data.
    pub(super) fn source_is_gone(&mut self, mut task: Task) {
        let via_source = task.detour.is_some()
            || self.object.base() != Base::Own
            || task.request.header().op == Op::Write;
        if via_source && !std::mem::replace(&mut task.source_gone, true) {
            self.turn.route(task);
        } else {
            self.turn.finish(task, Err(Fault::NotFound));
        }
    }
}

/// `bytes`, widened to whole sectors.
pub(super) fn whole_sectors(bytes: Range<u32>) -> Range<u32> {
    const SECTOR: u32 = SECTOR_BYTES as u32;
    bytes.start / SECTOR * SECTOR..bytes.end.next_multiple_of(SECTOR)
}
