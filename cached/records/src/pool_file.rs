//! The file behind an open pool.

use std::ffi::CString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use crate::error::Error;

/// The file that a pool was opened from. It can tell that file from another with the same path.
#[derive(Clone, Debug)]
pub struct PoolFile {
    path: PathBuf,
    /// The path again, so that a system call on it need not allocate.
    c_path: CString,
    device_and_inode: (u64, u64),
}

impl PoolFile {
    pub(crate) fn at(path: &Path) -> Result<Self, Error> {
        let inspect = || {
            let status = rustix::fs::stat(path)?;
            Ok(Self {
                path: path.to_owned(),
                c_path: CString::new(path.as_os_str().as_bytes())?,
                device_and_inode: (status.st_dev, status.st_ino),
            })
        };
        let failed = |cause| bucketpool::Error::Io { action: "inspect the pool", cause };
        inspect().map_err(failed).map_err(Error::at(path))
    }

    /// Where the file was when it was opened.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether the file was removed or replaced, so that the next process would not find this pool.
    pub fn is_gone(&self) -> bool {
        match rustix::fs::stat(&self.c_path) {
            Ok(status) => (status.st_dev, status.st_ino) != self.device_and_inode,
            Err(errno) => matches!(errno, Errno::NOENT | Errno::NOTDIR),
        }
    }

    /// Removes the file, unless it is gone already.
    pub fn remove(&self) -> Result<(), Error> {
        if self.is_gone() { Ok(()) } else { remove(&self.path) }
    }

    /// The error for a pool whose records are each well formed, but cannot all be true.
    pub fn damaged(&self, problem: &'static str) -> Error {
        Error::at(&self.path)(bucketpool::Error::Damaged(problem))
    }
}

pub(crate) fn remove(path: &Path) -> Result<(), Error> {
    let failed = |cause| bucketpool::Error::Io { action: "remove the pool", cause };
    fs::remove_file(path).map_err(failed).map_err(Error::at(path))
}

/// A number that tells this boot from the next, or 0 where a file at `path` cannot outlast a boot.
/// A pool on a disk is never synced, so after a reboot it may be older than the store.
pub(crate) fn boot_id(path: &Path) -> u64 {
    const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6]; // tmpfs and ramfs, from statfs(2)
    let directory =
        path.parent().filter(|parent| parent != &Path::new("")).unwrap_or(Path::new("."));
    if rustix::fs::statfs(directory).is_ok_and(|found| IN_MEMORY.contains(&(found.f_type as u32))) {
        return 0;
    }
    let id = fs::read("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    xhash::Seed::fixed(0).hash(&id) | 1
}
