//! Telling the small volumes from the large ones, without going through them all.

use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use super::table::{Volume, VolumeSlot, Volumes};
use crate::uptime::Uptime;

/// What an eviction is meant to free.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Shortage {
    Buckets,
    Entries,
}

impl Shortage {
    pub(crate) fn use_of(self, volume: &Volume) -> usize {
        match self {
            Self::Buckets => volume.quota().used(),
            Self::Entries => volume.pins(),
        }
    }

    /// How much of that an eviction could free at once.
    fn evictable_of(self, volume: &Volume, now: Uptime) -> usize {
        let kept = match self {
            _ if volume.is_protected(now) => return 0,
            Self::Buckets => volume.quota().dirty(),
            // A dirty object gives its place up too. One pin may be a session's.
            Self::Entries => 1,
        };
        self.use_of(volume).saturating_sub(kept)
    }
}

#[derive(Debug)]
pub(crate) struct FairShares {
    /// By shortage: the size of the whole cache.
    capacities: [usize; 2],
    /// By shortage: the slot with the most to evict, of those that have needed an eviction. If another
    /// has more, fewer volumes count as small, and eviction is closer to plain LRU.
    largest: [AtomicU16; 2],
}

impl FairShares {
    pub(crate) fn new(buckets: usize, entries: usize) -> Self {
        Self { capacities: [buckets, entries], largest: Default::default() }
    }

    /// The use below which a volume is small: a quarter of the cache, or three quarters of the largest
    /// volume's use if that is less. It is 0 if no large volume is known to have anything to evict.
    pub(crate) fn small_use(
        &self,
        volumes: &Volumes,
        shortage: Shortage,
        requester: Option<VolumeSlot>,
        now: Uptime,
    ) -> usize {
        let evictable = |slot| shortage.evictable_of(volumes.get(slot), now);
        let hint = &self.largest[shortage as usize];
        let largest = VolumeSlot::from_index(hint.load(Relaxed).into());
        if let Some(larger) = requester.filter(|&slot| evictable(slot) > evictable(largest)) {
            hint.store(larger.index() as u16, Relaxed);
        }
        let payers = requester.into_iter().chain([largest]).filter(|&slot| evictable(slot) > 0);
        let largest_use = payers.map(|slot| shortage.use_of(volumes.get(slot))).max().unwrap_or(0);
        (largest_use * 3 / 4).min(self.capacities[shortage as usize] / 4)
    }
}
