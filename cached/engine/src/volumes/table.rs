//! The slots, and which volume has which.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64};
use std::time::Duration;

use bucketpool::Pool;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use records::{LeaseEvent, LeaseHistory};
use xhash::{Shape, Table};
use xseg::{Epoch, VolumeId};

use super::bulk_writes::BulkWrites;
use super::copy_state::AtomicCopyState;
use super::flush_forecast::FlushForecast;
use super::lease_table::LeaseTable;
use super::quota::{Quota, QuotaLimits};
use crate::error::Error;
use crate::second_copy::CopyState;
use crate::store_queue::Flows;
use crate::traffic::Meter;
use crate::uptime::{AtomicUptime, Uptime};

/// A quota protects a volume's objects until it has been neither used nor configured for this long.
/// vlmcd configures an open volume every second. So this ends the claim of one that has moved to
/// another host, or has been removed there.
const QUOTA_TERM: Duration = Duration::from_secs(600);

/// A volume's place in the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct VolumeSlot(u16);

impl VolumeSlot {
    #[inline]
    pub(crate) fn from_index(index: usize) -> Self {
        Self(index as u16)
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.into()
    }
}

/// The parts of a slot that are read without the table's lock.
#[derive(Debug, Default)]
pub(crate) struct Volume {
    id: AtomicU64,
    /// A copy of the lease history's fenced epoch.
    fenced_epoch: AtomicU64,
    copy_state: AtomicCopyState,
    flush_forecast: FlushForecast,
    quota: Quota,
    /// How many objects and sessions have pinned the slot. It changes under the table's lock.
    pins: AtomicU32,
    last_used: AtomicUptime,
    bulk_writes: BulkWrites,
    flows: Flows,
    meter: CachePadded<Meter>,
}

impl Volume {
    #[inline]
    pub(crate) fn id(&self) -> Option<VolumeId> {
        VolumeId::new(self.id.load(Relaxed))
    }

    /// Whether the store is known to refuse changes under `epoch`.
    #[inline]
    pub(crate) fn is_fenced(&self, epoch: Option<Epoch>) -> bool {
        epoch.is_some_and(|epoch| epoch.get() <= self.fenced_epoch.load(Relaxed))
    }

    #[inline]
    pub(crate) fn copy_state(&self) -> CopyState {
        self.copy_state.load()
    }

    /// Only the holder of the second copy's lock may call this.
    pub(crate) fn set_copy_state(&self, state: CopyState) {
        self.copy_state.store(state);
    }

    #[inline]
    pub(crate) fn flush_forecast(&self) -> &FlushForecast {
        &self.flush_forecast
    }

    #[inline]
    pub(crate) fn quota(&self) -> &Quota {
        &self.quota
    }

    /// Whether a quota keeps other volumes from evicting this one's objects.
    pub(crate) fn is_protected(&self, now: Uptime) -> bool {
        self.quota.is_kept() && self.last_used.get().is_within(QUOTA_TERM, now)
    }

    /// How many objects the volume has in the index, and one more if it has a session.
    pub(crate) fn pins(&self) -> usize {
        self.pins.load(Relaxed) as usize
    }

    pub(crate) fn last_used(&self) -> &AtomicUptime {
        &self.last_used
    }

    pub(crate) fn bulk_writes(&self) -> &BulkWrites {
        &self.bulk_writes
    }

    pub(crate) fn flows(&self) -> &Flows {
        &self.flows
    }

    pub(crate) fn meter(&self) -> &Meter {
        &self.meter
    }
}

/// The parts that the table's lock guards.
struct Directory {
    slots_by_id: Table<u64>,
    leases: LeaseTable,
}

impl Directory {
    fn find(&self, volume: Option<VolumeId>) -> Option<VolumeSlot> {
        self.slots_by_id.get(&VolumeId::encode(volume)).map(|slot| VolumeSlot(slot as u16))
    }

    fn history(&self, volume: Option<VolumeId>) -> Option<&LeaseHistory> {
        self.find(volume).map(|slot| self.leases.get(slot.index()))
    }
}

pub(crate) struct Volumes {
    volumes: Box<[Volume]>,
    directory: Mutex<Directory>,
    /// How many volumes have a limit on their size.
    quotas: AtomicU32,
    /// How many slots, from the first on, have had a volume.
    used_slots: AtomicU32,
    /// The slot of the first volume that the cache has had.
    first: AtomicU16,
    /// How many volumes it has had, up to two.
    volumes_seen: AtomicU8,
}

