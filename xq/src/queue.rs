//! A lock-free ring for many producers and many consumers.
//!
//! Values take consecutive 64-bit *positions*, and position `p` lives in slot `p % capacity`. A
//! slot is one word: a value, and the lap of the ring on which it was written. The queue holds the
//! positions from `head` up to the first one whose slot is still a lap behind.
//!
//! So a push is one compare-and-swap on a slot, and a pop is one on `head`. Neither has a halfway
//! state for a dead process to leave behind. The two other words are hints that spare producers a
//! walk and a look at the consumers' cache line. Either may lag by any amount; neither runs ahead.
//!
//! Every write is a Release, and every read that tells of a position is an Acquire. Whoever learns of
//! one, from any word, thus also sees the pushes before it and the pops that made room for it.

use alloc::boxed::Box;
use core::fmt;
use core::ops::Deref;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sync::AtomicU64;
use crate::{LayoutError, MAX_CAPACITY};

/// 128 bytes, since processors fetch cache lines in pairs. loom tracks every word, so it gets few.
const LINE_WORDS: usize = if cfg!(archip_loom) { 2 } else { 16 };
/// The next position to pop.
const HEAD: usize = 0;
/// A hint: every position before this one has been pushed.
const TAIL: usize = LINE_WORDS;
/// A hint: every position before this one has been popped.
const CACHED_HEAD: usize = TAIL + 1;
const HEADER_WORDS: usize = 2 * LINE_WORDS;

#[cfg(not(archip_loom))]
static_assertions::const_assert!(
    (TAIL - HEAD) * size_of::<AtomicU64>() == 128 && HEADER_WORDS.is_multiple_of(16)
);

// A lap is the 32 bits of a position above its slot number, so laps stay consecutive when the
// position itself wraps.
static_assertions::const_assert!(MAX_CAPACITY.ilog2() + u32::BITS <= u64::BITS);

/// The length of the slice in which a [`Queue`] holds `capacity` indexes, rounded up to a power
/// of two.
///
/// # Panics
///
/// If `capacity` is above [`MAX_CAPACITY`].
///
/// # Examples
/// ```
/// use std::sync::atomic::AtomicU64;
///
/// static WORDS: [AtomicU64; xq::queue_words(100)] = [const { AtomicU64::new(0) }; _];
/// assert_eq!(xq::Queue::attach(&WORDS)?.capacity(), 128);
/// # Ok::<(), xq::LayoutError>(())
/// ```
pub const fn queue_words(capacity: usize) -> usize {
    assert!(capacity <= MAX_CAPACITY, "capacity is above 2^31");
    HEADER_WORDS + capacity.next_power_of_two()
}

/// A bounded first-in, first-out queue of indexes, for any number of threads or processes.
///
/// No operation waits for another, so a user that stops or dies at any instruction holds nobody up.
/// What a thread wrote before a push is visible to the thread that pops that index.
///
/// # Examples
/// ```
/// let queue = xq::Queue::new(4);
/// std::thread::scope(|scope| {
///     for index in [1, 2, 3] {
///         let queue = &queue;
///         scope.spawn(move || queue.push(index).unwrap());
///     }
/// });
/// assert_eq!(std::iter::from_fn(|| queue.pop()).sum::<u32>(), 6);
/// ```
#[derive(Clone, Copy)]
pub struct Queue<M = Box<[AtomicU64]>> {
    words: M,
}

