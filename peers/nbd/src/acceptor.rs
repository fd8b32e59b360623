//! Taking new clients off the listeners.

use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::Errno;

use crate::{Control, Listener};

/// What epoll reports for any listener. It is no connection's seat.
const TOKEN: u64 = u64::MAX;
/// How many clients one listener lets in during one round.
const BATCH: usize = 16;
/// How long clients stay in the backlog when the system is short of descriptors or memory.
const PAUSE: Duration = Duration::from_millis(100);
/// How long they stay there while earlier ones are being refused.
const CROWD_PAUSE: Duration = Duration::from_millis(10);

/// Epoll reports edges, so a backlog that cannot be emptied wakes nobody.
#[derive(Debug, Default)]
pub(crate) struct Acceptor {
    listeners: Vec<Listener>,
    /// When to look at the backlogs, if they may hold clients.
    pub(crate) due: Option<Instant>,
    /// Whether the last attempt failed, so that a shortage is logged once.
    failing: bool,
}

impl Acceptor {
    pub(crate) fn new(listeners: Vec<Listener>, epoll: &OwnedFd) -> io::Result<Self> {
        for listener in &listeners {
            let events = EventFlags::IN | EventFlags::ET;
            epoll::add(epoll, listener.fd(), EventData::new_u64(TOKEN), events)?;
        }
        Ok(Self { listeners, due: None, failing: false })
    }

    /// Says whether the event was a listener's.
    pub(crate) fn notice(&mut self, token: u64, now: Instant) -> bool {
        if token == TOKEN {
            self.due.get_or_insert(now);
        }
        token == TOKEN
    }

    pub(crate) fn poll(&mut self, control: &Control, now: Instant) {
        if self.due.take_if(|due| *due <= now).is_none() {
            return;
        }
        let mut shortage = None;
        for listener in &self.listeners {
            let mut turns = (0..BATCH).take_while(|_| !control.is_crowded());
            match turns.try_for_each(|_| listener.accept().map(|new| control.assign(new))) {
                Err(Errno::AGAIN) => {}
                Ok(()) | Err(Errno::CONNABORTED | Errno::INTR) => self.due = Some(now),
                Err(error) => shortage = Some(error),
            }
        }
        if self.due.is_some() && control.is_crowded() {
            self.due = Some(now + CROWD_PAUSE);
        }
        if let Some(error) = shortage {
            self.due = Some(now + PAUSE);
            if !self.failing {
                tracing::warn!("cannot accept NBD clients for now: {error}");
            }
        }
        self.failing = shortage.is_some();
    }
}
