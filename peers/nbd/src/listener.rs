//! A listening socket.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType, sockopt};

use crate::{Address, Error, limits};

/// `sun_path`, less its terminating NUL.
pub(crate) const MAX_PATH_BYTES: usize = 107;
/// A Unix socket's buffer does not grow by itself. The kernel doubles this figure.
const SEND_BUFFER_BYTES: usize = 256 << 10;
const FLAGS: SocketFlags = SocketFlags::NONBLOCK.union(SocketFlags::CLOEXEC);

/// A socket that clients can connect to. They wait in its backlog until a gateway runs.
#[derive(Debug)]
pub struct Listener {
    // Removed while the socket still listens, so that no new server takes it for stale meanwhile.
    _file: Option<SocketFile>,
    socket: OwnedFd,
    address: Address,
}

impl Listener {
    /// Listens on `address`. A Unix socket that a dead server left is replaced; a live server's,
    /// and any other kind of file, is left alone. Dropping the listener removes its socket.
    pub fn bind(address: &Address) -> Result<Self, Error> {
        let bound = match address {
            Address::Unix(path) if path.as_os_str().len() > MAX_PATH_BYTES => {
                return Err(Error::PathTooLong(path.clone()));
            }
            Address::Unix(path) => match fs::symlink_metadata(path) {
                Ok(file) if !file.file_type().is_socket() => {
                    return Err(Error::NotSocket(path.clone()));
                }
                _ => Self::bind_unix(path),
            },
            Address::Tcp { host, port } => Self::bind_tcp(host, *port),
        };
        bound.and_then(Self::tune).map_err(|error| match error.kind() {
            ErrorKind::AddrInUse => Error::InUse(address.clone()),
            _ => Error::Listen(address.clone(), error),
        })
    }

    fn bind_unix(path: &Path) -> io::Result<Self> {
        let absolute = std::path::absolute(path)?;
        if is_stale(path)? {
            fs::remove_file(path)?;
        }
        let socket = UnixListener::bind(path)?.into();
        let fits = absolute.as_os_str().len() <= MAX_PATH_BYTES;
        let address = Address::Unix(if fits { absolute.clone() } else { path.to_owned() });
        let file = SocketFile { identity: identity(path)?, path: absolute };
        Ok(Self { _file: Some(file), socket, address })
    }

    fn bind_tcp(host: &str, port: u16) -> io::Result<Self> {
        let socket = TcpListener::bind((host, port))?;
        Ok(Self { _file: None, address: socket.local_addr()?.into(), socket: socket.into() })
    }

    fn tune(self) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&self.socket, true)?;
        net::listen(&self.socket, limits::CONNECTIONS as i32)?;
        Ok(self)
    }

    /// Where it listens, with the port that the system chose.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// The URI by which a client on this host reaches `export`.
    pub fn uri(&self, export: &str) -> String {
        let export = percent_encode(export.as_bytes());
        match &self.address {
            Address::Unix(path) => {
                let socket = percent_encode(path.as_os_str().as_bytes());
                format!("nbd+unix:///{export}?socket={socket}")
            }
            Address::Tcp { host, port } => {
                let host = match host.as_str() {
                    "0.0.0.0" => "127.0.0.1".to_owned(),
                    "::" => "::1".to_owned(),
                    _ => host.replace('%', "%25"),
                };
                format!("nbd://{}/{export}", Address::Tcp { host, port: *port })
            }
        }
    }

    pub(crate) fn accept(&self) -> Result<OwnedFd, Errno> {
        let socket = net::accept_with(&self.socket, FLAGS)?;
        // A connection works without these options, and one that is already broken fails later.
        let _ = match self.address {
            Address::Unix(_) => sockopt::set_socket_send_buffer_size(&socket, SEND_BUFFER_BYTES),
            Address::Tcp { .. } => tune_tcp(&socket),
        };
        Ok(socket)
    }

    pub(crate) fn fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

/// Keepalive frees the connection of a host that vanished. A paused VM's host answers the probes.
fn tune_tcp(socket: &OwnedFd) -> Result<(), Errno> {
    sockopt::set_tcp_nodelay(socket, true)?;
    sockopt::set_tcp_keepidle(socket, limits::KEEPALIVE_TIME)?;
    sockopt::set_tcp_keepintvl(socket, limits::KEEPALIVE_TIME)?;
    sockopt::set_tcp_keepcnt(socket, limits::KEEPALIVE_PROBES)?;
    sockopt::set_socket_keepalive(socket, true)
}

/// Whether `path` is a socket that nobody listens on. A full backlog does not make this block.
fn is_stale(path: &Path) -> io::Result<bool> {
    let probe = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, FLAGS, None)?;
    Ok(net::connect(probe, &SocketAddrUnix::new(path)?) == Err(Errno::CONNREFUSED))
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    fs::symlink_metadata(path).map(|file| (file.dev(), file.ino()))
}

#[derive(Debug)]
struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        // The path may be another server's by now. A file that stays is replaced at the next start.
        if identity(&self.path).is_ok_and(|now| now == self.identity) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Keeps RFC 3986's unreserved characters and the slash.
fn percent_encode(bytes: &[u8]) -> String {
    let encode = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"-._~/".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    bytes.iter().map(encode).collect()
}
