//! The journal's header, of which the device's first two blocks each have a copy, and the shape of
//! the ring that follows them.

use std::io;
use std::ops::Range;

use engine::Percentiles;
use frame::Format;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, IntoBytes};

use super::blocks::BLOCK_BYTES;
use super::device::Device;
use crate::options::Options;

const FORMAT: Format = Format::new(*b"ARCHJRNL", 1);
/// A checkpoint is one sector, so even a journal's first is written whole or not at all.
const FRAME_BYTES: usize = 512;
type Words = [U64; 10];
pub(super) const HEADER_BYTES: u64 = 2 * BLOCK_BYTES as u64;

/// A *position* counts the bytes that have ever been written to the ring. It never wraps.
#[derive(Clone, Copy, Debug)]
pub(super) struct Checkpoint {
    /// The journal's identity: a random number that is not 0.
    pub(super) identity: u64,
    /// The identity of its store.
    pub(super) store: u64,
    /// Tells the later of the two copies.
    pub(super) sequence: u64,
    /// The size of the ring.
    pub(super) capacity: u64,
    /// The position of the first batch that may be needed.
    pub(super) tail: u64,
    /// All batches before this position were durable.
    pub(super) durable: u64,
    /// Nothing is written beyond this position until the next checkpoint.
    pub(super) limit: u64,
    /// For `archip check`.
    pub(super) latency: Percentiles,
}

impl Checkpoint {
    /// The ring of a journal of `size_bytes`.
    pub(super) fn capacity_of(size_bytes: u64) -> u64 {
        (size_bytes - HEADER_BYTES) / BLOCK_BYTES as u64 * BLOCK_BYTES as u64
    }

    /// The length of the longest batch.
    pub(super) fn max_batch_bytes(&self) -> usize {
        (self.capacity / 4).min(8 << 20) as usize / BLOCK_BYTES * BLOCK_BYTES
    }

    /// Where `position` is on the device.
    pub(super) fn offset(&self, position: u64) -> u64 {
        HEADER_BYTES + position % self.capacity
    }

    /// The offsets on the device of `len` bytes from `position`, each with its part of those bytes.
    pub(super) fn pieces(
        &self,
        position: u64,
        len: usize,
    ) -> impl Iterator<Item = (u64, Range<usize>)> {
        let until_end = (self.capacity - position % self.capacity).min(len as u64) as usize;
        let pieces = [(self.offset(position), 0..until_end), (HEADER_BYTES, until_end..len)];
        pieces.into_iter().filter(|(_, part)| !part.is_empty())
    }

    pub(super) fn read_ring(
        &self,
        device: &dyn Device,
        position: u64,
        into: &mut [u8],
        is_recovery: bool,
    ) -> io::Result<()> {
        let mut pieces = self.pieces(position, into.len());
        pieces.try_for_each(|(offset, part)| device.read(offset, &mut into[part], is_recovery))
    }

    /// Writes both copies, beginning with copy `first`, by way of `block`. Each is durable before the
    /// other is touched, and nothing relies on the checkpoint until both are. So either will do.
    pub(super) fn store(
        &mut self,
        device: &dyn Device,
        block: &mut [u8],
        first: u64,
    ) -> io::Result<()> {
        self.sequence += 1;
        let Self { identity, store, sequence, capacity, tail, durable, limit, latency } = *self;
        let Percentiles { p50_us, p99_us, p999_us, .. } = latency;
        let words: Words =
            [identity, store, sequence, capacity, tail, durable, limit, p50_us, p99_us, p999_us]
                .map(U64::new);
        block.fill(0);
        block[FORMAT.body_offset()..][..size_of::<Words>()].copy_from_slice(words.as_bytes());
        FORMAT.seal(&mut block[..FRAME_BYTES]);
        [first, 1 - first].into_iter().try_for_each(|copy| {
            device.write(copy * BLOCK_BYTES as u64, block)?;
            device.sync()
        })
    }

    /// Whether another program has written `block`. No checkpoint reaches past its first sector.
    pub(super) fn is_overwritten(block: &[u8]) -> bool {
        block[FRAME_BYTES..].iter().any(|&byte| byte != 0)
    }

    pub(super) fn decode(block: &[u8]) -> Result<Self, frame::Error> {
        let (words, _) = Words::read_from_prefix(FORMAT.decode(&block[..FRAME_BYTES])?)
            .expect("a block has room");
        let [identity, store, sequence, capacity, tail, durable, limit, percentiles @ ..] =
            words.map(U64::get);
        let mut latency = Percentiles::default();
        [latency.p50_us, latency.p99_us, latency.p999_us] = percentiles;
        let is_sound = identity != 0
            && sequence < 1 << 63
            && (Self::capacity_of(Options::MIN_BYTES)..1 << 62).contains(&capacity)
            && [tail, durable, limit, tail.saturating_add(capacity), 1 << 63].is_sorted()
            && (capacity | tail | durable | limit).is_multiple_of(BLOCK_BYTES as u64);
        let this = Self { identity, store, sequence, capacity, tail, durable, limit, latency };
        is_sound.then_some(this).ok_or(frame::Error::WrongChecksum)
    }
}
