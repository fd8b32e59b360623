//! A cache of plain values, for users who need no hooks.

use std::marker::PhantomData;
use std::panic::RefUnwindSafe;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, mem, ops, slice};

use crate::nodes::Place;
use crate::pool::Shortage;
use crate::sync::{Mutex, lock};
use crate::{BuildError, Builder, Cache, Hooks, InsertError, Iter, MAX_NAME_BYTES, NodeIndex, Ref};

/// A thread-safe cache from names to values, which needs no [`Hooks`].
///
/// A value is read in place through an [`Item`], and is dropped once it has left the map and its
/// last item has gone. Until then it keeps one of the map's nodes, so give the map
/// [spare ones](Builder::spare_nodes) if items are held for long.
///
/// # Examples
/// ```
/// let sizes = xcache::Map::new(2)?;
/// sizes.insert(b"a", 10)?;
/// sizes.insert(b"b", 20)?;
/// assert_eq!(sizes.get(b"a").as_deref(), Some(&10));
///
/// sizes.insert(b"c", 30)?;
/// assert!(sizes.get(b"b").is_none());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Map<V>(Cache<Slots<V>>);

/// A value in a [`Map`]. It stays valid even if it is evicted, replaced or removed meanwhile.
///
/// # Examples
/// ```
/// let map = xcache::Map::new(2)?;
/// let old = map.insert(b"motd", String::from("hello"))?;
/// map.insert(b"motd", String::from("goodbye"))?;
/// assert_eq!((old.name(), old.as_str()), (&b"motd"[..], "hello"));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Item<'a, V>(Ref<'a, Slots<V>>);

/// The values of a [`Map`]; see [`Map::iter`].
pub struct Items<'a, V>(Iter<'a, Slots<V>>);

struct Slots<V>(PhantomData<fn() -> V>);

struct Slot<V> {
    value: OnceLock<V>,
    /// Held while the value is made, so that others wait for it and do not make their own.
    making: Mutex<()>,
}

impl<V> Hooks for Slots<V> {
    type Value = Slot<V>;

    fn node_init(&self, _: NodeIndex) -> Slot<V> {
        Slot { value: OnceLock::new(), making: Mutex::new(()) }
    }

    fn put(&self, _: &[u8], slot: &mut Slot<V>) {
        slot.value.take();
    }
}

impl<V> Builder<Map<V>> {
    /// Allocates all that the map will ever need, apart from what its values allocate.
    ///
    /// # Errors
    /// If a setting is out of range, or the memory cannot be had.
    pub fn build_map(self) -> Result<Map<V>, BuildError> {
        self.cast().build(Slots(PhantomData)).map(Map)
    }
}

impl<V> Map<V> {
    /// A map for up to `capacity` values, which evicts the least recently used one.
    ///
    /// # Errors
    /// If `capacity` is zero or too large.
    pub fn new(capacity: usize) -> Result<Self, BuildError> {
        Self::builder(capacity).build_map()
    }

