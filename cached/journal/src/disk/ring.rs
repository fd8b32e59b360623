//! Staging records in memory, and writing them to the ring a batch at a time.
//!
//! There are two buffers. Records are added to the *open* one while the other is being written. So
//! all commits that come during one sync share the next. One batch is written at a time, so a power
//! cut can tear only the last.

use std::io;
use std::sync::Arc;

use commitlog::Record;
use engine::Percentiles;
use parking_lot::{Condvar, Mutex};

use super::batch::{self, HEADER_BYTES};
use super::blocks::{BLOCK_BYTES, Blocks};
use super::checkpoint::Checkpoint;
use super::device::Device;
use super::recent::Recent;

/// Why a journal is no longer used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Failure {
    #[error("a write has failed: {}", describe(*.0))]
    Write(Option<i32>),
    #[error("a read has failed: {}", describe(*.0))]
    Read(Option<i32>),
    #[error("it does not read back what was written at byte {0}")]
    Damaged(u64),
    #[error("it does not answer")]
    Hung,
}

fn describe(code: Option<i32>) -> io::Error {
    code.map_or(io::ErrorKind::UnexpectedEof.into(), io::Error::from_raw_os_error)
}

/// Why records were not added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoRoom {
    /// The open batch, which is at this position, is too full. The next one will take them.
    InBatch(u64),
    /// The ring is too full, or no batch is large enough, or the journal has failed.
    InRing,
}

/// How far the ring has got, as positions.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Progress {
    /// All batches before this are durable.
    pub(crate) durable: u64,
    /// The open batch begins here.
    pub(crate) open: u64,
    /// The first batch that is needed.
    pub(crate) tail: u64,
    /// Whether the writer has something to do, or is doing it.
    pub(crate) is_busy: bool,
    pub(crate) syncs: u64,
    pub(crate) failure: Option<Failure>,
}

struct State {
    buffer: Blocks,
    /// Where the open batch's records end.
    filled: usize,
    open: u64,
    durable: u64,
    tail: u64,
    /// Somebody waits for the open batch.
    is_batch_wanted: bool,
    is_checkpoint_wanted: bool,
    latency: Percentiles,
    syncs: u64,
    failure: Option<Failure>,
    is_closed: bool,
}

struct Shared {
    state: Mutex<State>,
    has_work: Condvar,
}

/// The cache's end of the ring. Dropping it stops the [`Writer`].
pub(crate) struct Ring {
    shared: Arc<Shared>,
    identity: u64,
    capacity: u64,
}

/// The device's end.
pub(super) struct Writer {
    shared: Arc<Shared>,
    device: Arc<dyn Device>,
    recent: Arc<Mutex<Recent>>,
    checkpoint: Checkpoint,
    block: Blocks,
    buffer: Blocks,
    /// Where the batch ends that has been written and not yet synced.
    unsynced_end: Option<u64>,
}

/// The two ends of a ring whose `checkpoint` has just been stored.
pub(super) fn ring(
    device: Arc<dyn Device>,
    recent: Arc<Mutex<Recent>>,
    checkpoint: Checkpoint,
) -> (Ring, Writer) {
    let Checkpoint { identity, capacity, tail, durable, latency, .. } = checkpoint;
    let buffer = || Blocks::zeroed(checkpoint.max_batch_bytes());
    let state = State {
        buffer: buffer(),
        filled: HEADER_BYTES,
        open: durable,
        durable,
        tail,
        is_batch_wanted: false,
        is_checkpoint_wanted: false,
        latency,
        syncs: 0,
        failure: None,
        is_closed: false,
    };
    let shared = Arc::new(Shared { state: Mutex::new(state), has_work: Condvar::new() });
    let (block, buffer) = (Blocks::zeroed(BLOCK_BYTES), buffer());
    let writer = Writer {
        shared: shared.clone(),
        device,
        recent,
        checkpoint,
        block,
        buffer,
        unsynced_end: None,
    };
    (Ring { shared, identity, capacity }, writer)
}

impl Ring {
    pub(crate) fn identity(&self) -> u64 {
        self.identity
    }

    pub(crate) fn capacity(&self) -> u64 {
        self.capacity
    }

    /// The part of the ring that writes may fill. The rest is kept for cancels, which give room back.
    pub(crate) fn capacity_for_writes(&self) -> u64 {
        self.capacity - (self.capacity / 16).max(2 * BLOCK_BYTES as u64)
    }

    pub(crate) fn progress(&self) -> Progress {
        let state = self.shared.state.lock();
        let State { durable, open, tail, syncs, failure, .. } = *state;
        let has_work = state.is_batch_wanted || state.is_checkpoint_wanted || open > durable;
        Progress { durable, open, tail, is_busy: has_work && failure.is_none(), syncs, failure }
    }

