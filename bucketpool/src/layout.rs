//! Where everything lies in a pool: a header, the owners' records, the long labels, the buckets'
//! records, and the buckets. All but the last are 64-bit words in the host's byte order.

use static_assertions::const_assert;

use crate::{Error, SECTOR_BYTES};

/// The longest label of an [`Owner`](crate::Owner).
pub const MAX_LABEL_BYTES: usize = LONG_LABEL_WORDS * 8;
/// A label up to this length fits in its owner's record. A longer one takes one of the pool's
/// [long labels](Geometry::with_long_labels).
pub const SHORT_LABEL_BYTES: usize = (owner::WORDS - owner::LABEL) * 8;
/// Every position of an [`Owner`](crate::Owner) is below this.
pub const MAX_POSITIONS: u32 = 1 << POSITION_BITS;

pub(crate) const MAGIC: u64 = u64::from_le_bytes(*b"ARCHPOOL");
pub(crate) const VERSION: u64 = 1;
pub(crate) const LONG_LABEL_WORDS: usize = 38;
const POSITION_BITS: u32 = 20;
pub(crate) const MAX_BUCKETS: usize = 1 << 29;
const MAX_BUCKET_BYTES: usize = 64 << 10;
/// One word holds the valid and the dirty bits of this many sectors, so a sector changes at once.
pub(crate) const SECTORS_PER_WORD: usize = 32;

pub(crate) mod header {
    pub(crate) const MAGIC: usize = 0;
    pub(crate) const VERSION: usize = 1;
    pub(crate) const BUCKET_BYTES: usize = 2;
    pub(crate) const BUCKETS: usize = 3;
    pub(crate) const OWNERS: usize = 4;
    pub(crate) const TAG: usize = 5;
    pub(crate) const TAG_WORDS: usize = 4;
    pub(crate) const LONG_LABELS: usize = 9;
    /// Of the words before it.
    pub(crate) const CHECKSUM: usize = 15;
    pub(crate) const WORDS: usize = 16;
}

pub(crate) mod owner {
    /// 0 for a free record. Otherwise see [`seal`](super::seal).
    pub(crate) const SEAL: usize = 0;
    pub(crate) const NOTE: usize = 1;
    /// A short label itself, or the number of a long one.
    pub(crate) const LABEL: usize = 2;
    pub(crate) const WORDS: usize = 16;
}

pub(crate) mod bucket {
    /// 0 for a free bucket. Otherwise see [`place`](super::place).
    pub(crate) const PLACE: usize = 0;
    /// Valid bits in the low half and dirty bits in the high half of each word from here on.
    pub(crate) const MASKS: usize = 1;
}

const_assert!(header::TAG + header::TAG_WORDS <= header::LONG_LABELS);
// A seal has 16 bits for a label's length, a place has 32 for an owner's number plus one, and
// `Sectors` has a bit for each sector of a bucket.
const_assert!(MAX_LABEL_BYTES <= u16::MAX as usize);
const_assert!(MAX_BUCKETS <= u32::MAX as usize);
const_assert!(MAX_BUCKET_BYTES / SECTOR_BYTES <= u128::BITS as usize);

/// The word that makes an owner's record live: a set bit, the label's length, and its checksum.
pub(crate) fn seal(label: &[u8]) -> u64 {
    assert!(label.len() <= MAX_LABEL_BYTES, "the label is too long for a seal");
    1 | (label.len() as u64) << 16 | u64::from(crc32fast::hash(label)) << 32
}

pub(crate) fn sealed_len(seal: u64) -> usize {
    usize::from((seal >> 16) as u16)
}

/// The word that ties a bucket to an owner and a position, with 12 bits that check it.
#[inline]
pub(crate) fn place(bucket: u32, owner: u32, position: u32) -> u64 {
    assert!(owner < u32::MAX && position < MAX_POSITIONS, "the place does not fit in its word");
    let word = u64::from(owner + 1) | u64::from(position) << 32;
    let check = (word ^ u64::from(bucket) << 16).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    word | check >> (32 + POSITION_BITS) << (32 + POSITION_BITS)
}

/// The owner and position in a [`place`], if it checks out.
pub(crate) fn unplace(bucket: u32, word: u64) -> Option<(u32, u32)> {
    let (owner, position) = ((word as u32).checked_sub(1)?, (word >> 32) as u32 % MAX_POSITIONS);
    (place(bucket, owner, position) == word).then_some((owner, position))
}

/// The fixed dimensions of a pool.
///
/// # Examples
/// ```
/// use bucketpool::Geometry;
///
/// let geometry = Geometry::new(4096, 1024, 100)?;
/// assert!(geometry.total_bytes() > 4 << 20);
/// assert!(geometry.with_long_labels(0).total_bytes() < geometry.total_bytes());
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Geometry {
    bucket_bytes: usize,
    buckets: usize,
    owners: usize,
    long_labels: usize,
}

