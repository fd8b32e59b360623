//! One TCP connection.

use std::net::{SocketAddr, TcpStream};
use std::sync::Arc;
use std::{fmt, io};

use bridge::{MAX_SEND_PIECES, Stream};
use rustix::event::epoll::EventFlags;
use xseg::{Data, Gather};

use crate::poller::{Poller, Readiness};

/// A TCP connection.
#[derive(Debug)]
pub struct Socket {
    stream: TcpStream,
    remote: SocketAddr,
    readiness: Arc<Readiness>,
}

impl Socket {
    /// Makes `stream` non-blocking, and has `poller` watch it.
    pub(crate) fn new(
        stream: TcpStream,
        remote: SocketAddr,
        poller: &mut Poller,
    ) -> io::Result<Self> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        let events = EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP;
        Ok(Self { readiness: poller.watch(&stream, events)?, stream, remote })
    }
}

impl Stream for Socket {
    fn send(&mut self, pieces: &[Data<'_>]) -> io::Result<usize> {
        self.readiness.try_io(EventFlags::OUT, || {
            let mut gather = Gather::<MAX_SEND_PIECES>::default();
            pieces.iter().take(MAX_SEND_PIECES).for_each(|&piece| _ = gather.push_data(piece));
            gather.send(&self.stream)
        })
    }

    fn receive(&mut self, [first, second]: [Data<'_>; 2]) -> io::Result<usize> {
        let read = || first.scatter_from(second, &self.stream);
        let count = self.readiness.try_io(EventFlags::IN, read)?;
        // A short read means that a stream socket is empty; see epoll(7).
        if count < first.len() + second.len() {
            self.readiness.clear(EventFlags::IN);
        }
        Ok(count)
    }
}

impl fmt::Display for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.remote.fmt(f)
    }
}
