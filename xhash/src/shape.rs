//! How a table lies in memory: a header, then the slots, each of which holds a whole entry.

use std::fmt;
use std::marker::PhantomData;

use crate::error::ensure;
use crate::memory::{CACHE_LINE_BYTES, get_u32, get_u64, set_u32, set_u64};
use crate::slots::Slots;
use crate::{Error, Key, Seed};

const MAGIC: u64 = u64::from_le_bytes(*b"xhashtbl");
const VERSION: u32 = 1;

/// Byte offsets in the header.
pub(crate) mod header {
    pub(super) const MAGIC: usize = 0;
    pub(super) const VERSION: usize = 8;
    pub(super) const KIND: usize = 12;
    pub(super) const CAPACITY: usize = 16;
    pub(super) const MAX_KEY_BYTES: usize = 20;
    pub(super) const SEED: usize = 24;
    pub(crate) const LEN: usize = 40;
    pub(crate) const BYTES: usize = super::CACHE_LINE_BYTES;
}

/// Byte offsets in a slot.
pub(crate) mod entry {
    pub(crate) const KEY_LEN: usize = crate::slots::CONTENTS;
    pub(crate) const VALUE: usize = KEY_LEN + 4;
    pub(crate) const KEY: usize = VALUE + 8;
}

static_assertions::const_assert!(header::LEN + 4 <= header::BYTES);

/// The capacity and key size of a [`Table`](crate::Table), which fix the memory it needs.
pub struct Shape<K: ?Sized> {
    capacity: usize,
    max_key_bytes: usize,
    pub(crate) slots: Slots,
    key: PhantomData<fn(&K)>,
}

impl Shape<u64> {
    /// Room for `capacity` integer keys, or [`Error::TooLarge`].
    pub fn integers(capacity: usize) -> Result<Self, Error> {
        Self::new(capacity, 8).ok_or(Error::TooLarge)
    }
}

impl Shape<[u8]> {
    /// Room for `capacity` keys of up to `max_key_bytes` bytes each, or [`Error::TooLarge`].
    pub fn strings(capacity: usize, max_key_bytes: u16) -> Result<Self, Error> {
        Self::new(capacity, max_key_bytes).ok_or(Error::TooLarge)
    }
}

impl<K: Key + ?Sized> Shape<K> {
    fn new(capacity: usize, max_key_bytes: u16) -> Option<Self> {
        let slot_bytes = entry::KEY + usize::from(max_key_bytes).next_multiple_of(8);
        Some(Self {
            capacity,
            max_key_bytes: max_key_bytes.into(),
            slots: Slots::new(capacity, slot_bytes)?,
            key: PhantomData,
        })
    }

    /// The most entries the table can hold.
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    /// The longest key, in bytes.
    pub fn max_key_bytes(&self) -> usize {
        self.max_key_bytes
    }

    /// The bytes of memory that the table needs.
    pub fn bytes(&self) -> usize {
        header::BYTES + self.slots.bytes()
    }

    pub(crate) fn check_key(&self, key: &[u8]) -> Result<(), Error> {
        let (len, max) = (key.len(), self.max_key_bytes);
        (len <= max).then_some(()).ok_or(Error::KeyTooLong { len, max })
    }

    /// Makes `memory` an empty table.
    pub(crate) fn format(&self, memory: &mut [u8], seed: Seed) -> Result<(), Error> {
        check_size(memory, self.bytes())?;
        memory[..header::BYTES].fill(0);
        self.slots.clear(&mut memory[header::BYTES..]);
        set_u64(memory, header::MAGIC, MAGIC);
        set_u32(memory, header::VERSION, VERSION);
        set_u32(memory, header::KIND, K::KIND);
        set_u32(memory, header::CAPACITY, self.capacity as u32);
        set_u32(memory, header::MAX_KEY_BYTES, self.max_key_bytes as u32);
        set_u64(memory, header::SEED, seed.0[0]);
        set_u64(memory, header::SEED + 8, seed.0[1]);
        Ok(())
    }

    /// Reads back what [`format`](Self::format) wrote.
    pub(crate) fn parse(memory: &[u8]) -> Result<(Self, Seed), Error> {
        check_size(memory, header::BYTES)?;
        let field = |at| get_u32(memory, at);
        ensure(get_u64(memory, header::MAGIC) == MAGIC, "wrong magic number")?;
        ensure(field(header::VERSION) == VERSION, "unknown format version")?;
        let max_key_bytes = field(header::MAX_KEY_BYTES) as usize;
        let same_kind =
            field(header::KIND) == K::KIND && K::FIXED_LEN.is_none_or(|len| len == max_key_bytes);
        ensure(same_kind, "it holds another kind of key")?;
        let shape = u16::try_from(max_key_bytes)
            .ok()
            .and_then(|len| Self::new(field(header::CAPACITY) as usize, len))
            .ok_or(Error::Invalid("impossible capacity or key length"))?;
        check_size(memory, shape.bytes())?;
        let seed = [header::SEED, header::SEED + 8].map(|at| get_u64(memory, at));
        Ok((shape, Seed(seed)))
    }
}

fn check_size(memory: &[u8], needed: usize) -> Result<(), Error> {
    let given = memory.len();
    (given >= needed).then_some(()).ok_or(Error::MemoryTooSmall { needed, given })
}

impl<K: ?Sized> Clone for Shape<K> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K: ?Sized> Copy for Shape<K> {}

impl<K: ?Sized> fmt::Debug for Shape<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shape")
            .field("capacity", &self.capacity)
            .field("max_key_bytes", &self.max_key_bytes)
            .finish_non_exhaustive()
    }
}
