//! A client's socket, and what is known of its readiness.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;

use runtime::Buffer;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{self, AddressFamily, RecvFlags, sockopt};
use xseg::{Data, Gather};

use crate::roster::Seat;

/// Half of it holds the longest option, or the shortest piece of a long write.
pub(crate) const INBOX_BYTES: usize = 128 << 10;
/// A TCP socket with less unread input than this has room for more.
const OPEN_WINDOW_BYTES: usize = 16 << 10;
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
    is_tcp: bool,
    /// Set by each send that passes bytes to the kernel.
    pub(crate) has_sent: bool,
}

impl Socket {
    pub(crate) fn new(fd: OwnedFd, epoll: &OwnedFd, seat: Seat) -> io::Result<Self> {
        epoll::add(epoll, &fd, EventData::new_u64(seat as u64), INPUT)?;
        Ok(Self {
            is_tcp: sockopt::socket_domain(&fd)? != AddressFamily::UNIX,
            fd,
            inbox: Buffer::new(INBOX_BYTES),
            readable: false,
            ending: false,
            ended: false,
            full: false,
            hung_up: false,
            watching_output: false,
            has_sent: false,
        })
    }

    pub(crate) fn notice(&mut self, events: EventFlags) {
        self.hung_up |= events.intersects(EventFlags::HUP | EventFlags::ERR);
        self.ending |= self.hung_up || events.contains(EventFlags::RDHUP);
        self.readable |= self.ending || events.contains(EventFlags::IN);
        self.full &= !self.hung_up && !events.contains(EventFlags::OUT);
    }

    /// Learns now what epoll may have yet to report of the input and of a hang-up.
    pub(crate) fn refresh(&mut self) {
        let mut fds = [PollFd::new(&self.fd, PollFlags::IN | PollFlags::RDHUP)];
        // Polling one open descriptor with no wait has no other way to fail.
        let _ = retry_on_intr(|| poll(&mut fds, Some(&Timespec::default())));
        // Linux gives these events the same bits in both calls.
        self.notice(EventFlags::from_bits_truncate(fds[0].revents().bits().into()));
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

    /// Treats the client as one that has hung up: nothing more is sent to it.
    pub(crate) fn discard_output(&mut self) {
        self.notice(EventFlags::HUP);
    }

    /// Whether no reply can reach the client any more.
    pub(crate) fn is_hung_up(&self) -> bool {
        self.hung_up
    }

    /// Whether the client's last byte has arrived, in the kernel at least.
    pub(crate) fn is_ending(&self) -> bool {
        self.ending || self.ended
    }

    /// Whether the client could have died without a sign. TCP's FIN waits behind the data that this
    /// socket has no room for. A client that dies with replies unread sends a reset, which does not.
    pub(crate) fn may_hide_hang_up(&mut self) -> bool {
        self.is_tcp && !self.full && self.unread() >= OPEN_WINDOW_BYTES
    }

    /// A copy of all input that has not been used, the kernel's included. None is consumed.
    pub(crate) fn peek(&mut self) -> Vec<u8> {
        let (mut input, received) = (self.inbox.bytes().to_vec(), self.inbox.len());
        if let unread @ 1.. = self.unread() {
            input.resize(received + unread, 0);
            let peeked = net::recv(&self.fd, &mut input[received..], RecvFlags::PEEK);
            input.truncate(received + peeked.map_or(0, |(count, _)| count));
        }
        input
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
            Some(Ok(count)) => {
                self.has_sent = true;
                count
            }
            Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => 0,
            _ => {
                self.discard_output();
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