    /// Starts on a map with other settings. [`Builder::build_map`] finishes it.
    ///
    /// # Examples
    /// ```
    /// use xcache::{Map, Order};
    ///
    /// let map: Map<u64> = Map::builder(1000).order(Order::SecondChance).spare_nodes(8).build_map()?;
    /// assert_eq!(map.capacity(), 1000);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn builder(capacity: usize) -> Builder<Self> {
        Builder::new(capacity)
    }

    /// The value of `name`, unless it has none or that is still being made. This counts as a hit.
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Item<'_, V>> {
        Item::of(self.0.lookup(name)?)
    }

    /// Whether [`get`](Self::get) would find a value. This counts as no hit.
    pub fn contains_key(&self, name: &[u8]) -> bool {
        self.0.peek(name).is_some_and(|entry| Self::is_found(&entry))
    }

    fn is_found(entry: &Ref<'_, Slots<V>>) -> bool {
        !entry.is_evicted() && entry.value.get().is_some()
    }

    /// Sets the value of `name`. Items of the old value keep showing that one. It is removed first, so
    /// another thread may find no value in between.
    ///
    /// # Errors
    /// Those of [`get_or_insert_with`](Self::get_or_insert_with). The old value is gone all the same.
    ///
    /// # Examples
    /// ```
    /// let map = xcache::Map::new(10)?;
    /// map.insert(b"a", 1)?;
    /// assert_eq!(*map.insert(b"a", 2)?, 2);
    /// assert!(map.remove(b"a") && !map.contains_key(b"a"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[expect(clippy::missing_panics_doc, reason = "the loop ends once the value is taken")]
    pub fn insert(&self, name: &[u8], value: V) -> Result<Item<'_, V>, InsertError> {
        let mut value = Some(value);
        loop {
            let item = self.get_or_insert_with(name, || value.take().expect("it is used once"))?;
            if value.is_none() {
                return Ok(item);
            }
            self.0.remove(&item.0);
        }
    }

    /// The value of `name`, which `make` makes if there is none.
    ///
    /// Other threads that ask for the same name meanwhile wait for that value, and no other name is
    /// held up. `make` may use the map, but must not insert its own name.
    ///
    /// # Errors
    /// [`InsertError::NameTooLong`], or [`InsertError::NoFreeNode`] if an item or another thread holds
    /// every node. With a [hasher](Builder::hasher) of your own, [`InsertError::Collisions`] if they
    /// hold every entry of a full shard.
    ///
    /// # Examples
    /// ```
    /// let lengths = xcache::Map::new(100)?;
    /// assert_eq!(*lengths.get_or_insert_with(b"word", || 4)?, 4);
    /// assert_eq!(*lengths.get_or_insert_with(b"word", || unreachable!())?, 4);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn get_or_insert_with(
        &self,
        name: &[u8],
        make: impl FnOnce() -> V,
    ) -> Result<Item<'_, V>, InsertError> {
        self.try_get_or_insert_with(name, || Ok(make()))
    }

    /// Like [`get_or_insert_with`](Self::get_or_insert_with), for a `make` that can fail. If it fails
    /// or panics, nothing is cached, and the next thread that waits for the name has its own try.
    ///
    /// # Errors
    /// That of `make`, or those of [`get_or_insert_with`](Self::get_or_insert_with).
    ///
    /// # Examples
    /// ```
    /// use std::error::Error;
    ///
    /// let numbers = xcache::Map::<u32>::new(100)?;
    /// let parse = |text: &str| {
    ///     numbers.try_get_or_insert_with(text.as_bytes(), || Ok::<_, Box<dyn Error>>(text.parse()?))
    /// };
    /// assert_eq!(*parse("12")?, 12);
    /// assert!(parse("twelve").is_err() && numbers.len() == 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn try_get_or_insert_with<E: From<InsertError>>(
        &self,
        name: &[u8],
        make: impl FnOnce() -> Result<V, E>,
    ) -> Result<Item<'_, V>, E> {
        loop {
            let entry = self.insert_entry(name)?;
            if entry.value.get().is_some() {
                return Ok(Item(entry));
            }
            let making = lock(&entry.making);
            if entry.value.get().is_none() {
                if entry.is_removed() {
                    continue;
                }
                let unless_made = RemoveOnDrop(&entry);
                let value = make()?;
                entry.value.get_or_init(|| value);
                mem::forget(unless_made);
            }
            drop(making);
            return Ok(Item(entry));
        }
    }

    /// Takes `name` out of the map, and says whether it was there.
    pub fn remove(&self, name: &[u8]) -> bool {
        // An evicted value goes too, or the next insert of its name would bring it back.
        self.0.peek(name).is_some_and(|entry| {
            let was_there = Self::is_found(&entry);
            self.0.remove(&entry) && was_there
        })
    }

    /// Takes out the values that `keep` turns down. Those that are still being made stay.
    ///
    /// # Examples
    /// ```
    /// let map = xcache::Map::new(10)?;
    /// map.insert(b"old.1", 1)?;
    /// map.insert(b"new.1", 2)?;
    /// map.retain(|name, _| !name.starts_with(b"old."));
    /// assert!(map.iter().map(|item| *item).eq([2]));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn retain(&self, mut keep: impl FnMut(&[u8], &V) -> bool) {
        // Evicted values too: one that somebody holds comes back with the next insert of its name.
        let entries = (0..self.0.nodes() as u32).filter_map(|it| self.0.try_acquire(NodeIndex(it)));
        let items = entries.filter(|entry| !entry.is_removed()).filter_map(Item::of);
        for item in items.filter(|item| !keep(item.name(), item)) {
            self.0.remove(&item.0);
        }
    }

    /// Takes out every value, except those that are still being made.
    pub fn clear(&self) {
        self.retain(|_, _| false);
    }

    /// The values, in no particular order; see [`Cache::iter`].
    pub fn iter(&self) -> Items<'_, V> {
        Items(self.0.iter())
    }

    /// The number of values, with those that are being made.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether there is no value.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The most values that it holds.
    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    #[inline]
    fn insert_entry(&self, name: &[u8]) -> Result<Ref<'_, Slots<V>>, InsertError> {
        if name.len() > MAX_NAME_BYTES {
            return Err(InsertError::NameTooLong);
        }
        let place = self.0.place(name);
        loop {
            let shortage = match self.0.insert_at(place, name) {
                Ok(entry) => return Ok(entry),
                Err(shortage) => shortage,
            };
            let clock = self.0.clock.0.load(Relaxed);
            if !self.evict_unheld(shortage, place) && self.is_still_short(shortage, place, clock) {
                return Err(self.0.error_for(shortage));
            }
        }
    }

    /// A victim that somebody holds frees no node, so this evicts the oldest that nobody holds. Only
    /// its own entries can make room in a full shard.
    fn evict_unheld(&self, shortage: Shortage, place: Place) -> bool {
        let shards = match shortage {
            Shortage::FullShard => slice::from_ref(&self.0.shards[usize::from(place.shard)]),
            _ => &self.0.shards,
        };
        let victim = self.0.peek_lru_in(shards, |node| self.0.nodes[node].refs.get() == 1);
        victim.map(|victim| self.0.evict(&victim)).is_some()
    }

    /// A search that began at `clock` also finds no victim if other threads have emptied the map. They
    /// may even have filled it again by now, which moves the clock.
    fn is_still_short(&self, shortage: Shortage, place: Place, clock: u64) -> bool {
        let has_no_room = match shortage {
            Shortage::FullShard => self.0.lock(place).index().is_full(),
            _ => !self.0.can_insert(),
        };
        has_no_room && self.0.clock.0.load(Relaxed) == clock
    }
}

