//! The changes that are acknowledged from the cache: writes, and copies of frozen objects.

use std::sync::atomic::Ordering::Relaxed;

use bucketpool::{SECTOR_BYTES, Sectors};
use xseg::{Flags, Header};

use super::Visit;
use crate::Policy;
use crate::dispatch::copy_source;
use crate::engine::{Mode, Shortage};
use crate::label::{Label, Source};
use crate::mirror::Standing;
use crate::object::Base;
use crate::report::Count;
use crate::slots::Task;

/// Why a write stopped short.
enum Stop {
    /// It covers part of a sector that has to be loaded first.
    Partial,
    Short(Shortage),
}

impl Visit<'_> {
    #[inline]
    pub(super) fn policy(&self, header: &Header) -> Policy {
        let engine = self.turn.engine;
        let default = if header.flags.contains(Flags::OWN_POLICY) {
            Policy::WriteBack
        } else {
            engine.config.policy
        };
        match default {
            _ if engine.mode() != Mode::Serving || header.flags.contains(Flags::WRITE_AROUND) => {
                Policy::WriteAround
            }
            Policy::WriteBack if header.flags.contains(Flags::FUA) => Policy::WriteThrough,
            policy => policy,
        }
    }

    /// Whether a change may be acknowledged before the store has it. It may not under a lease that
    /// is known to be lost, nor under another than the one that it would be written back with, nor
    /// to a volume under none: the store would refuse that for ever.
    #[inline]
    pub(super) fn may_defer(&self, header: &Header) -> bool {
        self.policy(header) == Policy::WriteBack
            && (header.volume, header.epoch) == (self.account().volume.load(Relaxed), self.object.epoch)
            && (header.epoch != 0 || header.volume == 0)
            && !self.account().is_fenced(header.epoch)
            // A standby may outlive the flag that named it.
            && (self.turn.engine.mirror.is_configured() || self.account().standing() == Standing::Alone)
    }

    #[inline]
    pub(super) fn write(&mut self, mut task: Task) {
        let (header, start) = (*task.request.header(), task.cursor);
        if self.turn.engine.mirror.is_configured() {
            match self.before_mirrored_write(task) {
                Some(admitted) => task = admitted,
                None => return,
            }
        }
        // Writing no bytes creates the object, which only the store can do.
        if !self.may_defer(&header) || header.len == 0 {
            return self.direct(task);
        }
        let result = self.copy_in(&mut task);
        self.after_copies();
        if task.cursor > start {
            self.take_ticket();
        }
        match result {
            Ok(()) if self.turn.engine.mirror.is_configured() => self.mirror(task),
            Ok(()) => self.acknowledge(task),
            Err(Stop::Partial) => {
                let end = task.cursor + 1;
                self.load(task, end);
            }
            Err(Stop::Short(shortage)) => self.turn.wait(shortage, task),
        }
    }

    #[inline]
    pub(super) fn acknowledge(&mut self, task: Task) {
        let Header { volume, len, .. } = *task.request.header();
        self.turn.count(volume, [(Count::Writes, 1), (Count::WriteBytes, len.into())]);
        let receipt = self.turn.engine.token.receipt(task.request.header());
        self.turn.finish(task, receipt);
    }

    /// Advances the task bucket by bucket.
    #[inline]
    fn copy_in(&mut self, task: &mut Task) -> Result<(), Stop> {
        let (grid, range) = (self.grid(), task.range());
        // The buckets before this position have been claimed, and admitted as dirty.
        let mut admitted = 0;
        self.before_copies(task.cursor..range.end);
        while task.cursor < range.end {
            let position = grid.position(task.cursor);
            let mut part = grid.part(position, &(task.cursor..range.end));
            self.before_copy(position, range.end);
            let bucket = self.object.owner.as_mut().and_then(|owner| owner.get_mut(position));
            let masks = bucket.as_ref().map(|bucket| bucket.masks()).unwrap_or_default();
            let partial = Sectors::touching(part.clone()) - Sectors::within(part.clone());
            if let Some(unknown) = (partial - masks.valid).runs().next() {
                part.end = unknown.start.max(part.start);
                if part.is_empty() {
                    return Err(Stop::Partial);
                }
            }
            match bucket.filter(|_| !masks.dirty.is_empty() || position < admitted) {
                Some(mut bucket) => {
                    let data = task.request.data().slice((task.cursor - range.start) as usize..);
                    bucket.write(part.clone(), |offset, into| {
                        data.slice(offset - part.start..).read(into)
                    });
                    task.cursor += part.len() as u32;
                }
                // A last, partial sector is not claimed for: it may have to wait for a load.
                None => {
                    let whole_end = range.end - range.end % SECTOR_BYTES as u32;
                    admitted = self
                        .admit(position, grid.positions(&(0..whole_end)).end.max(position + 1))?;
                }
            }
        }
        Ok(())
    }

    /// Gets room, and buckets, for dirty data at some of the positions `first..last`, and returns
    /// where those end.
    #[inline(never)]
    fn admit(&mut self, first: u32, last: u32) -> Result<u32, Stop> {
        self.bill();
        let (engine, account, now) = (self.turn.engine, self.account(), self.turn.local.now);
        let own = account.level().map(|level| (&account.throttle, level));
        let level = engine.level();
        let limits = [(&engine.throttle, level)].into_iter().chain(own);
        let count = limits.clone().try_fold((last - first) as usize, |count, (throttle, level)| {
            throttle.allowance(level, now).map(|room| count.min(room))
        });
        let count = count.unwrap_or_else(|until| {
            let timer = &mut self.turn.local.throttled_until;
            *timer = until.into_iter().chain(*timer).min();
            0
        });
        let end = match count {
            0 => Err(Shortage::DirtyRoom),
            _ => Some(self.claim(first..first + count as u32))
                .filter(|&end| end > first)
                .ok_or(Shortage::Buckets),
        };
        self.after_claim();
        let added = end.map_or(0, |end| (end - first) as usize);
        for (throttle, level) in limits {
            throttle.charge(level.plus(added), added, engine.bucket_bytes(), now);
        }
        if level.plus(added).is_pressed() || own.is_some() {
            engine.shared().poke_ledger();
        }
        end.map_err(Stop::Short)
    }

    /// Makes sure that a flush from now on covers the object. It must precede the acknowledgement.
    #[inline]
    fn take_ticket(&mut self) {
        if !self.object.ticketed || self.object.deleted {
            (self.object.ticketed, self.object.deleted) = (true, false);
            let (shared, node, now) =
                (self.shared(), self.entry.index().get(), self.turn.local.now);
            let mut ledger = shared.ledger.lock();
            ledger.enter(node, (self.account_id(), self.object.epoch), now, || {
                self.entry.clone().detach()
            });
            // It was evicted while the write was on its way, and somebody waits for its buckets.
            if self.entry.is_evicted() {
                ledger.urge(node, false);
            }
            drop(ledger);
            shared.poke_ledger();
        }
    }

    /// A copy of a frozen object is only noted. Its first round of write-back makes it.
    pub(super) fn copy(&mut self, task: Task) {
        let (header, name) = (*task.request.header(), copy_source(&task.request));
        let source = Source { name: name.as_bytes(), epoch: header.arg };
        let can_note = self.may_defer(&header)
            && !self.turn.engine.mirror.is_configured()
            && header.flags.contains(Flags::FROZEN)
            && ![&[], self.entry.name()].contains(&source.name)
            && Label::fits(self.entry.name(), source.name);
        // Dirty data cannot be swapped for the note in one step, and a kill must find one of them.
        if !can_note || self.object.is_in_ledger() {
            return self.direct(task);
        }
        if !self.object.flights.is_empty() {
            self.object.reserved = 0..u32::MAX;
            return self.park(task);
        }
        self.drop_contents();
        if self.record(source, Base::CopyPending).is_none() {
            return self.direct(task);
        }
        self.take_ticket();
        self.turn.finish(task, self.turn.engine.token.receipt(&header));
    }
}