    /// Adds all of `records` to the open batch, or none. Returns the batch's position.
    pub(crate) fn append<'a>(
        &self,
        mut records: impl Iterator<Item = Record<'a>>,
        may_use_reserve: bool,
    ) -> Result<u64, NoRoom> {
        let state = &mut *self.shared.state.lock();
        let (batch_bytes, capacity) = match may_use_reserve {
            true => (state.buffer.len(), self.capacity),
            false => (state.buffer.len() / 4 * 3, self.capacity_for_writes()),
        };
        let mut filled = state.filled;
        while let Some(record) = records.next() {
            let end = filled + record.bytes();
            if state.failure.is_some()
                || state.open + batch::padded(end) as u64 > state.tail + capacity
            {
                return Err(NoRoom::InRing);
            }
            if end > batch_bytes {
                self.want(state);
                let all_bytes = end - state.filled + records.map(|it| it.bytes()).sum::<usize>();
                let fits_alone = HEADER_BYTES + all_bytes <= batch_bytes;
                return Err(if fits_alone { NoRoom::InBatch(state.open) } else { NoRoom::InRing });
            }
            record.encode(&mut state.buffer[filled..]);
            filled = end;
        }
        state.filled = filled;
        if filled > state.buffer.len() / 2 {
            self.want(state);
        }
        Ok(state.open)
    }

    /// Has the batch at `position` made durable, if that is the open one.
    pub(crate) fn sync(&self, position: u64) {
        let state = &mut *self.shared.state.lock();
        if position == state.open {
            self.want(state);
        }
    }

    fn want(&self, state: &mut State) {
        if state.filled > HEADER_BYTES && !std::mem::replace(&mut state.is_batch_wanted, true) {
            self.shared.has_work.notify_one();
        }
    }

    /// Gives up the batches before `position`, or all that are durable.
    pub(crate) fn set_tail(&self, position: Option<u64>) {
        let state = &mut *self.shared.state.lock();
        state.tail = state.tail.max(position.unwrap_or(u64::MAX).min(state.durable));
    }

    /// Has the tail recorded on the device now, rather than when its room is needed.
    pub(crate) fn checkpoint(&self) {
        self.shared.state.lock().is_checkpoint_wanted = true;
        self.shared.has_work.notify_one();
    }

    /// Sets what later checkpoints say of the commits' latency.
    pub(crate) fn note_latency(&self, latency: Percentiles) {
        self.shared.state.lock().latency = latency;
    }

    /// Nothing more is written. The records that are not durable by now never count as such.
    pub(crate) fn fail(&self, failure: Failure) {
        self.shared.state.lock().failure.get_or_insert(failure);
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.shared.state.lock().is_closed = true;
        self.shared.has_work.notify_one();
    }
}

impl State {
    fn has_work(&self) -> bool {
        (self.is_batch_wanted || self.is_checkpoint_wanted) && self.failure.is_none()
    }
}

impl Writer {
    /// Waits until [`step`](Self::step) has something to do. Returns false if it never will.
    pub(super) fn wait(&self) -> bool {
        let mut state = self.shared.state.lock();
        let is_idle = |state: &mut State| {
            self.unsynced_end.is_none() && !state.has_work() && !state.is_closed
        };
        self.shared.has_work.wait_while(&mut state, is_idle);
        !state.is_closed
    }

    /// Writes a batch, or syncs the one that it has written. Returns whether the cache has news.
    pub(super) fn step(&mut self) -> bool {
        let result = match self.unsynced_end.take() {
            Some(end) => self.sync(end).map(|()| true),
            None => self.write(),
        };
        result.unwrap_or_else(|error| {
            self.shared.state.lock().failure.get_or_insert(Failure::Write(error.raw_os_error()));
            true
        })
    }

    fn sync(&mut self, end: u64) -> io::Result<()> {
        self.device.sync()?;
        let state = &mut *self.shared.state.lock();
        if state.failure.is_none() {
            (state.durable, state.syncs) = (end, state.syncs.wrapping_add(1));
        }
        Ok(())
    }

    /// Returns true if it has only stored a checkpoint.
    fn write(&mut self) -> io::Result<bool> {
        let mut state = self.shared.state.lock();
        if !state.has_work() {
            return Ok(false);
        }
        let (position, tail, latency) = (state.open, state.tail, state.latency);
        let checkpoint =
            Checkpoint { tail, durable: position, limit: position, latency, ..self.checkpoint };
        if !std::mem::take(&mut state.is_batch_wanted) {
            drop(state);
            self.store(checkpoint)?;
            let mut state = self.shared.state.lock();
            state.is_checkpoint_wanted &= state.tail != tail;
            return Ok(true);
        }
        let filled = std::mem::replace(&mut state.filled, HEADER_BYTES);
        let end = position + batch::padded(filled) as u64;
        std::mem::swap(&mut state.buffer, &mut self.buffer);
        state.open = end;
        drop(state);

        if end > self.checkpoint.limit {
            // After a crash, the ring is searched up to the limit for batches beyond a damaged one.
            let stride = (checkpoint.capacity / 16).next_multiple_of(BLOCK_BYTES as u64);
            self.store(Checkpoint {
                limit: (end + stride).min(tail + checkpoint.capacity),
                ..checkpoint
            })?;
        }
        assert!(end <= self.checkpoint.limit, "a batch overwrites nothing that a recovery reads");
        batch::seal(&mut self.buffer, filled, self.checkpoint.identity, position);
        for (offset, part) in self.checkpoint.pieces(position, batch::padded(filled)) {
            self.device.write(offset, &self.buffer[part])?;
        }
        self.recent.lock().push(&self.buffer[..batch::padded(filled)]);
        self.unsynced_end = Some(end);
        Ok(false)
    }

    fn store(&mut self, checkpoint: Checkpoint) -> io::Result<()> {
        self.checkpoint = checkpoint;
        self.checkpoint.store(&*self.device, &mut self.block, 0)
    }
}
