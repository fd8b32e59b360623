//! An owner: a labelled, sparse array of buckets.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::layout::{self, bucket, owner};
use crate::pool::Shared;
use crate::tree::Tree;
use crate::{
    Bucket, BucketMut, Counts, MAX_LABEL_BYTES, MAX_POSITIONS, Masks, SHORT_LABEL_BYTES, State,
};

/// How many buckets are released under one hold of the pool's lock.
const BATCH: usize = 64;

/// The sole holder of some buckets, each at a position, such as the cached parts of one object.
///
/// Only [`release`](Self::release) gives them back. An owner that is dropped leaves them in the
/// pool, as a kill does, for [`Pool::open`](crate::Pool::open) to find.
///
/// # Examples
/// ```
#[doc = include_str!("example_owner.txt")]
/// owner.claim(0..2);
/// owner.claim(1000..1001);
/// assert!(owner.iter(0..MAX_POSITIONS).map(|(position, _)| position).eq([0, 1, 1000]));
/// owner.release();
/// assert_eq!(pool.free_buckets(), 8);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Owner {
    pub(crate) pool: Arc<Shared>,
    pub(crate) tree: Tree,
    pub(crate) counts: Counts,
    /// Buckets with a sector loading or writing. While there is none, those masks need no look.
    pub(crate) in_transit: u32,
    index: u32,
}

impl Owner {
    pub(crate) fn new(pool: Arc<Shared>, index: u32) -> Self {
        Self { pool, tree: Tree::default(), counts: Counts::default(), in_transit: 0, index }
    }

