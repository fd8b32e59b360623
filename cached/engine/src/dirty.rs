//! The dirty list, as several threads share it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Instant;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use writeback::{Action, DirtyList, Health};
use xcache::Handle;
use xseg::Epoch;

use crate::volumes::VolumeSlot;

/// What the dirty list keeps for an object.
#[derive(Debug)]
pub(crate) struct DirtyObject {
    /// Keeps the object in the cache until it is clean, even if it is evicted.
    pub(crate) handle: Handle,
    /// The lease that its writes were made under.
    pub(crate) epoch: Option<Epoch>,
}

/// Every event goes through [`update`](Self::update), which makes sure that some worker polls the
/// list afterwards. No closure here may evict an object, which locks this list, or drop an object's
/// last reference, which locks the table of volumes.
pub(crate) struct SharedDirtyList {
    list: CachePadded<Mutex<DirtyList<DirtyObject>>>,
    needs_poll: CachePadded<AtomicBool>,
}

impl SharedDirtyList {
    pub(crate) fn new(list: DirtyList<DirtyObject>) -> Self {
        Self { list: Mutex::new(list).into(), needs_poll: AtomicBool::new(true).into() }
    }

    pub(crate) fn update<R>(&self, event: impl FnOnce(&mut DirtyList<DirtyObject>) -> R) -> R {
        let result = event(&mut self.list.lock());
        self.request_poll();
        result
    }

    /// Call this directly when a volume may have come under pressure.
    pub(crate) fn request_poll(&self) {
        self.needs_poll.store(true, SeqCst);
    }

    /// Whether a poll has been requested. Only one thread gets each request.
    #[inline]
    pub(crate) fn take_poll_request(&self) -> bool {
        self.needs_poll.load(Relaxed) && self.needs_poll.swap(false, SeqCst)
    }

    /// Gives the list's next action to `take`, which must copy out what it needs.
    pub(crate) fn poll<R>(
        &self,
        now: Instant,
        is_under_pressure: impl Fn(VolumeSlot) -> bool,
        take: impl FnOnce(Action<'_, DirtyObject>) -> R,
    ) -> R {
        take(self.list.lock().poll(now, |index| is_under_pressure(VolumeSlot::from_index(index))))
    }

    pub(crate) fn health(&self) -> Health {
        self.list.lock().health()
    }

    pub(crate) fn is_clean(&self, volume: VolumeSlot) -> bool {
        self.list.lock().is_clean(volume.index())
    }

    /// Calls `look` with each dirty object that has not been deleted.
    pub(crate) fn for_each_existing(&self, look: impl FnMut(&DirtyObject)) {
        self.list.lock().existing_objects().for_each(look);
    }
}
