//! Fetching a bucket into the processor's cache, from a thread that does not have its owner.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::memory::Memory;
use crate::tree::Tree;
use crate::{Owner, Pool};

const LINE_BYTES: usize = 64;

/// The root of an owner's bucket table, as of the last [`point_at`](Self::point_at). The hint is kept
/// outside whatever guards the owner, so any thread can [prefetch](Pool::prefetch_target) its buckets.
///
/// # Examples
/// ```
#[doc = include_str!("example_owner.txt")]
/// let hint = PrefetchHint::default();
/// owner.claim(5..6);
/// hint.point_at(&owner);
///
/// // Any thread can do this for its next request, without the owner.
/// pool.prefetch_table(&hint, 5);
/// pool.prefetch_target(&hint, 5).ok_or("no bucket")?.prefetch(0..4096);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Default)]
pub struct PrefetchHint(AtomicU64);

impl PrefetchHint {
    /// Call it after a claim, which may move the table's start. A stale hint does no harm.
    #[inline]
    pub fn point_at(&self, owner: &Owner) {
        self.0.store(owner.tree.to_word(), Relaxed);
    }

    #[inline]
    fn tree(&self) -> Tree {
        Tree::from_word(self.0.load(Relaxed))
    }
}

/// A bucket that may have changed hands, and so can only be prefetched.
///
/// # Examples
/// ```
#[doc = include_str!("example_owner.txt")]
/// // A write that has no bucket yet will probably get this one.
/// pool.next_free_target().prefetch(0..4096);
/// owner.claim(0..1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct PrefetchTarget<'a> {
    memory: &'a Memory,
    index: u32,
}

impl Pool {
    /// Has the processor start fetching the part of the owner's table that
    /// [`prefetch_target`](Self::prefetch_target) will soon read.
    #[inline]
    pub fn prefetch_table(&self, hint: &PrefetchHint, position: u32) {
        let leaf = hint.tree().leaf_racy(&self.0.memory, position);
        leaf.into_iter().for_each(|leaf| prefetch(leaf.as_ptr().cast()));
    }

    /// The bucket that `hint`'s owner probably has at `position`. It takes no lock, so the
    /// cache misses of several calls in a row overlap.
    #[inline]
    pub fn prefetch_target(
        &self,
        hint: &PrefetchHint,
        position: u32,
    ) -> Option<PrefetchTarget<'_>> {
        let memory = &self.0.memory;
        let index = hint.tree().get_racy(memory, position)?;
        Some(PrefetchTarget { memory, index })
    }

    /// The bucket that the next claim will probably take.
    #[inline]
    pub fn next_free_target(&self) -> PrefetchTarget<'_> {
        PrefetchTarget { memory: &self.0.memory, index: self.0.books.next_free.load(Relaxed) }
    }
}

/// The former name of [`PrefetchHint`].
#[deprecated = "use `PrefetchHint`"]
pub type Signpost = PrefetchHint;

/// The former name of [`PrefetchTarget`].
#[deprecated = "use `PrefetchTarget`"]
pub type Guess<'a> = PrefetchTarget<'a>;

impl Pool {
    /// The former name of [`prefetch_table`](Self::prefetch_table).
    #[deprecated = "use `prefetch_table`"]
    #[inline]
    pub fn prepare_guess(&self, hint: &PrefetchHint, position: u32) {
        self.prefetch_table(hint, position);
    }

    /// The former name of [`prefetch_target`](Self::prefetch_target).
    #[deprecated = "use `prefetch_target`"]
    #[inline]
    pub fn guess(&self, hint: &PrefetchHint, position: u32) -> Option<PrefetchTarget<'_>> {
        self.prefetch_target(hint, position)
    }

    /// The former name of [`next_free_target`](Self::next_free_target).
    #[deprecated = "use `next_free_target`"]
    #[inline]
    pub fn guess_free(&self) -> PrefetchTarget<'_> {
        self.next_free_target()
    }
}

impl PrefetchTarget<'_> {
    /// Has the processor start fetching its masks and `bytes`, which will soon be used.
    #[inline]
    pub fn prefetch(&self, bytes: Range<usize>) {
        prefetch(self.memory.bucket(self.index).as_ptr().cast());
        let data = self.memory.data(self.index);
        let end = bytes.end.min(self.memory.geometry.bucket_bytes());
        for offset in (bytes.start..end).step_by(LINE_BYTES) {
            prefetch(data.wrapping_add(offset));
        }
    }
}

/// Into the second-level cache: the first has room for few misses, and would stall on a bucket's.
#[inline]
fn prefetch(address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch accesses no memory, and every x86-64 processor has the instruction.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(address.cast());
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use super::*;
    use crate::{Geometry, MAX_POSITIONS};

    #[test]
    fn a_prefetch_target_is_right_after_a_claim_and_within_the_pool_ever_after() {
        const BUCKETS: usize = 4;
        let pool = Pool::anonymous(Geometry::new(512, BUCKETS, 1).unwrap()).unwrap();
        let positions = [0, 1, 17, 300, 5000, MAX_POSITIONS - 2, MAX_POSITIONS - 1];
        let target = |hint: &_, position| pool.prefetch_target(hint, position).map(|it| it.index);
        let mut hints = Vec::new();
        for first in 0..positions.len() {
            let mut owner = pool.claim_owner(b"", 0).unwrap();
            for &position in positions.iter().cycle().skip(first).take(BUCKETS) {
                let next_free = pool.next_free_target().index;
                owner.claim(position..position + 1);
                assert_eq!(owner.tree.get(&pool.0.memory, position), Some(next_free));
                let hint = PrefetchHint::default();
                hint.point_at(&owner);
                for at in positions {
                    assert_eq!(target(&hint, at), owner.tree.get(&pool.0.memory, at));
                }
                #[expect(deprecated, reason = "the former name must keep working")]
                let guessed = pool.guess(&hint, position).map(|it| it.index);
                assert_eq!(guessed, Some(next_free));
                hints.push(hint);
                hints.iter().for_each(|it| pool.prefetch_table(it, position));
                // The older ones lead to nodes that are free, or have another place by now.
                let stale = hints.iter().flat_map(|it| positions.map(|at| target(it, at)));
                assert!(stale.flatten().all(|index| (index as usize) < BUCKETS));
            }
            owner.release();
        }
    }
}
