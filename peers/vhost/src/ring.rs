//! The device's side of a split virtqueue. "The driver" here is the guest's.
//!
//! The `virtio-queue` crate is not used: it cannot walk a chain from a given head, which recovery
//! needs, and it ends a malformed chain as if it were complete.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, fence};

use virtio_bindings::virtio_ring::{VRING_AVAIL_F_NO_INTERRUPT, VRING_USED_F_NO_NOTIFY};

use crate::call::Call;
use crate::chain::{DESCRIPTOR_BYTES, DescriptorTable};
use crate::dirty_log::DirtyLog;
use crate::inflight::InflightMarks;
use crate::memory::{Memory, Window};

// The available ring and the used ring have the same layout: flags, an index, the entries, and then
// the event index that controls notifications for the other ring. These are offsets into either.
const FLAGS: usize = 0;
const INDEX: usize = 2;
const ENTRIES: usize = 4;
const AVAILABLE_ENTRY_BYTES: usize = 2;
const USED_ENTRY_BYTES: usize = 8;

/// A ring as the front end describes it. The addresses are in the front end's own process.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RingLayout {
    pub(crate) size: u16,
    pub(crate) descriptors: u64,
    pub(crate) available: u64,
    pub(crate) used: u64,
    /// The first available entry to take.
    pub(crate) base: u16,
    /// If writes to the used ring are to be logged: the guest address to log them at.
    pub(crate) log_address: Option<u64>,
}

/// The most bytes that the used ring of a queue of `size` has.
fn used_bytes(size: u16) -> u64 {
    (ENTRIES + usize::from(size) * USED_ENTRY_BYTES + size_of::<u16>()) as u64
}

impl RingLayout {
    /// The guest address up to which a log must reach for this ring. The event index may be left out.
    pub(crate) fn log_end(&self) -> u64 {
        let len = used_bytes(self.size) - size_of::<u16>() as u64;
        self.log_address.map_or(0, |address| address.saturating_add(len))
    }
}

/// A running virtqueue.
///
/// Every entry that has been taken from the available ring is either published in the used ring or
/// marked as in flight. So the next server finds its place in the available ring by adding the
/// number of marks to the used index.
#[derive(Debug)]
pub(crate) struct Ring {
    pub(crate) table: DescriptorTable,
    pub(crate) call: Option<Arc<Call>>,
    size: u16,
    available: Window,
    used: Window,
    marks: Option<InflightMarks>,
    /// The log for writes to the used ring, and that ring's address in it.
    log: Option<(DirtyLog, u64)>,
    /// Whether `VIRTIO_RING_F_EVENT_IDX` was negotiated.
    has_event_index: bool,
    next_available: u16,
    next_used: u16,
    /// The used index as the driver sees it. Entries from here to `next_used` are written but not
    /// yet published.
    published: u16,
}

fn load(ring: &Window, offset: usize) -> u16 {
    u16::from_le(ring.word::<AtomicU16>(offset).load(Acquire))
}

fn store(ring: &Window, offset: usize, value: u16) {
    ring.word::<AtomicU16>(offset).store(value.to_le(), Release);
}

impl Ring {
    pub(crate) fn new(
        layout: RingLayout,
        memory: &Memory,
        has_event_index: bool,
    ) -> io::Result<Self> {
        let entries = usize::from(layout.size);
        let find = |address, len, align| {
            let found = memory.find(address, len, align).filter(|_| entries > 0);
            found.ok_or_else(|| io::Error::other("a ring has no size, or no place in its memory"))
        };
        let ring_bytes = |entry| ENTRIES + entries * entry + if has_event_index { 2 } else { 0 };
        let (address, _) = find(layout.descriptors, entries * DESCRIPTOR_BYTES, 1)?;
        let (_, available) = find(layout.available, ring_bytes(AVAILABLE_ENTRY_BYTES), 2)?;
        let (_, used) = find(layout.used, ring_bytes(USED_ENTRY_BYTES), 4)?;
        let next_used = load(&used, INDEX);
        Ok(Self {
            table: DescriptorTable { address, entries: layout.size.into() },
            call: None,
            size: layout.size,
            available,
            used,
            marks: None,
            log: None,
            has_event_index,
            next_available: layout.base,
            next_used,
            published: next_used,
        })
    }

    /// Tracks requests in `marks` from now on. Returns the heads that an earlier server left in
    /// flight, oldest first.
    pub(crate) fn resume(&mut self, mut marks: InflightMarks) -> Vec<u16> {
        let mut heads = Vec::new();
        if let Some(cleared_to) = marks.cleared_to() {
            // That server may have died after publishing a batch and before clearing the batch's
            // marks.
            self.clear_marks(&marks, cleared_to);
            heads = marks.recover();
            self.next_available = self.published.wrapping_add(heads.len() as u16);
        }
        marks.set_cleared_to(Some(self.published));
        self.marks = Some(marks);
        heads
    }

    /// Logs writes to the used ring in `log` from now on. Earlier ones may be in no log, so it is marked now.
    pub(crate) fn set_log(&mut self, log: Option<(DirtyLog, u64)>) {
        self.log = log;
        self.log_used_ring();
    }

