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

#[derive(Clone, Copy, Debug)]
pub(crate) struct Shares {
    /// The use below which a volume is small: three quarters of the largest volume's.
    pub(crate) small_use: usize,
    /// Some large volume seems to have something to evict.
    pub(crate) has_large_victim: bool,
    /// The requester, if it is large and has dirty buckets, which write-back can free.
    pub(crate) large_writer: Option<VolumeSlot>,
}

#[derive(Debug, Default)]
pub(crate) struct FairShares {
    /// By shortage: the largest volume that has needed an eviction and has something to evict. If
    /// another is larger, fewer volumes count as small, and eviction is closer to plain LRU.
    largest: [AtomicU16; 2],
}

impl FairShares {
    /// Says who should give way to `requester`.
    pub(crate) fn judge(
        &self,
        volumes: &Volumes,
        shortage: Shortage,
        requester: Option<VolumeSlot>,
        now: Uptime,
    ) -> Shares {
        let evictable = |slot| shortage.evictable_of(volumes.get(slot), now);
        let hint = &self.largest[shortage as usize];
        let largest = VolumeSlot::from_index(hint.load(Relaxed).into());
        let use_of = |slot| shortage.use_of(volumes.get(slot));
        let rank = |slot| (evictable(slot) > 0, use_of(slot));
        if let Some(larger) = requester.filter(|&slot| rank(slot) > rank(largest)) {
            hint.store(larger.index() as u16, Relaxed);
        }
        let writer = requester.filter(|&slot| {
            matches!(shortage, Shortage::Buckets) && volumes.get(slot).quota().dirty() > 0
        });
        let holders = requester.into_iter().chain([largest]).filter(|&slot| evictable(slot) > 0);
        let small_use = holders.clone().chain(writer).map(use_of).max().unwrap_or(0) * 3 / 4;
        let is_large = |slot| use_of(slot) >= small_use;
        let has_large_victim = holders.into_iter().any(is_large);
        Shares { small_use, has_large_victim, large_writer: writer.filter(|&slot| is_large(slot)) }
    }
}