impl Geometry {
    /// `buckets` of `bucket_bytes` each (a power of two from 512 to 64 KiB), shared out among up
    /// to `owners`. Both counts are 1 to 2^29.
    ///
    /// # Errors
    /// [`Error::Limit`], which says what is out of range.
    pub fn new(bucket_bytes: usize, buckets: usize, owners: usize) -> Result<Self, Error> {
        if !bucket_bytes.is_power_of_two()
            || !(SECTOR_BYTES..=MAX_BUCKET_BYTES).contains(&bucket_bytes)
        {
            return Err(Error::Limit("the bucket size must be a power of two from 512 to 64K"));
        }
        if [buckets, owners].iter().any(|count| !(1..=MAX_BUCKETS).contains(count)) {
            return Err(Error::Limit("a pool has 1 to 2^29 buckets, and as many owners at most"));
        }
        Ok(Self { bucket_bytes, buckets, owners, long_labels: owners })
    }

    /// Saves memory by letting only `count` owners at a time have a label that is longer than
    /// [`SHORT_LABEL_BYTES`]. Otherwise all may.
    ///
    /// # Examples
    /// ```
    /// use bucketpool::{Geometry, Pool};
    ///
    /// let pool = Pool::anonymous(Geometry::new(4096, 8, 4)?.with_long_labels(1))?;
    /// let _long = pool.claim_owner(&[b'a'; 200], 0).ok_or("too many owners")?;
    /// assert!(pool.claim_owner(&[b'b'; 200], 0).is_none());
    /// assert!(pool.claim_owner(b"short", 0).is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn with_long_labels(self, count: usize) -> Self {
        Self { long_labels: count.min(self.owners), ..self }
    }

    /// The size of one bucket.
    #[inline]
    pub fn bucket_bytes(&self) -> usize {
        self.bucket_bytes
    }

    /// How many buckets there are.
    pub fn buckets(&self) -> usize {
        self.buckets
    }

    /// How many owners there can be.
    pub fn owners(&self) -> usize {
        self.owners
    }

    /// How many of them can have a long label.
    pub fn long_labels(&self) -> usize {
        self.long_labels
    }

    /// The size of the pool's file or mapping.
    pub fn total_bytes(&self) -> usize {
        self.data_start() + self.buckets * self.bucket_bytes
    }

    #[inline]
    pub(crate) fn mask_words(&self) -> usize {
        self.bucket_bytes.div_ceil(SECTOR_BYTES * SECTORS_PER_WORD)
    }

    #[inline]
    pub(crate) fn owner_record(&self, owner: usize) -> usize {
        header::WORDS + owner * owner::WORDS
    }

    #[inline]
    pub(crate) fn long_label(&self, label: usize) -> usize {
        self.owner_record(self.owners) + label * LONG_LABEL_WORDS
    }

    #[inline]
    pub(crate) fn bucket_record(&self, bucket: usize) -> usize {
        self.long_label(self.long_labels) + bucket * (bucket::MASKS + self.mask_words())
    }

    pub(crate) fn data_start(&self) -> usize {
        (self.bucket_record(self.buckets) * 8).next_multiple_of(4096)
    }
}

// Sizes are computed in `usize` without checks, and reach 2^45.
const_assert!(usize::BITS == 64);

#[cfg(all(test, not(archip_loom)))]
mod tests {
    use std::panic::catch_unwind;

    use super::*;

    #[test]
    fn a_place_and_a_short_label_keep_their_format() {
        let check = (0x9_0000_0006_u64 ^ 7 << 16 ^ 1 << 16).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        assert_eq!(place(7, 0x1_0005, 9), check & 0xfff << 52 | 0x9_0001_0006);
        assert_eq!(SHORT_LABEL_BYTES, 112);
    }

    #[test]
    fn a_place_holds_the_highest_numbers_and_refuses_higher_ones() {
        let last = MAX_BUCKETS as u32 - 1;
        for (bucket, owner) in [(0, 0), (0, last), (last, 0), (last, last)] {
            for position in [0, MAX_POSITIONS - 1] {
                assert_eq!(
                    unplace(bucket, place(bucket, owner, position)),
                    Some((owner, position))
                );
            }
        }
        assert!(catch_unwind(|| place(0, 0, MAX_POSITIONS)).is_err());
        // A damaged record is an error for its reader, and must not trip the assertion.
        assert_eq!(unplace(0, u64::MAX), None);
    }

    #[test]
    fn a_seal_holds_the_longest_label_and_refuses_a_longer_one() {
        assert_eq!(sealed_len(seal(&[0xff; MAX_LABEL_BYTES])), MAX_LABEL_BYTES);
        assert!(catch_unwind(|| seal(&[0; MAX_LABEL_BYTES + 1])).is_err());
    }
}
