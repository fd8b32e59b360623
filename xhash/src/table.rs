use core::fmt;

use crate::error::ensure;
use crate::memory::{get_u32, set_u32};
use crate::shape::{header, record};
use crate::slots::Slot;
use crate::{Error, Key, Owned, Seed, Shape, Value};

/// A map from `u64` or `[u8]` keys to [plain values](Value), held wholly in the memory `M`.
///
/// `M` is anything that lends the same bytes each time: [`Owned`], `&mut [u8]`, a mapped file.
/// With `&[u8]` the table can only be read.
///
/// # Examples
/// ```
/// use xhash::{Shape, Table};
///
/// let mut owners = Table::new(Shape::integers(1000)?)?;
/// owners.insert(&4096, 7)?;
/// assert_eq!([owners.get(&4096), owners.get(&0)], [Some(7), None]);
/// # Ok::<(), xhash::Error>(())
/// ```
pub struct Table<K: ?Sized, M = Owned, V = u64> {
    memory: M,
    shape: Shape<K, V>,
    seed: Seed,
}

impl<K: Key + ?Sized, V: Value> Table<K, Owned, V> {
    /// Allocates an empty table with a random seed.
    ///
    /// # Errors
    /// [`Error::TooLarge`] if the memory cannot be had.
    #[cfg(any(feature = "std", unix))]
    pub fn new(shape: Shape<K, V>) -> Result<Self, Error> {
        Self::with_seed(shape, Seed::random())
    }

    /// Allocates an empty table with the seed given.
    ///
    /// # Errors
    /// [`Error::TooLarge`] if the memory cannot be had.
    pub fn with_seed(shape: Shape<K, V>, seed: Seed) -> Result<Self, Error> {
        Self::create_in(Owned::new(shape.bytes())?, shape, seed)
    }
}

impl<K: Key + ?Sized, M: AsRef<[u8]>> Table<K, M> {
    /// [Attaches](Self::attach) a table of `u64` values and [checks](Self::validate) all of it, as is
    /// wise after a crash. For another type of value, call those two.
    ///
    /// # Errors
    /// Those of [`attach`](Self::attach) and of [`validate`](Self::validate).
    ///
    /// # Examples
    /// ```
    /// # use xhash::{Shape, Table};
    /// let mut memory = Table::new(Shape::integers(10)?)?.into_memory();
    /// assert!(Table::<u64, _>::open(&memory).is_ok());
    ///
    /// memory.as_mut()[64..].fill(0xff);
    /// assert!(Table::<u64, _>::open(&memory).is_err());
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn open(memory: M) -> Result<Self, Error> {
        let table = Self::attach(memory)?;
        table.validate()?;
        Ok(table)
    }
}

impl<K: Key + ?Sized, M: AsRef<[u8]>, V: Value> Table<K, M, V> {
    /// Takes up a table that was left in `memory`, at whatever address. It reads only the header, so
    /// it is cheap enough for each turn on a shared table.
    ///
    /// If the rest is damaged, entries may be missing or wrong and inserts may fail, but no call
    /// panics or hangs.
    ///
    /// # Errors
    /// [`Error::Invalid`] if the header is damaged, or is that of a table with another kind of key or
    /// size of value. [`Error::MemoryTooSmall`] if the table is cut short.
    ///
    /// # Examples
    /// ```
    /// # use xhash::{Shape, Table};
    /// let shared = std::sync::Mutex::new(Table::new(Shape::integers(10)?)?.into_memory());
    /// for turn in 0..3 {
    ///     let mut memory = shared.lock().unwrap();
    ///     let mut table = Table::<u64, _>::attach(&mut *memory)?;
    ///     table.insert(&turn, 0)?;
    ///     assert_eq!(table.len() as u64, turn + 1);
    /// }
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn attach(memory: M) -> Result<Self, Error> {
        let (shape, seed) = Shape::parse(memory.as_ref())?;
        let table = Self { memory, shape, seed };
        ensure(table.len() <= shape.capacity(), "more entries than capacity")?;
        Ok(table)
    }

    /// The value of `key`.
    #[inline(always)] // Out of line, an integer lookup takes a fifth longer.
    pub fn get(&self, key: &K) -> Option<V> {
        let key = key.encode();
        let (_, slot) = self.find(self.hash(key.as_ref()), key.as_ref())?;
        Some(record::value(slot))
    }

