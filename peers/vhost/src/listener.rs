//! The socket on which one volume is offered.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use runtime::UnixSocket;

use crate::error::Error;

/// A volume and the path of its socket. As text it is `NAME=PATH`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Export {
    volume: String,
    path: PathBuf,
}

impl Export {
    /// Checks the form of the name. The volume need not exist yet.
    pub fn new(volume: &str, path: impl Into<PathBuf>) -> Result<Self, Error> {
        vlmcd::check_name(volume)?;
        Ok(Self { volume: volume.to_owned(), path: path.into() })
    }

    /// The volume's name.
    pub fn volume(&self) -> &str {
        &self.volume
    }

    /// The socket's path.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl FromStr for Export {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text.split_once('=') {
            Some((volume, path)) if !path.is_empty() => Self::new(volume, path),
            _ => Err(Error::BadExport(text.to_owned())),
        }
    }
}

/// A device's socket. It refuses front ends until a gateway has opened its volume.
#[derive(Debug)]
pub struct Listener {
    socket: UnixSocket,
    export: Export,
}

impl Listener {
    /// Binds the path of `export`, without listening yet. A socket that a dead server left is
    /// replaced; a live server's, and any other kind of file, is left alone. Dropping the listener
    /// removes its socket.
    pub fn bind(export: &Export) -> Result<Self, Error> {
        let socket = UnixSocket::reserve(export.path())?;
        Ok(Self { export: Export { path: socket.path().into(), ..export.clone() }, socket })
    }

    /// The volume and the socket's path. The path is made absolute, unless it would then be too
    /// long to connect to.
    pub fn export(&self) -> &Export {
        &self.export
    }

    pub(crate) fn into_socket(self) -> UnixSocket {
        self.socket
    }
}
