//! A copy in memory of the ring's latest batches.
//!
//! Shipping normally follows close behind the writer. Reading those batches back from the device would
//! hold up the commits that come meanwhile.

use std::ops::Range;

use super::blocks::BLOCK_BYTES;

const MAX_BYTES: u64 = 32 << 20;

pub(super) struct Recent {
    /// A position's byte is at that position modulo the length.
    bytes: Box<[u8]>,
    positions: Range<u64>,
}

impl Recent {
    /// For a ring of `capacity` whose next batch is at `position`.
    pub(super) fn new(capacity: u64, position: u64) -> Self {
        let len = ((capacity / 8).min(MAX_BYTES) as usize).next_multiple_of(BLOCK_BYTES);
        Self { bytes: vec![0; len].into(), positions: position..position }
    }

    /// Where `len` bytes from `position` lie: up to the buffer's end, and from its start.
    fn parts(&self, position: u64, len: usize) -> (Range<usize>, Range<usize>) {
        let start = (position % self.bytes.len() as u64) as usize;
        let until_end = len.min(self.bytes.len() - start);
        (start..start + until_end, 0..len - until_end)
    }

    /// Adds the batch that follows the last one.
    pub(super) fn push(&mut self, batch: &[u8]) {
        let end = self.positions.end + batch.len() as u64;
        let kept = &batch[batch.len().saturating_sub(self.bytes.len())..];
        let (first, second) = self.parts(end - kept.len() as u64, kept.len());
        let (head, rest) = kept.split_at(first.len());
        self.bytes[first].copy_from_slice(head);
        self.bytes[second].copy_from_slice(rest);
        self.positions = self.positions.start.max(end.saturating_sub(self.bytes.len() as u64))..end;
    }

    /// Fills `into` from `position` on, if it has all of that.
    pub(super) fn read(&self, position: u64, into: &mut [u8]) -> bool {
        if position < self.positions.start || position + into.len() as u64 > self.positions.end {
            return false;
        }
        let (first, second) = self.parts(position, into.len());
        let (head, rest) = into.split_at_mut(first.len());
        head.copy_from_slice(&self.bytes[first]);
        rest.copy_from_slice(&self.bytes[second]);
        true
    }
}

#[test]
fn it_has_the_latest_bytes_and_no_others() {
    let ring = Vec::from_iter((0..40_000).map(|position| (position % 251) as u8));
    let (mut recent, mut end) = (Recent::new(8 * 4096, 100), 100);
    for len in [1000, 3000, 500, 9000, 4096, 1] {
        recent.push(&ring[end..end + len]);
        end += len;
        let start = end.saturating_sub(4096).max(100);
        let mut found = vec![0; end - start];
        assert!(recent.read(start as u64, &mut found) && found == ring[start..end]);
        assert!(!recent.read(start as u64 - 1, &mut found));
        assert!(!recent.read(start as u64 + 1, &mut found));
    }
}
