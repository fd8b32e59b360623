//! The thread of one device's socket. It accepts one front end at a time, and makes every blocking
//! call for it, so that the gateway never blocks.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use runtime::{ClientDescriptors, Throttle, UnixSocket};
use vlmcd::{Disk, Error, Volumes};

use crate::device::{CHECK_INTERVAL, Device, has_hung_up};
use crate::message_loop::{Event, MessageLoop};
use crate::session::Session;

/// How long a volume is kept open after the socket starts to listen. A guest that is reconnecting
/// tries once a second, and so finds it open.
const RECONNECT_WINDOW: Duration = Duration::from_secs(3);
/// How often to retry a volume that cannot be opened.
const OPEN_RETRY_TIME: Duration = Duration::from_secs(1);

pub(crate) struct ConnectionThread {
    device: Arc<Device>,
    volumes: Volumes,
    /// The gateway's epoll instance for kick eventfds.
    kicks: Arc<OwnedFd>,
    /// This device's part of the process's limit on open files.
    descriptors: ClientDescriptors,
    /// How many of `descriptors` stay reserved while no front end is connected, so that other
    /// clients cannot take them.
    reserved: usize,
    log: Throttle,
}

impl ConnectionThread {
    /// Spawns the thread. It ends once its device has closed, and has removed the socket's file by
    /// then.
    pub(crate) fn start(
        device: &Arc<Device>,
        volumes: &Volumes,
        kicks: &Arc<OwnedFd>,
        reserved: usize,
    ) -> io::Result<JoinHandle<()>> {
        let (device, volumes, kicks) = (device.clone(), volumes.clone(), kicks.clone());
        let (mut descriptors, log) = (ClientDescriptors::default(), Throttle::default());
        let reserved = if descriptors.resize(reserved) { reserved } else { 0 };
        let (watched, watched_name) = (device.clone(), device.export.lookup_name());
        let watcher = Arc::new(move |name: &str, exists| {
            if name == watched_name {
                watched.socket.set_volume_exists(exists);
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
        while let Some(socket) = self.listen_when_ready() {
            self.accept_all(socket.listener());
            drop(socket);
            self.device.socket.refuse_for(Duration::ZERO);
        }
        self.device.socket.remove();
        self.device.report_started(None);
        self.device.allow_hang_up();
    }

    /// Retries until the volume opens, and then listens. Returns `None` if the server shuts down
    /// first.
    fn listen_when_ready(&self) -> Option<Arc<UnixSocket>> {
        let Device { socket: device_socket, export, .. } = &*self.device;
        let mut last_cause = None;
        while !device_socket.is_closed() {
            let opening = self.volumes.keep_open(&export.lookup_name(), RECONNECT_WINDOW);
            let opened = loop {
                match opening.wait_for(CHECK_INTERVAL) {
                    Some(opened) => break opened,
                    None if device_socket.is_closed() => return None,
                    None => device_socket.limit_delay(),
                }
                // The server's start must not wait for this volume.
                if self.volumes.is_slow_to_open(&export.lookup_name()) {
                    self.device.report_started(Some("its volume is still being opened".to_owned()));
                }
            };
            let listening = opened.map_err(io::Error::other).and_then(|()| device_socket.listen());
            let cause = match listening {
                Ok(socket) => {
                    last_cause.inspect(|_| tracing::info!("{:?} takes guests now", export.path()));
                    self.device.report_started(None);
                    return Some(socket);
                }
                Err(cause) => cause.to_string(),
            };
            if last_cause.as_ref() != Some(&cause) && !device_socket.is_closed() {
                tracing::warn!("{:?} serves nothing yet: {cause}", export.path());
            }
            last_cause = Some(cause);
            self.device.report_started(last_cause.clone());
            device_socket.refuse_for(OPEN_RETRY_TIME);
        }
        None
    }

    /// Serves one front end after another, until the socket has been drained.
    fn accept_all(&mut self, listener: &UnixListener) {
        while !self.device.is_closed() {
            let outcome = match listener.accept() {
                Ok((connection, _)) if is_closed_and_empty(&connection) => Ok(()),
                Ok((connection, _)) => self.serve_front_end(Arc::new(connection), listener),
                Err(error) if error.kind() == ErrorKind::InvalidInput => return,
                Err(error) => Err(error),
            };
            if let Err(error) = outcome {
                self.log_dropped(&error);
                std::thread::sleep(CHECK_INTERVAL);
            }
        }
    }

    fn serve_front_end(
        &mut self,
        connection: Arc<UnixStream>,
        listener: &UnixListener,
    ) -> io::Result<()> {
        if !self.device.attach(connection.clone()) {
            return Ok(());
        }
        let outcome = match self.open_volume(&connection) {
            Ok(Some(disk)) => self.handle_messages(&connection, disk, listener),
            other => other.map(drop),
        };
        self.device.detach();
        self.descriptors.resize(self.reserved);
        outcome
    }

    /// Opens the volume for a front end that has connected. Returns `None` if the front end hangs
    /// up or the device closes first.
    ///
    /// The volume may have closed since the socket began to listen, and may now fail to open. The
    /// front end is then kept waiting, since it might never reconnect if it were dropped.
    fn open_volume(&self, connection: &UnixStream) -> io::Result<Option<Disk>> {
        let (name, mut opening, mut next_try) =
            (&self.device.export.lookup_name(), None, Instant::now());
        while !self.device.is_closed() {
            let answer = if Instant::now() < next_try {
                std::thread::sleep(CHECK_INTERVAL);
                None
            } else {
                opening.get_or_insert_with(|| self.volumes.open(name)).wait_for(CHECK_INTERVAL)
            };
            match answer {
                None if has_hung_up(connection) => break,
                None => {}
                Some(Ok(disk)) => return Ok(Some(disk)),
                // Another host has removed or renamed the volume, so no guest can have been using
                // it.
                Some(Err(error @ (Error::NotFound(_) | Error::Removed))) => {
                    self.device.socket.set_volume_exists(false);
                    return Err(io::Error::other(error));
                }
                Some(Err(error)) if self.device.is_closing() => {
                    return Err(io::Error::other(error));
                }
                Some(Err(error)) => {
                    self.device.report_open_failure(&error);
                    (opening, next_try) = (None, Instant::now() + OPEN_RETRY_TIME);
                }
            }
        }
        Ok(None)
    }

    /// Handles the front end's messages until it disconnects.
    fn handle_messages(
        &mut self,
        connection: &UnixStream,
        disk: Disk,
        listener: &UnixListener,
    ) -> io::Result<()> {
        if self.device.export.is_read_only() {
            disk.forbid_changes();
        }
        self.device.join_volume(disk.clone());
        let session = Session::new(disk, self.device.clone(), self.kicks.clone());
        let mut message_loop = MessageLoop::new(&self.device, connection, session)?;
        let mut listener = Some(listener);
        // The reservation never shrinks: a paused guest closes descriptors, and needs them again to
        // resume.
        let mut needed = self.reserved;
        loop {
            needed = needed.max(message_loop.descriptors());
            if !self.descriptors.resize(needed) {
                return Err(io::Error::other(
                    "it would take file descriptors that the store needs; raise the server's \
                     `ulimit -n`, or give the disk fewer queues",
                ));
            }
            match message_loop.step(listener)? {
                Event::Continue => {}
                Event::ListenerReady => {
                    listener = listener.filter(|listener| self.reject_extra_front_end(listener))
                }
                Event::Disconnected => return Ok(()),
            }
        }
    }

    /// Accepts and drops a second front end. Returns false if the socket has been drained.
    fn reject_extra_front_end(&self, listener: &UnixListener) -> bool {
        match listener.accept() {
            Ok(_) => self.log_dropped(&io::Error::other("another front end has the socket")),
            Err(error) if error.kind() == ErrorKind::InvalidInput => return false,
            Err(_) => std::thread::sleep(CHECK_INTERVAL),
        }
        true
    }

    fn log_dropped(&self, error: &io::Error) {
        if !self.device.is_closed()
            && let Some(suppressed) = self.log.admit(Instant::now())
        {
            let volume = self.device.export.volume();
            tracing::warn!(volume, suppressed, "dropped a vhost-user front end: {error}");
        }
    }
}

/// Whether a connection was closed with nothing sent, like the one with which `DeviceSocket` fills
/// its own backlog.
fn is_closed_and_empty(connection: &UnixStream) -> bool {
    has_hung_up(connection) && rustix::io::ioctl_fionread(connection) == Ok(0)
}
