//! One volume's share of the cache: its limits, and how much it uses. All sizes are in buckets.

use std::num::NonZeroU32;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use bucketpool::Counts;
use crossbeam_utils::CachePadded;
use writeback::{DirtyLevel, Throttle};

/// What an operator has set for a volume. `None` is no limit of the volume's own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct QuotaLimits {
    size: Option<NonZeroU32>,
    dirty: Option<NonZeroU32>,
}

impl QuotaLimits {
    /// Rounds the limits up to whole buckets. At most `dirty_percent` of a quota may be dirty,
    /// or writes could leave the volume nothing to evict.
    pub(crate) fn new(
        size_bytes: Option<u64>,
        dirty_bytes: Option<u64>,
        bucket_bytes: usize,
        dirty_percent: u8,
    ) -> Self {
        let limit = |buckets: u64| NonZeroU32::new(buckets.try_into().unwrap_or(u32::MAX));
        let buckets = |bytes: u64| limit(bytes.div_ceil(bucket_bytes as u64));
        let size = size_bytes.and_then(buckets);
        let dirty_part_of_size = size.and_then(|size| {
            limit((u64::from(size.get()) * u64::from(dirty_percent)).div_ceil(100))
        });
        let dirty = [dirty_part_of_size, dirty_bytes.and_then(buckets)].into_iter().flatten().min();
        Self { size, dirty }
    }

    pub(super) fn limits_size(self) -> bool {
        self.size.is_some()
    }
}

/// A volume's limits and its use. Every thread reads these without a lock.
#[derive(Debug, Default)]
pub(crate) struct Quota {
    /// The two limits, with 0 for none.
    size_limit: AtomicU32,
    dirty_limit: AtomicU32,
    throttle: Throttle,
    used: CachePadded<AtomicU32>,
    dirty: CachePadded<AtomicU32>,
}

impl Quota {
    /// Returns whether the volume's size was limited before.
    pub(super) fn set_limits(&self, limits: QuotaLimits) -> bool {
        self.dirty_limit.store(limits.dirty.map_or(0, NonZeroU32::get), Relaxed);
        self.size_limit.swap(limits.size.map_or(0, NonZeroU32::get), Relaxed) != 0
    }

    /// Notes that one of the volume's objects had the buckets `before`, and now has those `after`.
    #[inline]
    pub(crate) fn account(&self, before: Counts, after: Counts) {
        self.used.fetch_add(after.claimed().wrapping_sub(before.claimed()) as u32, Relaxed);
        self.dirty.fetch_add(after.unstored().wrapping_sub(before.unstored()) as u32, Relaxed);
    }

    #[inline]
    pub(crate) fn size_limit(&self) -> Option<usize> {
        Some(self.size_limit.load(Relaxed) as usize).filter(|&limit| limit > 0)
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed) as usize
    }

    pub(crate) fn dirty(&self) -> usize {
        self.dirty.load(Relaxed) as usize
    }

    /// How many more buckets the volume may claim.
    pub(crate) fn room(&self) -> usize {
        self.size_limit().map_or(usize::MAX, |limit| limit.saturating_sub(self.used()))
    }

    /// Whether the volume has a quota and is within it. Other volumes then leave its objects alone.
    pub(crate) fn is_protected(&self) -> bool {
        self.size_limit().is_some_and(|limit| self.used() <= limit)
    }

    /// Whether the volume has a quota and is over it, as it may be after the quota was lowered.
    pub(crate) fn is_exceeded(&self) -> bool {
        self.size_limit().is_some_and(|limit| self.used() > limit)
    }

    /// `None` if the volume has no dirty limit of its own.
    pub(crate) fn dirty_level(&self) -> Option<DirtyLevel> {
        let limit = self.dirty_limit.load(Relaxed) as usize;
        (limit != 0).then(|| DirtyLevel { dirty: self.dirty(), limit })
    }

    /// Paces the volume's writers near its own dirty limit.
    pub(crate) fn throttle(&self) -> &Throttle {
        &self.throttle
    }
}

#[test]
fn the_dirty_limit_is_the_lower_of_the_one_given_and_a_part_of_the_quota() {
    let limits = |size, dirty| {
        let QuotaLimits { size, dirty } = QuotaLimits::new(size, dirty, 4096, 75);
        [size, dirty].map(|limit| limit.map(NonZeroU32::get))
    };
    assert_eq!(limits(None, None), [None, None]);
    assert_eq!(limits(None, Some(4097)), [None, Some(2)]);
    assert_eq!(limits(Some(1), None), [Some(1), Some(1)]);
    assert_eq!(limits(Some(100 * 4096), Some(10 * 4096)), [Some(100), Some(10)]);
    assert_eq!(limits(Some(100 * 4096), Some(90 * 4096)), [Some(100), Some(75)]);
    assert_eq!(limits(Some(u64::MAX), None)[0], Some(u32::MAX));
}
