//! What a job fetches into the processor's cache around its copies.
//!
//! Within a task, each bucket is fetched while the one before it is copied. The next request's first
//! bucket comes in two strides, before and after this one's copies, so that the core seldom stalls.

use std::ops::Range;

use super::Visit;
use crate::ahead::Ahead;

/// Enough for the largest piece that a gateway sends.
const TOUCHES: usize = 64;

impl<'a> Visit<'a> {
    #[inline]
    fn bucket_at(&self, position: u32, end: u32) -> Ahead<'a> {
        Ahead::of(self.turn.engine, self.entry, self.grid().start(position)..end)
    }

    #[inline(always)]
    pub(super) fn before_copies(&self, bytes: Range<u32>) {
        for position in self.grid().positions(&bytes).skip(2).take(TOUCHES) {
            self.bucket_at(position, bytes.end).touch();
        }
    }

    /// For the bucket at `position`, of a task that goes on to `end`.
    #[inline(always)]
    pub(super) fn before_copy(&self, position: u32, end: u32) {
        if self.grid().start(position + 1) < end {
            let following = self.bucket_at(position + 1, end);
            (0..2).for_each(|stride| following.fetch_stride(stride));
        }
    }

    #[inline]
    pub(super) fn after_copies(&self) {
        match self.next {
            _ if self.next_is_free => Ahead::free(self.turn.engine).fetch_stride(1),
            Some(next) => next.fetch_stride(1),
            None => {}
        }
    }

    /// A next request that has no bucket is likely to claim one too.
    pub(super) fn after_claim(&mut self) {
        if self.next.is_some_and(|next| !next.is_known()) {
            Ahead::free(self.turn.engine).fetch_stride(0);
            self.next_is_free = true;
        }
    }
}
