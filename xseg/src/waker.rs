//! Waking an endpoint's thread from within its process.

use std::sync::Arc;
use std::sync::atomic::Ordering::{AcqRel, Relaxed};

use crate::Error;
use crate::host::{Alarm, Host};
use crate::sync::AtomicU64;

const ASLEEP: u64 = 1;
const NOTIFIED: u64 = 2;

#[derive(Debug)]
struct Shared {
    state: AtomicU64,
    alarm: Alarm,
}

/// Makes the thread of one [`Endpoint`](crate::Endpoint) poll again, for work that does not come
/// through the segment. It costs a system call only if that thread sleeps.
#[derive(Clone, Debug)]
pub struct Waker(Arc<Shared>);

impl Waker {
    pub(crate) fn new(host: &Host) -> Result<Self, Error> {
        Ok(Self(Arc::new(Shared { state: AtomicU64::new(0), alarm: Alarm::new(host)? })))
    }

    /// Ends the thread's sleep, or cancels its next one. It then sees all written before this.
    pub fn wake(&self) {
        if self.0.state.fetch_or(NOTIFIED, AcqRel) == ASLEEP {
            self.0.alarm.ring();
        }
    }

    pub(crate) fn is_asleep(&self) -> bool {
        self.0.state.load(Relaxed) == ASLEEP
    }

    /// Returns false if a wake-up came first.
    pub(crate) fn lie_down(&self) -> bool {
        self.0.state.swap(ASLEEP, AcqRel) & NOTIFIED == 0
    }

    pub(crate) fn get_up(&self) {
        self.0.state.swap(0, AcqRel);
    }

    pub(crate) fn alarm(&self) -> &Alarm {
        &self.0.alarm
    }
}
