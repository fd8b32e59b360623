use crate::slots::Slots;
use crate::{Error, MAX_CAPACITY, Owned};

/// A table from hashes to `u32`s, for callers that keep the keys themselves.
///
/// The caller hashes a key once, with a [`Seed`](crate::Seed), and passes any 32 bits of the
/// result. The value is usually a position in the caller's own array.
///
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
#[derive(Debug)]
pub struct Index {
    memory: Owned,
    slots: Slots,
    len: usize,
    capacity: usize,
}

impl Index {
    /// Allocates an index for `capacity` entries, or fails with [`Error::TooLarge`].
    pub fn new(capacity: usize) -> Result<Self, Error> {
        if capacity > MAX_CAPACITY {
            return Err(Error::TooLarge);
        }
        let slots = Slots::new(capacity);
        Ok(Self {
            memory: Owned::new(slots.bytes().ok_or(Error::TooLarge)?)?,
            slots,
            len: 0,
            capacity,
        })
    }

    /// A value stored under `hash` for which `is_match` holds.
    #[inline]
    pub fn find(&self, hash: u32, mut is_match: impl FnMut(u32) -> bool) -> Option<u32> {
        let accept = |value| is_match(value).then_some(value);
        let (_, value) = self.slots.find(self.memory.as_ref(), hash, accept)?;
        Some(value)
    }

    /// Adds an entry without looking for an equal one, or fails with [`Error::Full`].
    pub fn insert(&mut self, hash: u32, value: u32) -> Result<(), Error> {
        if self.is_full() {
            return Err(Error::Full);
        }
        self.slots.insert(self.memory.as_mut(), hash, value);
        self.len += 1;
        Ok(())
    }

    /// Removes one entry with this hash and value, and says whether there was one.
    pub fn remove(&mut self, hash: u32, value: u32) -> bool {
        let Some(slot) = self.slots.locate(self.memory.as_ref(), hash, value) else {
            return false;
        };
        self.slots.vacate(self.memory.as_mut(), slot);
        self.len -= 1;
        true
    }

    /// Every value, in no particular order.
    pub fn values(&self) -> impl Iterator<Item = u32> {
        self.slots.values(self.memory.as_ref())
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

    /// Checks every invariant. Meant for tests: it takes linear time, and allocates.
    pub fn validate(&self) -> Result<(), Error> {
        self.slots.validate(self.memory.as_ref(), self.len)
    }
}