    /// Whether `key` has a value.
    pub fn contains_key(&self, key: &K) -> bool {
        self.slot_of(key).is_some()
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        get_u32(self.memory.as_ref(), header::LEN) as usize
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The most entries it can hold.
    pub fn capacity(&self) -> usize {
        self.shape.capacity()
    }

    /// The table's capacity and key size.
    pub fn shape(&self) -> Shape<K, V> {
        self.shape
    }

    /// Gives the memory back, with the table in it.
    pub fn into_memory(self) -> M {
        self.memory
    }

    /// Checks every invariant. It reads the whole table and hashes every key, but does not allocate.
    /// Values are not checked.
    ///
    /// # Errors
    /// [`Error::Invalid`], which says what is damaged.
    ///
    /// [`open`](Table::open) has an example.
    pub fn validate(&self) -> Result<(), Error> {
        self.shape.slots.validate(self.slot_memory(), self.len())?;
        let keys_fit = self.occupied().all(|(_, _, bytes)| {
            let key_len = record::key_len(bytes);
            key_len <= self.shape.max_key_bytes() && K::FIXED_LEN.is_none_or(|len| len == key_len)
        });
        ensure(keys_fit, "a key has an impossible length")?;
        let reachable = self.occupied().all(|(slot, hash, bytes)| {
            let key = record::key::<K, V>(bytes);
            hash == self.hash(key) && self.find(hash, key).is_some_and(|(found, _)| found == slot)
        });
        ensure(reachable, "a key does not lead to its entry")
    }

    #[inline]
    pub(crate) fn hash(&self, key: &[u8]) -> u32 {
        self.seed.hash(key) as u32
    }

    #[inline]
    pub(crate) fn slot_memory(&self) -> &[u8] {
        &self.memory.as_ref()[header::BYTES..]
    }

    #[inline]
    pub(crate) fn bytes_of(&self, slot: Slot) -> &[u8] {
        &self.slot_memory()[self.shape.slots.range(slot)]
    }

    fn occupied(&self) -> impl Iterator<Item = (Slot, u32, &[u8])> {
        self.shape.slots.occupied(self.slot_memory())
    }

    /// The slot of `key`, and that slot's bytes.
    #[inline(always)]
    pub(crate) fn find(&self, hash: u32, key: &[u8]) -> Option<(Slot, &[u8])> {
        self.shape.slots.find(self.slot_memory(), hash, |slot| record::key::<K, V>(slot) == key)
    }

    #[inline]
    fn slot_of(&self, key: &K) -> Option<Slot> {
        let key = key.encode();
        Some(self.find(self.hash(key.as_ref()), key.as_ref())?.0)
    }
}

impl<K: Key + ?Sized, M: AsRef<[u8]> + AsMut<[u8]>, V: Value> Table<K, M, V> {
    /// Makes an empty table in the first [`Shape::bytes`] of `memory`, whatever they held.
    ///
    /// Any alignment works; 64 bytes is fastest.
    ///
    /// # Errors
    /// [`Error::MemoryTooSmall`] if it is shorter than that.
    ///
    /// # Examples
    /// ```
    /// use xhash::{Seed, Shape, Table};
    ///
    /// let mut memory = [0; 1024];
    /// let mut table = Table::create_in(&mut memory, Shape::integers(10)?, Seed::fixed(1))?;
    /// table.insert(&1, 2)?;
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn create_in(mut memory: M, shape: Shape<K, V>, seed: Seed) -> Result<Self, Error> {
        shape.format(memory.as_mut(), seed)?;
        Ok(Self { memory, shape, seed })
    }

    /// Sets the value of `key`, and returns the one it replaced.
    ///
    /// # Errors
    /// Only a new key can fail: with [`Error::Full`], [`Error::KeyTooLong`], or in a damaged table
    /// [`Error::Invalid`].
    ///
    /// # Examples
    /// ```
    /// # use xhash::{Shape, Table};
    /// let mut table = Table::new(Shape::strings(1, 8)?)?;
    /// assert_eq!(table.insert(b"root", 1)?, None);
    /// assert_eq!(table.insert(b"root", 2)?, Some(1));
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn insert(&mut self, key: &K, value: V) -> Result<Option<V>, Error> {
        let key = key.encode();
        let (key, hash) = (key.as_ref(), self.hash(key.as_ref()));
        match self.find(hash, key) {
            Some((slot, _)) => Ok(Some(self.replace(slot, &value))),
            None => self.append(hash, key, &value).map(|_| None),
        }
    }

    /// Sets the value of `key` only if it is present, and returns the one it replaced.
    ///
    /// # Examples
    /// ```
    /// # use xhash::{Shape, Table};
    /// let mut table = Table::new(Shape::integers(2)?)?;
    /// table.insert(&1, 10)?;
    /// assert_eq!([table.update(&1, 11), table.update(&2, 20)], [Some(10), None]);
    /// assert!(!table.contains_key(&2));
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn update(&mut self, key: &K, value: V) -> Option<V> {
        Some(self.replace(self.slot_of(key)?, &value))
    }

    /// Deletes `key`, and returns its value.
    pub fn remove(&mut self, key: &K) -> Option<V> {
        Some(self.take(self.slot_of(key)?))
    }

