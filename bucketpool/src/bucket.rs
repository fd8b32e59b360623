//! One bucket's bytes and sectors. The changes here are ordered so that a kill between any two
//! stores leaves no sector wrongly valid, and no changed sector clean.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::layout::{SECTORS_PER_WORD, bucket};
use crate::{Masks, Owner, Sectors};

/// Reads two masks from the low and the high halves of `words`.
#[inline]
pub(crate) fn load_pair(words: &[AtomicU64]) -> (Sectors, Sectors) {
    let (mut low, mut high) = (0, 0);
    for word in words.iter().rev() {
        let word = word.load(Relaxed);
        low = low << SECTORS_PER_WORD | u128::from(word as u32);
        high = high << SECTORS_PER_WORD | u128::from(word >> 32);
    }
    (Sectors(low), Sectors(high))
}

#[inline]
fn store_pair(words: &[AtomicU64], low: Sectors, high: Sectors, store: impl Fn(&AtomicU64, u64)) {
    for (word, shift) in words.iter().zip((0..).step_by(SECTORS_PER_WORD)) {
        store(word, u64::from((low.0 >> shift) as u32) | u64::from((high.0 >> shift) as u32) << 32);
    }
}

/// A claimed bucket, to read.
///
/// # Examples
/// ```
#[doc = include_str!("example_owner.txt")]
/// owner.claim(0..1);
/// let mut bucket = owner.get_mut(0).ok_or("no bucket")?;
/// bucket.write(512..1024, |_, bytes| bytes.fill(7));
///
/// let bucket = owner.get(0).ok_or("no bucket")?;
/// for bytes in bucket.masks().valid.runs() {
///     assert_eq!(bucket.data()[bytes], [7; 512]);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Bucket<'a> {
    owner: &'a Owner,
    index: u32,
}

impl<'a> Bucket<'a> {
    #[inline]
    pub(crate) fn new(owner: &'a Owner, index: u32) -> Self {
        Self { owner, index }
    }

    /// What its sectors hold.
    #[inline]
    pub fn masks(&self) -> Masks {
        let memory = &self.owner.pool.memory;
        let (valid, dirty) = load_pair(&memory.bucket(self.index)[bucket::MASKS..]);
        let (loading, writing) = match self.owner.in_transit {
            0 => (Sectors::NONE, Sectors::NONE),
            _ => load_pair(memory.passing(self.index)),
        };
        Masks { valid, dirty, writing, loading }
    }

    /// Its bytes. Those of invalid sectors are leftovers, perhaps another owner's.
    #[inline]
    pub fn data(&self) -> &'a [u8] {
        let memory = &self.owner.pool.memory;
        // SAFETY: the bytes are mapped while the owner lives. The bucket is in this owner's tree
        // and no other, so changing them takes the `&mut Owner` that `'a` rules out.
        unsafe {
            std::slice::from_raw_parts(memory.data(self.index), memory.geometry.bucket_bytes())
        }
    }
}

/// A claimed bucket, to change. A method that takes `fill` calls it with an offset in the bucket
/// and the bytes from there that it must overwrite, perhaps several times.
///
/// # Examples
/// ```
#[doc = include_str!("example_owner.txt")]
/// owner.claim(0..1);
/// let mut bucket = owner.get_mut(0).ok_or("no bucket")?;
/// let block = [7; 4096];
/// bucket.write(0..4096, |offset, into| into.copy_from_slice(&block[offset..][..into.len()]));
/// assert_eq!(bucket.data(), block);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct BucketMut<'a> {
    owner: &'a mut Owner,
    index: u32,
    masks: Masks,
}

impl<'a> BucketMut<'a> {
    #[inline]
    pub(crate) fn new(owner: &'a mut Owner, index: u32) -> Self {
        Self { masks: Bucket::new(owner, index).masks(), owner, index }
    }

    /// What its sectors hold.
    #[inline]
    pub fn masks(&self) -> Masks {
        self.masks
    }

    /// Its bytes. Those of invalid sectors are leftovers, perhaps another owner's.
    #[inline]
    pub fn data(&self) -> &[u8] {
        Bucket::new(self.owner, self.index).data()
    }

