//! Fetching a bucket into the processor's cache before its turn comes.

use std::ops::Range;

use bucketpool::Guess;

use crate::engine::{Engine, Entry};
use crate::grid::Grid;

/// About as many lines as a core can have on their way. Asking for more stalls it.
const STRIDE_BYTES: usize = 2048;
/// The processor follows a longer copy by itself.
const START_BYTES: usize = 4096;

/// The part of a bucket that will probably be copied next, if there is one.
#[derive(Default)]
pub(crate) struct Ahead<'a> {
    bucket: Option<Guess<'a>>,
    part: Range<usize>,
}

impl<'a> Ahead<'a> {
    /// The first bucket of the object's `bytes`.
    #[inline]
    pub(crate) fn of(engine: &'a Engine, entry: &Entry<'_>, bytes: Range<u32>) -> Self {
        if bytes.is_empty() {
            return Self::default();
        }
        let grid = Grid(engine.bucket_shift);
        let position = grid.position(bytes.start);
        let bucket = engine.shared().pool.guess(&entry.signpost, position);
        Self { bucket, part: grid.part(position, &bytes) }
    }

    /// Fetches one line, so that the page's address has been translated when the rest is asked for.
    #[inline]
    pub(crate) fn touch(&self) {
        self.fetch(0..1);
    }

    #[inline]
    pub(crate) fn fetch_start(&self) {
        self.fetch(0..START_BYTES);
    }

    /// Has `copy` move `len` bytes of another bucket, while this one arrives at the same pace.
    #[inline]
    pub(crate) fn fetch_during(&self, len: usize, mut copy: impl FnMut(Range<usize>)) {
        if self.bucket.is_none() {
            return copy(0..len);
        }
        for start in (0..len).step_by(STRIDE_BYTES) {
            self.fetch(start..start + STRIDE_BYTES);
            copy(start..len.min(start + STRIDE_BYTES));
        }
    }

    #[inline]
    fn fetch(&self, within: Range<usize>) {
        let Range { start, end } = self.part;
        self.bucket
            .iter()
            .for_each(|it| it.prefetch(start + within.start..end.min(start + within.end)));
    }
}
