//! The table of a server's listeners. The first gateway accepts from it, and other threads change it.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::event::epoll::{self, EventData, EventFlags};

use crate::address::Address;
use crate::listener::Listener;

/// The epoll token of the first listener. No connection has an id as high.
pub(crate) const FIRST_TOKEN: u64 = 1 << 32;

#[derive(Debug)]
pub(crate) struct Listeners {
    /// The first gateway's. `None` once the server has stopped listening.
    epoll: Option<Arc<OwnedFd>>,
    slots: Vec<Option<Listener>>,
}

impl Listeners {
    pub(crate) fn new(epoll: Arc<OwnedFd>) -> Self {
        Self { epoll: Some(epoll), slots: Vec::new() }
    }

    /// The listener is edge-triggered, so a backlog that cannot be emptied does not keep the gateway
    /// awake.
    pub(crate) fn insert(&mut self, listener: Listener) -> io::Result<()> {
        let epoll = self.epoll.as_ref().ok_or_else(|| io::Error::other(vlmcd::Error::Stopping))?;
        let index = self.slots.iter().position(Option::is_none).unwrap_or(self.slots.len());
        let token = EventData::new_u64(FIRST_TOKEN + index as u64);
        epoll::add(epoll, listener.fd(), token, EventFlags::IN | EventFlags::ET)?;
        self.slots.resize_with(self.slots.len().max(index + 1), || None);
        self.slots[index] = Some(listener);
        Ok(())
    }

    pub(crate) fn get(&self, index: usize) -> Option<&Listener> {
        self.slots.get(index)?.as_ref()
    }

    /// The slot of the export's listener at `address`. Closing that listener takes it out of epoll.
    pub(crate) fn find(&mut self, address: &Address) -> Option<&mut Option<Listener>> {
        self.slots.iter_mut().find(|slot| {
            slot.as_ref().is_some_and(|it| it.address() == address && it.scope().is_some())
        })
    }

    /// Closes every listener, and takes no more.
    pub(crate) fn close(&mut self) {
        (self.epoll, self.slots) = (None, Vec::new());
    }
}
