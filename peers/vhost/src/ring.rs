//! The device's side of a split virtqueue.
//!
//! `virtio-queue` cannot walk a chain from a given head, which recovery needs, and ends a malformed
//! chain as if it were whole.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, fence};

use virtio_bindings::virtio_ring::{VRING_AVAIL_F_NO_INTERRUPT, VRING_USED_F_NO_NOTIFY};

use crate::call::Call;
use crate::chain::{DESCRIPTOR_BYTES, Table};
use crate::inflight::Marks;
use crate::memory::{Memory, Window};

pub(crate) const MAX_QUEUE_SIZE: u16 = 4096;

// Both rings are flags, an index, the entries, and the other ring's event index.
const FLAGS: usize = 0;
const INDEX: usize = 2;
const ENTRIES: usize = 4;
const AVAILABLE_ENTRY_BYTES: usize = 2;
const USED_ENTRY_BYTES: usize = 8;

/// A ring as the front end describes it. The addresses are the front end's own.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Layout {
    pub(crate) size: u16,
    pub(crate) descriptors: u64,
    pub(crate) available: u64,
    pub(crate) used: u64,
    /// The first available entry to take.
    pub(crate) base: u16,
}

/// Every entry that has been taken is either published as used, or marked as in flight. So a
/// successor finds its place in the available ring by counting.
#[derive(Debug)]
pub(crate) struct Ring {
    pub(crate) table: Table,
    pub(crate) call: Option<Arc<Call>>,
    size: u16,
    available: Window,
    used: Window,
    marks: Option<Marks>,
    event_index: bool,
    next_available: u16,
    next_used: u16,
    /// The used index that the driver has been shown.
    published: u16,
}

fn load(ring: &Window, offset: usize) -> u16 {
    u16::from_le(ring.word::<AtomicU16>(offset).load(Acquire))
}

fn store(ring: &Window, offset: usize, value: u16) {
    ring.word::<AtomicU16>(offset).store(value.to_le(), Release);
}

impl Ring {
    pub(crate) fn new(layout: Layout, memory: &Memory, event_index: bool) -> io::Result<Self> {
        let entries = usize::from(layout.size);
        let find = |address, len, align| {
            let found = memory.find(address, len, align).filter(|_| entries > 0);
            found.ok_or_else(|| io::Error::other("a ring has no size, or no place in its memory"))
        };
        let ring_bytes = |entry| ENTRIES + entries * entry + if event_index { 2 } else { 0 };
        let (address, _) = find(layout.descriptors, entries * DESCRIPTOR_BYTES, 1)?;
        let (_, available) = find(layout.available, ring_bytes(AVAILABLE_ENTRY_BYTES), 2)?;
        let (_, used) = find(layout.used, ring_bytes(USED_ENTRY_BYTES), 4)?;
        let next_used = load(&used, INDEX);
        Ok(Self {
            table: Table { address, entries: layout.size.into() },
            call: None,
            size: layout.size,
            available,
            used,
            marks: None,
            event_index,
            next_available: layout.base,
            next_used,
            published: next_used,
        })
    }

    /// Records requests in `marks` from now on. Returns the heads that a predecessor left there.
    pub(crate) fn resume(&mut self, mut marks: Marks) -> Vec<u16> {
        let mut heads = Vec::new();
        if let Some(progress) = marks.progress() {
            // It may have died between publishing a batch and clearing the batch's marks.
            self.clear_marks(&marks, progress);
            heads = marks.recover();
            self.next_available = self.published.wrapping_add(heads.len() as u16);
        }
        marks.set_progress(Some(self.published));
        self.marks = Some(marks);
        heads
    }

    /// Ends a ring with nothing in flight, and gives the base to start it from again.
    pub(crate) fn stop(mut self) -> u16 {
        self.publish();
        self.ask_for_kicks();
        self.marks.iter().for_each(|marks| marks.set_progress(None));
        self.next_available
    }

    fn entry(&self, index: u16, entry_bytes: usize) -> usize {
        ENTRIES + usize::from(index & (self.size - 1)) * entry_bytes
    }

