//! Fetching a bucket into the processor's cache, from a thread that does not have its owner.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::memory::Memory;
use crate::tree::Tree;
use crate::{Owner, Pool};

const LINE_BYTES: usize = 64;

/// Where an owner's table began when it was last pointed at. It is kept outside whatever guards the
/// owner, so that any thread can [guess](Pool::guess) at the owner's buckets.
#[derive(Debug, Default)]
pub struct Signpost(AtomicU64);

impl Signpost {
    /// Call it after a claim, which may move the table's start. A stale signpost does no harm.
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
#[derive(Clone, Copy, Debug)]
pub struct Guess<'a> {
    memory: &'a Memory,
    index: u32,
}

impl Pool {
    /// Has the processor start fetching what a [`guess`](Self::guess) will soon read.
    #[inline]
    pub fn prepare_guess(&self, signpost: &Signpost, position: u32) {
        let leaf = signpost.tree().guess_leaf(&self.0.memory, position);
        leaf.into_iter().for_each(|leaf| prefetch(leaf.as_ptr().cast()));
    }

    /// The bucket that `signpost`'s owner probably has at `position`. It takes no lock, so the
    /// cache misses of several guesses in a row overlap.
    #[inline]
    pub fn guess(&self, signpost: &Signpost, position: u32) -> Option<Guess<'_>> {
        let memory = &self.0.memory;
        let index = signpost.tree().guess(memory, position)?;
        Some(Guess { memory, index })
    }

    /// The bucket that the next claim will probably take.
    #[inline]
    pub fn guess_free(&self) -> Guess<'_> {
        Guess { memory: &self.0.memory, index: self.0.books.next_free.load(Relaxed) }
    }
}

impl Guess<'_> {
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

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::{Geometry, MAX_POSITIONS};

    #[test]
    fn a_guess_is_right_after_a_claim_and_within_the_pool_ever_after() {
        const BUCKETS: usize = 4;
        let pool = Pool::anonymous(Geometry::new(512, BUCKETS, 1).unwrap()).unwrap();
        let positions = [0, 1, 17, 300, 5000, MAX_POSITIONS - 2, MAX_POSITIONS - 1];
        let guess = |signpost: &_, position| pool.guess(signpost, position).map(|it| it.index);
        let mut signposts = Vec::new();
        for first in 0..positions.len() {
            let mut owner = pool.claim_owner(b"", 0).unwrap();
            for &position in positions.iter().cycle().skip(first).take(BUCKETS) {
                let next_free = pool.guess_free().index;
                owner.claim(position..position + 1);
                assert_eq!(owner.tree.get(&pool.0.memory, position), Some(next_free));
                let signpost = Signpost::default();
                signpost.point_at(&owner);
                for at in positions {
                    assert_eq!(guess(&signpost, at), owner.tree.get(&pool.0.memory, at));
                }
                signposts.push(signpost);
                signposts.iter().for_each(|it| pool.prepare_guess(it, position));
                // The older ones lead to nodes that are free, or have another place by now.
                let stale = signposts.iter().flat_map(|it| positions.map(|at| guess(it, at)));
                assert!(stale.flatten().all(|index| (index as usize) < BUCKETS));
            }
            owner.release();
        }
    }
}
