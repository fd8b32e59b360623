//! What may differ between a snapshot and a related volume, from their maps alone.
//!
//! An object of a sealed layer never changes. So two volumes that take an object from one layer, under
//! one mask, have the same bytes there.

use crate::Disk;
use crate::map::Map;

/// A snapshot to compare a [`Disk`] with. It stays true even if the snapshot is then removed.
#[derive(Debug)]
pub struct Baseline {
    pub(crate) map: Map,
    pub(crate) size_bytes: u64,
}

impl Baseline {
    /// How many bytes from `offset`, up to `max_len`, are alike in that they may differ between the
    /// snapshot and `disk`, and whether they may. `disk` must be the one that the baseline was
    /// [made for](crate::Volumes::baseline). Past its end, the snapshot counts as zeros.
    pub fn compare(&self, disk: &Disk, offset: u64, max_len: u64) -> (u64, bool) {
        let volume = disk.volume();
        let state = volume.state.lock();
        let end = offset.saturating_add(max_len).min(state.size_bytes);
        if offset >= end || state.may_have_stale_map() {
            return (max_len, true);
        }
        let may_differ = |number: u32| {
            let start = u64::from(number) * volume.object_bytes;
            let old = if start < self.size_bytes { self.map.source(number) } else { None };
            let is_longer = self.size_bytes < state.size_bytes.min(start + volume.object_bytes);
            old != state.map.source(number) || (old.is_some() && is_longer)
        };
        let (first, last) = (volume.split(offset).0, volume.split(end - 1).0);
        let differs = may_differ(first);
        let run_end = (first..=last).find(|&it| may_differ(it) != differs).unwrap_or(last + 1);
        ((u64::from(run_end) * volume.object_bytes).min(end) - offset, differs)
    }
}
