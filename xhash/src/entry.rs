//! Looking a key up once, and then reading, changing, adding or deleting its entry.

use core::fmt;

use crate::shape::record;
use crate::slots::Slot;
use crate::{Error, Key, Owned, Table, Value};

/// A key's place in a table; see [`Table::entry`].
///
/// # Examples
/// ```
/// use xhash::{Entry, Shape, Table};
///
/// let mut locks = Table::new(Shape::integers(10)?)?;
/// let mut lock = |block, client| match locks.entry(&block) {
///     Entry::Occupied(holder) => Ok(holder.get() == client),
///     Entry::Vacant(free) => free.insert(client).map(|_| true),
/// };
/// assert_eq!([lock(5, 1)?, lock(5, 2)?, lock(5, 1)?], [true, false, true]);
/// # Ok::<(), xhash::Error>(())
/// ```
pub enum Entry<'a, K: ?Sized, M = Owned, V = u64> {
    /// The key has a value.
    Occupied(OccupiedEntry<'a, K, M, V>),
    /// It has none.
    Vacant(VacantEntry<'a, K, M, V>),
}

/// The place of a key that has a value.
///
/// # Examples
/// ```
/// # use xhash::{Entry, Shape, Table};
/// let mut references = Table::new(Shape::integers(10)?)?;
/// references.insert(&5, 1)?;
/// if let Entry::Occupied(mut count) = references.entry(&5) {
///     match count.get() {
///         1 => count.remove(),
///         more => count.insert(more - 1),
///     };
/// }
/// assert!(references.is_empty());
/// # Ok::<(), xhash::Error>(())
/// ```
pub struct OccupiedEntry<'a, K: ?Sized, M = Owned, V = u64> {
    table: &'a mut Table<K, M, V>,
    slot: Slot,
}

/// The place of a key that has no value. The table may have no room for one.
///
/// # Examples
/// ```
/// # use xhash::{Entry, Error, Shape, Table};
/// let mut full = Table::new(Shape::integers(0)?)?;
/// let Entry::Vacant(place) = full.entry(&5) else { panic!("it is empty") };
/// assert_eq!(place.insert(1).unwrap_err(), Error::Full);
/// # Ok::<(), xhash::Error>(())
/// ```
pub struct VacantEntry<'a, K: ?Sized, M = Owned, V = u64> {
    table: &'a mut Table<K, M, V>,
    key: &'a K,
    hash: u32,
}

impl<K: Key + ?Sized, M: AsRef<[u8]> + AsMut<[u8]>, V: Value> Table<K, M, V> {
    /// The place of `key`, for a change that depends on what is there. The key is hashed once.
    ///
    /// # Examples
    /// ```
    /// # use xhash::{Shape, Table};
    /// let mut counts = Table::new(Shape::strings(10, 8)?)?;
    /// for word in ["to", "be", "or", "not", "to", "be"] {
    ///     counts.entry(word.as_bytes()).and_modify(|count| *count += 1).or_insert(1)?;
    /// }
    /// assert_eq!([counts.get(b"be"), counts.get(b"or")], [Some(2), Some(1)]);
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn entry<'a>(&'a mut self, key: &'a K) -> Entry<'a, K, M, V> {
        let bytes = key.encode();
        let hash = self.hash(bytes.as_ref());
        match self.find(hash, bytes.as_ref()) {
            Some((slot, _)) => Entry::Occupied(OccupiedEntry { table: self, slot }),
            None => Entry::Vacant(VacantEntry { table: self, key, hash }),
        }
    }
}

impl<'a, K: Key + ?Sized, M: AsRef<[u8]> + AsMut<[u8]>, V: Value> Entry<'a, K, M, V> {
    /// Has `change` change the value, if there is one.
    pub fn and_modify(mut self, change: impl FnOnce(&mut V)) -> Self {
        if let Self::Occupied(entry) = &mut self {
            let mut value = entry.get();
            change(&mut value);
            entry.insert(value);
        }
        self
    }

    /// Gives the key `value` if it has none. There is no `&mut V` to return, since values are copied in
    /// and out.
    ///
    /// # Errors
    /// Those of [`Table::insert`].
    pub fn or_insert(self, value: V) -> Result<OccupiedEntry<'a, K, M, V>, Error> {
        self.or_insert_with(|| value)
    }

    /// Gives the key the value that `make` makes, if it has none.
    ///
    /// # Errors
    /// Those of [`Table::insert`].
    ///
    /// # Examples
    /// ```
    /// # use xhash::{Shape, Table};
    /// let (mut numbers, mut next) = (Table::new(Shape::strings(10, 8)?)?, 100..);
    /// let mut number_of = |name: &[u8]| {
    ///     numbers.entry(name).or_insert_with(|| next.next().unwrap()).map(|entry| entry.get())
    /// };
    /// assert_eq!([number_of(b"a")?, number_of(b"b")?, number_of(b"a")?], [100, 101, 100]);
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn or_insert_with(
        self,
        make: impl FnOnce() -> V,
    ) -> Result<OccupiedEntry<'a, K, M, V>, Error> {
        match self {
            Self::Occupied(entry) => Ok(entry),
            Self::Vacant(entry) => entry.insert(make()),
        }
    }
}

impl<K: Key + ?Sized, M: AsRef<[u8]> + AsMut<[u8]>, V: Value> OccupiedEntry<'_, K, M, V> {
    /// A copy of the value.
    pub fn get(&self) -> V {
        record::value(self.table.bytes_of(self.slot))
    }

    /// Sets the value, and returns the one it replaced.
    pub fn insert(&mut self, value: V) -> V {
        self.table.replace(self.slot, &value)
    }

    /// Deletes the key, and returns its value.
    pub fn remove(self) -> V {
        self.table.take(self.slot)
    }
}

impl<'a, K: Key + ?Sized, M: AsRef<[u8]> + AsMut<[u8]>, V: Value> VacantEntry<'a, K, M, V> {
    /// Adds the key with `value`.
    ///
    /// # Errors
    /// Those of [`Table::insert`].
    pub fn insert(self, value: V) -> Result<OccupiedEntry<'a, K, M, V>, Error> {
        let slot = self.table.append(self.hash, self.key.encode().as_ref(), &value)?;
        Ok(OccupiedEntry { table: self.table, slot })
    }
}

impl<K: ?Sized, M, V> fmt::Debug for Entry<'_, K, M, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Occupied(entry) => entry.fmt(f),
            Self::Vacant(entry) => entry.fmt(f),
        }
    }
}

impl<K: ?Sized, M, V> fmt::Debug for OccupiedEntry<'_, K, M, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("OccupiedEntry").finish_non_exhaustive()
    }
}

impl<K: ?Sized, M, V> fmt::Debug for VacantEntry<'_, K, M, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("VacantEntry").finish_non_exhaustive()
    }
}
