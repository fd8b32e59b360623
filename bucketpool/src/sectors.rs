//! Sets of sectors, and the states that they add up to.

use std::ops::{BitAnd, BitOr, Range, Sub};

/// The unit in which a bucket's contents are tracked.
pub const SECTOR_BYTES: usize = 512;

/// Some of a bucket's sectors; bit 0 is its first. `a - b` is those of `a` that are not in `b`.
///
/// # Examples
/// ```
/// use bucketpool::Sectors;
///
/// let bytes = 100..1100;
/// let (touched, whole) = (Sectors::touching(bytes.clone()), Sectors::within(bytes));
/// assert_eq!((touched, whole), (Sectors(0b111), Sectors(0b010)));
/// assert!((touched - whole).runs().eq([0..512, 1024..1536]));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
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
///
/// # Examples
/// ```
#[doc = include_str!("example_owner.txt")]
/// owner.claim(0..1);
/// let mut bucket = owner.get_mut(0).ok_or("no bucket")?;
/// bucket.write(0..512, |_, bytes| bytes.fill(1));
/// let Masks { valid, dirty, writing, .. } = bucket.masks();
/// assert_eq!((valid, dirty, writing), (Sectors(1), Sectors(1), Sectors::NONE));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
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
///
/// # Examples
/// ```
#[doc = include_str!("example_owner.txt")]
/// owner.claim(0..1);
/// let mut bucket = owner.get_mut(0).ok_or("no bucket")?;
/// bucket.fill(Sectors(0b01), |_, bytes| bytes.fill(1));
/// bucket.write(512..1024, |_, bytes| bytes.fill(2));
/// assert_eq!(bucket.masks().state(), State::Dirty);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
///
/// # Examples
/// ```
#[doc = include_str!("example_owner.txt")]
/// owner.claim(0..3);
/// owner.get_mut(0).ok_or("no bucket")?.write(0..512, |_, bytes| bytes.fill(1));
/// let counts = pool.counts();
/// assert_eq!((counts.claimed(), counts.unstored(), counts.of(State::Invalid)), (3, 1, 2));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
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
