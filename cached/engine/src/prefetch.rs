//! Fetching a bucket into the processor's cache shortly before it is copied.
//!
//! This is about memory latency, and has nothing to do with read-ahead from the store. A wrong guess
//! here costs only time.

use std::ops::Range;

use bucketpool::PrefetchTarget;

use crate::index::Entry;
use crate::shared::Shared;

/// About as many cache lines as a core can fetch at once. Asking for more stalls it.
const STRIDE_BYTES: usize = 2048;

/// The part of a bucket that will probably be copied soon, if there is such a bucket.
#[derive(Default)]
pub(crate) struct Prefetch<'a> {
    bucket: Option<PrefetchTarget<'a>>,
    part: Range<usize>,
}

impl<'a> Prefetch<'a> {
    /// Starts fetching the part of the object's table that [`of`](Self::of) will read for `offset`.
    #[inline]
    pub(crate) fn prepare(shared: &Shared, entry: &Entry<'_>, offset: u32) {
        shared.pool().prefetch_table(entry.prefetch_hint(), shared.grid().position(offset));
    }

    /// The first bucket of the object's `bytes`.
    #[inline]
    pub(crate) fn of(shared: &'a Shared, entry: &Entry<'_>, bytes: Range<u32>) -> Self {
        if bytes.is_empty() {
            return Self::default();
        }
        let position = shared.grid().position(bytes.start);
        let bucket = shared.pool().prefetch_target(entry.prefetch_hint(), position);
        Self { bucket, part: shared.grid().part(position, &bytes) }
    }

    /// The bucket that the next claim will take.
    #[inline]
    pub(crate) fn of_next_free(shared: &'a Shared) -> Self {
        Self {
            bucket: Some(shared.pool().next_free_target()),
            part: 0..shared.grid().bucket_bytes(),
        }
    }

    #[inline]
    pub(crate) fn has_bucket(&self) -> bool {
        self.bucket.is_some()
    }

    /// Fetches one line, so that the page's address is translated by the time the rest is asked for.
    #[inline]
    pub(crate) fn first_line(&self) {
        self.fetch(0..1);
    }

    #[inline]
    pub(crate) fn first_stride(&self) {
        self.fetch(0..STRIDE_BYTES);
    }

    /// Two strides are enough for any bucket: the processor follows a longer copy by itself.
    #[inline]
    pub(crate) fn second_stride(&self) {
        self.fetch(STRIDE_BYTES..2 * STRIDE_BYTES);
    }

    #[inline]
    fn fetch(&self, within_part: Range<usize>) {
        let Range { start, end } = self.part;
        if let Some(bucket) = &self.bucket {
            bucket.prefetch(start + within_part.start..end.min(start + within_part.end));
        }
    }
}

/// The prefetching of one job, around its copies.
///
/// Within a task, each bucket is fetched while the one before it is copied. The first bucket of the
/// thread's next request is fetched in two strides, one before and one after this task's copies.
pub(crate) struct JobPrefetch<'a> {
    shared: &'a Shared,
    entry: &'a Entry<'a>,
    /// The first bucket of the thread's next request. Its first stride has been asked for.
    next_request: Option<&'a Prefetch<'a>>,
    /// The next request has no bucket, so the pool's next free one is prefetched instead.
    next_request_claims: bool,
}

impl<'a> JobPrefetch<'a> {
    /// Enough for the largest request that a gateway sends.
    const MAX_PAGES_TOUCHED: usize = 64;

    #[inline]
    pub(crate) fn new(
        shared: &'a Shared,
        entry: &'a Entry<'a>,
        next_request: Option<&'a Prefetch<'a>>,
    ) -> Self {
        Self { shared, entry, next_request, next_request_claims: false }
    }

    #[inline]
    fn bucket_at(&self, position: u32, end: u32) -> Prefetch<'a> {
        Prefetch::of(self.shared, self.entry, self.shared.grid().start(position)..end)
    }

    /// Call before a task copies `bytes`.
    #[inline(always)]
    pub(crate) fn before_copies(&self, bytes: Range<u32>) {
        for position in self.shared.grid().positions(&bytes).skip(2).take(Self::MAX_PAGES_TOUCHED) {
            self.bucket_at(position, bytes.end).first_line();
        }
    }

    /// Call before the bucket at `position` is copied, by a task that goes on to byte `end`.
    #[inline(always)]
    pub(crate) fn before_copy(&self, position: u32, end: u32) {
        if self.shared.grid().start(position + 1) < end {
            let following = self.bucket_at(position + 1, end);
            following.first_stride();
            following.second_stride();
        }
    }

    #[inline]
    pub(crate) fn after_copies(&self) {
        match self.next_request {
            _ if self.next_request_claims => Prefetch::of_next_free(self.shared).second_stride(),
            Some(next) => next.second_stride(),
            None => {}
        }
    }

    /// Call after a write has claimed buckets. A next request with no bucket is likely to claim too.
    pub(crate) fn after_claim(&mut self) {
        if self.next_request.is_some_and(|next| !next.has_bucket()) {
            Prefetch::of_next_free(self.shared).first_stride();
            self.next_request_claims = true;
        }
    }
}