    /// Deletes the entries that `keep` turns down. It may change the values of the others.
    ///
    /// # Examples
    /// ```
    /// # use xhash::{Shape, Table};
    /// let mut hits = Table::new(Shape::strings(2, 8)?)?;
    /// hits.insert(b"hot", 8)?;
    /// hits.insert(b"cold", 1)?;
    /// hits.retain(|_name, count| {
    ///     *count /= 2;
    ///     *count > 0
    /// });
    /// assert!(hits.iter().eq([(&b"hot"[..], 4)]));
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn retain(&mut self, mut keep: impl FnMut(K::Item<'_>, &mut V) -> bool) {
        let mut cursor = 0;
        while let Some(slot) = self.shape.slots.next_occupied(self.slot_memory(), &mut cursor) {
            let bytes = self.bytes_of(slot);
            let mut value = record::value(bytes);
            match keep(K::decode(record::key::<K, V>(bytes)), &mut value) {
                true => self.replace(slot, &value),
                false => self.take(slot),
            };
        }
    }

    /// Deletes every entry.
    pub fn clear(&mut self) {
        self.shape.slots.clear(self.slot_memory_mut());
        self.set_len(0);
    }

    /// Moves every entry to a new table of another shape in `memory`, and leaves this one empty.
    ///
    /// The seed and the stored hashes carry over, so no key is hashed again.
    ///
    /// # Errors
    /// [`Error::MemoryTooSmall`] if the shape does not fit in `memory`, and those of
    /// [`insert`](Self::insert) if the entries do not fit in the shape. This table then keeps them all.
    ///
    /// # Examples
    /// ```
    /// # use xhash::{Shape, Table};
    /// let mut small = Table::new(Shape::integers(1)?)?;
    /// small.insert(&1, 10)?;
    /// let shape = Shape::integers(100)?;
    /// let large = small.move_into(vec![0; shape.bytes()], shape)?;
    /// assert_eq!((small.len(), large.get(&1)), (0, Some(10)));
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn move_into<N>(&mut self, memory: N, shape: Shape<K, V>) -> Result<Table<K, N, V>, Error>
    where
        N: AsRef<[u8]> + AsMut<[u8]>,
    {
        let mut moved = Table::create_in(memory, shape, self.seed)?;
        for (_, hash, bytes) in self.occupied() {
            moved.append(hash, record::key::<K, V>(bytes), &record::value(bytes))?;
        }
        self.clear();
        Ok(moved)
    }

    pub(crate) fn replace(&mut self, slot: Slot, value: &V) -> V {
        let range = self.shape.slots.range(slot);
        let bytes = &mut self.slot_memory_mut()[range];
        let old = record::value(bytes);
        record::set_value(bytes, value);
        old
    }

    pub(crate) fn take(&mut self, slot: Slot) -> V {
        self.shape.slots.vacate(self.slot_memory_mut(), slot);
        // A damaged table may have more entries than it counts.
        self.set_len(self.len().saturating_sub(1));
        record::value(self.bytes_of(slot))
    }

    /// Adds a key that is known to be absent.
    pub(crate) fn append(&mut self, hash: u32, key: &[u8], value: &V) -> Result<Slot, Error> {
        self.shape.check_key(key)?;
        if self.len() == self.capacity() {
            return Err(Error::Full);
        }
        let place = self.shape.slots.insert(self.slot_memory_mut(), hash);
        let (slot, bytes) = place.ok_or(Error::Invalid("its slots disagree with its length"))?;
        record::set_key::<V>(bytes, key);
        record::set_value(bytes, value);
        self.set_len(self.len() + 1);
        Ok(slot)
    }

    fn set_len(&mut self, len: usize) {
        set_u32(self.memory.as_mut(), header::LEN, len as u32);
    }

    fn slot_memory_mut(&mut self) -> &mut [u8] {
        &mut self.memory.as_mut()[header::BYTES..]
    }
}

impl<K: ?Sized, M: Clone, V> Clone for Table<K, M, V> {
    fn clone(&self) -> Self {
        Self { memory: self.memory.clone(), ..*self }
    }
}

/// Tables are equal if they have the same keys with equal values, whatever their shapes and seeds.
impl<K, M, N, V> PartialEq<Table<K, N, V>> for Table<K, M, V>
where
    K: Key + ?Sized,
    M: AsRef<[u8]>,
    N: AsRef<[u8]>,
    V: Value + PartialEq,
{
    fn eq(&self, other: &Table<K, N, V>) -> bool {
        let is_in_other = |(_, _, mine): (Slot, u32, &[u8])| {
            let key = record::key::<K, V>(mine);
            let theirs = other.find(other.hash(key), key).map(|(_, it)| record::value::<V>(it));
            theirs == Some(record::value(mine))
        };
        self.len() == other.len() && self.occupied().all(is_in_other)
    }
}

impl<K: Key + ?Sized, M: AsRef<[u8]>, V: Value + Eq> Eq for Table<K, M, V> {}

impl<K: Key + ?Sized, M: AsRef<[u8]>, V: Value> fmt::Debug for Table<K, M, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("len", &self.len())
            .field("shape", &self.shape)
            .finish_non_exhaustive()
    }
}

#[test]
fn a_key_that_is_longer_than_the_shape_allows_is_damage() {
    let mut table = Table::with_seed(Shape::strings(1, 1).unwrap(), Seed::fixed(0)).unwrap();
    let slot = table.append(table.hash(b"a"), b"a", &0).unwrap();
    let range = table.shape.slots.range(slot);
    record::set_key::<u64>(&mut table.slot_memory_mut()[range], b"ab");
    assert_eq!(table.validate(), Err(Error::Invalid("a key has an impossible length")));
}
