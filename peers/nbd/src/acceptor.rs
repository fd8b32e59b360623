//! Accepting new clients from the listeners.

use std::time::{Duration, Instant};

use rustix::io::Errno;

use crate::control::Control;

/// How many clients are accepted from one listener in one poll.
const ACCEPTS_PER_POLL: usize = 16;
/// How long clients are left in the backlog when the system is short of descriptors or memory.
const SHORTAGE_BACKOFF: Duration = Duration::from_millis(100);
/// How long clients are left in the backlog while earlier ones are being refused.
const REFUSAL_BACKOFF: Duration = Duration::from_millis(10);

/// Accepts clients, and assigns each to a gateway.
#[derive(Debug, Default)]
pub(crate) struct Acceptor {
    /// The indexes of the listeners whose backlogs may hold clients.
    ready: Vec<usize>,
    /// When to accept next. `None` while the backlogs are known to be empty.
    accept_at: Option<Instant>,
    /// Whether the last attempt failed, so that a shortage is logged only once.
    is_failing: bool,
}

impl Acceptor {
    /// Records that epoll has reported listener `index`.
    pub(crate) fn mark_ready(&mut self, index: usize, now: Instant) {
        if !self.ready.contains(&index) {
            self.ready.push(index);
        }
        self.accept_at.get_or_insert(now);
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.accept_at
    }

    pub(crate) fn poll(&mut self, control: &Control, now: Instant) {
        if self.accept_at.take_if(|time| *time <= now).is_none() {
            return;
        }
        let (listeners, mut shortage) = (control.listeners(), None);
        self.ready.retain(|&index| {
            let Some(listener) = listeners.get(index) else { return false };
            let mut attempts =
                (0..ACCEPTS_PER_POLL).take_while(|_| !control.should_pause_accepting());
            let accept = |_| listener.accept().map(|fd| control.assign(fd, listener.scope()));
            match attempts.try_for_each(accept) {
                Err(Errno::AGAIN) => return false,
                // The backlog may hold more clients.
                Ok(()) | Err(Errno::CONNABORTED | Errno::INTR) => self.accept_at = Some(now),
                Err(error) => shortage = Some(error),
            }
            true
        });
        if self.accept_at.is_some() && control.should_pause_accepting() {
            self.accept_at = Some(now + REFUSAL_BACKOFF);
        }
        if let Some(error) = shortage {
            self.accept_at = Some(now + SHORTAGE_BACKOFF);
            if !self.is_failing {
                tracing::warn!("cannot accept NBD clients for now: {error}");
            }
        }
        self.is_failing = shortage.is_some();
    }
}
