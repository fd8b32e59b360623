//! Reading batches back, to ship them or to replay them.

use std::ops::Range;
use std::sync::Arc;

use commitlog::Record;
use parking_lot::{Condvar, Mutex};

use super::batch::Batch;
use super::blocks::Blocks;
use super::checkpoint::Checkpoint;
use super::device::Device;
use super::recent::Recent;
use super::ring::Failure;

/// The most that is read at once. A commit may have to wait for that, at the device or at the lock.
const PIECE_BYTES: usize = 256 << 10;

/// What passes between a window and the reader.
#[derive(Default)]
enum Exchange {
    #[default]
    Nothing,
    Asked(Blocks, Range<u64>),
    /// The buffer, and the positions of the whole and sound batches in it.
    Read(Blocks, Result<Range<u64>, Failure>),
    /// The window is gone.
    Closed,
}

const SHIPPING: usize = 0;
const RECOVERY: usize = 1;

#[derive(Default)]
struct Shared {
    exchanges: Mutex<[Exchange; 2]>,
    has_work: Condvar,
}

/// Some durable batches, in memory. A window has one read under way at most, and is empty meanwhile.
pub(crate) struct Window {
    shared: Arc<Shared>,
    index: usize,
    /// `None` while the reader has it.
    buffer: Option<Blocks>,
    /// While it is reading, this is empty and begins where the read does.
    positions: Range<u64>,
}

/// Does the reads of both windows.
pub(super) struct Reader {
    shared: Arc<Shared>,
    device: Arc<dyn Device>,
    recent: Arc<Mutex<Recent>>,
    ring: Checkpoint,
    is_recovering: bool,
}

/// The window for shipping, the one for recovery, and their reader. Each has its own, because a replay
/// may be waiting for a write-back that waits for shipping.
pub(super) fn windows(
    device: Arc<dyn Device>,
    recent: Arc<Mutex<Recent>>,
    ring: Checkpoint,
) -> ([Window; 2], Reader) {
    let shared = Arc::<Shared>::default();
    let window = |index| {
        let buffer = Some(Blocks::zeroed(ring.max_batch_bytes()));
        Window { shared: shared.clone(), index, buffer, positions: 0..0 }
    };
    ([SHIPPING, RECOVERY].map(window), Reader { shared, device, recent, ring, is_recovering: true })
}

impl Window {
    pub(crate) fn is_reading(&self) -> bool {
        self.buffer.is_none()
    }

    /// Where the read that is under way begins. The ring must not be overwritten there.
    pub(crate) fn reading_from(&self) -> Option<u64> {
        self.is_reading().then_some(self.positions.start)
    }

    /// The positions of the batches that it has.
    pub(crate) fn positions(&self) -> Range<u64> {
        self.positions.clone()
    }

    /// Has as many batches of `wanted` read as fit, unless a read is under way.
    pub(crate) fn read(&mut self, wanted: Range<u64>) {
        let Some(buffer) = self.buffer.take() else { return };
        let end = wanted.end.min(wanted.start + buffer.len() as u64);
        self.positions = wanted.start..wanted.start;
        self.shared.exchanges.lock()[self.index] = Exchange::Asked(buffer, wanted.start..end);
        self.shared.has_work.notify_one();
    }

    /// Takes in the result of its read, if that has come. Returns whether it had.
    pub(crate) fn poll(&mut self) -> Result<bool, Failure> {
        if !self.is_reading() {
            return Ok(false);
        }
        let exchange = &mut self.shared.exchanges.lock()[self.index];
        match std::mem::take(exchange) {
            Exchange::Read(buffer, result) => {
                self.buffer = Some(buffer);
                self.positions = result?;
                Ok(true)
            }
            unfinished => {
                *exchange = unfinished;
                Ok(false)
            }
        }
    }