    /// Overwrites `bytes`, and leaves their sectors valid and dirty.
    ///
    /// # Panics
    /// If the range leaves the bucket, or covers only part of a sector that is not valid.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_owner.txt")]
    /// owner.claim(0..1);
    /// let mut bucket = owner.get_mut(0).ok_or("no bucket")?;
    /// bucket.write(0..512, |_, bytes| bytes.fill(1));
    /// // That sector is valid now, so a part of it can be written.
    /// bucket.write(10..20, |_, bytes| bytes.fill(2));
    /// assert_eq!(bucket.data()[9..11], [1, 2]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn write(&mut self, bytes: Range<usize>, fill: impl FnMut(usize, &mut [u8])) {
        let Masks { valid, dirty, writing, loading } = self.masks;
        let touched = Sectors::touching(bytes.clone());
        assert!(bytes.end <= self.data().len(), "the range leaves the bucket");
        assert!(
            valid.contains(touched - Sectors::within(bytes.clone())),
            "a partial sector is invalid"
        );
        // A valid sector is dirty before it changes; an invalid one is valid only once it is full.
        self.set(Masks {
            dirty: dirty | touched & valid,
            writing: writing - touched,
            ..self.masks
        });
        self.overwrite(bytes, fill);
        let (valid, dirty, loading) = (valid | touched, dirty | touched, loading - touched);
        self.set(Masks { valid, dirty, loading, ..self.masks });
    }

    /// Fills `sectors` with what the store has, and leaves them valid and clean. What they held is
    /// forgotten first, dirty or not, so a kill can leave them invalid.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_owner.txt")]
    /// owner.claim(0..1);
    /// let mut bucket = owner.get_mut(0).ok_or("no bucket")?;
    /// bucket.fill(Sectors::within(0..1024), |_, bytes| bytes.fill(1));
    /// assert_eq!(bucket.masks().state(), State::Valid);
    /// bucket.invalidate(Sectors::within(0..512));
    /// assert_eq!(bucket.masks().valid, Sectors::within(512..1024));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn fill(&mut self, sectors: Sectors, mut fill: impl FnMut(usize, &mut [u8])) {
        let sectors = sectors & self.all();
        self.invalidate(sectors);
        sectors.runs().for_each(|bytes| self.overwrite(bytes, &mut fill));
        self.set(Masks { valid: self.masks.valid | sectors, ..self.masks });
    }

    /// Forgets what `sectors` hold, dirty or not, and that they were loading.
    ///
    /// [`fill`](Self::fill) has an example.
    pub fn invalidate(&mut self, sectors: Sectors) {
        let Masks { valid, dirty, writing, loading } = self.masks;
        let [valid, dirty, writing, loading] =
            [valid, dirty, writing, loading].map(|m| m - sectors);
        self.set(Masks { valid, dirty, writing, loading });
    }

    /// Marks the invalid ones among `sectors` as loading. A write unmarks a sector, so when the
    /// store's data comes, [`fill`](Self::fill) those that are still marked.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_owner.txt")]
    /// owner.claim(0..1);
    /// let mut bucket = owner.get_mut(0).ok_or("no bucket")?;
    /// bucket.begin_load(Sectors::within(0..1024));
    /// bucket.write(0..512, |_, bytes| bytes.fill(b'n')); // A write overtakes the load.
    /// bucket.fill(bucket.masks().loading, |_, bytes| bytes.fill(b'o'));
    /// assert_eq!(bucket.data()[511..513], *b"no");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn begin_load(&mut self, sectors: Sectors) {
        let loading = self.masks.loading | ((sectors & self.all()) - self.masks.valid);
        self.set(Masks { loading, ..self.masks });
    }

    /// Marks the dirty sectors as writing, and returns them. A write unmarks a sector.
    ///
    /// # Examples
    /// ```
    #[doc = include_str!("example_owner.txt")]
    /// owner.claim(0..1);
    /// let mut bucket = owner.get_mut(0).ok_or("no bucket")?;
    /// bucket.write(0..1024, |_, bytes| bytes.fill(1));
    /// assert_eq!(bucket.begin_write_back(), Sectors::within(0..1024));
    /// bucket.write(0..512, |_, bytes| bytes.fill(2)); // The store will not have this.
    /// bucket.end_write_back(true);
    /// assert_eq!(bucket.masks().dirty, Sectors::within(0..512));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn begin_write_back(&mut self) -> Sectors {
        self.set(Masks { writing: self.masks.dirty, ..self.masks });
        self.masks.writing
    }

    /// Ends the write-back. If it was `stored`, the sectors that are still marked become clean.
    ///
    /// [`begin_write_back`](Self::begin_write_back) has an example.
    pub fn end_write_back(&mut self, stored: bool) {
        let dirty = self.masks.dirty - if stored { self.masks.writing } else { Sectors::NONE };
        self.set(Masks { dirty, writing: Sectors::NONE, ..self.masks });
    }

    fn all(&self) -> Sectors {
        Sectors::within(0..self.data().len())
    }

    #[inline]
    fn overwrite(&mut self, bytes: Range<usize>, mut fill: impl FnMut(usize, &mut [u8])) {
        let memory = &self.owner.pool.memory;
        let mut fill_part = |part: Range<usize>| {
            // SAFETY: the bytes are mapped while the owner lives. The bucket is in this owner's
            // tree and no other, the owner is borrowed mutably, and the slice ends with this call.
            let data = unsafe {
                std::slice::from_raw_parts_mut(
                    memory.data(self.index),
                    memory.geometry.bucket_bytes(),
                )
            };
            fill(part.start, &mut data[part]);
        };
        if memory.observer.get().is_none() {
            return fill_part(bytes);
        }
        // A kill can stop a copy anywhere, within a sector too.
        let middle = bytes.start + bytes.len() / 3;
        for part in [bytes.start..middle, middle..bytes.end] {
            memory.observe();
            fill_part(part);
        }
    }

    #[inline]
    fn set(&mut self, new: Masks) {
        if new != self.masks {
            self.change(new);
        }
    }

    fn change(&mut self, new: Masks) {
        let old = std::mem::replace(&mut self.masks, new);
        let Owner { pool, counts, in_transit, .. } = &mut *self.owner;
        let memory = &pool.memory;
        if (new.valid, new.dirty) != (old.valid, old.dirty) {
            let words = &memory.bucket(self.index)[bucket::MASKS..];
            store_pair(words, new.valid, new.dirty, |word, value| memory.commit(word, value));
        }
        if (new.loading, new.writing) != (old.loading, old.writing) {
            let words = memory.passing(self.index);
            store_pair(words, new.loading, new.writing, |word, value| word.store(value, Relaxed));
            let moving = |masks: Masks| u32::from(!(masks.loading | masks.writing).is_empty());
            *in_transit = *in_transit + moving(new) - moving(old);
        }
        if new.state() != old.state() {
            counts.0[old.state() as usize] -= 1;
            counts.0[new.state() as usize] += 1;
            pool.books.shift(old.state(), new.state());
        }
    }
}
