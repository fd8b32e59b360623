//! Making connections without blocking the caller.

use std::io;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bridge::{Error, Network};
use runtime::HostPort;
use rustix::event::epoll::EventFlags;
use rustix::event::{EventfdFlags, eventfd};

use crate::poller::Poller;
use crate::socket::Socket;

/// How long each of a name's addresses gets to answer.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// Receives the result of one attempt to connect.
type Attempt = mpsc::Receiver<io::Result<(TcpStream, SocketAddr)>>;

/// Connects to one address: the network of a [`Connector`](bridge::Connector).
///
/// Resolving a name blocks, so each attempt runs on a short-lived thread. It resolves the name
/// again, and tries its addresses in order.
#[derive(Debug)]
pub struct Dialer {
    address: HostPort,
    attempt: Option<Attempt>,
    /// An eventfd that the attempt's thread writes to when it is done, to wake the caller.
    done: Arc<OwnedFd>,
    poller: Poller,
}

impl Dialer {
    /// A dialer for `address`. It does nothing until it is asked to [`open`](Network::open).
    pub fn new(address: HostPort) -> Result<Self, Error> {
        let flags = EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK;
        let done = eventfd(0, flags).map_err(io::Error::from)?;
        let mut poller = Poller::new()?;
        poller.watch(&done, EventFlags::IN)?;
        Ok(Self { address, attempt: None, done: Arc::new(done), poller })
    }

    fn start_attempt(&self) -> io::Result<Attempt> {
        // Reset the eventfd. The read fails only if its count is 0 already.
        let _ = rustix::io::read(&self.done, &mut [0; 8]);
        let (sender, attempt) = mpsc::channel();
        let (address, done) = (self.address.clone(), self.done.clone());
        std::thread::Builder::new().name("dialer".into()).spawn(move || {
            let explain = |error| io::Error::other(format!("cannot reach {address}: {error}"));
            // The send fails only if the dialer has been dropped.
            let _ = sender.send(connect(&address).map_err(explain));
            // The write could fail only if the count overflowed, and each attempt resets it.
            let _ = rustix::io::write(done, &1u64.to_ne_bytes());
        })?;
        Ok(attempt)
    }
}

fn connect(address: &HostPort) -> io::Result<(TcpStream, SocketAddr)> {
    let mut failure = io::Error::other("the name has no address");
    for remote in address.to_socket_addrs()? {
        match TcpStream::connect_timeout(&remote, CONNECT_TIMEOUT) {
            Ok(stream) => return Ok((stream, remote)),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

impl Network for Dialer {
    type Stream = Socket;

    fn open(&mut self) -> io::Result<Socket> {
        let attempt = match self.attempt.take() {
            Some(attempt) => attempt,
            // Spawning fails with `WouldBlock` when the system is out of threads. Change the kind,
            // or the caller would wait for an attempt that never started.
            None => self.start_attempt().map_err(io::Error::other)?,
        };
        match attempt.try_recv() {
            Ok(result) => {
                let (stream, remote) = result?;
                Socket::new(stream, remote, &mut self.poller)
            }
            Err(mpsc::TryRecvError::Empty) => {
                self.attempt = Some(attempt);
                Err(io::ErrorKind::WouldBlock.into())
            }
            Err(error) => Err(io::Error::other(error)),
        }
    }

    fn poll(&mut self) {
        self.poller.poll();
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.poller.descriptor())
    }
}
