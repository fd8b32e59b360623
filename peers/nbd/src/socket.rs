//! A client's socket, and what is known of its readiness.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;

use runtime::Buffer;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::Errno;
use rustix::net::{self, RecvFlags};
use xseg::{Data, Gather};

use crate::roster::Seat;

/// Half of it holds the longest option, or the shortest piece of a long write.
pub(crate) const INBOX_BYTES: usize = 128 << 10;
const INPUT: EventFlags = EventFlags::IN.union(EventFlags::RDHUP).union(EventFlags::ET);

/// Epoll reports edges, and a short read or send stands for the `EAGAIN` that would follow it.
#[derive(Debug)]
pub(crate) struct Socket {
    fd: OwnedFd,
    /// What has been received and not yet used.
    pub(crate) inbox: Buffer,
    readable: bool,
    /// The end of the input follows whatever the kernel still has.
    ending: bool,
    ended: bool,
    full: bool,
    hung_up: bool,
    watching_output: bool,
}

impl Socket {
    pub(crate) fn new(fd: OwnedFd, epoll: &OwnedFd, seat: Seat) -> io::Result<Self> {
        epoll::add(epoll, &fd, EventData::new_u64(seat as u64), INPUT)?;
        Ok(Self {
            fd,
            inbox: Buffer::new(INBOX_BYTES),
            readable: false,
            ending: false,
            ended: false,
            full: false,
            hung_up: false,
            watching_output: false,
        })
    }

    pub(crate) fn notice(&mut self, events: EventFlags) {
        self.hung_up |= events.intersects(EventFlags::HUP | EventFlags::ERR);
        self.ending |= self.hung_up || events.contains(EventFlags::RDHUP);
        self.readable |= self.ending || events.contains(EventFlags::IN);
        self.full &= !self.hung_up && !events.contains(EventFlags::OUT);
    }

    /// Makes the next [`receive`](Self::receive) ask the kernel, whatever epoll has said.
    pub(crate) fn expect_input(&mut self) {
        self.readable = true;
    }

    /// Asks to hear of room only while there is none: each reply that the client reads would
    /// otherwise wake the thread.
    pub(crate) fn watch(&mut self, epoll: &OwnedFd, seat: Seat) -> io::Result<()> {
        if self.watching_output != self.full {
            self.watching_output = self.full;
            let events = if self.full { INPUT | EventFlags::OUT } else { INPUT };
            epoll::modify(epoll, &self.fd, EventData::new_u64(seat as u64), events)?;
        }
        Ok(())
    }

    /// Whether the last send left bytes over, and the client has made no room since.
    pub(crate) fn is_full(&self) -> bool {
        self.full
    }

    /// Whether no reply can reach the client any more.
    pub(crate) fn is_hung_up(&self) -> bool {
        self.hung_up
    }

    /// Whether the inbox has had the client's last byte.
    pub(crate) fn has_ended(&self) -> bool {
        self.ended
    }

    /// Adds up to `limit` bytes to the inbox, and says how many.
    pub(crate) fn receive(&mut self, limit: usize) -> usize {
        if !self.readable || self.ended {
            return 0;
        }
        let room = self.inbox.room();
        let wanted = room.len().min(limit);
        // The socket does not block, so no signal can interrupt this.
        let count = match net::recv(&self.fd, &mut room[..wanted], RecvFlags::empty()) {
            Ok((count @ 1.., _)) => count,
            Err(Errno::AGAIN) => 0,
            Ok((0, _)) | Err(_) => {
                self.ended = true;
                0
            }
        };
        self.readable = count == wanted || self.ending;
        self.inbox.commit(count);
        count
    }

    /// How many bytes the kernel has beyond the inbox.
    pub(crate) fn unread(&mut self) -> usize {
        let count = if self.readable { rustix::io::ioctl_fionread(&self.fd) } else { Ok(0) };
        self.readable &= count != Ok(0) || self.ending;
        count.unwrap_or(0) as usize
    }

    /// Fills `data` from the inbox, then straight from the kernel. All of it must have arrived.
    pub(crate) fn take(&mut self, data: Data<'_>) -> io::Result<()> {
        let mut filled = self.inbox.len().min(data.len());
        data.write(&self.inbox.bytes()[..filled]);
        self.inbox.consume(filled);
        while filled < data.len() {
            match data.slice(filled..).fill_from(&self.fd)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                count => filled += count,
            }
        }
        Ok(())
    }

    /// Sends what fits of the `len` bytes in `parts`. What can never arrive counts as sent.
    pub(crate) fn send<const N: usize>(&mut self, parts: &Gather<'_, N>, len: usize) -> usize {
        let count = match (!self.hung_up).then(|| parts.send(&self.fd)) {
            Some(Ok(count)) => count,
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => 0,
            _ => {
                self.notice(EventFlags::HUP);
                len
            }
        };
        self.full = count < len;
        count
    }
}

impl Drop for Socket {
    /// Closing with input unread resets the connection, and TCP then drops the last replies.
    fn drop(&mut self) {
        self.expect_input();
        for _ in 0..8 {
            self.inbox.consume(self.inbox.len());
            self.receive(usize::MAX);
        }
    }
}
