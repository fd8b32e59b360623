//! A pool's file: creating it whole, locking it, and checking its header.

use std::fs::{self, File, OpenOptions, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{CWD, FallocateFlags, RenameFlags};

use crate::error::failed;
use crate::layout::{MAGIC, VERSION, header};
use crate::mapping::{HUGE_PAGE_BYTES, Mapping};
use crate::{Error, Geometry};

pub(crate) type Tag = [u64; header::TAG_WORDS];

/// A file that no other process has open as a pool.
#[derive(Debug)]
pub(crate) struct Locked(pub(crate) File);

impl Locked {
    /// Locks the `file` that was opened at `path`. The last holder may have renamed or removed it
    /// since: a draft would then be a pool with data in it, and a pool would be lost to a kill.
    fn new(file: File, path: &Path) -> Result<Self, Error> {
        let locked = match file.try_lock() {
            Ok(()) => Self(file),
            Err(TryLockError::WouldBlock) => return Err(Error::InUse),
            Err(TryLockError::Error(cause)) => return Err(failed("lock the pool")(cause)),
        };
        let held = locked.0.metadata().map_err(failed("inspect the pool"))?;
        match fs::metadata(path) {
            Ok(named) if (named.dev(), named.ino()) == (held.dev(), held.ino()) => Ok(locked),
            _ => Err(Error::InUse),
        }
    }

    /// Whoever can write the file can corrupt this process's memory. Only the file's owner may change
    /// who that is, so a failure is no error.
    fn keep_other_writers_out(&self, mode: u32) {
        let _ = self.0.set_permissions(Permissions::from_mode(mode & 0o755));
    }
}

impl Drop for Locked {
    /// Closing is not enough while a child, between fork and exec, shares the file.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

fn checksum(words: &[u64; header::WORDS]) -> u64 {
    let bytes = words.map(u64::to_ne_bytes);
    crc32fast::hash(bytes[..header::CHECKSUM].as_flattened()).into()
}

/// The file gets its name last, so a kill leaves a whole pool or none.
pub(crate) fn create(path: &Path, geometry: Geometry, tag: Tag) -> Result<Locked, Error> {
    let draft = path.with_added_extension("new");
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).truncate(false).mode(0o600);
    // A link in the draft's place could lead to any file, which would be overwritten.
    options.custom_flags(libc::O_NOFOLLOW);
    let locked = Locked::new(options.open(&draft).map_err(failed("create the pool"))?, &draft)?;
    let owner = locked.0.metadata().map_err(failed("inspect the pool"))?.uid();
    if owner != rustix::process::geteuid().as_raw() {
        let cause = format!("{} belongs to another user", draft.display());
        let cause = io::Error::new(io::ErrorKind::PermissionDenied, cause);
        return Err(failed("create the pool")(cause));
    }
    locked.keep_other_writers_out(0o600);
    let mut words = [0; header::WORDS];
    words[header::MAGIC] = MAGIC;
    words[header::VERSION] = VERSION;
    words[header::BUCKET_BYTES] = geometry.bucket_bytes() as u64;
    words[header::BUCKETS] = geometry.buckets() as u64;
    words[header::OWNERS] = geometry.owners() as u64;
    words[header::LONG_LABELS] = geometry.long_labels() as u64;
    words[header::TAG..][..header::TAG_WORDS].copy_from_slice(&tag);
    words[header::CHECKSUM] = checksum(&words);
    let fill = |file: &File| {
        file.set_len(0).map_err(failed("create the pool"))?;
        reserve(file, geometry).map_err(failed("reserve the pool's memory"))?;
        let header = words.map(u64::to_ne_bytes);
        file.write_all_at(header.as_flattened(), 0).map_err(failed("write the pool's header"))?;
        rustix::fs::renameat_with(CWD, &draft, CWD, path, RenameFlags::NOREPLACE)
            .map_err(failed("name the pool"))
    };
    fill(&locked.0).inspect_err(|_| drop(fs::remove_file(&draft)))?;
    Ok(locked)
}

/// Backs every byte now, so that a full file system is an error here and no `SIGBUS` later.
fn reserve(file: &File, geometry: Geometry) -> io::Result<()> {
    let bytes = geometry.total_bytes() as u64;
    // Otherwise tmpfs would take all the memory that it can before it gave up.
    let room = rustix::fs::fstatvfs(file)?;
    let free_bytes = (room.f_blocks != 0).then(|| room.f_bavail.saturating_mul(room.f_frsize));
    if !fits(bytes, file.metadata()?.blocks(), free_bytes) {
        return Err(rustix::io::Errno::NOSPC.into());
    }
    file.set_len(bytes)?;
    reserve_huge_pages(file, geometry.total_bytes())?;
    allocate(file, 0, geometry.total_bytes())
}

/// Whether a file that has `blocks` can grow to `bytes`. A file system with no limit has no `free_bytes`.
fn fits(bytes: u64, blocks: u64, free_bytes: Option<u64>) -> bool {
    free_bytes.is_none_or(|free| bytes.saturating_sub(blocks * 512) <= free)
}

/// Backs the file with huge pages, up to the first that the system refuses. That is several times as
/// quick as reserving small pages, which a prefault would have to copy into huge ones.
fn reserve_huge_pages(file: &File, bytes: usize) -> io::Result<()> {
    let mapping = Mapping::new(bytes, Some(file))?;
    for at in (0..bytes).step_by(HUGE_PAGE_BYTES) {
        // The kernel makes a huge page only where the file has a small one.
        allocate(file, at, 1)?;
        if !mapping.collapse(at) {
            break;
        }
    }
    Ok(())
}

fn allocate(file: &File, offset: usize, bytes: usize) -> io::Result<()> {
    let call = || rustix::fs::fallocate(file, FallocateFlags::empty(), offset as u64, bytes as u64);
    Ok(rustix::io::retry_on_intr(call)?)
}

pub(crate) fn open(path: &Path) -> Result<Option<(Locked, Geometry, Tag)>, Error> {
    let locked = match OpenOptions::new().read(true).write(true).open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => Locked::new(other.map_err(failed("open the pool"))?, path)?,
    };
    let metadata = locked.0.metadata().map_err(failed("inspect the pool"))?;
    let mut bytes = [[0; 8]; header::WORDS];
    if metadata.len() < size_of_val(&bytes) as u64 {
        return Err(Error::Damaged("it is cut short"));
    }
    locked.0.read_exact_at(bytes.as_flattened_mut(), 0).map_err(failed("read the pool"))?;
    let words = bytes.map(u64::from_ne_bytes);
    if words[header::MAGIC] != MAGIC {
        return Err(Error::Damaged("wrong magic number"));
    }
    if words[header::VERSION] > VERSION {
        return Err(Error::NewerVersion(words[header::VERSION]));
    }
    if words[header::CHECKSUM] != checksum(&words) {
        return Err(Error::Damaged("wrong checksum in the header"));
    }
    if words[header::VERSION] != VERSION {
        return Err(Error::Damaged("impossible version"));
    }
    let size = |index: usize| words[index] as usize;
    let geometry =
        Geometry::new(size(header::BUCKET_BYTES), size(header::BUCKETS), size(header::OWNERS));
    let geometry = geometry.ok().filter(|it| size(header::LONG_LABELS) <= it.owners());
    let geometry = geometry.ok_or(Error::Damaged("impossible dimensions"))?;
    let geometry = geometry.with_long_labels(size(header::LONG_LABELS));
    if metadata.len() != geometry.total_bytes() as u64 {
        return Err(Error::Damaged("its length does not match its header"));
    }
    locked.keep_other_writers_out(metadata.mode());
    // A copy of a pool may have holes.
    if metadata.blocks() * 512 < metadata.len() {
        reserve(&locked.0, geometry).map_err(failed("reserve the pool's memory"))?;
    }
    Ok(Some((locked, geometry, std::array::from_fn(|index| words[header::TAG + index]))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_needs_room_only_for_the_blocks_that_it_lacks() {
        assert!(fits(4096, 2, Some(3072)) && !fits(4096, 2, Some(3071)) && fits(4096, 0, None));
    }

    #[test]
    fn a_file_that_lost_its_name_before_it_was_locked_is_refused() {
        let directory = tempfile::tempdir().unwrap();
        let [draft, path] = ["pool.new", "pool"].map(|name| directory.path().join(name));
        let geometry = Geometry::new(512, 1, 1).unwrap();

        let late_creator = File::create(&draft).unwrap();
        drop(create(&path, geometry, Tag::default()).unwrap());
        assert!(matches!(Locked::new(late_creator, &draft), Err(Error::InUse)));

        let late_opener = File::open(&path).unwrap();
        fs::remove_file(&path).unwrap();
        drop(create(&path, geometry, Tag::default()).unwrap());
        assert!(matches!(Locked::new(late_opener, &path), Err(Error::InUse)));
    }
}
