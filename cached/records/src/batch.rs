//! Gathering an object's dirty sectors into one write of many extents.

use std::ops::Range;

use bucketpool::{MAX_POSITIONS, Owner, State};
use xseg::payload::Extents;
use xseg::view::WriteExtents;
use xseg::{Data, Flags, Header};

use crate::grid::Grid;

/// As many of an object's dirty sectors as fit in one request to the store.
#[derive(Clone, Debug)]
pub struct Batch {
    positions: Range<u32>,
    extents: usize,
}

impl Batch {
    /// Takes dirty buckets from position `from` on, while their bytes and extents fit. Returns
    /// `None` if there is none.
    pub fn plan(
        buckets: &Owner,
        grid: Grid,
        from: u32,
        max_bytes: usize,
        max_extents: usize,
    ) -> Option<Self> {
        let dirty_buckets = buckets
            .iter(from..MAX_POSITIONS)
            .map(|(position, bucket)| (position, bucket.masks().dirty))
            .filter(|(_, sectors)| !sectors.is_empty())
            .take(buckets.counts().of(State::Dirty));
        let (mut batch, mut bytes, mut extents) = (None::<Self>, 0, 0);
        let mut last_extent_end = None;
        for (position, sectors) in dirty_buckets {
            for run in grid.runs(position, sectors) {
                extents += usize::from(last_extent_end != Some(run.start));
                bytes += run.len();
                last_extent_end = Some(run.end);
            }
            if bytes > max_bytes || extents > max_extents {
                break;
            }
            let first = batch.map_or(position, |batch| batch.positions.start);
            batch = Some(Self { positions: first..position + 1, extents });
        }
        batch
    }

    /// The positions from the batch's first bucket to its last.
    pub fn positions(&self) -> Range<u32> {
        self.positions.clone()
    }

    /// Copies the batch into `buffer`, marks its sectors as being written, and returns the header
    /// of the write. Adjacent runs of sectors become one extent.
    ///
    /// # Panics
    /// If the dirty sectors have changed since the batch was planned.
    pub fn pack(&self, buckets: &mut Owner, grid: Grid, buffer: Data<'_>) -> Header {
        let mut filled = Extents::table_bytes(self.extents);
        let (mut extents, mut extent) = (0, u32::MAX..u32::MAX);
        buckets.for_each_mut(self.positions(), |position, mut bucket| {
            for run in bucket.begin_write_back().runs() {
                let start = grid.start(position) + run.start as u32;
                if start != extent.end {
                    extent.start = start;
                    extents += 1;
                }
                extent.end = start + run.len() as u32;
                Extents::describe(buffer, extents - 1, extent.start, extent.len() as u32);
                buffer.slice(filled..).write(&bucket.data()[run.clone()]);
                filled += run.len();
            }
        });
        assert_eq!(extents, self.extents, "a batch is packed as it was planned");
        WriteExtents::new(extents).header().flags(Flags::FUA)
    }
}
