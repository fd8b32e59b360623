//! Opening a store.

use std::fs::{DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use crate::{Error, Problem, check, header, mounts, place};

/// A directory of objects whose header has been checked. Several processes may have it open.
#[derive(Debug)]
pub struct Store {
    pub(crate) path: PathBuf,
    pub(crate) root: OwnedFd,
    identity: u64,
}

impl Store {
    /// Opens the store in `dir` for writing, first creating it if there is none. Processes that
    /// start together get the same store, and one that is killed leaves nothing in the way. A
    /// directory that is no store and has other files in it is [`Error::Foreign`].
    pub fn open(dir: impl AsRef<Path>) -> Result<Self, Error> {
        let path = dir.as_ref();
        let existed = path.exists();
        match DirBuilder::new().recursive(true).mode(0o700).create(path) {
            // Opening it says what is in the way.
            Err(e) if matches!(e.kind(), ErrorKind::AlreadyExists | ErrorKind::NotADirectory) => {}
            created => created.map_err(Error::of("create", path))?,
        }
        let root = open_directory(path)?;
        let found = header::read(&root, path);
        if matches!(found, Ok(None) | Err(Error::MissingHeader(_))) {
            refuse_foreign(path)?;
        }
        let is_new = found?.is_none();
        rustix::fs::accessat(&root, ".", Access::WRITE_OK, AtFlags::empty())
            .map_err(Error::of("write to", path))?;
        if is_new {
            sync_ancestors(path).map_err(Error::of("sync the directories above", path))?;
        }
        let identity = header::establish(&root, path)?;
        if is_new {
            mounts::report_new_store(path, existed);
        } else {
            mounts::report_existing_store(path);
        }
        Ok(Self { path: path.to_owned(), root, identity })
    }

    /// Opens the store in `dir` without writing anything. If there is none, that is
    /// [`Error::NoStore`].
    pub fn open_existing(dir: impl AsRef<Path>) -> Result<Self, Error> {
        let path = dir.as_ref();
        let root = open_directory(path)?;
        let identity = header::read(&root, path)?.ok_or_else(|| Error::NoStore(path.to_owned()))?;
        Ok(Self { path: path.to_owned(), root, identity })
    }

    /// A random number, never 0, that the store got when it was created.
    pub fn identity(&self) -> u64 {
        self.identity
    }

    /// Lists what is wrong with the leases and with the objects' files: their names, kinds, sizes
    /// and permissions. It changes nothing. Objects carry no checksum, so their bytes are not read.
    pub fn check(&self) -> Vec<Problem> {
        check::check(&self.path)
    }
}

fn open_directory(path: &Path) -> Result<OwnedFd, Error> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    rustix::fs::open(path, flags, Mode::empty()).map_err(|errno| match errno {
        Errno::NOTDIR => Error::NotADirectory(path.to_owned()),
        Errno::NOENT => Error::NoStore(path.to_owned()),
        _ => Error::of("open", path)(errno),
    })
}

/// A mistyped path must not become a store. What a file system or a creator leaves does not count.
fn refuse_foreign(path: &Path) -> Result<(), Error> {
    const EXPECTED: [&str; 6] =
        [place::HEADER, place::OBJECTS, place::LEASES, place::STAGING, place::LOCK, "lost+found"];
    let failed = Error::of("look into", path);
    for entry in path.read_dir().map_err(&failed)? {
        let entry = entry.map_err(&failed)?.file_name();
        let is_hidden = entry.as_encoded_bytes().starts_with(b".");
        if !is_hidden && !EXPECTED.iter().any(|&name| entry == name) {
            return Err(Error::Foreign { path: path.to_owned(), entry });
        }
    }
    Ok(())
}

/// Any directory up to the mount point may be new, if a predecessor died while making them.
fn sync_ancestors(path: &Path) -> io::Result<()> {
    let path = path.canonicalize()?;
    let device = path.metadata()?.dev();
    for ancestor in path.ancestors().skip(1) {
        match File::open(ancestor) {
            Ok(directory) if directory.metadata()?.dev() == device => directory.sync_all()?,
            Err(error) if error.kind() != ErrorKind::PermissionDenied => return Err(error),
            _ => break,
        }
    }
    Ok(())
}
