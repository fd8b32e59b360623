//! The socket on which one volume is offered.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use rustix::io::Errno;
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

use crate::Error;

/// A volume and the path of its socket. As text it is `NAME=PATH`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Export {
    volume: String,
    path: PathBuf,
}

impl Export {
    /// Checks the form of the name. The volume need not exist until a front end connects.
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

/// A socket that a front end can connect to. It waits in the backlog until a gateway is made.
#[derive(Debug)]
pub struct Listener {
    pub(crate) socket: UnixListener,
    export: Export,
    /// The device and inode of the socket's file.
    file: (u64, u64),
}

impl Listener {
    /// Listens for `export`. A socket that a dead server left is replaced; a live server's, and
    /// any other kind of file, is left alone. Dropping the listener removes its socket.
    pub fn bind(export: &Export) -> Result<Self, Error> {
        let path = export.path();
        let address = SocketAddrUnix::new(path).map_err(|_| Error::PathTooLong(path.into()))?;
        if fs::symlink_metadata(path).is_ok_and(|found| !found.file_type().is_socket()) {
            return Err(Error::NotSocket(path.into()));
        }
        Self::replace_stale(export, &address).map_err(|error| match error.kind() {
            ErrorKind::AddrInUse => Error::InUse(path.into()),
            ErrorKind::InvalidInput => Error::PathTooLong(path.into()),
            _ => Error::Listen(path.into(), error),
        })
    }

    fn replace_stale(export: &Export, address: &SocketAddrUnix) -> io::Result<Self> {
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let probe = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
        if net::connect(probe, address) == Err(Errno::CONNREFUSED) {
            fs::remove_file(export.path())?;
        }
        let socket = UnixListener::bind(export.path())?;
        let export = Export { path: std::path::absolute(export.path())?, ..export.clone() };
        Ok(Self { socket, file: file_at(export.path())?, export })
    }

    /// What it offers, with the path made absolute.
    pub fn export(&self) -> &Export {
        &self.export
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // A successor may have put its own socket there.
        if file_at(self.export.path()).ok() == Some(self.file) {
            let _ = fs::remove_file(self.export.path());
        }
    }
}

fn file_at(path: &Path) -> io::Result<(u64, u64)> {
    let found = fs::symlink_metadata(path)?;
    Ok((found.dev(), found.ino()))
}
