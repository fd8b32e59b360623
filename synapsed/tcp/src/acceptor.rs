//! Accepting connections.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use bridge::{Error, Network};
use runtime::HostPort;
use rustix::event::epoll::EventFlags;

use crate::poller::{Poller, Readiness};
use crate::socket::Socket;

/// A listening socket: the network of a [`Listener`](bridge::Listener).
#[derive(Debug)]
pub struct Acceptor {
    socket: TcpListener,
    readiness: Arc<Readiness>,
    poller: Poller,
}

impl Acceptor {
    /// Listens on `address`. If that is a name with several addresses, it uses the first that can be
    /// bound.
    pub fn bind(address: &HostPort) -> Result<Self, Error> {
        let socket = runtime::listen_tcp(address)?;
        socket.set_nonblocking(true)?;
        let mut poller = Poller::new()?;
        Ok(Self { readiness: poller.watch(&socket, EventFlags::IN)?, socket, poller })
    }

    /// The address that it listens on, with the port that the system chose for port 0.
    pub fn local_addr(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }
}

impl Network for Acceptor {
    type Stream = Socket;

    fn open(&mut self) -> io::Result<Socket> {
        let (stream, remote) = self.readiness.try_io(EventFlags::IN, || self.socket.accept())?;
        Socket::new(stream, remote, &mut self.poller)
    }

    fn poll(&mut self) {
        self.poller.poll();
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.poller.descriptor())
    }
}
