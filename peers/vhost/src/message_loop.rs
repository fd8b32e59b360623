//! Receives one front end's vhost-user messages, from its handshake until it disconnects or the
//! server stops.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::net::{self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags};
use vhost_user::vhost_user::message::{BackendReq, FrontendReq};
use vhost_user::vhost_user::{BackendReqHandler, Error as ProtocolError};

use crate::alarm::Alarm;
use crate::device::{CHECK_INTERVAL, Device};
use crate::session::Session;

/// How long a front end must be silent before its handshake counts as finished.
///
/// Only then may a shutdown hang up on it, or may it be told of a resize. QEMU reacts to a resize
/// with a message of its own, which must not fall between another message and its reply.
const QUIET_TIME: Duration = Duration::from_secs(1);
/// The file descriptors for a front end's sockets: the connection and the back-end channel are each
/// open twice. One more is for the alarm.
const SOCKET_DESCRIPTORS: usize = 5;
/// The header flags of a message that needs no reply: just the protocol's version.
const VERSION_1: u32 = 1;

/// The outcome of one step of the loop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// A message was handled, or none came.
    Continue,
    /// The listener is ready: another front end has come, or the socket has been drained.
    ListenerReady,
    Disconnected,
}

pub(crate) struct MessageLoop<'a> {
    device: &'a Device,
    connection: &'a UnixStream,
    session: Arc<Mutex<Session>>,
    handler: BackendReqHandler<Mutex<Session>>,
    /// The socket for messages from this back end to the front end
    /// (`VHOST_USER_SET_BACKEND_REQ_FD`).
    backend_channel: Option<OwnedFd>,
    alarm: Arc<Alarm>,
    last_message: Instant,
    /// What waits for silence has been done since the last message.
    is_quiet: bool,
    has_allowed_hang_up: bool,
    has_warned_of_writers: bool,
}

impl<'a> MessageLoop<'a> {
    pub(crate) fn new(
        device: &'a Device,
        connection: &'a UnixStream,
        session: Session,
    ) -> io::Result<Self> {
        let session = Arc::new(Mutex::new(session));
        Ok(Self {
            device,
            connection,
            handler: BackendReqHandler::from_stream(connection.try_clone()?, session.clone()),
            session,
            backend_channel: None,
            alarm: device.new_alarm()?,
            last_message: Instant::now(),
            is_quiet: false,
            has_allowed_hang_up: false,
            has_warned_of_writers: false,
        })
    }

    /// How many descriptors the front end makes this process keep open.
    pub(crate) fn descriptors(&self) -> usize {
        SOCKET_DESCRIPTORS + self.session().descriptors()
    }

    /// Waits for a message, a connection on `listener` or the alarm, and handles the message.
    pub(crate) fn step(&mut self, listener: Option<&UnixListener>) -> io::Result<Event> {
        self.warn_of_writers();
        let timeout = if self.device.is_closing() { CHECK_INTERVAL } else { QUIET_TIME };
        let timeout = Timespec::try_from(timeout).map_err(io::Error::other)?;
        let timeout = (self.device.is_closing() || !self.is_quiet).then_some(&timeout);
        // The listener is polled before the connection. So if a front end disconnects and
        // reconnects, its new connection is never seen before its hang-up.
        let mut fds = Vec::from_iter(listener.map(|it| PollFd::new(it, PollFlags::IN)));
        fds.push(PollFd::new(&*self.alarm, PollFlags::IN));
        fds.push(PollFd::new(self.connection, PollFlags::IN));
        retry_on_intr(|| poll(&mut fds, timeout))?;
        // An alarm that rings from here on ends the next wait.
        self.alarm.silence();
        let is_listener_ready = listener.is_some() && !fds[0].revents().is_empty();
        if self.session().has_lost_memory() {
            return Err(io::Error::other("its shared memory has shrunk, or has no room left"));
        }
        let is_connection_ready = fds.last().is_some_and(|it| !it.revents().is_empty());
        if is_connection_ready {
            return self.handle_message();
        }
        if self.last_message.elapsed() >= QUIET_TIME {
            self.is_quiet = true;
            self.on_quiet();
        }
        Ok(if is_listener_ready { Event::ListenerReady } else { Event::Continue })
    }

    fn session(&self) -> MutexGuard<'_, Session> {
        // Only this thread takes the lock, so a panic under it has ended this loop already.
        self.session.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn handle_message(&mut self) -> io::Result<Event> {
        self.backend_channel =
            peek_backend_channel(self.connection).or(self.backend_channel.take());
        let outcome = self.handler.handle_request();
        (self.last_message, self.is_quiet) = (Instant::now(), false);
        match outcome {
            Ok(()) => Ok(Event::Continue),
            Err(ProtocolError::Disconnected | ProtocolError::SocketBroken(_)) => {
                Ok(Event::Disconnected)
            }
            Err(ProtocolError::ReqHandlerError(error)) => Err(error),
            Err(error) => Err(io::Error::other(error)),
        }
    }

    /// Does what has to wait until the front end is silent: announces a resize, or lets a shutdown
    /// hang up.
    fn on_quiet(&mut self) {
        if !self.device.is_closing() {
            let resized = self.session().take_resize();
            self.backend_channel.iter().filter(|_| resized).for_each(announce_config_change);
        } else if !std::mem::replace(&mut self.has_allowed_hang_up, true) {
            if !self.session().is_running() {
                tracing::warn!(
                    "the guest of volume {:?} is paused, or has not started its disk; QEMU 7.2 \
                     does not reconnect from there, so the guest will hang until QEMU is restarted",
                    self.device.export.volume()
                );
            }
            self.device.allow_hang_up();
        }
    }

    /// Logs a warning each time that the volume comes to have another writer.
    fn warn_of_writers(&mut self) {
        let problem = self.device.sharing_problem();
        if !std::mem::replace(&mut self.has_warned_of_writers, problem.is_some()) {
            problem.inspect(|problem| tracing::warn!("{problem}"));
        }
    }
}

/// The back-end channel, if the next message is the one that brings it.
///
/// The `vhost` crate neither exposes that channel nor can send a configuration change on it.
/// Peeking at the message yields a duplicate of the descriptor.
fn peek_backend_channel(connection: &UnixStream) -> Option<OwnedFd> {
    let mut code = [0; 4];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::PEEK | RecvFlags::CMSG_CLOEXEC;
    net::recvmsg(connection, &mut [IoSliceMut::new(&mut code)], &mut attached, flags).ok()?;
    let is_backend_channel = u32::from_ne_bytes(code) == u32::from(FrontendReq::SET_BACKEND_REQ_FD);
    attached.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut fds) if is_backend_channel => fds.next(),
        _ => None,
    })
}

fn announce_config_change(backend_channel: &OwnedFd) {
    let header = [BackendReq::CONFIG_CHANGE_MSG.into(), VERSION_1, 0].map(u32::to_ne_bytes);
    // If the channel is full, it holds this same message already.
    let _ = net::send(
        backend_channel,
        header.as_flattened(),
        SendFlags::DONTWAIT | SendFlags::NOSIGNAL,
    );
}
