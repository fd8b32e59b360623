//! A socket's thread: it lets one front end in at a time, and does all the waiting for it.

use std::io::{self, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use runtime::Throttle;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::net::{self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendFlags};
use vhost_user::vhost_user::message::{BackendReq, FrontendReq};
use vhost_user::vhost_user::{BackendReqHandler, Error as ProtocolError};
use vlmcd::{Disk, Volumes};

use crate::Listener;
use crate::device::Device;
use crate::session::Session;

/// How long a front end is silent before it is told of a resize. QEMU answers the news with a
/// message of its own, which must not fall between another message and its reply.
const QUIET: Timespec = Timespec { tv_sec: 1, tv_nsec: 0 };
/// How long a wait goes on before the thread looks whether the gateway has closed.
const GLANCE: Duration = Duration::from_millis(50);
/// The flags of a message that wants no reply.
const VERSION_1: u32 = 1;

/// The gateway's handle on the thread.
#[derive(Debug)]
pub(crate) struct Doorman {
    door: Arc<Door>,
    thread: JoinHandle<()>,
}

impl Doorman {
    pub(crate) fn start(
        listener: Listener,
        device: &Arc<Device>,
        volumes: &Volumes,
        kicks: &Arc<OwnedFd>,
    ) -> io::Result<Self> {
        let (device, volumes, kicks) = (device.clone(), volumes.clone(), kicks.clone());
        let door = Arc::new(Door { listener, device, volumes, kicks, log: Throttle::default() });
        let watched = door.clone();
        Ok(Self { door, thread: runtime::spawn("vhost-user", move || watched.watch())? })
    }

    /// Refuses connections from now on, and ends a wait for one.
    pub(crate) fn stop_listening(&self) {
        let _ = net::shutdown(self.door.listener.socket.listener(), net::Shutdown::Read);
    }

    /// The device must be closed. The socket's file is gone afterwards.
    pub(crate) fn join(self) {
        // A thread that panicked has said so already.
        let _ = self.thread.join();
    }
}

#[derive(Debug)]
struct Door {
    listener: Listener,
    device: Arc<Device>,
    volumes: Volumes,
    kicks: Arc<OwnedFd>,
    log: Throttle,
}

impl Door {
    fn watch(&self) {
        while !self.device.is_closed() {
            let accepted = self.listener.socket.listener().accept();
            match accepted.and_then(|(connection, _)| self.receive(Arc::new(connection))) {
                // `accept` says this once the gateway has stopped listening.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
                Err(error) if !self.device.is_closed() => self.complain(&error),
                _ => continue,
            }
            std::thread::sleep(GLANCE);
        }
    }

    fn receive(&self, connection: Arc<UnixStream>) -> io::Result<()> {
        if !self.device.attach(connection.clone()) {
            return Ok(());
        }
        let outcome = self.open().and_then(|disk| self.converse(&connection, disk));
        self.device.detach();
        outcome.map_err(io::Error::other)
    }

    fn open(&self) -> io::Result<Disk> {
        let opening = self.volumes.open(self.listener.export().volume());
        loop {
            match opening.wait_for(GLANCE) {
                None if !self.device.is_closed() => {}
                answer => {
                    return answer.unwrap_or(Err(vlmcd::Error::Stopping)).map_err(io::Error::other);
                }
            }
        }
    }

    fn converse(&self, connection: &UnixStream, disk: Disk) -> io::Result<()> {
        let session = Session::new(disk, self.device.clone(), self.kicks.clone());
        let session = Arc::new(Mutex::new(session));
        let mut handler = BackendReqHandler::from_stream(connection.try_clone()?, session.clone());
        let mut channel = None;
        loop {
            // In this order, a front end that comes back is never seen before it has left.
            let mut fds = [
                PollFd::new(self.listener.socket.listener(), PollFlags::IN),
                PollFd::new(connection, PollFlags::IN),
            ];
            retry_on_intr(|| poll(&mut fds, Some(&QUIET)))?;
            if session.lock().is_ok_and(|session| session.has_lost_memory()) {
                return Err(io::Error::other("its shared memory has shrunk, or has no room left"));
            }
            match fds.map(|fd| !fd.revents().is_empty()) {
                [_, true] => {
                    channel = peek_at_channel(connection).or(channel);
                    match handler.handle_request() {
                        Ok(()) => {}
                        Err(ProtocolError::Disconnected | ProtocolError::SocketBroken(_)) => {
                            return Ok(());
                        }
                        Err(ProtocolError::ReqHandlerError(error)) => return Err(error),
                        Err(error) => return Err(io::Error::other(error)),
                    }
                }
                [true, false] => self.turn_away(),
                [false, false] => {
                    let resized = session.lock().is_ok_and(|mut session| session.take_resize());
                    channel.iter().filter(|_| resized).for_each(announce_config_change);
                }
            }
        }
    }

    fn turn_away(&self) {
        match self.listener.socket.listener().accept() {
            Ok(_) => self.complain(&io::Error::other("another front end has the socket")),
            Err(_) => std::thread::sleep(GLANCE),
        }
    }

    fn complain(&self, error: &io::Error) {
        if let Some(suppressed) = self.log.admit(Instant::now()) {
            let volume = self.listener.export().volume();
            tracing::warn!(volume, suppressed, "dropped a vhost-user front end: {error}");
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
