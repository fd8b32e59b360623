//! Fetching a bucket into the processor's cache before its turn comes.

use std::ops::Range;

use bucketpool::PrefetchTarget;

use crate::engine::{Engine, Entry};
use crate::grid::Grid;

/// About as many lines as a core can have on their way. Asking for more stalls it.
const STRIDE_BYTES: usize = 2048;

/// The part of a bucket that will probably be copied next, if there is one.
#[derive(Default)]
pub(crate) struct Ahead<'a> {
    bucket: Option<PrefetchTarget<'a>>,
    part: Range<usize>,
}

impl<'a> Ahead<'a> {
    /// Makes a later [`of`](Self::of) quicker.
    #[inline]
    pub(crate) fn prepare(engine: &Engine, entry: &Entry<'_>, offset: u32) {
        let position = Grid(engine.bucket_shift).position(offset);
        engine.shared().pool.prefetch_table(&entry.signpost, position);
    }

    /// The first bucket of the object's `bytes`.
    #[inline]
    pub(crate) fn of(engine: &'a Engine, entry: &Entry<'_>, bytes: Range<u32>) -> Self {
        if bytes.is_empty() {
            return Self::default();
        }
        let grid = Grid(engine.bucket_shift);
        let position = grid.position(bytes.start);
        let bucket = engine.shared().pool.prefetch_target(&entry.signpost, position);
        Self { bucket, part: grid.part(position, &bytes) }
    }

    /// The bucket that the next claim takes.
    #[inline]
    pub(crate) fn free(engine: &'a Engine) -> Self {
        Self {
            bucket: Some(engine.shared().pool.next_free_target()),
            part: 0..engine.bucket_bytes(),
        }
    }

    #[inline]
    pub(crate) fn is_known(&self) -> bool {
        self.bucket.is_some()
    }

    /// Fetches one line, so that the page's address has been translated when the rest is asked for.
    #[inline]
    pub(crate) fn touch(&self) {
        self.fetch(0..1);
    }

    /// Two strides are enough for any bucket: the processor follows a longer copy by itself.
    #[inline]
    pub(crate) fn fetch_stride(&self, number: usize) {
        self.fetch(number * STRIDE_BYTES..(number + 1) * STRIDE_BYTES);
    }

    #[inline]
    fn fetch(&self, within: Range<usize>) {
        let Range { start, end } = self.part;
        self.bucket
            .iter()
            .for_each(|it| it.prefetch(start + within.start..end.min(start + within.end)));
    }
}
