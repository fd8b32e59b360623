//! A socket's thread: it lets one front end in at a time, and does all the waiting for it.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use runtime::{ClientDescriptors, Throttle, UnixSocket};
use vlmcd::{Disk, Error, Volumes};

use crate::conversation::{Conversation, Event};
use crate::device::{Device, GLANCE, has_hung_up};
use crate::session::Session;

/// How long a volume stays open for a guest that may be trying to reconnect, once a second.
const EXPECTATION: Duration = Duration::from_secs(3);
/// How often a volume that cannot be opened is tried again.
const RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Doorman {
    device: Arc<Device>,
    volumes: Volumes,
    kicks: Arc<OwnedFd>,
    descriptors: ClientDescriptors,
    /// How many of `descriptors` are kept between front ends, so that other clients cannot take them.
    reserved: usize,
    log: Throttle,
}

impl Doorman {
    /// The thread ends once its device has closed. The socket's file is gone by then.
    pub(crate) fn start(
        device: &Arc<Device>,
        volumes: &Volumes,
        kicks: &Arc<OwnedFd>,
        reserved: usize,
    ) -> io::Result<JoinHandle<()>> {
        let (device, volumes, kicks) = (device.clone(), volumes.clone(), kicks.clone());
        let (mut descriptors, log) = (ClientDescriptors::default(), Throttle::default());
        let reserved = if descriptors.resize(reserved) { reserved } else { 0 };
        let watched = device.clone();
        let watcher = Arc::new(move |name: &str, exists| {
            if name == watched.export.volume() {
                watched.entrance.notice_volume(exists);
            }
        });
        volumes.watch_names(Arc::downgrade(&watcher) as _);
        let mut this = Self { device, volumes, kicks, descriptors, reserved, log };
        runtime::spawn("vhost-user", move || {
            this.run();
            drop(watcher);
        })
    }

    fn run(&mut self) {
        while let Some(socket) = self.offer() {
            self.accept_all(socket.listener());
            drop(socket);
            self.device.entrance.refuse_for(Duration::ZERO);
        }
        self.device.entrance.remove();
        self.device.report_started();
        self.device.allow_hang_up();
    }

    /// Tries to open the volume until it can, and then listens. `None` means that the server stops.
    fn offer(&self) -> Option<Arc<UnixSocket>> {
        let Device { entrance, export, .. } = &*self.device;
        let mut last_cause = None;
        while !entrance.is_closed() {
            let opening = self.volumes.keep_open(export.volume(), EXPECTATION);
            let opened = loop {
                match opening.wait_for(GLANCE) {
                    Some(opened) => break opened,
                    None if entrance.is_closed() => return None,
                    None => entrance.limit_delay(),
                }
            };
            let listening = opened.map_err(io::Error::other).and_then(|()| entrance.listen());
            let cause = match listening {
                Ok(socket) => {
                    last_cause.inspect(|_| tracing::info!("{:?} takes guests now", export.path()));
                    self.device.report_started();
                    return Some(socket);
                }
                Err(cause) => cause.to_string(),
            };
            if last_cause.as_ref() != Some(&cause) && !entrance.is_closed() {
                tracing::warn!("{:?} serves nothing yet: {cause}", export.path());
            }
            last_cause = Some(cause);
            self.device.report_started();
            entrance.refuse_for(RETRY);
        }
        None
    }

    /// Serves one front end after another, until the socket has been drained.
    fn accept_all(&mut self, listener: &UnixListener) {
        while !self.device.is_closed() {
            let outcome = match listener.accept() {
                Ok((connection, _)) if is_empty(&connection) => Ok(()),
                Ok((connection, _)) => self.receive(Arc::new(connection), listener),
                Err(error) if error.kind() == ErrorKind::InvalidInput => return,
                Err(error) => Err(error),
            };
            if let Err(error) = outcome {
                self.complain(&error);
                std::thread::sleep(GLANCE);
            }
        }
    }

    fn receive(&mut self, connection: Arc<UnixStream>, listener: &UnixListener) -> io::Result<()> {
        if !self.device.attach(connection.clone()) {
            return Ok(());
        }
        let outcome = match self.open(&connection) {
            Ok(Some(disk)) => self.converse(&connection, disk, listener),
            other => other.map(drop),
        };
        self.device.detach();
        self.descriptors.resize(self.reserved);
        outcome
    }

    /// The volume may have closed since the socket began to listen. The front end then waits, since
    /// it might not come back if it were dropped. `None` means that it has left.
    fn open(&self, connection: &UnixStream) -> io::Result<Option<Disk>> {
        let (name, mut opening, mut next_try) = (self.device.export.volume(), None, Instant::now());
        while !self.device.is_closed() {
            let answer = if Instant::now() < next_try {
                std::thread::sleep(GLANCE);
                None
            } else {
                opening.get_or_insert_with(|| self.volumes.open(name)).wait_for(GLANCE)
            };
            match answer {
                None if has_hung_up(connection) => break,
                None => {}
                Some(Ok(disk)) => return Ok(Some(disk)),
                // Another host has removed or renamed it, so no guest was using it.
                Some(Err(error @ Error::NotFound(_))) => {
                    self.device.entrance.notice_volume(false);
                    return Err(io::Error::other(error));
                }
                Some(Err(error)) if self.device.is_closing() => {
                    return Err(io::Error::other(error));
                }
                Some(Err(error)) => {
                    self.device.report_wait(&error);
                    (opening, next_try) = (None, Instant::now() + RETRY);
                }
            }
        }
        Ok(None)
    }

    fn converse(
        &mut self,
        connection: &UnixStream,
        disk: Disk,
        listener: &UnixListener,
    ) -> io::Result<()> {
        self.device.join_volume(disk.clone());
        let session = Session::new(disk, self.device.clone(), self.kicks.clone());
        let mut conversation = Conversation::new(&self.device, connection, session)?;
        let mut listener = Some(listener);
        // The share never shrinks: a paused guest closes descriptors, and needs them to resume.
        let mut share = self.reserved;
        loop {
            share = share.max(conversation.descriptors());
            if !self.descriptors.resize(share) {
                return Err(io::Error::other(
                    "it would take file descriptors that the store needs; raise the server's \
                     `ulimit -n`, or give the disk fewer queues",
                ));
            }
            match conversation.step(listener)? {
                Event::Continued => {}
                Event::Knocked => listener = listener.filter(|listener| self.turn_away(listener)),
                Event::Left => return Ok(()),
            }
        }
    }

    /// Drops a second front end. Returns false if the socket has been drained.
    fn turn_away(&self, listener: &UnixListener) -> bool {
        match listener.accept() {
            Ok(_) => self.complain(&io::Error::other("another front end has the socket")),
            Err(error) if error.kind() == ErrorKind::InvalidInput => return false,
            Err(_) => std::thread::sleep(GLANCE),
        }
        true
    }

    fn complain(&self, error: &io::Error) {
        if !self.device.is_closed()
            && let Some(suppressed) = self.log.admit(Instant::now())
        {
            let volume = self.device.export.volume();
            tracing::warn!(volume, suppressed, "dropped a vhost-user front end: {error}");
        }
    }
}

/// Whether a connection has been closed with nothing sent, as the entrance's own is.
fn is_empty(connection: &UnixStream) -> bool {
    has_hung_up(connection) && rustix::io::ioctl_fionread(connection) == Ok(0)
}