    /// Call this after writing to the used ring. It marks all of that, which is a few pages at most.
    #[inline]
    fn log_used_ring(&self) {
        if let Some((log, address)) = &self.log {
            log.mark(*address, used_bytes(self.size));
        }
    }

    /// Stops a ring that has nothing in flight, and returns the base to start it from again.
    pub(crate) fn stop(mut self) -> u16 {
        self.publish();
        self.enable_kicks();
        self.marks.iter().for_each(|marks| marks.set_cleared_to(None));
        self.next_available
    }

    fn entry_offset(&self, index: u16, entry_bytes: usize) -> usize {
        ENTRIES + usize::from(index & (self.size - 1)) * entry_bytes
    }

    fn event_offset(&self, entry_bytes: usize) -> usize {
        ENTRIES + usize::from(self.size) * entry_bytes
    }

    /// How many available entries have not been taken. `None` if the driver claims more than the
    /// ring can hold.
    #[inline]
    pub(crate) fn pending(&self) -> Option<u16> {
        let pending = load(&self.available, INDEX).wrapping_sub(self.next_available);
        (pending <= self.size).then_some(pending)
    }

    /// Prefetches the chains of the next `count` pending entries.
    pub(crate) fn prefetch(&self, memory: &Memory, count: u16) {
        let entry =
            |step| self.entry_offset(self.next_available.wrapping_add(step), AVAILABLE_ENTRY_BYTES);
        self.table.prefetch(memory, (0..count).map(|step| load(&self.available, entry(step))));
    }

    /// Takes the next pending entry, and returns its head. The caller must then
    /// [`mark`](Self::mark) or [`reject`](Self::reject) it.
    pub(crate) fn take(&mut self) -> u16 {
        let head =
            load(&self.available, self.entry_offset(self.next_available, AVAILABLE_ENTRY_BYTES));
        self.next_available = self.next_available.wrapping_add(1);
        head
    }

    /// Records that the request at `head` is in flight.
    pub(crate) fn mark(&mut self, head: u16) {
        self.marks.iter_mut().for_each(|marks| marks.set(head));
    }

    /// Returns an entry whose head cannot be marked. It is published at once, to keep every taken
    /// entry either published or marked.
    pub(crate) fn reject(&mut self, head: u16) {
        self.add_used(head, 0);
        self.publish();
    }

    /// Adds an entry to the used ring. The driver sees it after the next
    /// [`publish`](Self::publish).
    pub(crate) fn add_used(&mut self, head: u16, written: u32) {
        let entry = self.entry_offset(self.next_used, USED_ENTRY_BYTES);
        self.used.word::<AtomicU32>(entry).store(u32::from(head).to_le(), Relaxed);
        self.used.word::<AtomicU32>(entry + 4).store(written.to_le(), Relaxed);
        self.next_used = self.next_used.wrapping_add(1);
    }

    /// Shows the driver the new used entries, clears their marks, and notifies the driver if it
    /// wants that.
    #[inline]
    pub(crate) fn publish(&mut self) {
        let (old, new) = (self.published, self.next_used);
        // After a mapping is lost, requests keep their marks, and are resubmitted when the front
        // end reconnects.
        if old == new || self.used.loss().is_set() {
            return;
        }
        store(&self.used, INDEX, new);
        self.log_used_ring();
        self.published = new;
        if let Some(marks) = &self.marks {
            self.clear_marks(marks, old);
            marks.set_cleared_to(Some(new));
        }
        // This pairs with the driver's fence between asking for a call and reading the used index.
        // Either the driver sees the new index, or the load below sees its request.
        fence(SeqCst);
        let wants_call = if self.has_event_index {
            let event = load(&self.available, self.event_offset(AVAILABLE_ENTRY_BYTES));
            event.wrapping_sub(old) < new.wrapping_sub(old)
        } else {
            load(&self.available, FLAGS) & VRING_AVAIL_F_NO_INTERRUPT as u16 == 0
        };
        if wants_call {
            self.call.as_deref().into_iter().for_each(Call::signal);
        }
    }

    /// Clears the marks of the published used entries, starting at index `from`.
    fn clear_marks(&self, marks: &InflightMarks, from: u16) {
        for step in 0..self.published.wrapping_sub(from) {
            let entry = self.entry_offset(from.wrapping_add(step), USED_ENTRY_BYTES);
            marks.clear(u32::from_le(self.used.word::<AtomicU32>(entry).load(Relaxed)));
        }
    }

    /// Asks the driver to kick. Check [`pending`](Self::pending) after this: any entry which that
    /// check misses comes with a kick.
    pub(crate) fn enable_kicks(&self) {
        // If the available index is invalid, ask for a kick at the driver's next change to it.
        let next =
            self.pending().map_or_else(|| load(&self.available, INDEX), |_| self.next_available);
        self.set_kicks(0, next);
        // This pairs with the driver's fence between adding an entry and reading whether to kick.
        fence(SeqCst);
    }

    pub(crate) fn disable_kicks(&self) {
        self.set_kicks(VRING_USED_F_NO_NOTIFY as u16, self.next_available.wrapping_sub(1));
    }

    fn set_kicks(&self, flags: u16, event: u16) {
        match self.has_event_index {
            true => store(&self.used, self.event_offset(USED_ENTRY_BYTES), event),
            false => store(&self.used, FLAGS, flags),
        }
        self.log_used_ring();
    }
}
