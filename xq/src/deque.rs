//! A ring for one owner, open at both ends.

use std::fmt;
use std::ops::{Deref, DerefMut};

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
pub const fn deque_words(capacity: usize) -> usize {
    assert!(capacity <= MAX_CAPACITY, "capacity is above 2^31");
    HEADER_WORDS + capacity
}

/// A bounded stack and queue of indexes, for one owner at a time.
///
/// All of its state is in its words, and none of it is an address, so the words may be copied or
/// mapped elsewhere and attached again.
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
        self.iter().next()
    }

    /// The index that [`pop_back`](Self::pop_back) would return.
    pub fn back(&self) -> Option<u32> {
        self.iter().next_back()
    }

    /// The indexes from front to back.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = u32> + ExactSizeIterator {
        (0..self.len()).map(|offset| self.words[HEADER_WORDS + self.slot(offset)])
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
