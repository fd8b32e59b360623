//! Listening where a server that was just killed may have listened.

use std::fmt::Display;
use std::fs;
use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::HostPort;

/// `sun_path`, less its terminating NUL.
const MAX_PATH_BYTES: usize = 107;
/// How long a killed server may take to close its sockets, once it has let go of its locks.
const EXIT_TIME: Duration = Duration::from_millis(500);

/// Why a socket could not be bound.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ListenError {
    /// A live server has this address or path.
    #[error("{0} is in use; stop the server that listens there, or choose another address")]
    InUse(String),
    /// Something else is where the socket should go.
    #[error("{} exists and is not a socket; move it away, or choose another path", .0.display())]
    NotSocket(PathBuf),
    /// The path does not fit in a socket address.
    #[error(
        "the socket path {} is too long: the system allows {MAX_PATH_BYTES} bytes; choose a \
         shorter one", .0.display()
    )]
    PathTooLong(PathBuf),
    /// The socket's file could not be given its owner or mode.
    #[error(
        "cannot set the owner and mode of {}: {cause}; unless the server runs as root, it can only \
         choose one of its own groups", path.display()
    )]
    Access {
        /// The socket.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
    /// The system refused the address.
    #[error("cannot listen on {address}: {cause}; {}", advice(cause))]
    Io {
        /// Where.
        address: String,
        /// The system's answer.
        cause: io::Error,
    },
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        ErrorKind::NotFound => "create its directory, or choose another address",
        _ => "choose another address",
    }
}

/// Listens on `address`; of a name's addresses, on the first that can be had. It gives a
/// predecessor half a second to be gone.
pub fn listen_tcp(address: &HostPort) -> Result<TcpListener, ListenError> {
    patiently(address, || TcpListener::bind(address))
}

/// Who may connect to a Unix socket. What is `None` stays as the process's user and umask make it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SocketAccess {
    /// The id of the file's owner.
    pub user: Option<u32>,
    /// The id of its group.
    pub group: Option<u32>,
    /// Its permission bits.
    pub mode: Option<u32>,
}

/// A bound Unix socket, whose file is removed when this is dropped.
#[derive(Debug)]
pub struct UnixSocket {
    listener: UnixListener,
    given: PathBuf,
    absolute: PathBuf,
    /// The device and inode of the socket's file.
    identity: (u64, u64),
}

impl UnixSocket {
    /// Listens at `path`, and gives a predecessor half a second to be gone. A socket that a dead
    /// server left is replaced; a live server's, and any other kind of file, is left alone.
    pub fn bind(path: impl AsRef<Path>) -> Result<Self, ListenError> {
        let this = Self::reserve(&path)?;
        let address = path.as_ref().display().to_string();
        // The kernel cuts the backlog down to its own limit.
        let listening = net::listen(&this.listener, i32::MAX);
        listening.map_err(|errno| ListenError::Io { address, cause: errno.into() })?;
        Ok(this)
    }

    /// Takes `path` as [`bind`](Self::bind) does, but refuses connections until the caller makes
    /// the socket listen.
    pub fn reserve(path: impl AsRef<Path>) -> Result<Self, ListenError> {
        let path = path.as_ref();
        if !fits(path) {
            return Err(ListenError::PathTooLong(path.into()));
        }
        if fs::symlink_metadata(path).is_ok_and(|file| !file.file_type().is_socket()) {
            return Err(ListenError::NotSocket(path.into()));
        }
        patiently(path.display(), || {
            let absolute = std::path::absolute(path)?;
            if is_stale(path)? {
                fs::remove_file(path)?;
            }
            let flags = SocketFlags::CLOEXEC;
            let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
            net::bind(&socket, &SocketAddrUnix::new(path)?)?;
            let listener = socket.into();
            Ok(Self { listener, given: path.into(), absolute, identity: identity(path)? })
        })
    }

    /// Like [`reserve`](Self::reserve), and gives the file its owner and mode. Since the socket does
    /// not listen yet, nobody can have connected before.
    pub fn reserve_for(path: impl AsRef<Path>, access: SocketAccess) -> Result<Self, ListenError> {
        let this = Self::reserve(path)?;
        if access != SocketAccess::default() {
            let path = this.absolute.clone();
            this.set_access(access).map_err(|cause| ListenError::Access { path, cause })?;
        }
        Ok(this)
    }

    /// Works through a descriptor of the file: whoever may write to the directory could put a link
    /// to another file in its place.
    fn set_access(&self, SocketAccess { user, group, mode }: SocketAccess) -> io::Result<()> {
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let file = fs::File::from(rustix::fs::open(&self.absolute, flags, Mode::empty())?);
        let status = file.metadata()?;
        if !status.file_type().is_socket() || (status.dev(), status.ino()) != self.identity {
            return Err(io::Error::other("it has been replaced"));
        }
        // `fchmod` refuses a descriptor that was opened with `O_PATH`.
        let link = format!("/proc/self/fd/{}", file.as_raw_fd());
        if let Some(mode) = mode {
            fs::set_permissions(&link, fs::Permissions::from_mode(mode))?;
        }
        std::os::unix::fs::chown(&link, user, group)
    }

    /// The socket itself.
    pub fn listener(&self) -> &UnixListener {
        &self.listener
    }

    /// The path for clients: absolute, unless that would be too long to connect to.
    pub fn path(&self) -> &Path {
        if fits(&self.absolute) { &self.absolute } else { &self.given }
    }

    /// Whether the socket's file has been deleted or replaced, so that no new client can reach it.
    pub fn has_lost_its_file(&self) -> bool {
        !identity(&self.absolute).is_ok_and(|now| now == self.identity)
    }
}

impl Drop for UnixSocket {
    fn drop(&mut self) {
        // The path may be another server's by now. A file that stays is replaced at the next start.
        if !self.has_lost_its_file() {
            let _ = fs::remove_file(&self.absolute);
        }
    }
}

fn patiently<T>(address: impl Display, bind: impl Fn() -> io::Result<T>) -> Result<T, ListenError> {
    let (address, deadline) = (address.to_string(), Instant::now() + EXIT_TIME);
    loop {
        match bind() {
            Ok(socket) => return Ok(socket),
            Err(cause) if cause.kind() != ErrorKind::AddrInUse => {
                return Err(ListenError::Io { address, cause });
            }
            Err(_) if Instant::now() >= deadline => return Err(ListenError::InUse(address)),
            Err(_) => std::thread::sleep(EXIT_TIME / 20),
        }
    }
}

fn fits(path: &Path) -> bool {
    path.as_os_str().len() <= MAX_PATH_BYTES
}

/// Whether `path` is a socket that no process has. Linux answers a datagram socket with `EPROTOTYPE`
/// if a live one of another type is there. That finds a socket that does not listen yet, and leaves
/// no connection in a backlog. The second probe is for kernels that answer otherwise.
fn is_stale(path: &Path) -> io::Result<bool> {
    let refuses = |kind| -> io::Result<bool> {
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let probe = net::socket_with(AddressFamily::UNIX, kind, flags, None)?;
        Ok(net::connect(probe, &SocketAddrUnix::new(path)?) == Err(Errno::CONNREFUSED))
    };
    Ok(refuses(SocketType::DGRAM)? && refuses(SocketType::STREAM)?)
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}
