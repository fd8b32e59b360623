//! Which values each sector of a volume may hold.
//!
//! A change is a candidate from the moment that it is sent. Its acknowledgement replaces the other
//! candidates, which only the loss of a pool can bring back, and a flush rules that out too. A
//! change that fails, or is never answered, stays a candidate until a later one is acknowledged.
//! The caller never waits for two changes to one sector at once, since their order is undefined.
//! A lost host can bring back more, which each sector's [`History`] knows.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, ensure};

use crate::sector::{self, Value, ZEROS};
use history::History;

mod history;
#[cfg(test)]
mod tests;

/// How many sectors have been read and found right.
pub(crate) static CHECKED: AtomicU64 = AtomicU64::new(0);
/// How many volumes have been found to be from one moment, and how many of them lacked a commit.
pub(crate) static TAKEN_OVER: AtomicU64 = AtomicU64::new(0);
pub(crate) static GONE_BACK: AtomicU64 = AtomicU64::new(0);

/// A moment in the order of one volume's requests and replies.
pub(crate) type Tick = u64;

#[derive(Clone)]
struct Sector {
    /// What a read may return.
    candidates: Vec<Value>,
    /// What the store may still have, and when a write replaced it in the cache.
    replaced: Vec<(Value, Tick)>,
    /// When each value has been among the candidates or the replaced ones.
    history: History,
}

impl Sector {
    fn holding(candidates: Vec<Value>) -> Self {
        Self { history: History::of(&candidates), candidates, replaced: Vec::new() }
    }

    /// From `moment` on, no power cut brings back what was replaced until `sent`.
    fn commit(&mut self, sent: Tick, moment: Tick) {
        let Self { candidates, replaced, history } = self;
        if replaced.iter().any(|&(_, when)| when <= sent) {
            replaced.retain(|&(_, when)| when > sent);
            history.close(moment, |value| {
                candidates.contains(&value) || replaced.iter().any(|&(old, _)| old == value)
            });
        }
    }

    fn replaced_values(&self) -> impl Iterator<Item = Value> {
        self.replaced.iter().map(|&(value, _)| value)
    }
}

/// A read or a snapshot under way. It may see any value that was a candidate while it ran.
struct Observer {
    sectors: Range<usize>,
    allowed: Vec<Vec<Value>>,
}

#[derive(Default)]
pub(crate) struct Model {
    sectors: Vec<Sector>,
    observers: HashMap<Tick, Observer>,
    clock: Tick,
    /// The store has every commit up to this moment, so no lost host goes back beyond it.
    shipped: Tick,
    /// A snapshot: each sector keeps the value that its first read finds.
    is_frozen: bool,
    /// The pool may be lost at any moment, so reads may return replaced values.
    is_pool_in_doubt: bool,
    /// The volume may be taken over without its journal at any moment, and so go back in time.
    is_journal_in_doubt: bool,
}

impl Model {
    pub(crate) fn len(&self) -> usize {
        self.sectors.len()
    }

    /// Cuts the end off, or adds zeros.
    pub(crate) fn resize(&mut self, sectors: usize) {
        self.sectors.resize(sectors, Sector::holding(vec![ZEROS]));
    }

    pub(crate) fn tick(&mut self) -> Tick {
        self.clock += 1;
        self.clock
    }

    pub(crate) fn begin_change(&mut self, sectors: Range<usize>, value: Value) {
        let now = self.tick();
        for sector in &mut self.sectors[sectors.clone()] {
            sector.history.open(value, now);
            if !sector.candidates.contains(&value) {
                sector.candidates.push(value);
            }
        }
        for Observer { sectors: seen, allowed } in self.observers.values_mut() {
            for index in sectors.start.max(seen.start)..sectors.end.min(seen.end) {
                allowed[index - seen.start].push(value);
            }
        }
    }

    pub(crate) fn acknowledge(&mut self, sectors: Range<usize>, value: Value, is_durable: bool) {
        let now = self.tick();
        for sector in &mut self.sectors[sectors] {
            let Sector { candidates, replaced, .. } = sector;
            replaced.extend(candidates.drain(..).filter(|&old| old != value).map(|old| (old, now)));
            candidates.push(value);
            if is_durable {
                sector.commit(now, now);
            }
        }
    }

    /// A flush that was sent at `sent` has succeeded.
    pub(crate) fn flushed(&mut self, sent: Tick) {
        let now = self.tick();
        self.sectors.iter_mut().for_each(|sector| sector.commit(sent, now));
    }

    /// The store has every change that was acknowledged before `sent`.
    pub(crate) fn stored(&mut self, sent: Tick) {
        self.sectors.iter_mut().for_each(|sector| sector.commit(sent, sent));
        self.shipped(sent);
    }

    /// The store has every change that has been acknowledged.
    pub(crate) fn all_stored(&mut self) {
        let now = self.tick();
        self.stored(now);
    }

