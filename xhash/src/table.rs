use std::fmt;

use crate::error::ensure;
use crate::memory::{get_u32, get_u64, set_u32, set_u64};
use crate::shape::{entry, header};
use crate::slots::Slot;
use crate::{Error, Key, Owned, Seed, Shape};

/// A map from `u64` or `[u8]` keys to `u64` values, held wholly in the memory `M`.
///
/// `M` is anything that lends the same bytes each time: [`Owned`], `&mut [u8]`, a mapped file.
/// With `&[u8]` the table can only be read.
pub struct Table<K: ?Sized, M = Owned> {
    memory: M,
    shape: Shape<K>,
    seed: Seed,
}

impl<K: Key + ?Sized> Table<K> {
    /// Allocates an empty table with a random seed, or fails with [`Error::TooLarge`].
    pub fn new(shape: Shape<K>) -> Result<Self, Error> {
        Self::with_seed(shape, Seed::random())
    }

    /// Like [`new`](Self::new), with the seed given.
    pub fn with_seed(shape: Shape<K>, seed: Seed) -> Result<Self, Error> {
        Self::create_in(Owned::new(shape.bytes())?, shape, seed)
    }
}

impl<K: Key + ?Sized, M: AsRef<[u8]>> Table<K, M> {
    /// Takes up a table that was left in `memory`, at whatever address, after
    /// [checking](Self::validate) it.
    pub fn open(memory: M) -> Result<Self, Error> {
        let (shape, seed) = Shape::parse(memory.as_ref())?;
        let table = Self { memory, shape, seed };
        table.validate()?;
        Ok(table)
    }

    /// The value of `key`.
    #[inline(always)] // Out of line, an integer lookup takes a fifth longer.
    pub fn get(&self, key: &K) -> Option<u64> {
        let key = key.encode();
        let (_, value) = self.find(self.hash(key.as_ref()), key.as_ref())?;
        Some(value)
    }

    /// Every key and its value, in no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (K::Item<'_>, u64)> {
        self.entries()
            .map(|(_, _, entry)| (K::decode(key_of::<K>(entry)), get_u64(entry, entry::VALUE)))
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        get_u32(self.memory.as_ref(), header::LEN) as usize
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The table's capacity and key size.
    pub fn shape(&self) -> Shape<K> {
        self.shape
    }

    /// Gives the memory back, with the table in it.
    pub fn into_memory(self) -> M {
        self.memory
    }

    /// Checks every invariant. It reads the whole table, and allocates. Values are not checked.
    pub fn validate(&self) -> Result<(), Error> {
        let (len, slots) = (self.len(), self.shape.slots);
        ensure(len <= self.shape.capacity(), "more entries than capacity")?;
        slots.validate(self.slot_memory(), len)?;
        let keys_fit = self.entries().all(|(_, _, entry)| {
            let key_len = get_u32(entry, entry::KEY_LEN) as usize;
            key_len <= self.shape.max_key_bytes() && K::FIXED_LEN.is_none_or(|len| len == key_len)
        });
        ensure(keys_fit, "a key has an impossible length")?;
        let reachable = self.entries().all(|(slot, hash, entry)| {
            let key = key_of::<K>(entry);
            hash == self.hash(key) && self.find(hash, key).is_some_and(|(found, _)| found == slot)
        });
        ensure(reachable, "a key does not lead to its entry")
    }

    #[inline]
    fn hash(&self, key: &[u8]) -> u32 {
        self.seed.hash(key) as u32
    }

    #[inline]
    fn slot_memory(&self) -> &[u8] {
        &self.memory.as_ref()[header::BYTES..]
    }

    fn entries(&self) -> impl Iterator<Item = (Slot, u32, &[u8])> {
        self.shape.slots.occupied(self.slot_memory())
    }

    /// The slot and value of `key`.
    #[inline(always)]
    fn find(&self, hash: u32, key: &[u8]) -> Option<(Slot, u64)> {
        let is_match = |entry: &[u8]| key_of::<K>(entry) == key;
        let (slot, entry) = self.shape.slots.find(self.slot_memory(), hash, is_match)?;
        Some((slot, get_u64(entry, entry::VALUE)))
    }
}

