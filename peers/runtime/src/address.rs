//! `HOST:PORT`.

use std::net::{SocketAddr, SocketAddrV6, ToSocketAddrs};
use std::str::FromStr;
use std::{fmt, io, vec};

use crate::ParseError;

/// A host name, an IPv4 address or an IPv6 address in brackets, then a colon and a port. A name is
/// looked up each time that the address is used.
///
/// ```
/// let address: runtime::HostPort = "[::1]:7700".parse()?;
/// assert_eq!((address.host(), address.port()), ("::1", 7700));
/// assert_eq!(address.to_string(), "[::1]:7700");
/// # Ok::<(), runtime::ParseError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HostPort {
    host: String,
    port: u16,
}

impl HostPort {
    /// `host` is a name or an IP address, with no brackets.
    pub fn new(host: impl Into<String>, port: u16) -> Self {
        Self { host: host.into(), port }
    }

    /// The name or the IP address, with no brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The port, which is 0 if the system is to choose one.
    pub fn port(&self) -> u16 {
        self.port
    }
}

impl FromStr for HostPort {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text.trim();
        if let Ok(address) = text.parse::<SocketAddrV6>() {
            return Ok(SocketAddr::V6(address).into());
        }
        let (host, port) = text.split_once(':').ok_or(ParseError::NotAnAddress)?;
        let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        let plain = host.bytes().all(in_name) && port.bytes().all(|byte| byte.is_ascii_digit());
        let port = port.parse().ok().filter(|_| plain && !host.is_empty());
        Ok(Self::new(host, port.ok_or(ParseError::NotAnAddress)?))
    }
}

impl From<SocketAddr> for HostPort {
    fn from(address: SocketAddr) -> Self {
        let host = match address {
            SocketAddr::V6(v6) if v6.scope_id() != 0 => format!("{}%{}", v6.ip(), v6.scope_id()),
            _ => address.ip().to_string(),
        };
        Self::new(host, address.port())
    }
}

impl ToSocketAddrs for HostPort {
    type Iter = vec::IntoIter<SocketAddr>;

    fn to_socket_addrs(&self) -> io::Result<Self::Iter> {
        (self.host(), self.port).to_socket_addrs()
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self { host, port } => write!(f, "{host}:{port}"),
        }
    }
}
