//! A listening socket.

use std::net::TcpListener;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use runtime::{HostPort, ListenError, SocketAccess, UnixSocket};
use rustix::io::Errno;
use rustix::net::{self, SocketFlags, sockopt};

use crate::address::Address;
use crate::error::Error;
use crate::limits;
use crate::scope::{Export, Scope};

/// The send buffer of a Unix socket, which unlike TCP's does not grow by itself. The kernel doubles
/// this figure.
const SEND_BUFFER_BYTES: usize = 256 << 10;
const FLAGS: SocketFlags = SocketFlags::NONBLOCK.union(SocketFlags::CLOEXEC);

#[derive(Debug)]
enum Socket {
    Unix(UnixSocket),
    Tcp(TcpListener),
}

/// A socket that clients can connect to. They wait in its backlog until a gateway runs.
#[derive(Debug)]
pub struct Listener {
    socket: Socket,
    address: Address,
    /// `None` if every volume is offered.
    scope: Option<Arc<Scope>>,
}

impl Listener {
    /// Listens on `address`. A Unix socket that a dead server left is replaced; a live server's,
    /// and any other kind of file, is left alone. Dropping the listener removes its socket.
    pub fn bind(address: &Address) -> Result<Self, Error> {
        Self::bind_with(address, SocketAccess::default(), None)
    }

    /// Like [`bind`](Self::bind), for clients that may reach only `export`. `access` applies to a Unix
    /// socket.
    pub fn bind_export(
        address: &Address,
        access: SocketAccess,
        export: Export,
    ) -> Result<Self, Error> {
        Self::bind_with(address, access, Some(Arc::new(Scope::new(export))))
    }

    fn bind_with(
        address: &Address,
        access: SocketAccess,
        scope: Option<Arc<Scope>>,
    ) -> Result<Self, Error> {
        let failed = |cause| ListenError::Io { address: address.to_string(), cause };
        let this = match address {
            Address::Unix(path) => {
                let socket = UnixSocket::reserve_for(path, access)?;
                Self {
                    address: Address::Unix(socket.path().into()),
                    socket: Socket::Unix(socket),
                    scope,
                }
            }
            Address::Tcp(address) => {
                let socket = runtime::listen_tcp(address)?;
                let address = Address::Tcp(socket.local_addr().map_err(failed)?.into());
                Self { address, socket: Socket::Tcp(socket), scope }
            }
        };
        rustix::io::ioctl_fionbio(this.fd(), true)
            .and_then(|()| net::listen(this.fd(), limits::CONNECTIONS as i32))
            .map_err(|errno| failed(errno.into()))?;
        Ok(this)
    }

    /// Where it listens, with the port that the system chose.
    pub fn address(&self) -> &Address {
        &self.address
    }

    /// Whether other hosts may be able to connect: it is a TCP port beyond loopback.
    pub fn is_open_to_network(&self) -> bool {
        let Socket::Tcp(socket) = &self.socket else { return false };
        !socket.local_addr().is_ok_and(|address| address.ip().to_canonical().is_loopback())
    }

    pub(crate) fn has_lost_its_file(&self) -> bool {
        matches!(&self.socket, Socket::Unix(socket) if socket.has_lost_its_file())
    }

    pub(crate) fn scope(&self) -> Option<&Arc<Scope>> {
        self.scope.as_ref()
    }

    /// The URI by which a client on this host reaches `export`.
    pub fn uri(&self, export: &str) -> String {
        let export = percent_encode(export.as_bytes());
        match &self.address {
            Address::Unix(path) => {
                let socket = percent_encode(path.as_os_str().as_bytes());
                format!("nbd+unix:///{export}?socket={socket}")
            }
            Address::Tcp(address) => {
                let host = match address.host() {
                    "0.0.0.0" => "127.0.0.1".to_owned(),
                    "::" => "::1".to_owned(),
                    host => host.replace('%', "%25"),
                };
                format!("nbd://{}/{export}", HostPort::new(host, address.port()))
            }
        }
    }

    pub(crate) fn accept(&self) -> Result<OwnedFd, Errno> {
        let socket = net::accept_with(self.fd(), FLAGS)?;
        // Errors are ignored: a connection works without these options, and a broken one fails
        // later.
        let _ = match self.address {
            Address::Unix(_) => sockopt::set_socket_send_buffer_size(&socket, SEND_BUFFER_BYTES),
            Address::Tcp(_) => tune_tcp(&socket),
        };
        Ok(socket)
    }

    pub(crate) fn fd(&self) -> BorrowedFd<'_> {
        match &self.socket {
            Socket::Unix(socket) => socket.listener().as_fd(),
            Socket::Tcp(socket) => socket.as_fd(),
        }
    }
}

/// Turns off Nagle's algorithm, and turns on keepalive, which frees the connection of a host that
/// has vanished. A paused VM stays connected, since its host answers the probes.
fn tune_tcp(socket: &OwnedFd) -> Result<(), Errno> {
    sockopt::set_tcp_nodelay(socket, true)?;
    sockopt::set_tcp_keepidle(socket, limits::KEEPALIVE_TIME)?;
    sockopt::set_tcp_keepintvl(socket, limits::KEEPALIVE_TIME)?;
    sockopt::set_tcp_keepcnt(socket, limits::KEEPALIVE_PROBES)?;
    sockopt::set_socket_keepalive(socket, true)
}

/// Percent-encodes all but RFC 3986's unreserved characters and the slash.
fn percent_encode(bytes: &[u8]) -> String {
    let encode = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"-._~/".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    bytes.iter().map(encode).collect()
}
