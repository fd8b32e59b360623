//! A client's socket, and what is known of its readiness.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;

use runtime::Buffer;
use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, retry_on_intr};
use rustix::net::{self, AddressFamily, RecvFlags, sockopt};
use xseg::{Data, Gather};

use crate::driver::ConnectionId;

/// The size of a socket's input buffer. Half of it holds the longest option, or the shortest piece
/// of a long write.
pub(crate) const INPUT_BYTES: usize = 128 << 10;
/// A TCP socket with less unread input than this has an open receive window.
const OPEN_WINDOW_BYTES: usize = 16 << 10;
const INPUT_EVENTS: EventFlags = EventFlags::IN.union(EventFlags::RDHUP).union(EventFlags::ET);

/// A non-blocking socket with an input buffer.
///
/// It is edge-triggered in epoll, so its readiness is remembered here. A short receive or send is
/// taken to mean that the next one would fail with `EAGAIN`, which saves that system call.
#[derive(Debug)]
pub(crate) struct Socket {
    fd: OwnedFd,
    /// The bytes that have been received and not yet consumed.
    pub(crate) input: Buffer,
    /// Whether the kernel may have input.
    readable: bool,
    /// Whether the client has shut its sending side. The kernel may still have input from before.
    ending: bool,
    /// Whether a receive has reached the end of the input, or failed.
    ended: bool,
    full: bool,
    hung_up: bool,
    /// Whether epoll has been asked to report room for output.
    watching_output: bool,
    is_tcp: bool,
    /// Set by each send that passes bytes to the kernel.
    has_sent: bool,
}

impl Socket {
    pub(crate) fn new(fd: OwnedFd, epoll: &OwnedFd, id: ConnectionId) -> io::Result<Self> {
        epoll::add(epoll, &fd, EventData::new_u64(id as u64), INPUT_EVENTS)?;
        Ok(Self {
            is_tcp: sockopt::socket_domain(&fd)? != AddressFamily::UNIX,
            fd,
            input: Buffer::new(INPUT_BYTES),
            readable: false,
            ending: false,
            ended: false,
            full: false,
            hung_up: false,
            watching_output: false,
            has_sent: false,
        })
    }

    /// Takes the events that epoll has reported.
    pub(crate) fn record_events(&mut self, events: EventFlags) {
        self.hung_up |= events.intersects(EventFlags::HUP | EventFlags::ERR);
        self.ending |= self.hung_up || events.contains(EventFlags::RDHUP);
        self.readable |= self.ending || events.contains(EventFlags::IN);
        self.full &= !self.hung_up && !events.contains(EventFlags::OUT);
    }

    /// Asks the kernel for input and hang-ups now, without waiting for epoll to report them.
    pub(crate) fn refresh(&mut self) {
        let mut fds = [PollFd::new(&self.fd, PollFlags::IN | PollFlags::RDHUP)];
        // With one open descriptor and no timeout, only a signal can make `poll` fail.
        let _ = retry_on_intr(|| poll(&mut fds, Some(&Timespec::default())));
        // Linux uses the same bits for these events in `poll` and in epoll.
        self.record_events(EventFlags::from_bits_truncate(fds[0].revents().bits().into()));
    }

    /// Makes the next [`receive`](Self::receive) ask the kernel, whatever epoll has said.
    pub(crate) fn assume_readable(&mut self) {
        self.readable = true;
    }

    /// Has epoll report room for output only while the socket is full. Otherwise each reply that
    /// the client reads would wake the thread.
    pub(crate) fn update_interest(&mut self, epoll: &OwnedFd, id: ConnectionId) -> io::Result<()> {
        if self.watching_output != self.full {
            self.watching_output = self.full;
            let events = if self.full { INPUT_EVENTS | EventFlags::OUT } else { INPUT_EVENTS };
            epoll::modify(epoll, &self.fd, EventData::new_u64(id as u64), events)?;
        }
        Ok(())
    }

