//! A client's hold on an open volume.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use parking_lot::Mutex;
use xseg::Waker;

use crate::clients::{Binding, Clients};
use crate::context::Context;
use crate::volume::{Closing, State, Volume};

/// A stretch of a volume that is all data or all hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// Its length in bytes.
    pub len: u64,
    /// False if it takes no space and reads as zeros.
    pub allocated: bool,
}

/// Its atomics are touched only with the volume's state locked.
#[derive(Debug)]
struct Client {
    volume: Arc<Volume>,
    manager: Waker,
    /// The name that it asked for. The manager's own disks have none.
    binding: Option<(Binding, Arc<Mutex<Clients>>)>,
    is_abandoned: AtomicBool,
    changes_in_flight: AtomicU32,
    /// How many of the volume's losses of unflushed writes it needs no telling of.
    losses_told: AtomicU64,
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
            true => state.abandoned -= 1,
            false => self.disconnect(),
        }
        state.activity.clients -= 1;
        drop(state);
        self.manager.wake();
    }
}

/// An open volume, for a [`Driver`](crate::Driver) to read and write. When the last disk of a
/// volume is dropped, the volume is flushed and its lease given up.
#[derive(Clone, Debug)]
pub struct Disk(Arc<Client>);

impl Disk {
    /// `asked` is the name by which a client knows the volume.
    pub(crate) fn new(volume: &Arc<Volume>, context: &Context, asked: Option<&str>) -> Self {
        let binding = asked.map(|name| ((name.to_owned(), volume.id), context.clients.clone()));
        binding.iter().for_each(|(binding, clients)| clients.lock().connect(binding));
        let mut state = volume.state.lock();
        state.activity.clients += 1;
        if state.closing != Closing::Started {
            state.closing = Closing::No;
        }
        Self(Arc::new(Client {
            volume: volume.clone(),
            manager: context.manager.clone(),
            binding,
            is_abandoned: AtomicBool::new(false),
            changes_in_flight: AtomicU32::new(0),
            losses_told: state.pool.losses_told.into(),
        }))
    }

    /// Says that the disk's client is gone. Jobs on this disk and its clones send nothing more, and
    /// end with [`IoError::Abandoned`](crate::IoError::Abandoned). Other clients' requests wait for
    /// the changes that it has in flight to their objects, so none of those lands on a later write.
    pub fn abandon(&self) {
        let mut state = self.volume().state.lock();
        if !self.0.is_abandoned.swap(true, Relaxed) {
            state.orphans += self.0.changes_in_flight.load(Relaxed);
            state.abandoned += 1;
            self.0.disconnect();
        }
    }

    #[inline]
    pub(crate) fn is_abandoned(&self, _locked: &State) -> bool {
        self.0.is_abandoned.load(Relaxed)
    }

    #[inline]
    pub(crate) fn begin_change(&self, _locked: &State) {
        let count = &self.0.changes_in_flight;
        count.store(count.load(Relaxed) + 1, Relaxed);
    }

    #[inline]
    pub(crate) fn end_change(&self, state: &mut State) {
        let count = &self.0.changes_in_flight;
        count.store(count.load(Relaxed) - 1, Relaxed);
        state.orphans -= u32::from(self.is_abandoned(state));
    }

    /// Whether the client has yet to be told that unflushed writes were lost. Each that was there at
    /// the time is told once, and so is a later one if nobody else has been.
    pub(crate) fn take_loss(&self, state: &mut State) -> bool {
        state.pool.losses_told = state.pool.losses;
        self.0.losses_told.swap(state.pool.losses, Relaxed) != state.pool.losses
    }

    /// The number that the volume's requests carry. A rename does not change it.
    pub fn id(&self) -> u64 {
        self.volume().id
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

    /// Whether it is a snapshot.
    pub fn is_read_only(&self) -> bool {
        self.volume().is_read_only()
    }

    /// What lies at `offset`, for `max_len` bytes at most. Data that is only in the cache counts
    /// as allocated. Past the volume's end is a hole.
    pub fn extent(&self, offset: u64, max_len: u64) -> Extent {
        let volume = self.volume();
        let state = volume.state.lock();
        let end = offset.saturating_add(max_len).min(state.size_bytes);
        if offset >= end {
            return Extent { len: max_len, allocated: false };
        }
        let (first, last) = (volume.split(offset).0, volume.split(end - 1).0);
        let run_end = u64::from(state.map.run_end(first, last + 1)) * volume.object_bytes;
        Extent { len: run_end.min(end) - offset, allocated: state.map.slot(first).has_data() }
    }
}
