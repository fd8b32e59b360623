//! The dirty-page log, through which a front end that migrates its guest learns of this server's writes to
//! the guest's memory. It has a bit for each page, by guest address.
//!
//! A page is marked after it is written. The front end clears the bit before it copies the page, so it
//! either copies the write or finds the bit set again.

use std::fs::File;
use std::io;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Relaxed, Release};

use vhost_user::vhost_user::message::VhostUserLog;

use crate::mapping::LossFlag;
use crate::memory::Window;

/// `VHOST_LOG_PAGE`, whatever the size of the host's or the guest's pages.
const PAGE_BYTES: u64 = 4096;

#[derive(Clone, Debug)]
pub(crate) struct DirtyLog {
    bits: Window,
    bytes: u64,
}

impl DirtyLog {
    pub(crate) fn map(place: &VhostUserLog, file: File, loss: &LossFlag) -> io::Result<Self> {
        let bits = Window::map(file, place.mmap_offset, place.mmap_size, loss)?;
        Ok(Self { bits, bytes: place.mmap_size })
    }

    /// Whether it has a bit for each address below `end`.
    pub(crate) fn covers(&self, end: u64) -> bool {
        end.div_ceil(PAGE_BYTES).div_ceil(8) <= self.bytes
    }

    /// Marks the pages of the `len` bytes at `address`, as far as it [covers](Self::covers) them.
    #[cold]
    pub(crate) fn mark(&self, address: u64, len: u64) {
        let Some(last) = len.checked_sub(1).map(|rest| address.saturating_add(rest) / PAGE_BYTES)
        else {
            return;
        };
        let first = address / PAGE_BYTES;
        for index in (first / 8..=last / 8).take_while(|&index| index < self.bytes) {
            let (low, high) = (first.saturating_sub(index * 8), (last - index * 8).min(7));
            self.byte(index).fetch_or(u8::MAX << low & u8::MAX >> (7 - high), Release);
        }
    }

    /// Sets the bits that are set in `old`. The front end may never look at that log again.
    pub(crate) fn carry_over(&self, old: &Self) {
        for index in 0..self.bytes.min(old.bytes) {
            let bits = old.byte(index).load(Relaxed);
            if bits != 0 {
                self.byte(index).fetch_or(bits, Release);
            }
        }
    }

    fn byte(&self, index: u64) -> &AtomicU8 {
        self.bits.word(index as usize)
    }
}

/// What is done about writes to the guest's memory.
#[derive(Clone, Debug, Default)]
pub(crate) enum Logging {
    #[default]
    Off,
    /// The front end has asked for a log, and has yet to send one that is large enough. QEMU starts the rings
    /// before it sends the log, if it reconnects during a migration. No request is taken meanwhile.
    Awaited,
    On(DirtyLog),
}
