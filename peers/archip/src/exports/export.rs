//! What describes an export: in a command, in the store, and in an answer.

use std::net::ToSocketAddrs;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::access::{Mode, Owner};

/// The length of a virtio-blk device's serial number.
pub(crate) const MAX_SERIAL_BYTES: usize = 20;

/// Paths are absolute, and a TCP port is `HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Socket {
    NbdUnix(String),
    NbdTcp(String),
    VhostUser(String),
}

impl Socket {
    pub(crate) fn as_str(&self) -> &str {
        let (Self::NbdUnix(text) | Self::NbdTcp(text) | Self::VhostUser(text)) = self;
        text
    }

    pub(crate) fn path(&self) -> Option<&Path> {
        (!matches!(self, Self::NbdTcp(_))).then(|| self.as_str().as_ref())
    }

    /// The one of the `known` sockets that `text` means, however the two are spelled.
    pub(crate) fn find<'a>(text: &str, known: &'a [String]) -> Option<&'a String> {
        let wanted = Self::spellings(text);
        let is_alias =
            |known: &&String| Self::spellings(known).iter().any(|it| wanted.contains(it));
        known.iter().find(|known| *known == text).or_else(|| known.iter().find(is_alias))
    }

    /// Whether two sockets are spelled alike, or are paths that lead to one place.
    pub(crate) fn is_same_file(first: &str, second: &str) -> bool {
        Path::new(first).file_name() == Path::new(second).file_name()
            && Self::find(first, &[second.to_owned()]).is_some()
    }

    /// The socket `text` as it is, and with its links or its host's name resolved.
    fn spellings(text: &str) -> Vec<String> {
        let path = Path::new(text);
        let resolved = match path.parent().zip(path.file_name()).filter(|_| path.is_absolute()) {
            Some((directory, name)) => Vec::from_iter(
                directory.canonicalize().map(|it| it.join(name).display().to_string()),
            ),
            None => text.to_socket_addrs().into_iter().flatten().map(|it| it.to_string()).collect(),
        };
        [text.to_owned()].into_iter().chain(resolved).collect()
    }
}

/// What the operator has asked for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Export {
    /// The name that the volume had when the export was added.
    pub(crate) name: String,
    pub(crate) socket: Socket,
    pub(crate) read_only: bool,
    pub(crate) serial: Option<String>,
    pub(crate) owner: Option<Owner>,
    pub(crate) mode: Option<Mode>,
}

impl Export {
    /// Over vhost-user, the guest sees the start of this as the disk's serial number.
    pub(super) fn serial_or_name(&self) -> &str {
        self.serial.as_ref().unwrap_or(&self.name)
    }
}

/// An export as it is stored.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) volume_id: u64,
    #[serde(flatten)]
    pub(super) export: Export,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Request {
    Add(Export),
    List,
    Remove { socket: String, force: bool },
}

/// What `archip export --json` prints of one export.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ExportStatus {
    pub(crate) socket: String,
    /// `nbd` or `vhost-user`.
    pub(crate) protocol: String,
    /// Over NBD: the URI for a client on this host.
    pub(crate) uri: Option<String>,
    /// The volume's present name, unless it has been removed.
    pub(crate) volume: Option<String>,
    pub(crate) volume_id: u64,
    pub(crate) read_only: bool,
    pub(crate) serial: Option<String>,
    pub(crate) owner: Option<Owner>,
    /// In octal.
    pub(crate) mode: Option<String>,
    pub(crate) clients: usize,
    /// Why the socket cannot be made, or refuses every client.
    pub(crate) problem: Option<String>,
    /// That other hosts can connect, or that a device that is being added has another's serial number.
    pub(crate) warning: Option<String>,
}
