//! The record of requests in flight. The front end keeps it, unread, for the server's successor.
//!
//! After a header, each queue has a word of progress and then a mark for each head. Only the order
//! of this process's own stores matters: the next reader comes after its death.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use vhost_user::vhost_user::message::VhostUserInflight;

use crate::mapping::Loss;
use crate::memory::Window;

/// The magic number and the version.
const HEADER: [u8; 16] = *b"ARCHINFL\x01\0\0\0\0\0\0\0";
const WORD: usize = size_of::<u64>();
/// Set in a queue's progress while its ring runs, above the used index.
const RUNNING: u64 = 1 << 16;

/// The record of all of a device's queues.
#[derive(Debug)]
pub(crate) struct Inflight {
    queues: Window,
    queue_size: u16,
}

fn queue_bytes(queue_size: u16) -> usize {
    (1 + usize::from(queue_size)) * WORD
}

impl Inflight {
    /// An empty record, and its description for the front end.
    pub(crate) fn create(shape: &VhostUserInflight) -> io::Result<(VhostUserInflight, File)> {
        let len = HEADER.len() + usize::from(shape.num_queues) * queue_bytes(shape.queue_size);
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(memfd_create("archip-inflight", flags)?);
        file.set_len(len as u64)?;
        file.write_all_at(&HEADER, 0)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        Ok((VhostUserInflight::new(len as u64, 0, shape.num_queues, shape.queue_size), file))
    }

    pub(crate) fn open(shape: &VhostUserInflight, file: File, loss: &Loss) -> io::Result<Self> {
        let mut header = [0; HEADER.len()];
        if file.read_exact_at(&mut header, shape.mmap_offset).is_err() || header != HEADER {
            let message = "its requests in flight were recorded by another program or version";
            return Err(io::Error::other(message));
        }
        let len = shape.mmap_size.saturating_sub(HEADER.len() as u64);
        let queues = Window::map(file, shape.mmap_offset + HEADER.len() as u64, len, loss)?;
        Ok(Self { queues, queue_size: shape.queue_size })
    }

    /// `None` if the record has no room for such a queue.
    pub(crate) fn marks(&self, queue: usize, size: u16) -> Option<Marks> {
        let words = self.queues.part(queue * queue_bytes(self.queue_size), queue_bytes(size), WORD);
        Some(Marks { words: words.filter(|_| size <= self.queue_size)?, size, serial: 0 })
    }
}

/// One queue's part. A head's mark is 0, or its place in the order of arrival.
#[derive(Debug)]
pub(crate) struct Marks {
    words: Window,
    size: u16,
    serial: u64,
}

impl Marks {
    fn mark(&self, head: u16) -> &AtomicU64 {
        self.words.word((1 + usize::from(head)) * WORD)
    }

    /// The used index up to which marks are cleared, unless the ring was stopped in good order.
    pub(crate) fn progress(&self) -> Option<u16> {
        let progress = self.words.word::<AtomicU64>(0).load(Acquire);
        (progress & RUNNING != 0).then_some(progress as u16)
    }

    pub(crate) fn set_progress(&self, used: Option<u16>) {
        let progress = used.map_or(0, |used| RUNNING | u64::from(used));
        self.words.word::<AtomicU64>(0).store(progress, Release);
    }

    pub(crate) fn set(&mut self, head: u16) {
        self.serial = self.serial.saturating_add(1);
        self.mark(head).store(self.serial, Release);
    }

    /// `head` may be nonsense.
    pub(crate) fn clear(&self, head: u32) {
        if head < self.size.into() {
            self.mark(head as u16).store(0, Release);
        }
    }

    /// The marked heads, oldest first. New marks will come after them.
    pub(crate) fn recover(&mut self) -> Vec<u16> {
        let marks = (0..self.size).map(|head| (self.mark(head).load(Acquire), head));
        let mut marks: Vec<_> = marks.filter(|&(serial, _)| serial != 0).collect();
        marks.sort_unstable();
        self.serial = marks.last().map_or(0, |&(serial, _)| serial);
        marks.into_iter().map(|(_, head)| head).collect()
    }
}
