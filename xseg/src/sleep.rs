//! One sleep for all that can wake a thread. Under loom, `host_loom.rs` stands in for this module.

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use crate::host::{Alarm, Host};
use crate::{PortId, sys};

/// What `N` endpoints wait for: each one's doorbell, alarm and own descriptor, or -1.
pub(crate) struct Sleep<const N: usize>([[RawFd; 3]; N]);

impl<const N: usize> Sleep<N> {
    pub(crate) fn new() -> Self {
        Self([[-1; _]; N])
    }

    pub(crate) fn watch(&mut self, index: usize, host: &Host, bell: Option<PortId>, alarm: &Alarm) {
        self.0[index][..2].copy_from_slice(&[bell.map_or(-1, |it| host.bell_fd(it)), alarm.fd()]);
    }

    pub(crate) fn watch_descriptor(&mut self, index: usize, descriptor: BorrowedFd<'_>) {
        self.0[index][2] = descriptor.as_raw_fd();
    }

    /// Sleeps, and says of each endpoint whether its doorbell has rung, and whether its alarm has.
    pub(crate) fn wait(self, limit: Option<Duration>) -> [[bool; 2]; N] {
        sys::wait_readable(self.0, limit).map(|[bell, alarm, _]| [bell, alarm])
    }
}