    fn event(&self, entry_bytes: usize) -> usize {
        ENTRIES + usize::from(self.size) * entry_bytes
    }

    /// How many entries wait, or `None` if the driver claims more than the ring can hold.
    #[inline]
    pub(crate) fn backlog(&self) -> Option<u16> {
        let backlog = load(&self.available, INDEX).wrapping_sub(self.next_available);
        (backlog <= self.size).then_some(backlog)
    }

    /// Fetches what the next `count` entries of the backlog will need.
    pub(crate) fn prefetch(&self, memory: &Memory, count: u16) {
        let entry =
            |step| self.entry(self.next_available.wrapping_add(step), AVAILABLE_ENTRY_BYTES);
        self.table.prefetch(memory, (0..count).map(|step| load(&self.available, entry(step))));
    }

    /// Takes an entry of the backlog. [`mark`](Self::mark) or [`bounce`](Self::bounce) it next.
    pub(crate) fn take(&mut self) -> u16 {
        let head = load(&self.available, self.entry(self.next_available, AVAILABLE_ENTRY_BYTES));
        self.next_available = self.next_available.wrapping_add(1);
        head
    }

    pub(crate) fn mark(&mut self, head: u16) {
        self.marks.iter_mut().for_each(|marks| marks.set(head));
    }

    /// Hands back an entry that cannot be marked.
    pub(crate) fn bounce(&mut self, head: u16) {
        self.give_back(head, 0);
        self.publish();
    }

    /// The driver learns of it at the next [`publish`](Self::publish).
    pub(crate) fn give_back(&mut self, head: u16, written: u32) {
        let entry = self.entry(self.next_used, USED_ENTRY_BYTES);
        self.used.word::<AtomicU32>(entry).store(u32::from(head).to_le(), Relaxed);
        self.used.word::<AtomicU32>(entry + 4).store(written.to_le(), Relaxed);
        self.next_used = self.next_used.wrapping_add(1);
    }

    #[inline]
    pub(crate) fn publish(&mut self) {
        let (old, new) = (self.published, self.next_used);
        // Once memory is lost, requests keep their marks for the front end's next connection.
        if old == new || self.used.loss().has_happened() {
            return;
        }
        store(&self.used, INDEX, new);
        self.published = new;
        if let Some(marks) = &self.marks {
            self.clear_marks(marks, old);
            marks.set_progress(Some(new));
        }
        // The driver asks for a call and then looks at the index, with a fence of its own between.
        fence(SeqCst);
        let wanted = if self.event_index {
            let event = load(&self.available, self.event(AVAILABLE_ENTRY_BYTES));
            event.wrapping_sub(old) < new.wrapping_sub(old)
        } else {
            load(&self.available, FLAGS) & VRING_AVAIL_F_NO_INTERRUPT as u16 == 0
        };
        if wanted {
            self.call.as_deref().into_iter().for_each(Call::signal);
        }
    }

    fn clear_marks(&self, marks: &Marks, from: u16) {
        for step in 0..self.published.wrapping_sub(from) {
            let entry = self.entry(from.wrapping_add(step), USED_ENTRY_BYTES);
            marks.clear(u32::from_le(self.used.word::<AtomicU32>(entry).load(Relaxed)));
        }
    }

    /// An entry that the next [`backlog`](Self::backlog) misses comes with a kick.
    pub(crate) fn ask_for_kicks(&self) {
        // Past a backlog that is too long, the driver's next step is the one to hear of.
        let next =
            self.backlog().map_or_else(|| load(&self.available, INDEX), |_| self.next_available);
        self.set_kicks(0, next);
        // The driver adds an entry and then looks at these, with a fence of its own between.
        fence(SeqCst);
    }

    pub(crate) fn decline_kicks(&self) {
        self.set_kicks(VRING_USED_F_NO_NOTIFY as u16, self.next_available.wrapping_sub(1));
    }

    fn set_kicks(&self, flags: u16, event: u16) {
        match self.event_index {
            true => store(&self.used, self.event(USED_ENTRY_BYTES), event),
            false => store(&self.used, FLAGS, flags),
        }
    }
}
