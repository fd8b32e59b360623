//! Converting between an object's bytes and its buckets.

use std::ops::Range;

use bucketpool::{Pool, SECTOR_BYTES, Sectors};

/// Cuts an object into buckets. A bucket's *position* is its number within the object.
#[derive(Clone, Copy, Debug)]
pub struct Grid {
    bucket_shift: u32,
}

impl Grid {
    /// The grid of `pool`'s buckets.
    pub fn of(pool: &Pool) -> Self {
        Self { bucket_shift: pool.geometry().bucket_bytes().ilog2() }
    }

    /// The size of a bucket.
    #[inline]
    pub fn bucket_bytes(self) -> usize {
        1 << self.bucket_shift
    }

    /// The position of the bucket that has byte `offset`.
    #[inline]
    pub fn position(self, offset: u32) -> u32 {
        offset >> self.bucket_shift
    }

    /// The offset of the first byte of the bucket at `position`.
    #[inline]
    pub fn start(self, position: u32) -> u32 {
        position << self.bucket_shift
    }

    /// The positions of the buckets that `bytes` touch.
    #[inline]
    pub fn positions(self, bytes: &Range<u32>) -> Range<u32> {
        self.position(bytes.start)..bytes.end.div_ceil(1 << self.bucket_shift)
    }

    /// The bytes of the buckets at `positions`.
    #[inline]
    pub fn bytes(self, positions: &Range<u32>) -> Range<u32> {
        self.start(positions.start)..self.start(positions.end)
    }

    /// The runs of the object's bytes that `sectors` of the bucket at `position` cover.
    pub fn runs(self, position: u32, sectors: Sectors) -> impl Iterator<Item = Range<u32>> {
        let start = self.start(position);
        sectors.runs().map(move |run| start + run.start as u32..start + run.end as u32)
    }

    /// The part of `bytes` that lies in the bucket at `position`, counted from the bucket's start.
    #[inline]
    pub fn part(self, position: u32, bytes: &Range<u32>) -> Range<usize> {
        let within = |offset: u32| {
            offset.saturating_sub(self.start(position)).min(1 << self.bucket_shift) as usize
        };
        within(bytes.start)..within(bytes.end)
    }
}

/// `bytes`, widened to whole sectors.
pub fn whole_sectors(bytes: Range<u32>) -> Range<u32> {
    const SECTOR: u32 = SECTOR_BYTES as u32;
    bytes.start / SECTOR * SECTOR..bytes.end.next_multiple_of(SECTOR)
}