    /// Whether the last send left bytes over, and the client has made no room since.
    pub(crate) fn is_full(&self) -> bool {
        self.full
    }

    /// Treats the client as one that has hung up: nothing more is sent to it.
    pub(crate) fn discard_output(&mut self) {
        self.record_events(EventFlags::HUP);
    }

    /// Whether no reply can reach the client any more.
    pub(crate) fn is_hung_up(&self) -> bool {
        self.hung_up
    }

    /// Whether the client's last byte has arrived, though it may still be in the kernel.
    pub(crate) fn is_ending(&self) -> bool {
        self.ending || self.ended
    }

    /// Whether the client could have died without this socket showing it.
    ///
    /// Over TCP, the client's FIN queues behind any data that the receive window has no room for.
    /// That does not apply if this socket is full: a client that dies with unread replies sends a
    /// reset, which does not queue.
    pub(crate) fn may_hide_hang_up(&mut self) -> bool {
        let would_send_fin = self.is_tcp && !self.full;
        would_send_fin && self.bytes_in_kernel() >= OPEN_WINDOW_BYTES
    }

    /// Whether any bytes have been sent since [`reset_has_sent`](Self::reset_has_sent).
    pub(crate) fn has_sent(&self) -> bool {
        self.has_sent
    }

    pub(crate) fn reset_has_sent(&mut self) {
        self.has_sent = false;
    }

    /// A copy of all unconsumed input, from the input buffer and from the kernel. It consumes
    /// nothing.
    pub(crate) fn peek(&mut self) -> Vec<u8> {
        let (mut input, received) = (self.input.bytes().to_vec(), self.input.len());
        if let unread @ 1.. = self.bytes_in_kernel() {
            input.resize(received + unread, 0);
            let peeked = net::recv(&self.fd, &mut input[received..], RecvFlags::PEEK);
            input.truncate(received + peeked.map_or(0, |(count, _)| count));
        }
        input
    }

    /// Whether the client's last byte has been received from the kernel.
    pub(crate) fn has_ended(&self) -> bool {
        self.ended
    }

    /// Adds up to `limit` bytes to the input buffer, and returns how many.
    pub(crate) fn receive(&mut self, limit: usize) -> usize {
        if !self.readable || self.ended {
            return 0;
        }
        let room = self.input.room();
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
        self.input.commit(count);
        count
    }

    /// How many bytes have arrived that are not in the input buffer yet.
    pub(crate) fn bytes_in_kernel(&mut self) -> usize {
        let count = if self.readable { rustix::io::ioctl_fionread(&self.fd) } else { Ok(0) };
        self.readable &= count != Ok(0) || self.ending;
        count.unwrap_or(0) as usize
    }

    /// Fills `data` from the input buffer, and then straight from the kernel. The caller has
    /// checked that enough bytes have arrived.
    pub(crate) fn receive_exact(&mut self, data: Data<'_>) -> io::Result<()> {
        let mut filled = self.input.len().min(data.len());
        data.write(&self.input.bytes()[..filled]);
        self.input.consume(filled);
        while filled < data.len() {
            match data.slice(filled..).fill_from(&self.fd)? {
                0 => return Err(ErrorKind::UnexpectedEof.into()),
                count => filled += count,
            }
        }
        Ok(())
    }

    /// Sends as much as fits of the `len` bytes in `iovecs`, and returns how much that was. If the
    /// client has hung up, the bytes are dropped and count as sent.
    pub(crate) fn send<const N: usize>(&mut self, iovecs: &Gather<'_, N>, len: usize) -> usize {
        let count = match (!self.hung_up).then(|| iovecs.send(&self.fd)) {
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
    /// Drains the input first. Closing a TCP socket with unread input resets the connection, and
    /// the client would lose the last replies.
    fn drop(&mut self) {
        self.assume_readable();
        for _ in 0..8 {
            self.input.consume(self.input.len());
            self.receive(usize::MAX);
        }
    }
}
