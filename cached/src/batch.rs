//! Gathering an object's dirty sectors into one many-extent write.

use std::ops::Range;

use bucketpool::{MAX_POSITIONS, Owner, State};
use xseg::Request;
use xseg::payload::Extents;

use crate::grid::Grid;

/// The dirty sectors that fit in one request.
pub(crate) struct Batch {
    pub(crate) positions: Range<u32>,
    pub(crate) extents: usize,
}

/// Takes dirty buckets from `from` on, while their bytes and extents fit.
pub(crate) fn plan(
    owner: &Owner,
    grid: Grid,
    from: u32,
    max_bytes: usize,
    max_extents: usize,
) -> Option<Batch> {
    let dirty =
        owner.iter(from..MAX_POSITIONS).map(|(position, bucket)| (position, bucket.masks().dirty));
    let dirty =
        dirty.filter(|(_, sectors)| !sectors.is_empty()).take(owner.counts().of(State::Dirty));
    let (mut batch, mut bytes, mut end) = (None::<Batch>, 0, u32::MAX);
    for (position, sectors) in dirty {
        let mut extents = batch.as_ref().map_or(0, |batch| batch.extents);
        for run in grid.runs(position, sectors) {
            extents += usize::from(run.start != end);
            (bytes, end) = (bytes + run.len(), run.end);
        }
        if bytes > max_bytes || extents > max_extents {
            break;
        }
        let first = batch.map_or(position, |batch| batch.positions.start);
        batch = Some(Batch { positions: first..position + 1, extents });
    }
    batch
}

/// Copies the batch into the request and marks it as writing. Adjacent runs become one extent.
pub(crate) fn pack(owner: &mut Owner, grid: Grid, batch: &Batch, request: &Request) {
    let data = request.data();
    let (mut at, mut count, mut extent) =
        (Extents::table_bytes(batch.extents), 0, u32::MAX..u32::MAX);
    owner.for_each_mut(batch.positions.clone(), |position, mut bucket| {
        for run in bucket.begin_write_back().runs() {
            let start = grid.start(position) + run.start as u32;
            if start != extent.end {
                (extent.start, count) = (start, count + 1);
            }
            extent.end = start + run.len() as u32;
            Extents::describe(data, count - 1, extent.start, extent.len() as u32);
            data.slice(at..).write(&bucket.data()[run.clone()]);
            at += run.len();
        }
    });
}
