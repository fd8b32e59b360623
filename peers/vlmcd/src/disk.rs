//! A client's hold on an open volume.

use std::sync::Arc;

use xseg::Waker;

use crate::volume::{Closing, Volume};

/// A stretch of a volume that is all data or all hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// Its length in bytes.
    pub len: u64,
    /// False if it takes no space and reads as zeros.
    pub allocated: bool,
}

#[derive(Debug)]
struct Client {
    volume: Arc<Volume>,
    manager: Waker,
}

impl Drop for Client {
    fn drop(&mut self) {
        self.volume.state.lock().activity.clients -= 1;
        self.manager.wake();
    }
}

/// An open volume, for a [`Driver`](crate::Driver) to read and write. When the last disk of a
/// volume is dropped, the volume is flushed and its lease given up.
#[derive(Clone, Debug)]
pub struct Disk(Arc<Client>);

impl Disk {
    pub(crate) fn new(volume: &Arc<Volume>, manager: &Waker) -> Self {
        let mut state = volume.state.lock();
        state.activity.clients += 1;
        if state.closing != Closing::Started {
            state.closing = Closing::No;
        }
        Self(Arc::new(Client { volume: volume.clone(), manager: manager.clone() }))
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