impl<K: Key + ?Sized, M: AsRef<[u8]> + AsMut<[u8]>> Table<K, M> {
    /// Makes an empty table in the first [`Shape::bytes`] of `memory`, whatever they held.
    ///
    /// Any alignment works; 64 bytes is fastest.
    pub fn create_in(mut memory: M, shape: Shape<K>, seed: Seed) -> Result<Self, Error> {
        shape.format(memory.as_mut(), seed)?;
        Ok(Self { memory, shape, seed })
    }

    /// Sets the value of `key`, and returns the one it replaced.
    ///
    /// Only a new key can fail, with [`Error::Full`] or [`Error::KeyTooLong`].
    pub fn insert(&mut self, key: &K, value: u64) -> Result<Option<u64>, Error> {
        let key = key.encode();
        let (key, hash) = (key.as_ref(), self.hash(key.as_ref()));
        match self.replace(hash, key, value) {
            None => self.append(hash, key, value).map(|()| None),
            old => Ok(old),
        }
    }

    /// Sets the value of `key` only if it is present, and returns the one it replaced.
    pub fn update(&mut self, key: &K, value: u64) -> Option<u64> {
        let key = key.encode();
        self.replace(self.hash(key.as_ref()), key.as_ref(), value)
    }

    /// Deletes `key`, and returns its value.
    pub fn remove(&mut self, key: &K) -> Option<u64> {
        let key = key.encode();
        let hash = self.hash(key.as_ref());
        let (slot, value) = self.find(hash, key.as_ref())?;
        self.shape.slots.vacate(self.slot_memory_mut(), hash, slot);
        self.set_len(self.len() - 1);
        Some(value)
    }

    /// Deletes every entry.
    pub fn clear(&mut self) {
        self.shape.slots.clear(self.slot_memory_mut());
        self.set_len(0);
    }

    /// Moves every entry to a new table of another shape in `memory`, and leaves this one empty.
    ///
    /// The seed and the stored hashes carry over, so no key is hashed again. If the entries do
    /// not fit, this table keeps them all.
    pub fn move_into<N>(&mut self, memory: N, shape: Shape<K>) -> Result<Table<K, N>, Error>
    where
        N: AsRef<[u8]> + AsMut<[u8]>,
    {
        let mut moved = Table::create_in(memory, shape, self.seed)?;
        for (_, hash, entry) in self.entries() {
            moved.append(hash, key_of::<K>(entry), get_u64(entry, entry::VALUE))?;
        }
        self.clear();
        Ok(moved)
    }

    fn replace(&mut self, hash: u32, key: &[u8], value: u64) -> Option<u64> {
        let (slot, old) = self.find(hash, key)?;
        let entry = self.shape.slots.range(slot);
        set_u64(&mut self.slot_memory_mut()[entry], entry::VALUE, value);
        Some(old)
    }

    /// Adds a key that is known to be absent.
    fn append(&mut self, hash: u32, key: &[u8], value: u64) -> Result<(), Error> {
        self.shape.check_key(key)?;
        if self.len() == self.shape.capacity() {
            return Err(Error::Full);
        }
        let entry = self.shape.slots.insert(self.slot_memory_mut(), hash);
        set_u32(entry, entry::KEY_LEN, key.len() as u32);
        set_u64(entry, entry::VALUE, value);
        entry[entry::KEY..][..key.len()].copy_from_slice(key);
        self.set_len(self.len() + 1);
        Ok(())
    }

    fn set_len(&mut self, len: usize) {
        set_u32(self.memory.as_mut(), header::LEN, len as u32);
    }

    fn slot_memory_mut(&mut self) -> &mut [u8] {
        &mut self.memory.as_mut()[header::BYTES..]
    }
}

#[inline]
fn key_of<K: Key + ?Sized>(entry: &[u8]) -> &[u8] {
    let len = K::FIXED_LEN.unwrap_or_else(|| get_u32(entry, entry::KEY_LEN) as usize);
    &entry[entry::KEY..][..len]
}

impl<K: Key + ?Sized, M: AsRef<[u8]>> fmt::Debug for Table<K, M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("len", &self.len())
            .field("shape", &self.shape)
            .finish_non_exhaustive()
    }
}
