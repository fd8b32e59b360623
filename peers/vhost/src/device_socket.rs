//! A device's listening socket, and when it accepts connections.
//!
//! QEMU 7.2 retries for ever after a refused connection. But it never reconnects if a connection is
//! made and then closed before its rings have run, even if the connection only waited in the
//! backlog. So the socket listens only when the volume can be served, and every connection in its
//! backlog is served before it closes.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use runtime::{SocketAccess, UnixSocket};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

/// How long a front end's `connect` may be kept blocked while the volume is being opened.
const MAX_DELAY: Duration = Duration::from_secs(2);
const BACKLOG: i32 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    /// The socket is bound but does not listen, so `connect` fails.
    Refusing,
    /// Since this time, the backlog has been full with a connection of the server's own, so
    /// `connect` blocks. A front end that tries only once is thus not refused just after the server
    /// starts or the volume is created.
    Delaying(Instant),
    Listening,
    /// New connections are refused, and those in the backlog can still be accepted.
    Draining,
}

#[derive(Debug)]
struct State {
    /// `None` once the socket has been removed, or if its path could not be bound again.
    socket: Option<Arc<UnixSocket>>,
    mode: Mode,
    /// Whether the volume has been created since the last attempt to open it began.
    volume_appeared: bool,
    closed: bool,
}

#[derive(Debug)]
pub(crate) struct DeviceSocket {
    path: PathBuf,
    access: SocketAccess,
    state: Mutex<State>,
    changed: Condvar,
}

impl State {
    /// Goes from `Refusing` to `Delaying`. In any other mode it does nothing.
    fn delay(&mut self) {
        let Some(socket) = self.socket.as_ref().filter(|_| self.mode == Mode::Refusing) else {
            return;
        };
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let filler = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None);
        // A backlog of 0 holds one connection, which keeps its place even after it is closed.
        if let (Ok(filler), Ok(address)) = (filler, SocketAddrUnix::new(socket.path()))
            && net::listen(socket.listener(), 0).is_ok()
        {
            // If this fails, a front end takes the place in the backlog, and waits there for the
            // volume.
            let _ = net::connect(filler, &address);
            self.mode = Mode::Delaying(Instant::now());
        }
    }

    /// Goes from `Listening` to `Draining`. In any other mode it does nothing.
    fn drain(&mut self) {
        if let Some(socket) = self.socket.as_ref().filter(|_| self.mode == Mode::Listening) {
            // This also wakes a thread that waits in `accept` or `poll`.
            let _ = net::shutdown(socket.listener(), net::Shutdown::Read);
            self.mode = Mode::Draining;
        }
    }
}

/// For any thread.
impl DeviceSocket {
    /// `socket` does not listen yet, and its volume is about to be opened.
    pub(crate) fn new(access: SocketAccess, socket: UnixSocket) -> Self {
        let (path, socket) = (socket.path().into(), Some(Arc::new(socket)));
        let mut state =
            State { socket, mode: Mode::Refusing, volume_appeared: false, closed: false };
        state.delay();
        Self { path, access, state: Mutex::new(state), changed: Condvar::new() }
    }

    /// Records that the volume has been created, or removed.
    pub(crate) fn set_volume_exists(&self, exists: bool) {
        let mut state = self.state.lock();
        state.volume_appeared = exists;
        if exists {
            state.delay()
        } else {
            state.drain()
        }
        self.changed.notify_all();
    }

    /// Refuses new connections from now on. Those in the backlog can still be accepted.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        state.drain();
        self.changed.notify_all();
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    /// Whether somebody else has deleted or replaced the file. The device replaces it too, each time
    /// it goes back to refusing.
    pub(crate) fn has_lost_its_file(&self) -> bool {
        self.state.lock().socket.as_ref().is_some_and(|socket| socket.has_lost_its_file())
    }
}

/// For the connection thread.
impl DeviceSocket {
    /// Starts listening, and returns the socket. Its `accept` fails with `InvalidInput` once the
    /// socket has been drained.
    pub(crate) fn listen(&self) -> io::Result<Arc<UnixSocket>> {
        let mut state = self.state.lock();
        if state.closed {
            return Err(io::Error::other(vlmcd::Error::Stopping));
        }
        let socket = state.socket.clone().map_or_else(|| self.bind_path(), Ok)?;
        net::listen(socket.listener(), BACKLOG)?;
        (state.socket, state.mode) = (Some(socket.clone()), Mode::Listening);
        Ok(socket)
    }

    /// Refuses connections for `time`, or until the volume is created or the socket is closed. If
    /// the volume has just been created, connections are delayed instead, and this returns at once.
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

    /// Goes back to refusing if connections have been delayed for [`MAX_DELAY`].
    pub(crate) fn limit_delay(&self) {
        let mut state = self.state.lock();
        if matches!(state.mode, Mode::Delaying(since) if since.elapsed() >= MAX_DELAY) {
            self.refuse(&mut state);
        }
    }

    /// Removes the socket and its file.
    pub(crate) fn remove(&self) {
        self.state.lock().socket = None;
    }

    /// Goes back to `Refusing`. A socket cannot stop listening and start again, so a new one is
    /// bound to the path.
    fn refuse(&self, state: &mut State) {
        if std::mem::replace(&mut state.mode, Mode::Refusing) != Mode::Refusing {
            state.socket = None;
            // If this fails, `listen` tries again and reports the error.
            state.socket = self.bind_path().ok();
        }
    }

    fn bind_path(&self) -> io::Result<Arc<UnixSocket>> {
        UnixSocket::reserve_for(&self.path, self.access).map(Arc::new).map_err(io::Error::other)
    }
}