impl Volumes {
    /// `resumes` says that an earlier process has used the pool.
    pub(crate) fn new(slots: usize, resumes: bool) -> Result<Self, Error> {
        assert!(
            slots < usize::from(u16::MAX),
            "a slot has 16 bits, and the index keeps one for none"
        );
        let slots_by_id = Shape::integers(slots).and_then(Table::new);
        let directory = Directory {
            slots_by_id: slots_by_id.map_err(|error| Error::Index(error.to_string()))?,
            leases: LeaseTable::new(slots, resumes),
        };
        Ok(Self {
            volumes: (0..slots).map(|_| Volume::default()).collect(),
            directory: Mutex::new(directory),
            quotas: AtomicU32::new(0),
            used_slots: AtomicU32::new(0),
            first: AtomicU16::new(0),
            volumes_seen: AtomicU8::new(0),
        })
    }

    #[inline]
    pub(crate) fn get(&self, slot: VolumeSlot) -> &Volume {
        &self.volumes[slot.index()]
    }

    pub(crate) fn find(&self, volume: Option<VolumeId>) -> Option<VolumeSlot> {
        self.directory.lock().find(volume)
    }

    /// The slots in use. This allocates.
    pub(crate) fn slots(&self) -> Vec<VolumeSlot> {
        self.directory.lock().slots_by_id.iter().map(|(_, slot)| VolumeSlot(slot as u16)).collect()
    }

    /// The volume's slot. If it has none, it gets an unused one, or else the least recently used
    /// of those that are not pinned, if there is any.
    pub(crate) fn open(&self, volume: Option<VolumeId>) -> Option<VolumeSlot> {
        self.open_in(&mut self.directory.lock(), volume)
    }

    fn open_in(&self, directory: &mut Directory, id: Option<VolumeId>) -> Option<VolumeSlot> {
        if let Some(slot) = directory.find(id) {
            return Some(slot);
        }
        let unused = self.used_slots.load(Relaxed) as usize;
        let index = if unused < self.volumes.len() {
            self.used_slots.fetch_add(1, Relaxed);
            unused
        } else {
            let slot = self.least_recently_used(|_, volume| volume.pins() == 0)?;
            // The new volume counts as the most recently used, or it would be the next to go.
            self.mark_as_newest(slot);
            slot.index()
        };

        let (slot, volume) = (VolumeSlot::from_index(index), &self.volumes[index]);
        assert_eq!(volume.copy_state(), CopyState::Absent, "a session pins its slot");
        let was_used = directory.find(volume.id()) == Some(slot);
        if was_used {
            directory.slots_by_id.remove(&VolumeId::encode(volume.id()));
        }
        if id.is_some() && !self.is_shared() && self.volumes_seen.fetch_add(1, Relaxed) == 0 {
            self.first.store(slot.0, Relaxed);
        }
        directory.leases.reassign(index, was_used, id);
        volume.id.store(VolumeId::encode(id), Relaxed);
        volume.fenced_epoch.store(0, Relaxed);
        volume.meter.reset();
        self.set_limits(slot, QuotaLimits::default());
        directory.slots_by_id.insert(&VolumeId::encode(id), index as u64).ok().map(|_| slot)
    }

    /// Makes a volume the most recently used one.
    pub(crate) fn mark_as_newest(&self, slot: VolumeSlot) {
        let newest = self.in_use().map(|(_, volume)| volume.last_used.get()).max();
        self.get(slot).last_used.set(newest.unwrap_or_default().next());
    }

    /// Call this once the pool's records are restored. If a volume had the cache to itself before, it
    /// is the one with the most dirty data.
    pub(crate) fn find_former_sole_user(&self) {
        let volumes = self.in_use().filter(|(_, volume)| volume.id().is_some());
        if let Some((slot, _)) = volumes.max_by_key(|(_, volume)| volume.quota.dirty()) {
            self.first.store(slot.0, Relaxed);
        }
    }

    fn in_use(&self) -> impl Iterator<Item = (VolumeSlot, &Volume)> {
        let used = &self.volumes[..self.used_slots.load(Relaxed) as usize];
        used.iter().enumerate().map(|(index, volume)| (VolumeSlot::from_index(index), volume))
    }

    /// Whether the cache has had more than one volume.
    #[inline]
    pub(crate) fn is_shared(&self) -> bool {
        self.volumes_seen.load(Relaxed) > 1
    }

    /// The volume that had the cache to itself, if others have come since.
    #[inline]
    pub(crate) fn former_sole_user(&self) -> Option<&Volume> {
        self.is_shared().then(|| self.get(VolumeSlot(self.first.load(Relaxed))))
    }

