//! Converting between an object's bytes and its buckets.

use std::ops::Range;

use bucketpool::Sectors;

/// The size of a bucket, as a power of two.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grid(pub(crate) u32);

impl Grid {
    /// The position of the bucket that has byte `offset`.
    #[inline]
    pub(crate) fn position(self, offset: u32) -> u32 {
        offset >> self.0
    }

    #[inline]
    pub(crate) fn start(self, position: u32) -> u32 {
        position << self.0
    }

    /// The positions that `bytes` touch.
    #[inline]
    pub(crate) fn positions(self, bytes: &Range<u32>) -> Range<u32> {
        self.position(bytes.start)..bytes.end.div_ceil(1 << self.0)
    }

    /// The bytes of the object that `sectors` of the bucket at `position` cover.
    pub(crate) fn runs(self, position: u32, sectors: Sectors) -> impl Iterator<Item = Range<u32>> {
        let start = self.start(position);
        sectors.runs().map(move |run| start + run.start as u32..start + run.end as u32)
    }

    /// The part of `bytes` that is in the bucket at `position`, from the bucket's start.
    #[inline]
    pub(crate) fn part(self, position: u32, bytes: &Range<u32>) -> Range<usize> {
        let within =
            |offset: u32| offset.saturating_sub(self.start(position)).min(1 << self.0) as usize;
        within(bytes.start)..within(bytes.end)
    }
}
