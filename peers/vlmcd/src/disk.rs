//! A client's handle to an open volume.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use parking_lot::Mutex;
use xseg::Waker;

use crate::clients::{Binding, Clients};
use crate::context::Context;
use crate::volume::{Closing, State, Volume};

/// A range of a volume that is all data or all hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// Its length in bytes.
    pub len: u64,
    /// False if it takes no space and reads as zeros.
    pub allocated: bool,
}

/// What the clones of one [`Disk`] share. The volume's state must be locked to use the atomics.
/// They are atomic only because that mutex does not contain them.
#[derive(Debug)]
struct Client {
    volume: Arc<Volume>,
    manager_waker: Waker,
    /// The name that the client asked for, and the table that lists it. A command's disk has none.
    binding: Option<(Binding, Arc<Mutex<Clients>>)>,
    is_abandoned: AtomicBool,
    /// These two may be used without the lock.
    is_read_only: AtomicBool,
    is_draining: AtomicBool,
    changes_in_flight: AtomicU32,
    /// How many of the volume's losses of unflushed writes this client need not be told of. It has
    /// been told already, or another client had been before this one connected.
    losses_reported: AtomicU64,
}

impl Client {
    fn disconnect(&self) {
        self.binding.iter().for_each(|(binding, clients)| clients.lock().disconnect(binding));
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let mut state = self.volume.state.lock();
        match self.is_abandoned.load(Relaxed) {
            true => state.abandoned_clients -= 1,
            false => self.disconnect(),
        }
        state.activity.clients -= 1;
        drop(state);
        // If this was the last client, the manager closes the volume.
        self.manager_waker.wake();
    }
}

/// An open volume, for a [`Driver`](crate::Driver) to read and write. When the last disk of a
/// volume is dropped, the volume is flushed and its lease given up.
#[derive(Clone, Debug)]
pub struct Disk(Arc<Client>);

impl Disk {
    /// `client_name` is the name that a gateway's client asked for, which may be empty or a former
    /// name. It is `None` for a disk that a command opens for its own use.
    pub(crate) fn new(volume: &Arc<Volume>, context: &Context, client_name: Option<&str>) -> Self {
        let binding =
            client_name.map(|name| (Binding::new(name, volume.id), context.clients.clone()));
        binding.iter().for_each(|(binding, clients)| clients.lock().connect(binding));
        let mut state = volume.state.lock();
        state.activity.clients += 1;
        if client_name.is_some() {
            state.migration.note_client();
        }
        // A close that has started notices the new client itself. One that is only scheduled is
        // called off.
        if state.closing != Closing::Started {
            state.closing = Closing::No;
        }
        Self(Arc::new(Client {
            volume: volume.clone(),
            manager_waker: context.manager_waker.clone(),
            binding,
            is_abandoned: AtomicBool::new(false),
            is_read_only: volume.is_read_only().into(),
            is_draining: AtomicBool::new(false),
            changes_in_flight: AtomicU32::new(0),
            losses_reported: state.pool.losses_reported.into(),
        }))
    }

    /// Says that the disk's client is gone. I/O on this disk and its clones submits no more
    /// requests, and ends with [`IoError::Abandoned`](crate::IoError::Abandoned).
    ///
    /// The client may still have changes in flight. Other clients' requests on the same objects
    /// wait for those, so that none of them overwrites a later write.
    pub fn abandon(&self) {
        let mut state = self.volume().state.lock();
        if !self.0.is_abandoned.swap(true, Relaxed) {
            state.orphaned_changes += self.0.changes_in_flight.load(Relaxed);
            state.abandoned_clients += 1;
            self.0.disconnect();
        }
    }

    #[inline]
    pub(crate) fn is_abandoned(&self, _locked: &State) -> bool {
        self.0.is_abandoned.load(Relaxed)
    }

    /// Counts a change that is being submitted. It becomes an orphan if the disk is abandoned
    /// meanwhile.
    #[inline]
    pub(crate) fn begin_change(&self, _locked: &State) {
        let count = &self.0.changes_in_flight;
        count.store(count.load(Relaxed) + 1, Relaxed);
    }

    #[inline]
    pub(crate) fn end_change(&self, state: &mut State) {
        let count = &self.0.changes_in_flight;
        count.store(count.load(Relaxed) - 1, Relaxed);
        state.orphaned_changes -= u32::from(self.is_abandoned(state));
    }

    /// Whether the client has yet to be told that unflushed writes were lost. If so, the caller
    /// must tell it. Every client that was connected at the time of a loss is told once. A client
    /// that connects later is told only if no other had been by then.
    pub(crate) fn take_unreported_loss(&self, state: &mut State) -> bool {
        state.pool.losses_reported = state.pool.losses;
        self.0.losses_reported.swap(state.pool.losses, Relaxed) != state.pool.losses
    }

    /// The number that the volume's requests carry. A rename does not change it.
    pub fn id(&self) -> u64 {
        self.volume().id.get()
    }

    #[inline]
    pub(crate) fn volume(&self) -> &Volume {
        &self.0.volume
    }

    /// The volume's name.
    pub fn name(&self) -> String {
        self.volume().state.lock().name.clone()
    }

    /// The volume's size in bytes, which a resize changes at once.
    pub fn size(&self) -> u64 {
        self.volume().state.lock().size_bytes
    }

    /// Whether it is a snapshot, or changes are [forbidden](Self::forbid_changes).
    #[inline]
    pub fn is_read_only(&self) -> bool {
        self.0.is_read_only.load(Relaxed)
    }

    /// Makes this disk and its clones read-only. The volume's other disks are not affected.
    pub fn forbid_changes(&self) {
        self.0.is_read_only.store(true, Relaxed);
    }

    /// While this is set, the disk's requests do not wait for the volume's rate limits. They still
    /// count against them, so later requests make up for it. It is for a client that can do nothing
    /// else until its requests have completed. The caller must then have its driver polled.
    pub fn set_draining(&self, is_draining: bool) {
        self.0.is_draining.store(is_draining, Relaxed);
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.0.is_draining.load(Relaxed)
    }

    /// The extent that begins at `offset`, cut off after `max_len` bytes. Data that is only in the
    /// cache counts as allocated. Everything past the volume's end is a hole.
    pub fn extent(&self, offset: u64, max_len: u64) -> Extent {
        let volume = self.volume();
        let state = volume.state.lock();
        let end = offset.saturating_add(max_len).min(state.size_bytes);
        if offset >= end {
            return Extent { len: max_len, allocated: false };
        }
        // A backup would skip what a stale map lacks.
        if state.may_have_stale_map() {
            return Extent { len: end - offset, allocated: true };
        }
        let (first, last) = (volume.split(offset).0, volume.split(end - 1).0);
        let run_end = u64::from(state.map.run_end(first, last + 1)) * volume.object_bytes;
        Extent { len: run_end.min(end) - offset, allocated: state.map.slot(first).has_data() }
    }
}
