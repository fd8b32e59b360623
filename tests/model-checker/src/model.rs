//! Which values each sector of a volume may hold.
//!
//! A change is a candidate from the moment that it is sent. Its acknowledgement replaces the other
//! candidates, which only the loss of a pool can bring back, and a flush rules that out too. A
//! change that fails, or is never answered, stays a candidate until a later one is acknowledged.
//! The caller never waits for two changes to one sector at once, since their order is undefined.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Result, ensure};

use crate::sector::{self, Value, ZEROS};

#[cfg(test)]
mod tests;

/// How many sectors have been read and found right.
pub(crate) static CHECKED: AtomicU64 = AtomicU64::new(0);

/// A moment in the order of one volume's requests and replies.
pub(crate) type Tick = u64;

#[derive(Clone)]
struct Sector {
    /// What a read may return.
    candidates: Vec<Value>,
    /// What the store may still have, and when a write replaced it in the cache.
    replaced: Vec<(Value, Tick)>,
}

impl Sector {
    fn holding(candidates: Vec<Value>) -> Self {
        Self { candidates, replaced: Vec::new() }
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
    /// A snapshot: each sector keeps the value that its first read finds.
    is_frozen: bool,
    /// The pool may be lost at any moment, so reads may return replaced values.
    is_pool_in_doubt: bool,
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
        for sector in &mut self.sectors[sectors.clone()] {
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
        for Sector { candidates, replaced } in &mut self.sectors[sectors] {
            replaced.extend(candidates.drain(..).filter(|&old| old != value).map(|old| (old, now)));
            candidates.push(value);
            if is_durable {
                replaced.clear();
            }
        }
    }

    /// A flush that was sent at `sent` has succeeded.
    pub(crate) fn flushed(&mut self, sent: Tick) {
        for sector in &mut self.sectors {
            sector.replaced.retain(|&(_, when)| when > sent);
        }
    }

    /// The writes that were not flushed may be gone.
    pub(crate) fn lose_pool(&mut self) {
        for Sector { candidates, replaced } in &mut self.sectors {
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

    pub(crate) fn trust_pool(&mut self) {
        self.is_pool_in_doubt = false;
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
            ensure!(
                allowed.contains(&found),
                "sector {index} holds write {found}, but may only hold one of {allowed:?} (0 is \
                 zeros); since the last flush it has also held {:?}",
                sector.replaced_values().collect::<Vec<_>>()
            );
            if self.is_frozen {
                sector.candidates = vec![found];
            }
        }
        CHECKED.fetch_add((data.len() / sector::BYTES) as u64, Relaxed);
        Ok(())
    }

    /// Ends a snapshot of all sectors, which has flushed the volume too, and returns its model.
    pub(crate) fn freeze(&mut self, snapshot: Tick) -> Self {
        let observer = self.observers.remove(&snapshot).expect("a snapshot began");
        self.flushed(snapshot);
        let sectors = observer.allowed.into_iter().map(Sector::holding).collect();
        Self { sectors, is_frozen: true, ..Self::default() }
    }

    /// The model of a clone of this snapshot.
    pub(crate) fn thaw(&self) -> Self {
        Self { sectors: self.sectors.clone(), ..Self::default() }
    }
}