    /// The store's log has every commit that was answered before `moment`.
    pub(crate) fn shipped(&mut self, moment: Tick) {
        self.shipped = self.shipped.max(moment);
        self.sectors.iter_mut().for_each(|sector| sector.history.forget_before(moment));
    }

    /// The first moment at which a power cut could have left `values`, which are the whole volume.
    fn moment_of(&self, values: &[Value]) -> Result<Tick> {
        assert_eq!(values.len(), self.len());
        let histories = self.sectors.iter().map(|sector| &sector.history);
        history::common_moment(&Vec::from_iter(histories.zip(values.iter().copied())), self.shipped)
    }

    /// Checks that `values` are what a power cut at one moment could have left, and makes them the
    /// volume's only contents.
    pub(crate) fn lose_host(&mut self, values: &[Value]) -> Result<()> {
        self.moment_of(values)?;
        let mut sectors = self.sectors.iter().zip(values);
        let has_gone_back = sectors.any(|(sector, &value)| !sector.history.allows_now(value));
        TAKEN_OVER.fetch_add(1, Relaxed);
        GONE_BACK.fetch_add(has_gone_back.into(), Relaxed);
        self.sectors = values.iter().map(|&value| Sector::holding(vec![value])).collect();
        Ok(())
    }

    /// The writes that were not flushed may be gone.
    pub(crate) fn lose_pool(&mut self) {
        for Sector { candidates, replaced, .. } in &mut self.sectors {
            candidates.extend(replaced.drain(..).map(|(value, _)| value));
        }
    }

    /// Lets reads, also those under way, return what [`lose_pool`](Self::lose_pool) would allow.
    pub(crate) fn doubt_pool(&mut self) {
        self.is_pool_in_doubt = true;
        for Observer { sectors, allowed } in self.observers.values_mut() {
            for (allowed, sector) in allowed.iter_mut().zip(&self.sectors[sectors.clone()]) {
                allowed.extend(sector.replaced_values());
            }
        }
    }

    /// Lets reads also return what [`lose_host`](Self::lose_host) would allow. A host that has yet to
    /// hear of a takeover loads from a store in which the other host has replayed the log.
    pub(crate) fn doubt_journal(&mut self) {
        self.is_journal_in_doubt = true;
    }

    /// The pool and the journal are trusted again.
    pub(crate) fn end_doubts(&mut self) {
        (self.is_pool_in_doubt, self.is_journal_in_doubt) = (false, false);
    }

    /// Begins a read or a snapshot, which the result identifies.
    pub(crate) fn observe(&mut self, sectors: Range<usize>) -> Tick {
        let allowed = self.sectors[sectors.clone()].iter().map(|sector| {
            let lost = sector.replaced_values().take_while(|_| self.is_pool_in_doubt);
            sector.candidates.iter().copied().chain(lost).collect()
        });
        let observer = Observer { sectors, allowed: allowed.collect() };
        let now = self.tick();
        self.observers.insert(now, observer);
        now
    }

    /// Ends a read or a snapshot that failed.
    pub(crate) fn forget(&mut self, observer: Tick) {
        self.observers.remove(&observer);
    }

    /// Ends a read that returned `data`.
    pub(crate) fn check(&mut self, read: Tick, data: &[u8]) -> Result<()> {
        let Observer { sectors, allowed } = self.observers.remove(&read).expect("a read began");
        for ((index, allowed), bytes) in sectors.zip(allowed).zip(data.chunks(sector::BYTES)) {
            let found = sector::decode(index, bytes)?;
            let sector = &mut self.sectors[index];
            let may_have_gone_back = || {
                self.is_journal_in_doubt
                    && sector.history.first_moment(found, self.shipped).is_some()
            };
            ensure!(
                allowed.contains(&found) || may_have_gone_back(),
                "sector {index} holds write {found}, but may only hold one of {allowed:?} (0 is \
                 zeros); since the last flush it has also held {:?}",
                sector.replaced_values().collect::<Vec<_>>()
            );
            if self.is_frozen {
                *sector = Sector::holding(vec![found]);
            }
        }
        CHECKED.fetch_add((data.len() / sector::BYTES) as u64, Relaxed);
        Ok(())
    }

    /// Ends a snapshot of all sectors, which has stored the volume too, and returns its model.
    pub(crate) fn freeze(&mut self, snapshot: Tick) -> Self {
        let observer = self.observers.remove(&snapshot).expect("a snapshot began");
        self.stored(snapshot);
        let sectors = observer.allowed.into_iter().map(Sector::holding).collect();
        Self { sectors, is_frozen: true, ..Self::default() }
    }

    /// The model of a clone of this snapshot.
    pub(crate) fn thaw(&self) -> Self {
        Self { sectors: self.sectors.clone(), ..Self::default() }
    }
}
