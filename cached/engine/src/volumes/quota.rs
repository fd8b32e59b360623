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

/// How much of the whole cache is dirty.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DirtyTotals {
    pub(crate) buckets: DirtyLevel,
    pub(crate) objects: DirtyLevel,
    /// How many volumes have a dirty object.
    pub(crate) volumes: usize,
}

/// A volume's `own` dirty buckets or objects, against what the other volumes leave of the `cache`'s
/// limit.
#[inline]
fn against_rest(own: usize, cache: DirtyLevel) -> DirtyLevel {
    let others = cache.dirty.saturating_sub(own);
    DirtyLevel { dirty: own, limit: cache.limit.saturating_sub(others) }
}

/// The same, against the volume's share: seven eighths of what the others leave. So there is room
/// beside a volume whose data the store refuses, and writers that all want more end with equal shares.
#[inline]
fn against_share(own: usize, cache: DirtyLevel) -> DirtyLevel {
    let rest = against_rest(own, cache);
    DirtyLevel { limit: rest.limit - rest.limit / 8, ..rest }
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
    dirty_objects: AtomicU32,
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

    /// Whether the volume has a quota and is within it.
    pub(super) fn is_kept(&self) -> bool {
        self.size_limit().is_some_and(|limit| self.used() <= limit)
    }

    /// Whether the volume has a quota and is over it, as it may be after the quota was lowered.
    pub(crate) fn is_exceeded(&self) -> bool {
        self.size_limit().is_some_and(|limit| self.used() > limit)
    }

    pub(crate) fn dirty_objects(&self) -> usize {
        self.dirty_objects.load(Relaxed) as usize
    }

    /// Returns whether it is the volume's first.
    pub(crate) fn add_dirty_object(&self) -> bool {
        self.dirty_objects.fetch_add(1, Relaxed) == 0
    }

    /// Returns whether it was the volume's last.
    pub(crate) fn remove_dirty_object(&self) -> bool {
        self.dirty_objects.fetch_sub(1, Relaxed) == 1
    }

    /// The volume's dirty buckets, against its share of the `cache`'s dirty limit or its own limit,
    /// whichever is lower. Unless the cache `is_shared`, its share is the whole.
    #[inline]
    pub(crate) fn dirty_level(&self, cache: DirtyLevel, is_shared: bool) -> DirtyLevel {
        let share = if is_shared {
            against_share(self.dirty(), cache)
        } else {
            against_rest(self.dirty(), cache)
        };
        self.own_dirty_level().filter(|own| own.limit < share.limit).unwrap_or(share)
    }

    /// By how many buckets the volume exceeds the largest share of a dirty `limit`.
    #[inline]
    pub(crate) fn excess_over_share(&self, limit: usize) -> usize {
        self.dirty().min(limit).saturating_sub(limit - limit / 8)
    }

    /// Whether one more object may become dirty. A dirty object cannot leave the index, so these are
    /// shared like dirty buckets.
    #[inline]
    pub(crate) fn may_dirty_an_object(&self, cache: DirtyLevel) -> bool {
        against_share(self.dirty_objects(), cache).room() > 0
    }

    /// Whether the volume has so much dirty that it should be written back, whatever its data's age.
    /// One that has far less than the average is not hurried for the others' sake.
    pub(crate) fn is_under_pressure(&self, totals: DirtyTotals) -> bool {
        let is_large_part = 2 * self.dirty() * totals.volumes >= totals.buckets.dirty;
        let objects = against_share(self.dirty_objects(), totals.objects);
        (totals.buckets.is_under_pressure() && is_large_part)
            || against_rest(self.dirty(), totals.buckets).is_under_pressure()
            || self.own_dirty_level().is_some_and(DirtyLevel::is_under_pressure)
            || objects.room() <= objects.limit / 8
    }

    /// `None` if the volume has no dirty limit of its own.
    #[inline]
    pub(crate) fn own_dirty_level(&self) -> Option<DirtyLevel> {
        let limit = self.dirty_limit.load(Relaxed) as usize;
        (limit != 0).then(|| DirtyLevel { dirty: self.dirty(), limit })
    }

    /// Paces the volume's writers near its [dirty limit](Self::dirty_level).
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