static_assertions::assert_impl_all!(Queue: Send, Sync);
static_assertions::assert_impl_all!(Queue<&'static [AtomicU64]>: Send, Sync, Copy);
static_assertions::assert_eq_size!(Queue<&[AtomicU64]>, &[AtomicU64]);

/// What a slot says about one position.
enum Slot {
    /// Not pushed yet. Holds the word that a push must replace.
    Vacant(u64),
    /// Pushed, with this value.
    Filled(u32),
    /// Popped and since overwritten, or else the memory is damaged. Only in the first case has
    /// `head` moved, which is how every retry loop here knows when to give up.
    Lapped,
}

/// A producer's own copy of the two hints.
struct Cursor {
    head: u64,
    tail: u64,
}

impl Queue {
    /// Allocates an empty queue that holds `capacity` indexes, rounded up to a power of two.
    ///
    /// # Panics
    ///
    /// If `capacity` is above [`MAX_CAPACITY`].
    pub fn new(capacity: usize) -> Self {
        let words = (0..queue_words(capacity)).map(|_| AtomicU64::new(0));
        Self { words: words.collect() }
    }
}

impl<'a> Queue<&'a [AtomicU64]> {
    /// Takes up the queue that `words` holds. Zeroed memory is an empty queue.
    ///
    /// This reads no memory, so it is cheap enough to call for every operation. Start the slice on
    /// a 128-byte boundary to keep producers and consumers off each other's cache lines.
    ///
    /// # Errors
    ///
    /// If the length is not one that [`queue_words`] gives.
    ///
    /// # Examples
    /// ```
    /// use std::sync::atomic::AtomicU64;
    /// use xq::{Queue, queue_words};
    ///
    /// let words = [const { AtomicU64::new(0) }; queue_words(2)];
    /// Queue::attach(&words)?.push(7).unwrap();
    /// assert_eq!(Queue::attach(&words)?.pop(), Some(7));
    /// assert!(Queue::attach(&words[..3]).is_err());
    /// # Ok::<(), xq::LayoutError>(())
    /// ```
    #[inline]
    pub fn attach(words: &'a [AtomicU64]) -> Result<Self, LayoutError> {
        let capacity = words.len().wrapping_sub(HEADER_WORDS);
        if capacity.is_power_of_two() && capacity <= MAX_CAPACITY {
            Ok(Self { words })
        } else {
            Err(LayoutError::Length { words: words.len() })
        }
    }
}

impl<M: Deref<Target = [AtomicU64]>> Queue<M> {
    /// How many indexes fit.
    #[inline]
    pub fn capacity(&self) -> usize {
        self.words.len() - HEADER_WORDS
    }

    /// Adds `value` at the back.
    ///
    /// # Errors
    ///
    /// Hands `value` back if the queue is full.
    ///
    /// # Examples
    /// ```
    /// let queue = xq::Queue::new(1);
    /// assert_eq!(queue.push(1), Ok(()));
    /// assert_eq!(queue.push(2), Err(2));
    /// ```
    #[inline]
    pub fn push(&self, value: u32) -> Result<(), u32> {
        match self.push_batch(&[value]) {
            0 => Err(value),
            _ => Ok(()),
        }
    }

    /// Adds `values` in order until the queue is full, and returns how many went in.
    ///
    /// Other producers' values may come between them.
    ///
    /// # Examples
    /// ```
    /// let (queue, values) = (xq::Queue::new(2), [1, 2, 3]);
    /// let pushed = queue.push_batch(&values);
    /// assert_eq!(values[pushed..], [3]);
    /// ```
    #[inline]
    pub fn push_batch(&self, values: &[u32]) -> usize {
        let hint = self.words[TAIL].load(Acquire);
        let mut cursor = Cursor { head: self.words[CACHED_HEAD].load(Acquire), tail: hint };
        let pushed = values.iter().take_while(|&&value| self.publish(&mut cursor, value)).count();
        if cursor.tail != hint {
            // A late store sets the hint back. That costs the next producer one walk, which is
            // cheaper than a second read-modify-write in every push.
            self.words[TAIL].store(cursor.tail, Release);
        }
        pushed
    }

    /// Removes the oldest index.
    #[inline]
    pub fn pop(&self) -> Option<u32> {
        let mut value = [0];
        (self.pop_batch(&mut value) == 1).then_some(value[0])
    }

    /// Moves the oldest indexes to the start of `out`, in one step, and returns how many.
    ///
    /// The rest of `out` may be overwritten too.
    ///
    /// # Examples
    /// ```
    /// let (queue, mut batch) = (xq::Queue::new(4), [0; 16]);
    /// queue.push_batch(&[1, 2, 3]);
    /// let count = queue.pop_batch(&mut batch);
    /// assert_eq!(batch[..count], [1, 2, 3]);
    /// ```
    #[inline]
    pub fn pop_batch(&self, out: &mut [u32]) -> usize {
        if out.is_empty() {
            return 0;
        }
        let limit = out.len().min(self.capacity());
        while let Some((head, first)) = self.oldest() {
            out[0] = first;
            let mut count = 1;
            while count < limit
                && let Slot::Filled(value) = self.read(head.wrapping_add(count as u64))
            {
                out[count] = value;
                count += 1;
            }
            let next = head.wrapping_add(count as u64);
            let claim = self.words[HEAD].compare_exchange(head, next, Release, Relaxed);
            if claim.is_ok() {
                return count;
            }
        }
        0
    }

    /// Whether a pop would find nothing.
    ///
    /// A consumer may sleep on this answer: if it sets a flag, issues a `SeqCst` fence and finds
    /// the queue empty, then a producer that pushes and issues such a fence will see the flag.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.oldest().is_none()
    }

    /// How many indexes it holds: exact at rest, an estimate while others push or pop.
    pub fn len(&self) -> usize {
        let capacity = self.capacity() as u64;
        let tail = self.words[TAIL].load(Acquire);
        let head = self.words[HEAD].load(Acquire);
        let hinted = tail.wrapping_sub(head);
        let known = if hinted <= capacity { hinted } else { 0 };
        (known..capacity)
            .find(|&offset| !matches!(self.read(head.wrapping_add(offset)), Slot::Filled(_)))
            .unwrap_or(capacity) as usize
    }

    /// Empties the queue, and repairs it if its memory was damaged. Nobody else may be using it.
    ///
    /// A sound queue stays sound if the caller dies midway.
    ///
    /// # Examples
    /// ```
    /// use std::sync::atomic::AtomicU64;
    /// use xq::{Queue, queue_words};
    ///
    /// let garbage = [const { AtomicU64::new(0xdead_beef_dead_beef) }; queue_words(2)];
    /// let queue = Queue::attach(&garbage)?;
    /// queue.reset();
    /// assert_eq!((queue.push(7), queue.pop(), queue.pop()), (Ok(()), Some(7), None));
    /// # Ok::<(), xq::LayoutError>(())
    /// ```
    pub fn reset(&self) {
        let head = self.words[HEAD].load(Relaxed);
        let head = head.wrapping_add(self.len() as u64);
        for word in [HEAD, TAIL, CACHED_HEAD] {
            // No model can tell: nobody else is here. The Release keeps the stores in order, for a kill.
            self.words[word].store(head, Release);
        }
        for offset in 0..self.capacity() as u64 {
            let position = head.wrapping_add(offset);
            let vacant = pack(self.lap(position).wrapping_sub(1), 0);
            // No model can tell: as for the store above.
            self.slot(position).store(vacant, Release);
        }
    }

    /// Puts `value` in the first vacant position from the cursor on, unless the queue is full.
    #[inline]
    fn publish(&self, cursor: &mut Cursor, value: u32) -> bool {
        loop {
            while cursor.tail.wrapping_sub(cursor.head) < self.capacity() as u64 {
                let position = cursor.tail;
                let won = match self.read(position) {
                    Slot::Vacant(old) => self
                        .slot(position)
                        .compare_exchange(old, pack(self.lap(position), value), Release, Acquire)
                        .is_ok(),
                    Slot::Filled(_) => false,
                    Slot::Lapped => break,
                };
                cursor.tail = position.wrapping_add(1);
                if won {
                    return true;
                }
            }
            if !self.catch_up(cursor) {
                return false;
            }
        }
    }

    /// Brings a cursor that has run out of room up to the real head. False if that changes nothing.
    fn catch_up(&self, cursor: &mut Cursor) -> bool {
        let head = self.words[HEAD].load(Acquire);
        let moved = head != cursor.head;
        if moved {
            cursor.head = head;
            self.words[CACHED_HEAD].store(head, Release);
        }
        let overtaken = cursor.tail.wrapping_sub(head) > self.capacity() as u64;
        if overtaken {
            cursor.tail = head;
        }
        moved || overtaken
    }

    /// The position and value of the oldest index.
    #[inline]
    fn oldest(&self) -> Option<(u64, u32)> {
        let mut head = self.words[HEAD].load(Acquire);
        loop {
            match self.read(head) {
                Slot::Filled(value) => return Some((head, value)),
                Slot::Vacant(_) => return None,
                Slot::Lapped => {
                    let newer = self.words[HEAD].load(Acquire);
                    if newer == head {
                        return None;
                    }
                    head = newer;
                }
            }
        }
    }

    #[inline]
    fn read(&self, position: u64) -> Slot {
        let word = self.slot(position).load(Acquire);
        match self.lap(position).wrapping_sub((word >> 32) as u32) {
            0 => Slot::Filled(word as u32),
            1 => Slot::Vacant(word),
            _ => Slot::Lapped,
        }
    }

    #[inline]
    fn slot(&self, position: u64) -> &AtomicU64 {
        &self.words[HEADER_WORDS + (position as usize & (self.capacity() - 1))]
    }

    /// Laps count from one, so that a zeroed slot is vacant.
    #[inline]
    fn lap(&self, position: u64) -> u32 {
        ((position >> self.capacity().trailing_zeros()) as u32).wrapping_add(1)
    }
}

#[inline]
fn pack(lap: u32, value: u32) -> u64 {
    u64::from(lap) << 32 | u64::from(value)
}

impl<M: Deref<Target = [AtomicU64]>> fmt::Debug for Queue<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue")
            .field("len", &self.len())
            .field("capacity", &self.capacity())
            .finish()
    }
}