    fn bytes_from(&self, position: u64) -> &[u8] {
        let offset = |position: u64| (position - self.positions.start) as usize;
        &self.buffer.as_ref().expect("it has the position")
            [offset(position)..offset(self.positions.end)]
    }

    /// Each record from the batch at `position` on: its batch's position, itself, and its bytes.
    pub(crate) fn records(&self, position: u64) -> impl Iterator<Item = (u64, Record<'_>, &[u8])> {
        let next = |&at: &u64| {
            Some(at + Batch::trusted(self.bytes_from(at)).bytes() as u64)
                .filter(|it| self.positions.contains(it))
        };
        std::iter::successors(Some(position), next).flat_map(|at| {
            let bytes = self.bytes_from(at);
            Batch::trusted(bytes).records().filter_map(move |(start, record)| {
                record.map(|record| (at, record, &bytes[start..start + record.bytes()]))
            })
        })
    }

    /// The record at `start` of the batch at `position`, if the window has that batch.
    pub(crate) fn record(&self, position: u64, start: usize) -> Option<Record<'_>> {
        self.positions
            .contains(&position)
            .then(|| Record::parse(&self.bytes_from(position)[start..]))?
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        self.shared.exchanges.lock()[self.index] = Exchange::Closed;
        self.shared.has_work.notify_one();
    }
}

impl Reader {
    /// Waits until [`step`](Self::step) has something to do. Returns false if it never will.
    pub(super) fn wait(&self) -> bool {
        let mut exchanges = self.shared.exchanges.lock();
        self.shared.has_work.wait_while(&mut exchanges, |exchanges| {
            let has_closed = |index: usize| matches!(exchanges[index], Exchange::Closed);
            let is_asked = exchanges.iter().any(|it| matches!(it, Exchange::Asked(..)));
            !(is_asked || has_closed(SHIPPING) || (has_closed(RECOVERY) && self.is_recovering))
        });
        !matches!(exchanges[SHIPPING], Exchange::Closed)
    }

    /// Does the reads that have been asked for. Returns whether there were any.
    pub(super) fn step(&mut self) -> bool {
        let is_recovery_over = matches!(self.shared.exchanges.lock()[RECOVERY], Exchange::Closed);
        if is_recovery_over && std::mem::take(&mut self.is_recovering) {
            self.device.end_recovery();
        }
        self.serve(SHIPPING) | self.serve(RECOVERY)
    }

    fn serve(&self, index: usize) -> bool {
        let mut exchanges = self.shared.exchanges.lock();
        let (mut buffer, positions) = match std::mem::take(&mut exchanges[index]) {
            Exchange::Asked(buffer, positions) => (buffer, positions),
            other => {
                exchanges[index] = other;
                return false;
            }
        };
        drop(exchanges);
        let bytes = &mut buffer[..(positions.end - positions.start) as usize];
        let result = self.read(positions.start, bytes, index == RECOVERY);
        let exchange = &mut self.shared.exchanges.lock()[index];
        if !matches!(exchange, Exchange::Closed) {
            *exchange = Exchange::Read(buffer, result);
        }
        true
    }

    /// A batch that is cut off by the buffer's end, or is damaged, is left for the next read.
    fn read(&self, start: u64, bytes: &mut [u8], is_recovery: bool) -> Result<Range<u64>, Failure> {
        for (position, piece) in (start..).step_by(PIECE_BYTES).zip(bytes.chunks_mut(PIECE_BYTES)) {
            if !self.recent.lock().read(position, piece) {
                let read = self.ring.read_ring(&*self.device, position, piece, is_recovery);
                read.map_err(|error| Failure::Read(error.raw_os_error()))?;
            }
        }
        let mut sound = 0;
        while let Some(batch) =
            Batch::verify(&bytes[sound..], self.ring.identity, start + sound as u64)
        {
            sound += batch.bytes();
        }
        if sound > 0 {
            Ok(start..start + sound as u64)
        } else {
            Err(Failure::Damaged(self.ring.offset(start)))
        }
    }
}
