//! The server's end of the control socket.

use std::fs::{self, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use rustix::net::{self, sockopt};

use super::seats::Seats;
use super::{Lines, Request, Response, SOCKET, at_socket, send};
use crate::job::{Progress, TICK};
use crate::serve::Service;
use crate::volume;

const LOCK: &str = "serve.lock";
/// How long a killed server may take to let go of its lock: it unmaps its memory first.
const EXIT_TIME: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(20);

const MAX_REQUEST_BYTES: u64 = 16 << 10;
/// For a client to send its request, or to make room for a line.
const CLIENT_TIME: Duration = Duration::from_secs(5);
const DEFAULT_PATIENCE: Duration = Duration::from_secs(60);
/// How long an urgent command that has passed the queue may wait for the store. It has one of the
/// connections that are kept for `status`.
const UNSEATED_PATIENCE: Duration = Duration::from_secs(2);

/// The control socket, and with it the right to be the run directory's one server.
pub(crate) struct Socket {
    listener: UnixListener,
    path: PathBuf,
    acceptor: Option<JoinHandle<()>>,
    is_closed: Arc<AtomicBool>,
    lock: File,
}

impl Socket {
    /// Commands wait in the backlog until [`serve`](Self::serve) is called.
    pub(crate) fn bind(run_dir: &Path) -> anyhow::Result<Self> {
        let (lock, path) = (lock(run_dir)?, run_dir.join(SOCKET));
        let bind = |path: &Path| {
            // Under the lock, a socket that is there is a dead server's. Binding says if it stays.
            let _ = fs::remove_file(path);
            let listener = UnixListener::bind(path)?;
            fs::set_permissions(path, Permissions::from_mode(0o600)).map(|()| listener)
        };
        let listener = at_socket(run_dir, bind)
            .with_context(|| format!("cannot listen on {}", path.display()))?;
        Ok(Self { listener, path, acceptor: None, is_closed: Arc::default(), lock })
    }

    /// Answers commands, each on a thread of its own, until this is dropped.
    pub(crate) fn serve(&mut self, service: Arc<Service>) -> io::Result<()> {
        let (listener, is_closed) = (self.listener.try_clone()?, self.is_closed.clone());
        self.acceptor =
            Some(runtime::spawn("control", move || accept(&listener, &service, &is_closed))?);
        Ok(())
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // If the run directory has been removed and made again, the socket is another server's.
        let inode = |file: io::Result<fs::Metadata>| file.map(|file| file.ino()).ok();
        if inode(self.path.with_file_name(LOCK).metadata()) == inode(self.lock.metadata()) {
            // A socket that stays is replaced at the next start.
            let _ = fs::remove_file(&self.path);
        }
        self.is_closed.store(true, SeqCst);
        if net::shutdown(&self.listener, net::Shutdown::Both).is_ok() {
            self.acceptor.take().map(JoinHandle::join);
        }
    }
}

fn lock(run_dir: &Path) -> anyhow::Result<File> {
    let path = run_dir.join(LOCK);
    let failed = || format!("cannot lock {}", path.display());
    let file = File::options().append(true).create(true).mode(0o600).open(&path);
    let (file, deadline) = (file.with_context(failed)?, Instant::now() + EXIT_TIME);
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => std::thread::sleep(RETRY),
            Err(TryLockError::WouldBlock) => bail!(
                "a server is already running in {}; stop it, or give another --run-dir",
                run_dir.display()
            ),
            Err(TryLockError::Error(error)) => return Err(error).with_context(failed),
        }
    }
}

/// Takes connections until `is_closed`. Those that there is no descriptor for wait in the backlog.
fn accept(listener: &UnixListener, service: &Arc<Service>, is_closed: &AtomicBool) {
    let most = runtime::DescriptorUse::Commands.max();
    // A quarter of the connections is kept from long commands, so that `status` gets through.
    let (connections, long_commands) = (Seats::new(most), Seats::new(most - most.div_ceil(4)));
    while !is_closed.load(SeqCst) {
        let Ok(seat) = connections.take(TICK) else { continue };
        let socket = match listener.accept() {
            Ok((socket, _)) => socket,
            // The listener has been shut down.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => return,
            Err(_short_of_descriptors) => {
                std::thread::sleep(RETRY);
                continue;
            }
        };
        let (service, long_commands) = (service.clone(), long_commands.clone());
        let work = move || {
            // A client that has left needs no answer.
            let _ =
                send(&socket, converse(&socket, &service, &long_commands).unwrap_or_else(refusal));
            drop((socket, seat));
        };
        if let Err(error) = runtime::spawn("command", work) {
            tracing::warn!("cannot start a thread for a command: {error}");
        }
    }
}

fn converse(
    socket: &UnixStream,
    service: &Service,
    long_commands: &Arc<Seats>,
) -> anyhow::Result<Response> {
    socket.set_write_timeout(Some(CLIENT_TIME))?;
    // The socket's mode was wider for an instant after it was bound.
    let user = sockopt::socket_peercred(socket)?.uid;
    ensure!(user.is_root() || user == rustix::process::geteuid(), "the server is another user's");
    let request = Lines::new(socket).receive(MAX_REQUEST_BYTES, CLIENT_TIME);
    let Request { command, timeout_ms, comes_back } = request.context("bad request")?;
    let mut patience = timeout_ms.map_or(DEFAULT_PATIENCE, Duration::from_millis);
    let mut observer = |progress| Ok(send(socket, Response::Progress(progress))?);
    let mut seat = None;
    while command.may_take_long() && seat.is_none() {
        // A client that comes back waits without a connection.
        match long_commands.take(if comes_back { Duration::ZERO } else { TICK }) {
            Ok(taken) => seat = Some(taken),
            Err(_) if command.is_urgent() => {
                patience = patience.min(UNSEATED_PATIENCE);
                break;
            }
            Err(ended) if comes_back => return Ok(Response::Busy(ended)),
            Err(_) => observer(Progress::default())?,
        }
    }
    service.execute(command, patience, &mut observer).map(Response::Done)
}

fn refusal(error: anyhow::Error) -> Response {
    let kind = if volume::is_bad_usage(&error) { Response::Usage } else { Response::Error };
    kind(format!("{error:#}"))
}
