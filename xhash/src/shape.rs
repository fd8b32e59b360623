//! How a table lies in memory: a header, then the slots, each of which holds a whole entry.

use core::fmt;
use core::hash::{Hash, Hasher};
use core::marker::PhantomData;

use crate::error::ensure;
use crate::memory::{CACHE_LINE_BYTES, get_u32, get_u64, set_u32, set_u64};
use crate::slots::Slots;
use crate::{Error, Key, Seed, Value};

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

/// What a slot holds after its hash: the key's length, the value, and the key. The last two are
/// padded to 8 bytes.
pub(crate) mod record {
    use crate::memory::{get_u32, set_u32};
    use crate::{Key, Value};

    const KEY_LEN: usize = crate::slots::CONTENTS;
    const VALUE: usize = KEY_LEN + 4;

    pub(super) const fn key_start<V>() -> usize {
        VALUE + size_of::<V>().next_multiple_of(8)
    }

    pub(crate) fn key_len(slot: &[u8]) -> usize {
        get_u32(slot, KEY_LEN) as usize
    }

    /// A damaged length yields no more than the slot has.
    #[inline]
    pub(crate) fn key<K: Key + ?Sized, V>(slot: &[u8]) -> &[u8] {
        let room = &slot[key_start::<V>()..];
        &room[..K::FIXED_LEN.unwrap_or_else(|| key_len(slot).min(room.len()))]
    }

    pub(crate) fn set_key<V>(slot: &mut [u8], key: &[u8]) {
        set_u32(slot, KEY_LEN, key.len() as u32);
        slot[key_start::<V>()..][..key.len()].copy_from_slice(key);
    }

    #[inline]
    pub(crate) fn value<V: Value>(slot: &[u8]) -> V {
        V::read_from_bytes(&slot[VALUE..][..size_of::<V>()]).expect("it has the value's length")
    }

    #[inline]
    pub(crate) fn set_value<V: Value>(slot: &mut [u8], value: &V) {
        slot[VALUE..][..size_of::<V>()].copy_from_slice(value.as_bytes());
    }
}

static_assertions::const_assert!(header::LEN + 4 <= header::BYTES);

/// The capacity, key size and type of value of a [`Table`](crate::Table), which fix the memory it
/// needs.
///
/// # Examples
/// ```
/// use xhash::{Seed, Shape, Table};
///
/// let shape = Shape::strings(10, 16)?;
/// let mut memory = [0; 4096];
/// assert!(shape.bytes() <= memory.len());
/// assert_eq!(Table::create_in(&mut memory, shape, Seed::random())?.shape(), shape);
/// # Ok::<(), xhash::Error>(())
/// ```
pub struct Shape<K: ?Sized, V = u64> {
    capacity: usize,
    max_key_bytes: usize,
    pub(crate) slots: Slots,
    types: PhantomData<fn(&K) -> V>,
}

impl Shape<u64> {
    /// Room for `capacity` integer keys.
    ///
    /// # Errors
    /// [`Error::TooLarge`] if `capacity` is above [`MAX_CAPACITY`](crate::MAX_CAPACITY).
    pub fn integers(capacity: usize) -> Result<Self, Error> {
        Self::new(capacity, 8).ok_or(Error::TooLarge)
    }
}

impl Shape<[u8]> {
    /// Room for `capacity` keys of up to `max_key_bytes` bytes each.
    ///
    /// # Errors
    /// [`Error::TooLarge`] if `capacity` is above [`MAX_CAPACITY`](crate::MAX_CAPACITY).
    pub fn strings(capacity: usize, max_key_bytes: u16) -> Result<Self, Error> {
        Self::new(capacity, max_key_bytes).ok_or(Error::TooLarge)
    }
}

impl<K: Key + ?Sized, V: Value> Shape<K, V> {
    fn new(capacity: usize, max_key_bytes: u16) -> Option<Self> {
        u16::try_from(size_of::<V>()).ok()?;
        let slot_bytes = record::key_start::<V>() + usize::from(max_key_bytes).next_multiple_of(8);
        Some(Self {
            capacity,
            max_key_bytes: max_key_bytes.into(),
            slots: Slots::new(capacity, slot_bytes)?,
            types: PhantomData,
        })
    }

    /// The same shape, for values of type `W`.
    ///
    /// # Errors
    /// [`Error::TooLarge`] if a value has over 65,535 bytes, or the table could not be addressed.
    ///
    /// # Examples
    /// ```
    /// use xhash::{Seed, Shape, Table};
    ///
    /// // With values of no size, a table is a set.
    /// let mut seen = Table::with_seed(Shape::integers(10)?.with_values::<()>()?, Seed::random())?;
    /// assert_eq!([seen.insert(&7, ())?, seen.insert(&7, ())?], [None, Some(())]);
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn with_values<W: Value>(self) -> Result<Shape<K, W>, Error> {
        Shape::new(self.capacity, self.max_key_bytes as u16).ok_or(Error::TooLarge)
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

    /// The header's word for the kind of key. Above its low byte is the size of a value plus one, or 0
    /// for 8 bytes, the only size that the first release has.
    fn kind() -> u32 {
        match size_of::<V>() as u32 {
            8 => K::KIND,
            value_bytes => K::KIND + ((value_bytes + 1) << 8),
        }
    }

    /// Makes `memory` an empty table.
    pub(crate) fn format(&self, memory: &mut [u8], seed: Seed) -> Result<(), Error> {
        check_size(memory, self.bytes())?;
        memory[..header::BYTES].fill(0);
        self.slots.clear(&mut memory[header::BYTES..]);
        set_u64(memory, header::MAGIC, MAGIC);
        set_u32(memory, header::VERSION, VERSION);
        set_u32(memory, header::KIND, Self::kind());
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
        let same_kind = field(header::KIND) & 0xff == K::KIND
            && K::FIXED_LEN.is_none_or(|len| len == max_key_bytes);
        ensure(same_kind, "it holds another kind of key")?;
        ensure(field(header::KIND) == Self::kind(), "its values have another size")?;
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

impl<K: ?Sized, V> Clone for Shape<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K: ?Sized, V> Copy for Shape<K, V> {}

impl<K: ?Sized, V> PartialEq for Shape<K, V> {
    fn eq(&self, other: &Self) -> bool {
        (self.capacity, self.max_key_bytes) == (other.capacity, other.max_key_bytes)
    }
}

impl<K: ?Sized, V> Eq for Shape<K, V> {}

impl<K: ?Sized, V> Hash for Shape<K, V> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.capacity, self.max_key_bytes).hash(state);
    }
}

impl<K: ?Sized, V> fmt::Debug for Shape<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Shape")
            .field("capacity", &self.capacity)
            .field("max_key_bytes", &self.max_key_bytes)
            .finish_non_exhaustive()
    }
}
