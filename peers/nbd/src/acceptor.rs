//! Accepting new clients from the listeners.

use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::Errno;

use crate::control::Control;
use crate::listener::Listener;

/// How many clients are accepted from one listener in one poll.
const ACCEPTS_PER_POLL: usize = 16;
/// How long clients are left in the backlog when the system is short of descriptors or memory.
const SHORTAGE_BACKOFF: Duration = Duration::from_millis(100);
/// How long clients are left in the backlog while earlier ones are being refused.
const REFUSAL_BACKOFF: Duration = Duration::from_millis(10);

/// Accepts clients, and assigns each to a gateway.
///
/// The listeners are edge-triggered, so a backlog that cannot be emptied does not keep the thread
/// awake. A timer brings the acceptor back to it.
#[derive(Debug, Default)]
pub(crate) struct Acceptor {
    listeners: Vec<Listener>,
    /// When to accept next. `None` while the backlogs are known to be empty.
    accept_at: Option<Instant>,
    /// Whether the last attempt failed, so that a shortage is logged only once.
    is_failing: bool,
}

impl Acceptor {
    /// The epoll token of every listener. No connection has this id.
    pub(crate) const TOKEN: u64 = u64::MAX;

    pub(crate) fn new(listeners: Vec<Listener>, epoll: &OwnedFd) -> io::Result<Self> {
        for listener in &listeners {
            let events = EventFlags::IN | EventFlags::ET;
            epoll::add(epoll, listener.fd(), EventData::new_u64(Self::TOKEN), events)?;
        }
        Ok(Self { listeners, accept_at: None, is_failing: false })
    }

    /// Records that epoll has reported a listener.
    pub(crate) fn mark_ready(&mut self, now: Instant) {
        self.accept_at.get_or_insert(now);
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.accept_at
    }

    pub(crate) fn poll(&mut self, control: &Control, now: Instant) {
        if self.accept_at.take_if(|time| *time <= now).is_none() {
            return;
        }
        let mut shortage = None;
        for listener in &self.listeners {
            let mut attempts =
                (0..ACCEPTS_PER_POLL).take_while(|_| !control.should_pause_accepting());
            match attempts.try_for_each(|_| listener.accept().map(|fd| control.assign(fd))) {
                Err(Errno::AGAIN) => {}
                // The backlog may hold more clients.
                Ok(()) | Err(Errno::CONNABORTED | Errno::INTR) => self.accept_at = Some(now),
                Err(error) => shortage = Some(error),
            }
        }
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
