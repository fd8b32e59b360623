//! How a call is identified. A *call* is a request on its way over the bridge.

use std::ops::{Index, IndexMut};

/// One of the places for a connector's unanswered calls. Both ends keep a table of them, so their
/// number bounds the calls in flight. Every value is in range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Slot(u8);

impl Slot {
    pub(crate) const COUNT: usize = 1 << u8::BITS;

    /// The slot with `number`, if there is one.
    pub(crate) fn new(number: u16) -> Option<Self> {
        number.try_into().ok().map(Self)
    }

    pub(crate) fn number(self) -> u16 {
        self.0.into()
    }

    pub(crate) fn all() -> impl DoubleEndedIterator<Item = Self> {
        (0..=u8::MAX).map(Self)
    }
}

/// Identifies a call until it is answered, on every connection that it is sent on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CallId {
    pub(crate) slot: Slot,
    /// Tells a call that is sent again from the next call in the same slot.
    pub(crate) serial: u64,
}

/// A `T` for each slot.
#[derive(Debug)]
pub(crate) struct PerSlot<T>(Box<[T]>);

impl<T: Default> Default for PerSlot<T> {
    fn default() -> Self {
        Self(Slot::all().map(|_| T::default()).collect())
    }
}

impl<T> Index<Slot> for PerSlot<T> {
    type Output = T;

    fn index(&self, slot: Slot) -> &T {
        &self.0[usize::from(slot.0)]
    }
}

impl<T> IndexMut<Slot> for PerSlot<T> {
    fn index_mut(&mut self, slot: Slot) -> &mut T {
        &mut self.0[usize::from(slot.0)]
    }
}
