//! Sets of sectors, and the states that they add up to.

use std::ops::{BitAnd, BitOr, Range, Sub};

/// The unit in which a bucket's contents are tracked.
pub const SECTOR_BYTES: usize = 512;

/// Some of a bucket's sectors; bit 0 is its first. `a - b` is those of `a` that are not in `b`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sectors(pub u128);

impl Sectors {
    /// No sector.
    pub const NONE: Self = Self(0);

    /// The sectors that have a byte in `bytes`.
    #[inline]
    pub fn touching(bytes: Range<usize>) -> Self {
        if bytes.is_empty() {
            return Self::NONE;
        }
        Self::below(bytes.end.div_ceil(SECTOR_BYTES)) - Self::below(bytes.start / SECTOR_BYTES)
    }

    /// The sectors that lie wholly in `bytes`.
    #[inline]
    pub fn within(bytes: Range<usize>) -> Self {
        Self::below(bytes.end / SECTOR_BYTES) - Self::below(bytes.start.div_ceil(SECTOR_BYTES))
    }

    #[inline]
    fn below(count: usize) -> Self {
        Self(if count < 128 { (1 << count) - 1 } else { u128::MAX })
    }

    /// Whether there is none.
    #[inline]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Whether all of `other` are here.
    #[inline]
    pub fn contains(self, other: Self) -> bool {
        (other - self).is_empty()
    }

    /// The bytes of each run of adjacent sectors, in order.
    #[inline]
    pub fn runs(mut self) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let start = self.0.trailing_zeros();
            let end = (start + self.0.checked_shr(start)?.trailing_ones()) as usize;
            self = self - Self::below(end);
            Some(start as usize * SECTOR_BYTES..end * SECTOR_BYTES)
        })
    }
}

impl BitAnd for Sectors {
    type Output = Self;

    #[inline]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Sectors {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Sub for Sectors {
    type Output = Self;

    #[inline]
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

/// What each of a bucket's sectors holds. Only `valid` and `dirty` outlive the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Masks {
    /// Those that hold data.
    pub valid: Sectors,
    /// The valid ones that the store may lack.
    pub dirty: Sectors,
    /// The dirty ones whose present contents are on their way to the store.
    pub writing: Sectors,
    /// The invalid ones that are on their way from the store.
    pub loading: Sectors,
}

impl Masks {
    /// The bucket's state: that of its most demanding sector.
    #[inline]
    pub fn state(&self) -> State {
        if self.dirty != self.writing {
            State::Dirty
        } else if !self.writing.is_empty() {
            State::Writing
        } else if !self.loading.is_empty() {
            State::Loading
        } else if !self.valid.is_empty() {
            State::Valid
        } else {
            State::Invalid
        }
    }
}

/// The state of a claimed bucket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// It holds nothing.
    Invalid,
    /// It waits for data from the store.
    Loading,
    /// All that it holds is in the store too.
    Valid,
    /// It holds data that has yet to be sent to the store.
    Dirty,
    /// All of its dirty data has been sent, and not yet confirmed.
    Writing,
}

/// How many buckets are in each [`State`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts(pub(crate) [u32; 5]);

impl Counts {
    /// Those in `state`.
    pub fn of(&self, state: State) -> usize {
        self.0[state as usize] as usize
    }

    /// Those in any state.
    pub fn claimed(&self) -> usize {
        self.0.iter().map(|&count| count as usize).sum()
    }

    /// Those with data that the store may lack: dirty or writing.
    pub fn unstored(&self) -> usize {
        self.of(State::Dirty) + self.of(State::Writing)
    }
}