    /// The label that it was claimed with.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_owner.txt")]
    /// let mut room = [0; MAX_LABEL_BYTES];
    /// assert_eq!(owner.label(&mut room), b"object");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn label<'a>(&self, into: &'a mut [u8; MAX_LABEL_BYTES]) -> &'a [u8] {
        let (memory, len) = (&self.pool.memory, self.label_len().min(MAX_LABEL_BYTES));
        let words = match self.long_label() {
            Some(index) => memory.long_label(index),
            None => &memory.owner(self.index)[owner::LABEL..],
        };
        let chunks = &mut into.as_chunks_mut().0[..len.div_ceil(8)];
        for (chunk, word) in chunks.iter_mut().zip(words) {
            *chunk = word.load(Relaxed).to_ne_bytes();
        }
        &into[..len]
    }

    /// Whether its label takes one of the pool's [long ones](crate::Geometry::with_long_labels).
    pub fn has_long_label(&self) -> bool {
        self.label_len() > SHORT_LABEL_BYTES
    }

    pub(crate) fn label_len(&self) -> usize {
        layout::sealed_len(self.pool.memory.owner(self.index)[owner::SEAL].load(Relaxed))
    }

    /// Which of the pool's long labels it has. A damaged record may name one that does not exist.
    pub(crate) fn long_label(&self) -> Option<u32> {
        let index = self.pool.memory.owner(self.index)[owner::LABEL].load(Relaxed);
        self.has_long_label().then(|| index.try_into().unwrap_or(u32::MAX))
    }

    /// The one word of its record that can change.
    pub fn note(&self) -> u64 {
        self.pool.memory.owner(self.index)[owner::NOTE].load(Relaxed)
    }

    /// Changes the note.
    pub fn set_note(&mut self, note: u64) {
        self.pool.memory.commit(&self.pool.memory.owner(self.index)[owner::NOTE], note);
    }

    /// Its buckets, by state.
    #[inline]
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// The bucket at `position`.
    #[inline]
    pub fn get(&self, position: u32) -> Option<Bucket<'_>> {
        Some(Bucket::new(self, self.tree.get(&self.pool.memory, position)?))
    }

    /// The bucket at `position`, to change.
    #[inline]
    pub fn get_mut(&mut self, position: u32) -> Option<BucketMut<'_>> {
        let index = self.tree.get(&self.pool.memory, position)?;
        Some(BucketMut::new(self, index))
    }

    /// The buckets among `positions`, in order.
    pub fn iter(&self, mut positions: Range<u32>) -> impl Iterator<Item = (u32, Bucket<'_>)> {
        std::iter::from_fn(move || {
            let (position, index) = self.advance(&mut positions)?;
            Some((position, Bucket::new(self, index)))
        })
    }

    /// Visits the buckets among `positions`, in order.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_owner.txt")]
    /// owner.claim(0..3);
    /// owner.for_each_mut(1..3, |position, mut bucket| {
    ///     bucket.write(0..4096, |_, bytes| bytes.fill(position as u8));
    /// });
    /// assert_eq!(owner.counts().of(State::Dirty), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn for_each_mut(
        &mut self,
        mut positions: Range<u32>,
        mut visit: impl FnMut(u32, BucketMut<'_>),
    ) {
        while let Some((position, index)) = self.advance(&mut positions) {
            visit(position, BucketMut::new(self, index));
        }
    }

    fn advance(&self, positions: &mut Range<u32>) -> Option<(u32, u32)> {
        let next = self.tree.next(&self.pool.memory, positions.start);
        let (position, index) = next.filter(|&(position, _)| position < positions.end)?;
        positions.start = position + 1;
        Some((position, index))
    }

    /// Puts an invalid bucket at each of `positions` that has none, in order, while the pool has
    /// some. Returns the first position left without, or `positions.end`.
    ///
    /// # Panics
    /// If the range goes beyond [`MAX_POSITIONS`].
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_owner.txt")]
    /// assert_eq!(owner.claim(0..5), 5);
    /// // The pool has eight buckets, and positions 3 and 4 have theirs already.
    /// assert_eq!(owner.claim(3..20), 8);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn claim(&mut self, positions: Range<u32>) -> u32 {
        assert!(positions.end <= MAX_POSITIONS, "the position is too high");
        let (memory, books) = (&self.pool.memory, &self.pool.books);
        let mut free = books.free.lock();
        let (mut claimed, mut reached) = (Counts::default(), positions.end);
        for position in positions {
            if self.tree.get(memory, position).is_some() {
                continue;
            }
            let Some(index) = free.buckets.pop_back() else {
                reached = position;
                break;
            };
            // The masks go first: they still describe the last owner's data.
            let record = memory.bucket(index);
            record[bucket::MASKS..].iter().for_each(|word| memory.commit(word, 0));
            memory.commit(&record[bucket::PLACE], layout::place(index, self.index, position));
            self.tree.insert(memory, &mut free.nodes, position, index);
            claimed.0[State::Invalid as usize] += 1;
        }
        books.publish(&free);
        self.counts.0[State::Invalid as usize] += claimed.0[State::Invalid as usize];
        books.add_all(claimed);
        reached
    }

    /// Gives back those buckets among `positions` that `unwanted` picks, and says how many.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_owner.txt")]
    /// owner.claim(0..3);
    /// owner.get_mut(1).ok_or("no bucket")?.write(0..512, |_, bytes| bytes.fill(1));
    /// assert_eq!(owner.release_if(0..3, |masks| masks.dirty.is_empty()), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn release_if(
        &mut self,
        mut positions: Range<u32>,
        mut unwanted: impl FnMut(&Masks) -> bool,
    ) -> usize {
        let (mut batch, mut len, mut total) = ([(0, 0); BATCH], 0, 0);
        while let Some((position, index)) = self.advance(&mut positions) {
            if unwanted(&Bucket::new(self, index).masks()) {
                batch[len] = (position, index);
                (len, total) = (len + 1, total + 1);
            }
            if len == BATCH {
                self.give_back(&batch[..std::mem::take(&mut len)]);
            }
        }
        if len > 0 {
            self.give_back(&batch[..len]);
        }
        total
    }

    fn give_back(&mut self, batch: &[(u32, u32)]) {
        let (memory, books) = (&self.pool.memory, &self.pool.books);
        let mut released = Counts::default();
        for &(_, index) in batch {
            let masks = Bucket::new(self, index).masks();
            if !(masks.loading | masks.writing).is_empty() {
                memory.passing(index).iter().for_each(|word| word.store(0, Relaxed));
                self.in_transit -= 1;
            }
            memory.commit(&memory.bucket(index)[bucket::PLACE], 0);
            self.counts.0[masks.state() as usize] -= 1;
            released.0[masks.state() as usize] += 1;
        }
        books.subtract_all(released);
        let mut free = books.free.lock();
        for &(position, index) in batch {
            self.tree.remove(memory, &mut free.nodes, position);
            free.buckets.push_back(index).expect("each bucket is released once");
        }
        books.publish(&free);
    }

    /// Gives back every bucket, and the owner's record. To a later process they all go at once.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_owner.txt")]
    /// owner.claim(0..3);
    /// owner.release();
    /// assert_eq!(pool.counts().claimed(), 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[expect(clippy::missing_panics_doc, reason = "the free lists have room for every index")]
    pub fn release(mut self) {
        let long_label = self.long_label();
        self.pool.memory.commit(&self.pool.memory.owner(self.index)[owner::SEAL], 0);
        self.release_if(0..MAX_POSITIONS, |_| true);
        let mut free = self.pool.books.free.lock();
        free.owners.push_back(self.index).expect("each owner is released once");
        if let Some(index) = long_label {
            free.long_labels.push_back(index).expect("each long label has one owner");
        }
    }
}

impl fmt::Debug for Owner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Owner");
        fields.field("index", &self.index).field("counts", &self.counts).finish_non_exhaustive()
    }
}

/// A count that stayed up would only slow every later read of the masks, so no other test would notice.
#[cfg(not(archip_loom))]
#[test]
fn the_count_of_buckets_in_transit_returns_to_zero() {
    let pool = crate::Pool::anonymous(crate::Geometry::new(512, 2, 1).unwrap()).unwrap();
    let (mut owner, sector) = (pool.claim_owner(b"", 0).unwrap(), crate::Sectors::within(0..512));
    owner.claim(0..2);
    (0..2).for_each(|position| owner.get_mut(position).unwrap().begin_load(sector));
    owner.get_mut(0).unwrap().invalidate(sector);
    assert_eq!(owner.in_transit, 1);
    owner.release_if(0..2, |_| true);
    assert_eq!(owner.in_transit, 0);
}
