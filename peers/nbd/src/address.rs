//! Where a server listens.

use std::fmt;
use std::net::{SocketAddr, SocketAddrV6};
use std::path::PathBuf;
use std::str::FromStr;

use crate::Error;

/// `unix:PATH` or `HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Address {
    /// A Unix socket.
    Unix(PathBuf),
    /// A TCP port.
    Tcp {
        /// A name or an IP address, with no brackets.
        host: String,
        /// 0 lets the system choose.
        port: u16,
    },
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let address = match text.strip_prefix("unix:") {
            Some(path) => {
                (!path.is_empty() && !path.contains('\0')).then(|| Self::Unix(path.into()))
            }
            None => tcp(text),
        };
        address.ok_or_else(|| Error::BadAddress(text.to_owned()))
    }
}

fn tcp(text: &str) -> Option<Address> {
    if let Ok(address) = text.parse::<SocketAddrV6>() {
        return Some(SocketAddr::V6(address).into());
    }
    let (host, port) = text.split_once(':')?;
    let in_name = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    let plain = host.bytes().all(in_name) && port.bytes().all(|byte| byte.is_ascii_digit());
    let port = port.parse().ok()?;
    (plain && !host.is_empty()).then(|| Address::Tcp { host: host.to_owned(), port })
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        let host = match address {
            SocketAddr::V6(v6) if v6.scope_id() != 0 => format!("{}%{}", v6.ip(), v6.scope_id()),
            _ => address.ip().to_string(),
        };
        Self::Tcp { host, port: address.port() }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Tcp { host, port } if host.contains(':') => write!(f, "[{host}]:{port}"),
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
        }
    }
}