/// Removes an entry whose value could not be made.
struct RemoveOnDrop<'a, V>(&'a Ref<'a, Slots<V>>);

impl<V> Drop for RemoveOnDrop<'_, V> {
    fn drop(&mut self) {
        self.0.cache().remove(self.0);
    }
}

impl<'a, V> Item<'a, V> {
    #[inline]
    fn of(entry: Ref<'a, Slots<V>>) -> Option<Self> {
        entry.value.get().is_some().then(|| Self(entry))
    }

    /// The value's name.
    pub fn name(&self) -> &[u8] {
        self.0.name()
    }
}

impl<V> ops::Deref for Item<'_, V> {
    type Target = V;

    #[inline]
    fn deref(&self) -> &V {
        self.0.value.get().expect("only an entry with a value becomes an item")
    }
}

impl<V> Clone for Item<'_, V> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<V: fmt::Debug> fmt::Debug for Item<'_, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Item(\"{}\", {:?})", self.name().escape_ascii(), **self)
    }
}

impl<V> fmt::Debug for Map<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Map").field(&self.0).finish()
    }
}

// A panic in `make` or `keep` leaves the map whole.
impl<V: RefUnwindSafe> RefUnwindSafe for Map<V> {}

impl<'a, V> IntoIterator for &'a Map<V> {
    type Item = Item<'a, V>;
    type IntoIter = Items<'a, V>;

    fn into_iter(self) -> Items<'a, V> {
        self.iter()
    }
}

impl<'a, V> Iterator for Items<'a, V> {
    type Item = Item<'a, V>;

    fn next(&mut self) -> Option<Item<'a, V>> {
        self.0.find_map(Item::of)
    }
}

impl<V> fmt::Debug for Items<'_, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Items").field(&self.0).finish()
    }
}

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use super::*;

    /// Each step is what another thread may do between a failed search for a victim and this check.
    #[test]
    fn an_insert_gives_up_only_if_no_node_has_come_free_since_it_looked_for_a_victim() {
        let map = Map::new(2).unwrap();
        let place = map.0.place(b"new");
        let _held = map.insert(b"a", ()).unwrap();
        let second = map.insert(b"b", ()).unwrap();
        assert!(map.insert(b"new", ()).is_err());
        let clock = map.0.clock.0.load(Relaxed);
        let is_short = || {
            [Shortage::NoFreeNode, Shortage::FullShard]
                .map(|it| map.is_still_short(it, place, clock))
        };
        assert_eq!(is_short(), [true; 2]);
        drop(second);
        map.clear();
        assert_eq!(is_short(), [false; 2]);
        map.insert(b"c", ()).unwrap();
        assert_eq!((map.0.can_insert(), is_short()), (false, [false; 2]));
    }
}
