//! The [`Network`]s of production: TCP sockets behind one epoll descriptor.

use std::fmt;
use std::io;
use std::mem::MaybeUninit;
use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak, mpsc};
use std::time::Duration;

use runtime::HostPort;
use rustix::event::epoll::{self, CreateFlags, EventData, EventFlags};
use rustix::event::{EventfdFlags, Timespec, eventfd};
use xseg::{Data, Gather};

use crate::link::MAX_PIECES;
use crate::{Error, Network, Stream};

/// How long each of a name's addresses gets to answer.
const CONNECT_TIME: Duration = Duration::from_secs(3);
/// After one of these a call fails at once, and no further event comes.
const ENDED: EventFlags = EventFlags::RDHUP.union(EventFlags::HUP).union(EventFlags::ERR);

/// The events of one descriptor that no call has used up yet. They spare an idle socket its system
/// calls, and since they come on edges, a socket that is left unread wakes nobody.
#[derive(Debug)]
struct Readiness(AtomicU32);

impl Readiness {
    /// Makes `call` unless it is known that it would block.
    fn attempt<T>(&self, way: EventFlags, call: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        if self.0.load(Relaxed) & (way | ENDED).bits() == 0 {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        call().inspect_err(|error| {
            if error.kind() == io::ErrorKind::WouldBlock {
                self.clear(way);
            }
        })
    }

    fn clear(&self, way: EventFlags) {
        self.0.fetch_and(!way.bits(), Relaxed);
    }
}

#[derive(Debug)]
struct Poller {
    epoll: OwnedFd,
    /// By descriptor number.
    watched: Vec<Weak<Readiness>>,
}

impl Poller {
    fn new() -> io::Result<Self> {
        Ok(Self { epoll: epoll::create(CreateFlags::CLOEXEC)?, watched: Vec::new() })
    }

    fn watch(&mut self, fd: impl AsFd, ways: EventFlags) -> io::Result<Arc<Readiness>> {
        let index = fd.as_fd().as_raw_fd() as usize;
        epoll::add(&self.epoll, fd, EventData::new_u64(index as u64), ways | EventFlags::ET)?;
        let readiness = Arc::new(Readiness(ways.difference(ENDED).bits().into()));
        self.watched.resize(self.watched.len().max(index + 1), Weak::new());
        self.watched[index] = Arc::downgrade(&readiness);
        Ok(readiness)
    }

    fn adopt(&mut self, stream: TcpStream, peer: SocketAddr) -> io::Result<Socket> {
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        let readiness =
            self.watch(&stream, EventFlags::IN | EventFlags::OUT | EventFlags::RDHUP)?;
        Ok(Socket { stream, peer, readiness })
    }

    fn poll(&self) {
        let mut events = [const { MaybeUninit::uninit() }; 64];
        // Events that are not taken now keep the epoll descriptor readable.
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
}

/// A TCP connection.
#[derive(Debug)]
pub struct Socket {
    stream: TcpStream,
    peer: SocketAddr,
    readiness: Arc<Readiness>,
}

impl Stream for Socket {
    fn send(&mut self, pieces: &[Data<'_>]) -> io::Result<usize> {
        self.readiness.attempt(EventFlags::OUT, || {
            let mut gather = Gather::<MAX_PIECES>::default();
            pieces.iter().take(MAX_PIECES).for_each(|&piece| _ = gather.push_data(piece));
            gather.send(&self.stream)
        })
    }

    fn receive(&mut self, [first, second]: [Data<'_>; 2]) -> io::Result<usize> {
        let read = || first.scatter_from(second, &self.stream);
        let count = self.readiness.attempt(EventFlags::IN, read)?;
        // A short read has emptied a stream socket, as epoll(7) says.
        if count < first.len() + second.len() {
            self.readiness.clear(EventFlags::IN);
        }
        Ok(count)
    }
}

impl fmt::Display for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.peer.fmt(f)
    }
}

/// A listening socket: the network of a [`Listener`](crate::Listener).
#[derive(Debug)]
pub struct Acceptor {
    socket: TcpListener,
    readiness: Arc<Readiness>,
    poller: Poller,
}

impl Acceptor {
    /// Listens on `address`; of a name's addresses, on the first that can be had.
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
        let (stream, peer) = self.readiness.attempt(EventFlags::IN, || self.socket.accept())?;
        self.poller.adopt(stream, peer)
    }

    fn poll(&mut self) {
        self.poller.poll();
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.poller.epoll.as_fd())
    }
}

type Attempt = mpsc::Receiver<io::Result<(TcpStream, SocketAddr)>>;

/// Connects to one address: the network of a [`Connector`](crate::Connector).
///
/// Looking a name up blocks, so each attempt runs on a short-lived thread. It looks the name up
/// anew, and tries its addresses in turn.
#[derive(Debug)]
pub struct Dialer {
    address: HostPort,
    attempt: Option<Attempt>,
    /// An eventfd that an attempt writes to when it is over.
    bell: Arc<OwnedFd>,
    poller: Poller,
}

impl Dialer {
    /// A dialer for `address`. It does nothing until it is asked to [`open`](Network::open).
    pub fn new(address: HostPort) -> Result<Self, Error> {
        let flags = EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK;
        let (bell, mut poller) = (eventfd(0, flags).map_err(io::Error::from)?, Poller::new()?);
        poller.watch(&bell, EventFlags::IN)?;
        Ok(Self { address, attempt: None, bell: Arc::new(bell), poller })
    }

    fn start(&self) -> io::Result<Attempt> {
        // Fails only if the bell has not rung.
        let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        let (sender, attempt) = mpsc::channel();
        let (address, bell) = (self.address.clone(), self.bell.clone());
        std::thread::Builder::new().name("dialer".into()).spawn(move || {
            let explain = |error| io::Error::other(format!("cannot reach {address}: {error}"));
            // Nobody listens if the dialer is gone, and the bell's count cannot overflow.
            let _ = sender.send(connect(&address).map_err(explain));
            let _ = rustix::io::write(bell, &1u64.to_ne_bytes());
        })?;
        Ok(attempt)
    }
}

fn connect(address: &HostPort) -> io::Result<(TcpStream, SocketAddr)> {
    let mut failure = io::Error::other("the name has no address");
    for peer in address.to_socket_addrs()? {
        match TcpStream::connect_timeout(&peer, CONNECT_TIME) {
            Ok(stream) => return Ok((stream, peer)),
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
            // A lack of threads is `WouldBlock` too, which must not pass for an attempt under way.
            None => self.start().map_err(io::Error::other)?,
        };
        match attempt.try_recv() {
            Ok(result) => result.and_then(|(stream, peer)| self.poller.adopt(stream, peer)),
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
        Some(self.poller.epoll.as_fd())
    }
}
