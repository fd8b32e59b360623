//! The socket on which one volume is offered.

use std::path::{Path, PathBuf};
use std::str::FromStr;

use runtime::{SocketAccess, UnixSocket};

use crate::block::serial_number;
use crate::error::Error;

/// A volume and the path of its socket. As text it is `NAME=PATH`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Export {
    volume: String,
    path: PathBuf,
    id: Option<u64>,
    is_read_only: bool,
    serial: Option<String>,
    access: SocketAccess,
}

impl Export {
    /// Checks the form of the name. The volume need not exist yet.
    pub fn new(volume: &str, path: impl Into<PathBuf>) -> Result<Self, Error> {
        vlmcd::check_name(volume)?;
        Ok(Self {
            volume: volume.to_owned(),
            path: path.into(),
            id: None,
            is_read_only: false,
            serial: None,
            access: SocketAccess::default(),
        })
    }

    /// Follows the volume with `id`, whatever it is called. The name is then only for messages.
    #[must_use]
    pub fn with_id(self, id: u64) -> Self {
        Self { id: Some(id), ..self }
    }

    /// Whether the guest is kept from changing the volume.
    #[must_use]
    pub fn with_read_only(self, is_read_only: bool) -> Self {
        Self { is_read_only, ..self }
    }

    /// Gives the disk a serial number, of which the guest sees 20 bytes, in place of the volume's name.
    #[must_use]
    pub fn with_serial(self, serial: &str) -> Self {
        Self { serial: Some(serial.to_owned()), ..self }
    }

    /// Gives the socket an owner and a mode.
    #[must_use]
    pub fn with_access(self, access: SocketAccess) -> Self {
        Self { access, ..self }
    }

    /// The name to open the volume by.
    pub(crate) fn lookup_name(&self) -> String {
        self.id.map_or_else(|| self.volume.clone(), vlmcd::name_of_id)
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    pub(crate) fn serial(&self) -> Option<&str> {
        self.serial.as_deref()
    }

    /// Whether the two are different volumes with one serial number.
    pub(crate) fn is_mistaken_for(&self, other: &Self) -> bool {
        let is_same_volume = match (self.id, other.id) {
            (Some(id), Some(other_id)) => id == other_id,
            _ => self.volume == other.volume,
        };
        let serial = |export: &Self| serial_number(export.serial().unwrap_or(&export.volume));
        !is_same_volume && serial(self) == serial(other)
    }

    pub(crate) fn access(&self) -> SocketAccess {
        self.access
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
        let socket = UnixSocket::reserve_for(export.path(), export.access)?;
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
