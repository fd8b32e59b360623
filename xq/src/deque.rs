//! A ring for one owner, open at both ends.

use alloc::boxed::Box;
use alloc::vec;
use core::fmt;
use core::hash::{Hash, Hasher};
use core::iter::{Chain, Copied, FusedIterator};
use core::ops::{Deref, DerefMut};
use core::slice;

use crate::{LayoutError, MAX_CAPACITY};

/// The word that holds the number of the front slot.
const FRONT: usize = 0;
/// The word that holds the number of slots in use.
const LEN: usize = 1;
const HEADER_WORDS: usize = 2;

// The length of a full deque fits in its word.
static_assertions::const_assert!(MAX_CAPACITY <= u32::MAX as usize);

/// The length of the slice in which a [`Deque`] holds exactly `capacity` indexes.
///
/// # Panics
///
/// If `capacity` is above [`MAX_CAPACITY`].
///
/// # Examples
/// ```
/// let mut words = [0; xq::deque_words(3)];
/// assert_eq!(xq::Deque::attach(&mut words)?.capacity(), 3);
/// # Ok::<(), xq::LayoutError>(())
/// ```
pub const fn deque_words(capacity: usize) -> usize {
    assert!(capacity <= MAX_CAPACITY, "capacity is above 2^31");
    HEADER_WORDS + capacity
}

/// A bounded stack and queue of indexes, for one owner at a time.
///
/// All of its state is in its words, and none of it is an address, so the words may be copied or
/// mapped elsewhere and attached again.
///
/// # Examples
/// ```
/// use xq::Deque;
///
/// // The free buffers. The one that was freed last is used first, while it is still warm.
/// let mut free = Deque::from_iter(0..4);
/// let buffer = free.pop_back().unwrap();
/// assert_eq!(free.push_back(buffer), Ok(()));
/// assert_eq!(free, Deque::from_iter([0, 1, 2, 3]));
/// ```
#[derive(Clone)]
pub struct Deque<M = Box<[u32]>> {
    words: M,
}

static_assertions::assert_impl_all!(Deque: Send, Sync);
static_assertions::assert_eq_size!(Deque<&mut [u32]>, &mut [u32]);

impl Deque {
    /// Allocates an empty deque that holds exactly `capacity` indexes.
    ///
    /// # Panics
    ///
    /// If `capacity` is above [`MAX_CAPACITY`].
    pub fn new(capacity: usize) -> Self {
        let words = vec![0; deque_words(capacity)].into();
        Self { words }
    }
}

impl<'a> Deque<&'a mut [u32]> {
    /// Takes up the deque that `words` holds. Zeroed memory is an empty deque.
    ///
    /// # Errors
    ///
    /// If the length is not one that [`deque_words`] gives, or the header is damaged.
    ///
    /// # Examples
    /// ```
    /// use xq::{Deque, deque_words};
    ///
    /// let mut words = [0; deque_words(2)];
    /// Deque::attach(&mut words)?.push_back(7).unwrap();
    ///
    /// let mut copy = words;
    /// assert_eq!(Deque::attach(&mut copy)?.pop_front(), Some(7));
    /// # Ok::<(), xq::LayoutError>(())
    /// ```
    pub fn attach(words: &'a mut [u32]) -> Result<Self, LayoutError> {
        let capacity = words.len().wrapping_sub(HEADER_WORDS);
        if capacity > MAX_CAPACITY {
            return Err(LayoutError::Length { words: words.len() });
        }
        if words[FRONT] as usize >= capacity.max(1) || words[LEN] as usize > capacity {
            return Err(LayoutError::Header);
        }
        Ok(Self { words })
    }
}

impl<M: Deref<Target = [u32]>> Deque<M> {
    /// How many indexes fit.
    pub fn capacity(&self) -> usize {
        self.words.len() - HEADER_WORDS
    }

    /// How many indexes it holds.
    pub fn len(&self) -> usize {
        self.words[LEN] as usize
    }

    /// Whether a pop would find nothing.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether a push would fail.
    pub fn is_full(&self) -> bool {
        self.len() == self.capacity()
    }

    /// The index that [`pop_front`](Self::pop_front) would return.
    pub fn front(&self) -> Option<u32> {
        self.get(0)
    }

    /// The index that [`pop_back`](Self::pop_back) would return.
    pub fn back(&self) -> Option<u32> {
        self.get(self.len().checked_sub(1)?)
    }

    /// The index that lies `offset` places behind the front.
    ///
    /// # Examples
    /// ```
    /// let deque = xq::Deque::from_iter([7, 8]);
    /// assert_eq!([0, 1, 2].map(|offset| deque.get(offset)), [Some(7), Some(8), None]);
    /// ```
    pub fn get(&self, offset: usize) -> Option<u32> {
        (offset < self.len()).then(|| self.words[HEADER_WORDS + self.slot(offset)])
    }

    /// The indexes from front to back.
    ///
    /// # Examples
    /// ```
    /// let mut deque = xq::Deque::new(3);
    /// deque.push_back(2).unwrap();
    /// deque.push_front(1).unwrap();
    /// assert!(deque.iter().eq([1, 2]));
    /// ```
    pub fn iter(&self) -> Iter<'_> {
        let (wrapped, first) = self.words[HEADER_WORDS..].split_at(self.words[FRONT] as usize);
        let first = &first[..self.len().min(first.len())];
        Iter(first.iter().chain(&wrapped[..self.len() - first.len()]).copied())
    }

    /// The slot `offset` places behind the front. `offset` is at most the capacity, so a
    /// subtraction does the work of a division.
    fn slot(&self, offset: usize) -> usize {
        let slot = self.words[FRONT] as usize + offset;
        slot.checked_sub(self.capacity()).unwrap_or(slot)
    }
}

