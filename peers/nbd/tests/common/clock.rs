//! A gateway whose clock a test can put forward or stop.

use std::os::fd::BorrowedFd;
use std::sync::{Arc, OnceLock, RwLock};
use std::time::{Duration, Instant};

use nbd::Gateway;
use xseg::{Endpoint, Peer};

#[derive(Debug, Default)]
pub struct Clock {
    /// A poll holds this from start to end. Otherwise it could read the clock before a skip, accept a
    /// client that came after the skip, and find that client's handshake overdue in the next poll.
    pub lead: RwLock<Duration>,
    pub frozen_at: OnceLock<Instant>,
}

pub struct Clocked(pub Gateway, pub Arc<Clock>);

impl Peer for Clocked {
    fn endpoint(&mut self) -> &mut Endpoint {
        self.0.endpoint()
    }

    fn poll(&mut self, now: Instant) -> bool {
        let lead = self.1.lead.read().unwrap();
        self.0.poll(*self.1.frozen_at.get().unwrap_or(&now) + *lead)
    }

    fn deadline(&self) -> Option<Instant> {
        self.0.deadline().map(|deadline| deadline - *self.1.lead.read().unwrap())
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.0.descriptor()
    }
}
