//! A ring's call eventfd, by which the guest's driver is notified of used entries.

use std::fs::File;
use std::io;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FsWord, OFlags, fcntl_getfl, fstatfs};
use rustix::io::retry_on_intr;

/// The file system of eventfds, from `linux/magic.h`.
const ANON_INODE_FS_MAGIC: FsWord = 0x0904_1934;

#[derive(Debug)]
pub(crate) struct Call {
    eventfd: File,
    /// Whether a write would block while the eventfd's counter is full. The front end shares this
    /// mode, so it must not be changed here.
    is_blocking: bool,
}

impl Call {
    pub(crate) fn new(eventfd: File) -> io::Result<Self> {
        // A write to a pipe, a socket or a file could block the gateway.
        if fstatfs(&eventfd)?.f_type != ANON_INODE_FS_MAGIC {
            return Err(io::Error::other("a call descriptor is no eventfd"));
        }
        Ok(Self { is_blocking: !fcntl_getfl(&eventfd)?.contains(OFlags::NONBLOCK), eventfd })
    }

    /// Notifies the guest's driver. An eventfd whose counter is full is left alone: it is signalled
    /// already.
    pub(crate) fn signal(&self) {
        if !self.is_blocking || self.has_room() {
            let _ = rustix::io::write(&self.eventfd, &1u64.to_ne_bytes());
        }
    }

    fn has_room(&self) -> bool {
        let mut fds = [PollFd::new(&self.eventfd, PollFlags::OUT)];
        let polled = retry_on_intr(|| poll(&mut fds, Some(&Timespec::default())));
        polled.is_ok() && fds[0].revents().contains(PollFlags::OUT)
    }
}
