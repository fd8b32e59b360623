//! Inflight I/O tracking (`VHOST_USER_PROTOCOL_F_INFLIGHT_SHMFD`): a shared memory region that
//! records which requests are in flight. The front end keeps it without reading it, and hands it to
//! the next server, which resubmits those requests.
//!
//! The region starts with a header. Each queue then has a 64-bit state word, and a 64-bit *mark*
//! for each descriptor that can head a chain. Only the order of this process's own stores matters,
//! since the next reader comes after its death.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use vhost_user::vhost_user::message::VhostUserInflight;

use crate::mapping::LossFlag;
use crate::memory::Window;

/// The magic number and the version.
const HEADER: [u8; 16] = *b"ARCHINFL\x01\0\0\0\0\0\0\0";
const WORD: usize = size_of::<u64>();
/// This bit of a queue's state word is set while its ring runs. The 16 bits below it are a used
/// index.
const RUNNING: u64 = 1 << 16;

/// The inflight region of all of a device's queues.
#[derive(Debug)]
pub(crate) struct Inflight {
    queues: Window,
    queue_size: u16,
}

fn queue_bytes(queue_size: u16) -> usize {
    (1 + usize::from(queue_size)) * WORD
}

impl Inflight {
    /// Makes an empty region, and returns its description and its file for the front end.
    pub(crate) fn create(description: &VhostUserInflight) -> io::Result<(VhostUserInflight, File)> {
        let len = HEADER.len()
            + usize::from(description.num_queues) * queue_bytes(description.queue_size);
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(memfd_create("archip-inflight", flags)?);
        file.set_len(len as u64)?;
        file.write_all_at(&HEADER, 0)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        Ok((
            VhostUserInflight::new(len as u64, 0, description.num_queues, description.queue_size),
            file,
        ))
    }

    pub(crate) fn open(
        description: &VhostUserInflight,
        file: File,
        loss: &LossFlag,
    ) -> io::Result<Self> {
        let mut header = [0; HEADER.len()];
        if file.read_exact_at(&mut header, description.mmap_offset).is_err() || header != HEADER {
            let message = "its requests in flight were recorded by another program or version";
            return Err(io::Error::other(message));
        }
        let len = description.mmap_size.saturating_sub(HEADER.len() as u64);
        let queues = Window::map(file, description.mmap_offset + HEADER.len() as u64, len, loss)?;
        Ok(Self { queues, queue_size: description.queue_size })
    }

    /// The part of the region for queue number `queue`, of `size` entries. `None` if the region is
    /// too small for that.
    pub(crate) fn marks(&self, queue: usize, size: u16) -> Option<InflightMarks> {
        let words = self.queues.part(queue * queue_bytes(self.queue_size), queue_bytes(size), WORD);
        Some(InflightMarks { words: words.filter(|_| size <= self.queue_size)?, size, serial: 0 })
    }
}

/// One queue's part of the region. A head's mark is 0 if it is not in flight, and otherwise a
/// serial number that gives the order of arrival.
#[derive(Debug)]
pub(crate) struct InflightMarks {
    words: Window,
    size: u16,
    serial: u64,
}

impl InflightMarks {
    fn mark(&self, head: u16) -> &AtomicU64 {
        self.words.word((1 + usize::from(head)) * WORD)
    }

    /// The used index up to which completed requests have had their marks cleared. `None` if the
    /// ring never ran, or was stopped cleanly.
    pub(crate) fn cleared_to(&self) -> Option<u16> {
        let state = self.words.word::<AtomicU64>(0).load(Acquire);
        (state & RUNNING != 0).then_some(state as u16)
    }

    pub(crate) fn set_cleared_to(&self, used: Option<u16>) {
        let state = used.map_or(0, |used| RUNNING | u64::from(used));
        self.words.word::<AtomicU64>(0).store(state, Release);
    }

    pub(crate) fn set(&mut self, head: u16) {
        self.serial = self.serial.saturating_add(1);
        self.mark(head).store(self.serial, Release);
    }

    /// Clears a mark. `head` is read from the guest's memory, so one that is out of range is
    /// ignored.
    pub(crate) fn clear(&self, head: u32) {
        if head < self.size.into() {
            self.mark(head as u16).store(0, Release);
        }
    }

    /// Returns the marked heads, oldest first, and makes later marks sort after them.
    pub(crate) fn recover(&mut self) -> Vec<u16> {
        let marks = (0..self.size).map(|head| (self.mark(head).load(Acquire), head));
        let mut marks: Vec<_> = marks.filter(|&(serial, _)| serial != 0).collect();
        marks.sort_unstable();
        self.serial = marks.last().map_or(0, |&(serial, _)| serial);
        marks.into_iter().map(|(_, head)| head).collect()
    }
}
