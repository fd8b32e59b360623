//! Where a server listens.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use runtime::HostPort;

use crate::error::Error;

/// `unix:PATH` or `HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Address {
    /// A Unix socket.
    Unix(PathBuf),
    /// A TCP port.
    Tcp(HostPort),
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let address = match text.strip_prefix("unix:") {
            Some(path) => {
                (!path.is_empty() && !path.contains('\0')).then(|| Self::Unix(path.into()))
            }
            None => text.parse().ok().map(Self::Tcp),
        };
        address.ok_or_else(|| Error::BadAddress(text.to_owned()))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Tcp(address) => address.fmt(f),
        }
    }
}