    /// The least recently used of the volumes that `is_wanted` picks.
    pub(crate) fn least_recently_used(
        &self,
        is_wanted: impl Fn(VolumeSlot, &Volume) -> bool,
    ) -> Option<VolumeSlot> {
        let wanted = self.in_use().filter(|&(slot, volume)| is_wanted(slot, volume));
        wanted.min_by_key(|(_, volume)| volume.last_used.get()).map(|(slot, _)| slot)
    }

    /// [Opens](Self::open) the volume's slot, and keeps it for the volume until [`unpin`](Self::unpin).
    pub(crate) fn pin(&self, volume: Option<VolumeId>) -> Option<VolumeSlot> {
        let mut directory = self.directory.lock();
        let slot = self.open_in(&mut directory, volume)?;
        self.get(slot).pins.fetch_add(1, Relaxed);
        Some(slot)
    }

    pub(crate) fn unpin(&self, slot: VolumeSlot) {
        let _directory = self.directory.lock();
        let pins = self.get(slot).pins.fetch_sub(1, Relaxed);
        assert!(pins > 0, "a slot is unpinned once for each pin");
    }

    pub(crate) fn set_limits(&self, slot: VolumeSlot, limits: QuotaLimits) {
        let had_quota = self.get(slot).quota.set_limits(limits);
        self.quotas
            .fetch_add(u32::from(limits.limits_size()).wrapping_sub(had_quota.into()), Relaxed);
    }

    /// Whether any volume has a limit on its size.
    #[inline]
    pub(crate) fn has_quotas(&self) -> bool {
        self.quotas.load(Relaxed) > 0
    }

    /// Whether any bucket belongs to a volume that no quota protects.
    pub(crate) fn has_unprotected_buckets(&self, now: Uptime) -> bool {
        self.in_use().any(|(_, volume)| volume.quota.used() > 0 && !volume.is_protected(now))
    }

    /// Gives an event to the volume's lease history. A grant opens a slot for the volume.
    pub(crate) fn lease_event(&self, pool: &Pool, volume: Option<VolumeId>, event: LeaseEvent) {
        let mut directory = self.directory.lock();
        let slot = match event {
            LeaseEvent::Granted { .. } => self.open_in(&mut directory, volume),
            LeaseEvent::Released(_) | LeaseEvent::Fenced(_) => directory.find(volume),
        };
        let Some(slot) = slot else { return };
        let history = directory.leases.get_mut(slot.index());
        history.handle(pool, event);
        self.get(slot).fenced_epoch.store(Epoch::encode(history.fenced_epoch()), Relaxed);
    }

    /// Takes up a history from the pool. Fails if the volume has one already, or the table is full.
    pub(crate) fn restore_leases(&self, history: LeaseHistory) -> Option<()> {
        let mut directory = self.directory.lock();
        let is_full = directory.slots_by_id.len() == self.volumes.len();
        if is_full || directory.find(history.volume()).is_some() {
            return None;
        }
        let slot = self.open_in(&mut directory, history.volume())?;
        self.get(slot).fenced_epoch.store(Epoch::encode(history.fenced_epoch()), Relaxed);
        *directory.leases.get_mut(slot.index()) = history;
        Some(())
    }

    /// Reads the lease history in a pinned slot.
    pub(crate) fn leases<R>(&self, slot: VolumeSlot, read: impl FnOnce(&LeaseHistory) -> R) -> R {
        read(self.directory.lock().leases.get(slot.index()))
    }

    /// The epoch of the last lease on `volume` that came through this cache.
    pub(crate) fn recorded_epoch(&self, volume: Option<VolumeId>) -> Option<Epoch> {
        self.directory.lock().history(volume)?.recorded_epoch()
    }

    /// See [`LeaseHistory::held_epoch`].
    pub(crate) fn held_epoch(
        &self,
        volume: Option<VolumeId>,
        granted: Option<Epoch>,
    ) -> Option<Epoch> {
        let directory = self.directory.lock();
        let index = directory.find(volume)?.index();
        directory.leases.get(index).held_epoch(granted, self.volumes[index].pins() > 0)
    }

    /// Whether only the store can say if this lease has been fenced, because the volume's history
    /// may have been dropped since.
    pub(crate) fn may_have_forgotten_fence(&self, volume: VolumeId, epoch: Epoch) -> bool {
        let directory = self.directory.lock();
        let recorded = directory.history(Some(volume)).and_then(LeaseHistory::recorded_epoch);
        recorded != Some(epoch) && directory.leases.may_have_forgotten_fence(epoch)
    }

    /// Whether some sender may still hold a lease under which it has written to this cache.
    pub(crate) fn may_have_writers(&self) -> bool {
        self.directory.lock().leases.may_have_writers()
    }
}
