//! One front end's control messages, from its handshake until it leaves or the server stops.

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

use crate::device::{Device, GLANCE};
use crate::session::Session;

/// How long a front end is silent before its handshake counts as over. Only then is it hung up on
/// at a stop, or told of a resize: QEMU answers that news with a message of its own, which must not
/// fall between another message and its reply.
const QUIET: Duration = Duration::from_secs(1);
/// The connection and the channel for the back end's messages are each open twice.
const SOCKET_DESCRIPTORS: usize = 4;
/// The flags of a message that wants no reply.
const VERSION_1: u32 = 1;

/// What a step of a conversation has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// A message was handled, or none came.
    Continued,
    /// The listener is ready: another front end has come, or the socket has been drained.
    Knocked,
    Left,
}

pub(crate) struct Conversation<'a> {
    device: &'a Device,
    connection: &'a UnixStream,
    session: Arc<Mutex<Session>>,
    handler: BackendReqHandler<Mutex<Session>>,
    channel: Option<OwnedFd>,
    last_message: Instant,
    has_allowed_hang_up: bool,
    has_warned_of_writers: bool,
}

impl<'a> Conversation<'a> {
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
            channel: None,
            last_message: Instant::now(),
            has_allowed_hang_up: false,
            has_warned_of_writers: false,
        })
    }

    /// How many descriptors the front end makes this process keep open.
    pub(crate) fn descriptors(&self) -> usize {
        SOCKET_DESCRIPTORS + self.session().descriptors()
    }

    /// Waits a second at most for a message, or for a knock at `listener`.
    pub(crate) fn step(&mut self, listener: Option<&UnixListener>) -> io::Result<Event> {
        self.warn_of_writers();
        let patience = if self.device.is_closing() { GLANCE } else { QUIET };
        let patience = Timespec::try_from(patience).map_err(io::Error::other)?;
        // In this order, a front end that comes back is never seen before it has left.
        let mut fds = Vec::from_iter(listener.map(|it| PollFd::new(it, PollFlags::IN)));
        fds.push(PollFd::new(self.connection, PollFlags::IN));
        let ready = retry_on_intr(|| poll(&mut fds, Some(&patience)))?;
        if self.session().has_lost_memory() {
            return Err(io::Error::other("its shared memory has shrunk, or has no room left"));
        }
        if fds.last().is_some_and(|connection| !connection.revents().is_empty()) {
            return self.handle_message();
        }
        if self.last_message.elapsed() >= QUIET {
            self.use_silence();
        }
        Ok(if ready > 0 { Event::Knocked } else { Event::Continued })
    }

    fn session(&self) -> MutexGuard<'_, Session> {
        // Only this thread takes the lock, so a panic under it has ended the conversation.
        self.session.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn handle_message(&mut self) -> io::Result<Event> {
        self.channel = peek_at_channel(self.connection).or(self.channel.take());
        let outcome = self.handler.handle_request();
        self.last_message = Instant::now();
        match outcome {
            Ok(()) => Ok(Event::Continued),
            Err(ProtocolError::Disconnected | ProtocolError::SocketBroken(_)) => Ok(Event::Left),
            Err(ProtocolError::ReqHandlerError(error)) => Err(error),
            Err(error) => Err(io::Error::other(error)),
        }
    }

    fn use_silence(&mut self) {
        if !self.device.is_closing() {
            let resized = self.session().take_resize();
            self.channel.iter().filter(|_| resized).for_each(announce_config_change);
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

    fn warn_of_writers(&mut self) {
        let problem = self.device.sharing_problem();
        if !std::mem::replace(&mut self.has_warned_of_writers, problem.is_some()) {
            problem.inspect(|problem| tracing::warn!("{problem}"));
        }
    }
}

/// The channel for the back end's own messages, if the next message brings it. The `vhost` crate
/// neither gives it out nor sends a change of configuration on it, but a peek gets a duplicate.
fn peek_at_channel(connection: &UnixStream) -> Option<OwnedFd> {
    let mut code = [0; 4];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut attached = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::PEEK | RecvFlags::CMSG_CLOEXEC;
    net::recvmsg(connection, &mut [IoSliceMut::new(&mut code)], &mut attached, flags).ok()?;
    let brings_it = u32::from_ne_bytes(code) == u32::from(FrontendReq::SET_BACKEND_REQ_FD);
    attached.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut fds) if brings_it => fds.next(),
        _ => None,
    })
}

fn announce_config_change(channel: &OwnedFd) {
    let header = [BackendReq::CONFIG_CHANGE_MSG.into(), VERSION_1, 0].map(u32::to_ne_bytes);
    // A channel that is full holds the same news already.
    let _ = net::send(channel, header.as_flattened(), SendFlags::DONTWAIT | SendFlags::NOSIGNAL);
}