impl<M: DerefMut<Target = [u32]>> Deque<M> {
    /// Adds `value` at the back.
    ///
    /// # Errors
    ///
    /// Hands `value` back if the deque is full.
    ///
    /// # Examples
    /// ```
    /// let mut deque = xq::Deque::new(1);
    /// assert_eq!(deque.push_back(1), Ok(()));
    /// assert_eq!(deque.push_back(2), Err(2));
    /// ```
    pub fn push_back(&mut self, value: u32) -> Result<(), u32> {
        if self.is_full() {
            return Err(value);
        }
        let slot = self.slot(self.len());
        self.words[HEADER_WORDS + slot] = value;
        self.words[LEN] += 1;
        Ok(())
    }

    /// Adds `value` at the front.
    ///
    /// # Errors
    ///
    /// Hands `value` back if the deque is full.
    ///
    /// # Examples
    /// ```
    /// // Work that could not be finished keeps its turn.
    /// let mut waiting = xq::Deque::from_iter([1, 2]);
    /// let first = waiting.pop_front().unwrap();
    /// assert_eq!(waiting.push_front(first), Ok(()));
    /// assert_eq!(waiting.front(), Some(1));
    /// ```
    pub fn push_front(&mut self, value: u32) -> Result<(), u32> {
        if self.is_full() {
            return Err(value);
        }
        let slot = self.slot(self.capacity() - 1);
        self.words[HEADER_WORDS + slot] = value;
        self.words[FRONT] = slot as u32;
        self.words[LEN] += 1;
        Ok(())
    }

    /// Removes the index at the back.
    pub fn pop_back(&mut self) -> Option<u32> {
        let value = self.back()?;
        self.words[LEN] -= 1;
        Some(value)
    }

    /// Removes the index at the front.
    pub fn pop_front(&mut self) -> Option<u32> {
        let value = self.front()?;
        self.words[FRONT] = self.slot(1) as u32;
        self.words[LEN] -= 1;
        Some(value)
    }

    /// Removes every index.
    pub fn clear(&mut self) {
        self.words[LEN] = 0;
    }
}

impl<M: Deref<Target = [u32]>> fmt::Debug for Deque<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Deque")
            .field("len", &self.len())
            .field("capacity", &self.capacity())
            .finish()
    }
}

/// Deques are equal if they hold the same indexes in the same order, whatever their capacities.
impl<M: Deref<Target = [u32]>, N: Deref<Target = [u32]>> PartialEq<Deque<N>> for Deque<M> {
    fn eq(&self, other: &Deque<N>) -> bool {
        self.iter().eq(other)
    }
}

impl<M: Deref<Target = [u32]>> Eq for Deque<M> {}

impl<M: Deref<Target = [u32]>> Hash for Deque<M> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.len().hash(state);
        self.iter().for_each(|index| index.hash(state));
    }
}

/// Allocates a deque that is full, as a list of free things is at the start.
///
/// # Panics
/// If there are more than [`MAX_CAPACITY`] indexes.
impl FromIterator<u32> for Deque {
    fn from_iter<I: IntoIterator<Item = u32>>(indexes: I) -> Self {
        let mut words: Box<[u32]> = [0; HEADER_WORDS].into_iter().chain(indexes).collect();
        let len = words.len() - HEADER_WORDS;
        assert!(len <= MAX_CAPACITY, "capacity is above 2^31");
        words[LEN] = len as u32;
        Self { words }
    }
}

/// The indexes of a borrowed [`Deque`], from front to back; see [`Deque::iter`].
#[derive(Clone, Debug)]
pub struct Iter<'a>(Copied<Chain<slice::Iter<'a, u32>, slice::Iter<'a, u32>>>);

impl Iterator for Iter<'_> {
    type Item = u32;

    fn next(&mut self) -> Option<u32> {
        self.0.next()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl DoubleEndedIterator for Iter<'_> {
    fn next_back(&mut self) -> Option<u32> {
        self.0.next_back()
    }
}

impl ExactSizeIterator for Iter<'_> {}
impl FusedIterator for Iter<'_> {}

impl<'a, M: Deref<Target = [u32]>> IntoIterator for &'a Deque<M> {
    type Item = u32;
    type IntoIter = Iter<'a>;

    fn into_iter(self) -> Iter<'a> {
        self.iter()
    }
}

/// Pops the indexes of a [`Deque`], from front to back. They leave borrowed words too.
///
/// # Examples
/// ```
/// let deque = xq::Deque::from_iter([4, 5, 6]);
/// assert_eq!(Vec::from_iter(deque.into_iter().rev()), [6, 5, 4]);
/// ```
#[derive(Clone)]
pub struct IntoIter<M = Box<[u32]>>(Deque<M>);

impl<M: DerefMut<Target = [u32]>> Iterator for IntoIter<M> {
    type Item = u32;

    fn next(&mut self) -> Option<u32> {
        self.0.pop_front()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.0.len(), Some(self.0.len()))
    }
}

impl<M: DerefMut<Target = [u32]>> DoubleEndedIterator for IntoIter<M> {
    fn next_back(&mut self) -> Option<u32> {
        self.0.pop_back()
    }
}

impl<M: DerefMut<Target = [u32]>> ExactSizeIterator for IntoIter<M> {}
impl<M: DerefMut<Target = [u32]>> FusedIterator for IntoIter<M> {}

impl<M: DerefMut<Target = [u32]>> IntoIterator for Deque<M> {
    type Item = u32;
    type IntoIter = IntoIter<M>;

    fn into_iter(self) -> IntoIter<M> {
        IntoIter(self)
    }
}

impl<M: Deref<Target = [u32]>> fmt::Debug for IntoIter<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("IntoIter").field(&self.0).finish()
    }
}
