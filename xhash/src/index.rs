use crate::memory::{get_u32, set_u32};
use crate::slots::{CONTENTS as VALUE, Slots};
use crate::{Error, Owned};

/// A hash and a value, so that a group of slots is one cache line.
const SLOT_BYTES: usize = VALUE + 4;

/// A table from hashes to `u32`s, for callers that keep the keys themselves.
///
/// The caller hashes a key once, with a [`Seed`](crate::Seed), and passes any 32 bits of the
/// result. The value is usually a position in the caller's own array.
///
/// # Examples
/// ```
/// use xhash::{Index, Seed};
///
/// let names = ["alpha", "beta"];
/// let seed = Seed::random();
/// let mut index = Index::new(names.len())?;
/// for (at, name) in (0..).zip(names) {
///     index.insert(seed.hash(name.as_bytes()) as u32, at)?;
/// }
/// let found = index.find(seed.hash(b"beta") as u32, |at| names[at as usize] == "beta");
/// assert_eq!(found, Some(1));
/// # Ok::<(), xhash::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Index {
    memory: Owned,
    slots: Slots,
    len: usize,
    capacity: usize,
}

impl Index {
    /// Allocates an index for `capacity` entries.
    ///
    /// # Errors
    /// [`Error::TooLarge`] if that is over the limit, or the memory cannot be had.
    pub fn new(capacity: usize) -> Result<Self, Error> {
        let slots = Slots::new(capacity, SLOT_BYTES).ok_or(Error::TooLarge)?;
        Ok(Self { memory: Owned::new(slots.bytes())?, slots, len: 0, capacity })
    }

    /// A value stored under `hash` for which `is_match` holds.
    ///
    /// # Examples
    /// ```
    /// let mut index = xhash::Index::new(2)?;
    /// index.insert(7, 1)?;
    /// index.insert(7, 2)?;
    /// assert_eq!(index.find(7, |value| value > 1), Some(2));
    /// assert_eq!(index.find(8, |_| true), None);
    /// # Ok::<(), xhash::Error>(())
    /// ```
    #[inline]
    pub fn find(&self, hash: u32, mut is_match: impl FnMut(u32) -> bool) -> Option<u32> {
        let memory = self.memory.as_ref();
        self.slots.prefetch(memory, hash);
        let is_match = |slot: &[u8]| get_u32(slot, 0) == hash && is_match(get_u32(slot, VALUE));
        let (_, slot) = self.slots.find(memory, hash, is_match)?;
        Some(get_u32(slot, VALUE))
    }

    /// Adds an entry without looking for an equal one.
    ///
    /// # Errors
    /// [`Error::Full`] if the index is at its capacity, or billions of probes have passed one place.
    ///
    /// # Examples
    /// ```
    /// let mut index = xhash::Index::new(2)?;
    /// index.insert(7, 1)?;
    /// index.insert(7, 2)?; // Two keys with one hash.
    /// assert_eq!(index.insert(8, 3), Err(xhash::Error::Full));
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn insert(&mut self, hash: u32, value: u32) -> Result<(), Error> {
        if self.is_full() {
            return Err(Error::Full);
        }
        let (_, bytes) = self.slots.insert(self.memory.as_mut(), hash).ok_or(Error::Full)?;
        set_u32(bytes, VALUE, value);
        self.len += 1;
        Ok(())
    }

    /// Removes one entry with this hash and value, and says whether there was one.
    ///
    /// # Examples
    /// ```
    /// let mut index = xhash::Index::new(1)?;
    /// index.insert(7, 1)?;
    /// assert_eq!([index.remove(7, 2), index.remove(7, 1)], [false, true]);
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn remove(&mut self, hash: u32, value: u32) -> bool {
        let is_match = |slot: &[u8]| (get_u32(slot, 0), get_u32(slot, VALUE)) == (hash, value);
        let Some((slot, _)) = self.slots.find(self.memory.as_ref(), hash, is_match) else {
            return false;
        };
        self.slots.vacate(self.memory.as_mut(), slot);
        self.len -= 1;
        true
    }

    /// Removes the entries whose values `keep` turns down.
    ///
    /// # Examples
    /// ```
    /// let mut index = xhash::Index::new(4)?;
    /// (0..4).try_for_each(|value| index.insert(value * 31, value))?;
    /// index.retain(|value| value == 2);
    /// assert!(index.values().eq([2]));
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn retain(&mut self, mut keep: impl FnMut(u32) -> bool) {
        let mut cursor = 0;
        while let Some(slot) = self.slots.next_occupied(self.memory.as_ref(), &mut cursor) {
            if !keep(get_u32(&self.memory.as_ref()[self.slots.range(slot)], VALUE)) {
                self.slots.vacate(self.memory.as_mut(), slot);
                self.len -= 1;
            }
        }
    }

    /// Removes every entry.
    pub fn clear(&mut self) {
        self.slots.clear(self.memory.as_mut());
        self.len = 0;
    }

    /// Every value, in no particular order.
    pub fn values(&self) -> impl Iterator<Item = u32> {
        let slots = self.slots.occupied(self.memory.as_ref());
        slots.map(|(_, _, slot)| get_u32(slot, VALUE))
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether [`insert`](Self::insert) would fail.
    pub fn is_full(&self) -> bool {
        self.len == self.capacity
    }

    /// The most entries it can hold.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// Checks every invariant. Meant for tests: it takes linear time.
    ///
    /// # Errors
    /// [`Error::Invalid`], which says what is wrong. That would be a fault of this crate.
    pub fn validate(&self) -> Result<(), Error> {
        self.slots.validate(self.memory.as_ref(), self.len)
    }
}

#[test]
fn an_index_with_a_wrong_length_is_invalid() {
    assert!(Index { len: 1, ..Index::new(4).unwrap() }.validate().is_err());
}
