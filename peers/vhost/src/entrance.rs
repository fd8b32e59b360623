//! Whether a device's socket takes connections.
//!
//! QEMU 7.2 tries again for ever after a refused connection. But it never comes back once a
//! connection has been made and then closed before its rings ran, even if the connection only lay in
//! the backlog. So the socket listens only when the volume can be served, and whoever has got into
//! its backlog is served before it closes.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use runtime::UnixSocket;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

/// How long `connect` may be kept waiting for a volume that is being opened.
const DELAY_TIME: Duration = Duration::from_secs(2);
const BACKLOG: i32 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    /// The socket is bound, and does not listen.
    Refusing,
    /// A connection of our own has filled the backlog since then, so `connect` blocks. That spares a
    /// front end that never tries twice a refusal just after a start or the volume's creation.
    Delaying(Instant),
    Listening,
    /// New connections are refused, and those in the backlog can still be accepted.
    Draining,
}

#[derive(Debug)]
struct State {
    /// `None` once it is removed, or if its path could not be bound again.
    socket: Option<Arc<UnixSocket>>,
    mode: Mode,
    /// The volume has come into being since the last try to open it began.
    volume_appeared: bool,
    closed: bool,
}

#[derive(Debug)]
pub(crate) struct Entrance {
    path: PathBuf,
    state: Mutex<State>,
    changed: Condvar,
}

impl State {
    fn delay(&mut self) {
        let Some(socket) = self.socket.as_ref().filter(|_| self.mode == Mode::Refusing) else {
            return;
        };
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let plug = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None);
        // A backlog of 0 holds one connection, which keeps its place after it is closed.
        if let (Ok(plug), Ok(address)) = (plug, SocketAddrUnix::new(socket.path()))
            && net::listen(socket.listener(), 0).is_ok()
        {
            // If this fails, a front end gets the place, and waits there for the volume.
            let _ = net::connect(plug, &address);
            self.mode = Mode::Delaying(Instant::now());
        }
    }

    fn drain(&mut self) {
        if let Some(socket) = self.socket.as_ref().filter(|_| self.mode == Mode::Listening) {
            // This also ends a wait in `accept` or `poll`.
            let _ = net::shutdown(socket.listener(), net::Shutdown::Read);
            self.mode = Mode::Draining;
        }
    }
}

/// What any thread does.
impl Entrance {
    /// `socket` does not listen yet, and its volume is about to be opened.
    pub(crate) fn new(socket: UnixSocket) -> Self {
        let (path, socket) = (socket.path().into(), Some(Arc::new(socket)));
        let mut state =
            State { socket, mode: Mode::Refusing, volume_appeared: false, closed: false };
        state.delay();
        Self { path, state: Mutex::new(state), changed: Condvar::new() }
    }

    /// The volume has been created, or removed.
    pub(crate) fn notice_volume(&self, exists: bool) {
        let mut state = self.state.lock();
        state.volume_appeared = exists;
        if exists {
            state.delay()
        } else {
            state.drain()
        }
        self.changed.notify_all();
    }

    /// Lets no more connections into the backlog, for good.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        state.drain();
        self.changed.notify_all();
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.state.lock().closed
    }
}

/// What the socket's thread does.
impl Entrance {
    /// Lets connections in, and gives the socket to accept them from. Its `accept` fails with
    /// `InvalidInput` once it has been drained.
    pub(crate) fn listen(&self) -> io::Result<Arc<UnixSocket>> {
        let mut state = self.state.lock();
        if state.closed {
            return Err(io::Error::other(vlmcd::Error::Stopping));
        }
        let socket = state.socket.clone().map_or_else(|| self.reserve(), Ok)?;
        net::listen(socket.listener(), BACKLOG)?;
        (state.socket, state.mode) = (Some(socket.clone()), Mode::Listening);
        Ok(socket)
    }

    /// Goes back to refusing, unless the volume has just appeared, and waits for `time` at most.
    pub(crate) fn refuse_for(&self, time: Duration) {
        let mut state = self.state.lock();
        if !state.volume_appeared || state.mode == Mode::Draining {
            self.refuse(&mut state);
        }
        self.changed.wait_while_for(&mut state, |it| !it.volume_appeared && !it.closed, time);
        if std::mem::take(&mut state.volume_appeared) {
            state.delay();
        }
    }

    /// Refuses those whose `connect` has blocked for long enough.
    pub(crate) fn limit_delay(&self) {
        let mut state = self.state.lock();
        if matches!(state.mode, Mode::Delaying(since) if since.elapsed() >= DELAY_TIME) {
            self.refuse(&mut state);
        }
    }

    /// Removes the socket and its file.
    pub(crate) fn remove(&self) {
        self.state.lock().socket = None;
    }

    /// A socket cannot stop listening and start again, so a new one takes its path.
    fn refuse(&self, state: &mut State) {
        if std::mem::replace(&mut state.mode, Mode::Refusing) != Mode::Refusing {
            state.socket = None;
            // If this fails, `listen` tries again and says why.
            state.socket = self.reserve().ok();
        }
    }

    fn reserve(&self) -> io::Result<Arc<UnixSocket>> {
        UnixSocket::reserve(&self.path).map(Arc::new).map_err(io::Error::other)
    }
}
