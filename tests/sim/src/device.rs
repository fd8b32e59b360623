//! A model of the journal's disk, on which writes tear, reorder and vanish until they are synced.

use std::io;
use std::sync::{Mutex, MutexGuard};

use fastrand::Rng;

const SECTOR_BYTES: usize = 512;

#[derive(Debug)]
struct State {
    rng: Rng,
    /// What reads see.
    current: Vec<u8>,
    /// What the last sync left.
    durable: Vec<u8>,
    unsynced: Vec<(usize, Vec<u8>)>,
    /// The power goes at the write or sync that takes this to 0, and the disk then ignores all others.
    calls_left: Option<u32>,
    fails_next_write: bool,
    fails_next_read: bool,
}

#[derive(Debug)]
pub(crate) struct Device(Mutex<State>);

impl Device {
    pub(crate) fn blank(seed: u64) -> Self {
        Self(Mutex::new(State {
            rng: Rng::with_seed(seed),
            current: Vec::new(),
            durable: Vec::new(),
            unsynced: Vec::new(),
            calls_left: None,
            fails_next_write: false,
            fails_next_read: false,
        }))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().expect("nothing panics with the disk locked")
    }

    /// Has the power go in the middle of the journal's work, just before so many more writes and syncs.
    pub(crate) fn doom(&self, calls: u32) {
        self.state().calls_left.get_or_insert(calls);
    }

    pub(crate) fn has_lost_power(&self) -> bool {
        self.state().calls_left == Some(0)
    }

    /// Fails the next write or sync.
    pub(crate) fn fail_a_write(&self) {
        self.state().fails_next_write = true;
    }

    pub(crate) fn fail_a_read(&self) {
        self.state().fails_next_read = true;
    }

    /// Calls off the faults that are still to come.
    pub(crate) fn heal(&self) {
        let mut state = self.state();
        (state.fails_next_write, state.fails_next_read) = (false, false);
        state.calls_left.take_if(|calls| *calls > 0);
    }

    /// Keeps some sectors of the unsynced writes, in any order. Returns whether a write was torn.
    pub(crate) fn cut_power(&self) -> bool {
        let State { rng, current, durable, unsynced, calls_left, .. } = &mut *self.state();
        let mut is_torn = false;
        rng.shuffle(unsynced);
        for (offset, bytes) in unsynced.drain(..) {
            let percent = [0, 50, 90, 100][rng.usize(..4)];
            is_torn |= percent % 100 != 0;
            for (at, sector) in (offset..).step_by(SECTOR_BYTES).zip(bytes.chunks(SECTOR_BYTES)) {
                if rng.u8(..100) < percent {
                    durable[at..at + SECTOR_BYTES].copy_from_slice(sector);
                }
            }
        }
        current.clone_from(durable);
        *calls_left = None;
        is_torn
    }
}

impl State {
    /// Counts a write or a sync, and says whether the disk still has power for it.
    fn has_power(&mut self) -> bool {
        self.calls_left = self.calls_left.map(|calls| calls.saturating_sub(1));
        self.calls_left != Some(0)
    }

    fn outcome(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.fails_next_write) {
            Err(io::Error::other("injected"))
        } else {
            Ok(())
        }
    }
}

impl journal::Device for Device {
    fn bytes(&self) -> io::Result<u64> {
        Ok(self.state().current.len() as u64)
    }

    fn allocate(&self, bytes: u64) -> io::Result<()> {
        let mut state = self.state();
        state.current.resize(bytes as usize, 0);
        state.durable.resize(bytes as usize, 0);
        Ok(())
    }

    fn read(&self, offset: u64, into: &mut [u8], _: bool) -> io::Result<()> {
        let mut state = self.state();
        if std::mem::take(&mut state.fails_next_read) {
            return Err(io::Error::other("injected"));
        }
        into.copy_from_slice(&state.current[offset as usize..][..into.len()]);
        Ok(())
    }

    /// A write that fails may be made all the same.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.state();
        if state.has_power() && (!state.fails_next_write || state.rng.bool()) {
            state.current[offset as usize..][..bytes.len()].copy_from_slice(bytes);
            state.unsynced.push((offset as usize, bytes.to_vec()));
        }
        state.outcome()
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.state();
        if state.has_power() && !state.fails_next_write {
            for (offset, bytes) in state.unsynced.drain(..) {
                state.durable[offset..offset + bytes.len()].copy_from_slice(&bytes);
            }
        }
        state.outcome()
    }
}
