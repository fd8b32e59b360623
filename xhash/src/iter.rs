//! Going through a table's entries.

use core::fmt;
use core::iter::FusedIterator;

use crate::shape::record;
use crate::{Key, Shape, Table, Value};

/// The keys and values of a [`Table`]; see [`Table::iter`].
pub struct Iter<'a, K: ?Sized, V = u64> {
    shape: Shape<K, V>,
    slot_memory: &'a [u8],
    cursor: usize,
}

impl<K: Key + ?Sized, M: AsRef<[u8]>, V: Value> Table<K, M, V> {
    /// Every key and its value, in no particular order. A key comes as a `u64` or a `&[u8]`.
    ///
    /// # Examples
    /// ```
    /// # use xhash::{Shape, Table};
    /// let mut sizes = Table::new(Shape::strings(2, 8)?)?;
    /// sizes.insert(b"root", 10)?;
    /// sizes.insert(b"swap", 2)?;
    /// assert_eq!(sizes.iter().max_by_key(|&(_, size)| size), Some((&b"root"[..], 10)));
    /// # Ok::<(), xhash::Error>(())
    /// ```
    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter { shape: self.shape(), slot_memory: self.slot_memory(), cursor: 0 }
    }
}

impl<'a, K: Key + ?Sized, M: AsRef<[u8]>, V: Value> IntoIterator for &'a Table<K, M, V> {
    type Item = (K::Item<'a>, V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Iter<'a, K, V> {
        self.iter()
    }
}

impl<'a, K: Key + ?Sized, V: Value> Iterator for Iter<'a, K, V> {
    type Item = (K::Item<'a>, V);

    fn next(&mut self) -> Option<Self::Item> {
        let slot = self.shape.slots.next_occupied(self.slot_memory, &mut self.cursor)?;
        let bytes = &self.slot_memory[self.shape.slots.range(slot)];
        Some((K::decode(record::key::<K, V>(bytes)), record::value(bytes)))
    }
}

impl<K: Key + ?Sized, V: Value> FusedIterator for Iter<'_, K, V> {}

impl<K: ?Sized, V> Clone for Iter<'_, K, V> {
    fn clone(&self) -> Self {
        Self { ..*self }
    }
}

impl<K: ?Sized, V> fmt::Debug for Iter<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").finish_non_exhaustive()
    }
}
