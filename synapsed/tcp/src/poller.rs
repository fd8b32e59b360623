//! Tracking which descriptors are ready, with edge-triggered epoll.
//!
//! Edge triggering matters to a listener, which leaves a socket unread while it has no buffer for
//! it. With level triggering, that socket would wake the thread again and again.

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use rustix::event::Timespec;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};

/// The events that end a connection. No event follows them, and no call blocks after them.
const ENDED: EventFlags = EventFlags::RDHUP.union(EventFlags::HUP).union(EventFlags::ERR);
const EVENTS_PER_POLL: usize = 64;

/// The directions in which one descriptor may be ready. An event sets a direction, and a call that
/// would block clears it. So an idle socket costs no system calls.
#[derive(Debug)]
pub(crate) struct Readiness(AtomicU32);

impl Readiness {
    /// Makes `call`, unless it is known that it would block in `direction`.
    pub(crate) fn try_io<T>(
        &self,
        direction: EventFlags,
        call: impl FnOnce() -> io::Result<T>,
    ) -> io::Result<T> {
        if self.0.load(Relaxed) & (direction | ENDED).bits() == 0 {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        call().inspect_err(|error| {
            if error.kind() == io::ErrorKind::WouldBlock {
                self.clear(direction);
            }
        })
    }

    /// Notes that the next call in `direction` would block.
    pub(crate) fn clear(&self, direction: EventFlags) {
        self.0.fetch_and(!direction.bits(), Relaxed);
    }
}

/// An epoll descriptor, and the [`Readiness`] of each descriptor that it watches.
#[derive(Debug)]
pub(crate) struct Poller {
    epoll: OwnedFd,
    /// Indexed by descriptor number.
    watched: Vec<Weak<Readiness>>,
}

impl Poller {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self { epoll: epoll::create(CreateFlags::CLOEXEC)?, watched: Vec::new() })
    }

    /// Watches `fd` for `events` until it is closed. At first it counts as ready.
    pub(crate) fn watch(
        &mut self,
        fd: impl AsFd,
        events: EventFlags,
    ) -> io::Result<Arc<Readiness>> {
        let index = fd.as_fd().as_raw_fd() as usize;
        epoll::add(&self.epoll, fd, EventData::new_u64(index as u64), events | EventFlags::ET)?;
        let readiness = Arc::new(Readiness(events.difference(ENDED).bits().into()));
        self.watched.resize(self.watched.len().max(index + 1), Weak::new());
        self.watched[index] = Arc::downgrade(&readiness);
        Ok(readiness)
    }

    /// Records the events that have occurred, without waiting.
    pub(crate) fn poll(&self) {
        let mut events = [const { MaybeUninit::uninit() }; EVENTS_PER_POLL];
        // No event is lost if this fails or has too little room: the epoll descriptor stays
        // readable, so the caller polls again.
        let Ok((events, _)) = epoll::wait(&self.epoll, &mut events, Some(&Timespec::default()))
        else {
            return;
        };
        for &mut epoll::Event { flags, data, .. } in events {
            if let Some(readiness) = self.watched.get(data.u64() as usize).and_then(Weak::upgrade) {
                readiness.0.fetch_or(flags.bits(), Relaxed);
            }
        }
    }

    /// A descriptor that is readable while there are events to [`poll`](Self::poll).
    pub(crate) fn descriptor(&self) -> BorrowedFd<'_> {
        self.epoll.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn after_a_call_would_block_none_is_made_until_an_event_is_polled() {
        let (mut near, mut far) = UnixStream::pair().unwrap();
        near.set_nonblocking(true).unwrap();
        let mut poller = Poller::new().unwrap();
        let readiness = poller.watch(&near, EventFlags::IN).unwrap();
        let mut read = || readiness.try_io(EventFlags::IN, || near.read(&mut [0; 8]));

        assert_eq!(read().unwrap_err().kind(), io::ErrorKind::WouldBlock);
        far.write_all(b"abc").unwrap();
        assert_eq!(read().unwrap_err().kind(), io::ErrorKind::WouldBlock);
        poller.poll();
        assert_eq!(read().unwrap(), 3);
    }
}
