//! The engine's end of the way to the second copy: its state machine, its port, and a budget for
//! the requests that are out there.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::{Mutex, MutexGuard};
use xseg::{PortId, Segment, VolumeId};

use crate::commit_log::CommitLog;
use crate::options::{Limits, Options, PAGE_BYTES};
use crate::second_copy::{CopyState, SecondCopy};
use crate::volumes::{VolumeSlot, Volumes};

pub(crate) struct CopyLink {
    machine: Mutex<Box<dyn SecondCopy>>,
    port_name: Option<String>,
    port: OnceLock<PortId>,
    /// The state machine has yet to be told that the cache has changed.
    cache_changed: AtomicBool,
    /// How many volumes are not `Absent`, and how many of those are `Draining` and `Recovering`.
    sessions: AtomicUsize,
    draining_sessions: AtomicUsize,
    recovering_sessions: AtomicUsize,
    max_sessions: usize,
    /// The pages of the requests at the copy's port. A dead link keeps those for a long time, so
    /// they may take only half of the memory that loads need too.
    pages_out: AtomicUsize,
    max_pages: usize,
    /// What each of those requests counts for at least. This limits their number too.
    min_pages_per_request: usize,
}

impl CopyLink {
    pub(crate) fn new(machine: Box<dyn SecondCopy>, options: &Options, limits: &Limits) -> Self {
        let max_pages = limits.ordinary_buffer_bytes / 2 / PAGE_BYTES;
        Self {
            machine: Mutex::new(machine),
            port_name: options.copy_port.clone(),
            port: OnceLock::new(),
            cache_changed: AtomicBool::new(true),
            sessions: AtomicUsize::new(0),
            draining_sessions: AtomicUsize::new(0),
            recovering_sessions: AtomicUsize::new(0),
            max_sessions: options.capacity.sessions(),
            pages_out: AtomicUsize::new(0),
            max_pages,
            min_pages_per_request: max_pages.div_ceil(limits.own_requests.div_ceil(4)),
        }
    }

    /// Whether a write may be acknowledged only when the store or the second copy has it.
    #[inline]
    pub(crate) fn is_required(&self) -> bool {
        self.port_name.is_some()
    }

    pub(crate) fn lock(&self) -> MutexGuard<'_, Box<dyn SecondCopy>> {
        self.machine.lock()
    }

    /// Calls `access` on the second copy's log, with the second copy locked.
    pub(crate) fn with_log<R>(&self, access: impl FnOnce(&mut dyn CommitLog) -> R) -> R {
        access(self.lock().log().expect("only a cache with a log asks for it"))
    }

    /// The copy's port, once the segment has one of that name.
    pub(crate) fn port(&self, segment: &Segment) -> Option<PortId> {
        if let Some(&port) = self.port.get() {
            return Some(port);
        }
        let found = segment.find(self.port_name.as_ref()?)?;
        Some(*self.port.get_or_init(|| found))
    }

    /// Has some worker tell the state machine that the cache has changed.
    pub(crate) fn note_cache_changed(&self) {
        if self.is_required() || self.has_sessions() {
            self.cache_changed.store(true, SeqCst);
        }
    }

    #[inline]
    pub(crate) fn take_cache_changed(&self) -> bool {
        self.cache_changed.load(Relaxed) && self.cache_changed.swap(false, SeqCst)
    }

    pub(crate) fn has_sessions(&self) -> bool {
        self.sessions.load(SeqCst) > 0
    }

    pub(crate) fn has_recovering_sessions(&self) -> bool {
        self.recovering_sessions.load(SeqCst) > 0
    }

    /// Pins the slot of an `Absent` volume, and makes it `Starting`. Returns `None` if there is no
    /// room for another session. The caller holds the [lock](Self::lock).
    pub(crate) fn open_session(&self, volumes: &Volumes, volume: VolumeId) -> Option<VolumeSlot> {
        if self.sessions.load(SeqCst) >= self.max_sessions {
            return None;
        }
        let slot = volumes.pin(Some(volume))?;
        assert_eq!(volumes.get(slot).copy_state(), CopyState::Absent, "a volume has one session");
        volumes.get(slot).set_copy_state(CopyState::Starting);
        self.sessions.fetch_add(1, SeqCst);
        Some(slot)
    }

    /// Changes the state of a volume that has a session. The caller holds the [lock](Self::lock).
    pub(crate) fn set_state(&self, volumes: &Volumes, slot: VolumeSlot, state: CopyState) {
        let former = volumes.get(slot).copy_state();
        assert_ne!(former, CopyState::Absent, "only the engine opens a session");
        volumes.get(slot).set_copy_state(state);
        let change = |kind| usize::from(state == kind).wrapping_sub(usize::from(former == kind));
        self.draining_sessions.fetch_add(change(CopyState::Draining), SeqCst);
        self.recovering_sessions.fetch_add(change(CopyState::Recovering), SeqCst);
        if state == CopyState::Absent {
            self.sessions.fetch_sub(1, SeqCst);
            volumes.unpin(slot);
        }
    }

    /// The largest write to the second copy.
    pub(crate) fn max_transfer_bytes(&self) -> usize {
        (self.max_pages / 16).max(1) * PAGE_BYTES
    }

    /// Takes a buffer of `bytes` from the budget, if it fits. While no other request is at the second
    /// copy, one of any size fits.
    pub(crate) fn take_budget(&self, bytes: usize) -> bool {
        let pages = self.pages(bytes);
        let take = |out| (out == 0 || out + pages <= self.max_pages).then_some(out + pages);
        self.pages_out.fetch_update(Relaxed, Relaxed, take).is_ok()
    }

    pub(crate) fn return_budget(&self, bytes: usize) {
        self.pages_out.fetch_sub(self.pages(bytes), Relaxed);
    }

    fn pages(&self, bytes: usize) -> usize {
        bytes.div_ceil(PAGE_BYTES).max(self.min_pages_per_request)
    }

    /// Whether an object may be waiting for a second copy that its volume has given up on.
    pub(crate) fn may_have_requests_to_abandon(&self) -> bool {
        self.draining_sessions.load(SeqCst) > 0 && self.pages_out.load(Relaxed) > 0
    }

    /// Whether buffers that will not come back soon may lie all over the port's memory.
    pub(crate) fn may_fragment_buffers(&self) -> bool {
        self.pages_out.load(Relaxed) > 0 && self.lock().problem().is_some()
    }
}
