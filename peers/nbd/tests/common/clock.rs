//! A gateway whose clock a test can put forward or stop.

use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nbd::Gateway;
use xseg::{Endpoint, Peer};

#[derive(Debug, Default)]
pub struct Clock {
    pub lead_seconds: AtomicU64,
    pub frozen_at: OnceLock<Instant>,
}

impl Clock {
    fn lead(&self) -> Duration {
        Duration::from_secs(self.lead_seconds.load(SeqCst))
    }
}

pub struct Clocked(pub Gateway, pub Arc<Clock>);

impl Peer for Clocked {
    fn endpoint(&mut self) -> &mut Endpoint {
        self.0.endpoint()
    }

    fn poll(&mut self, now: Instant) -> bool {
        self.0.poll(*self.1.frozen_at.get().unwrap_or(&now) + self.1.lead())
    }

    fn deadline(&self) -> Option<Instant> {
        self.0.deadline().map(|deadline| deadline - self.1.lead())
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.0.descriptor()
    }
}
