//! What can go wrong with a store, and with one request.

use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use xseg::Fault;

/// Why a store cannot be opened or served.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A system call failed.
    #[error("cannot {action} store {}: {cause}", path.display())]
    Io {
        /// What was being done.
        action: &'static str,
        /// The store's directory.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
    /// The path names, or leads through, something other than a directory.
    #[error("store {} is not a directory; name a directory, or a new path inside one", .0.display())]
    NotADirectory(PathBuf),
    /// Permissions or a read-only file system stand in the way.
    #[error("cannot {action} store {}: {cause}; allow access, or use another", path.display())]
    Denied {
        /// What was being done.
        action: &'static str,
        /// The store's directory.
        path: PathBuf,
        /// The system's answer.
        cause: io::Error,
    },
    /// No store has been created there.
    #[error("there is no store in {}; check the path", .0.display())]
    NoStore(PathBuf),
    /// The directory is no store, and is in use for something else.
    #[error("{} is no store and holds other files, such as {entry:?}; name an empty or new directory", path.display())]
    Foreign {
        /// The directory.
        path: PathBuf,
        /// One of the files in it.
        entry: OsString,
    },
    /// There are objects or leases, but nothing says whose they are.
    #[error("store {} holds data but has no header file; restore it from a backup", .0.display())]
    MissingHeader(PathBuf),
    /// The header has the wrong magic number, length or checksum.
    #[error("the header file of store {} is damaged; restore it from a backup", .0.display())]
    DamagedHeader(PathBuf),
    /// A later release wrote the store.
    #[error("store {} has the newer format version {version}; upgrade this program", path.display())]
    NewerVersion {
        /// The store's directory.
        path: PathBuf,
        /// The version in its header.
        version: u32,
    },
    /// The port cannot be bound.
    #[error(transparent)]
    Port(#[from] xseg::Error),
}

impl Error {
    /// Words a failure to `action` the store in `path`.
    pub(crate) fn of<E: Into<io::Error>>(action: &'static str, path: &Path) -> impl Fn(E) -> Self {
        move |cause| {
            let (path, cause) = (path.to_owned(), cause.into());
            match Errno::from_io_error(&cause).map(fault_of) {
                Some(Fault::Denied) => Self::Denied { action, path, cause },
                _ => Self::Io { action, path, cause },
            }
        }
    }
}

/// Why a request failed, with the detail that a [`Fault`] has no room for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Refused(#[from] Fault),
    #[error(transparent)]
    System(#[from] Errno),
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Refused(fault) => fault,
            Failure::System(errno) => fault_of(errno),
        }
    }
}

/// `ENOENT` is no [`Fault::NotFound`]: where a file may be absent, the code asks for an `Option`.
fn fault_of(errno: Errno) -> Fault {
    match errno {
        Errno::NOSPC | Errno::DQUOT | Errno::FBIG => Fault::NoSpace,
        Errno::ROFS | Errno::ACCESS | Errno::PERM => Fault::Denied,
        _ => Fault::Io,
    }
}
