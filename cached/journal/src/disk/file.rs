//! A journal's file or block device.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::fs::{Advice, AtFlags, OFlags, SeekFrom, StatxFlags};
use rustix::io::Errno;

use super::blocks::{BLOCK_BYTES, Blocks};
use super::device::Device;
use crate::error::Problem;

/// How long a killed cache may keep its lock. The kernel unmaps the process's memory first.
const EXIT_TIME: Duration = Duration::from_secs(2);
const ZEROS_BYTES: usize = 4 << 20;

/// It is locked for as long as it is open.
pub(crate) struct JournalFile {
    /// Recovery reads through the page cache, since it reads each record twice.
    cached: File,
    /// All else bypasses the page cache, where the file system allows that.
    direct: File,
    is_block_device: bool,
}

impl JournalFile {
    /// Opens the journal at `path`, and creates an empty file if there is none.
    pub(crate) fn open(path: &Path) -> Result<Self, Problem> {
        let is_block_device = check_kind(path)?;
        let mut options = OpenOptions::new();
        options.read(true).write(true).mode(0o600);
        let cached = retry_while_in_use(|| {
            // The kernel gives a block device to one exclusive opener, and to none while it is mounted.
            let exclusive = if is_block_device { OFlags::EXCL } else { OFlags::CREATE };
            lock(options.clone().custom_flags(exclusive.bits() as i32).open(path))
        })?;
        let direct = match options.custom_flags(OFlags::DIRECT.bits() as i32).open(path) {
            Err(error) if Errno::from_io_error(&error) == Some(Errno::INVAL) => cached.try_clone(),
            opened => opened,
        };
        let direct = direct.map_err(Problem::during("opened"))?;
        if !is_block_device {
            sync_entry(path).map_err(Problem::during("created"))?;
        }
        Ok(Self { cached, direct, is_block_device })
    }

    /// Opens the journal at `path` only to read it.
    pub(crate) fn open_to_read(path: &Path) -> Result<Self, Problem> {
        let is_block_device = check_kind(path)?;
        let cached = lock(File::open(path))?;
        let direct = cached.try_clone().map_err(Problem::during("opened"))?;
        Ok(Self { cached, direct, is_block_device })
    }

    /// Whether it is a file in memory, which a power cut would lose.
    pub(crate) fn is_volatile(&self) -> bool {
        const IN_MEMORY: [u32; 2] = [0x0102_1994, 0x8584_58f6]; // tmpfs and ramfs, from statfs(2)
        let is_in_memory = |found: rustix::fs::StatFs| IN_MEMORY.contains(&(found.f_type as u32));
        !self.is_block_device && rustix::fs::fstatfs(&self.cached).is_ok_and(is_in_memory)
    }
}

/// Returns whether `path` is a block device. Opening a FIFO could block for ever.
fn check_kind(path: &Path) -> Result<bool, Problem> {
    match path.metadata().map(|found| found.file_type()) {
        Ok(kind) if kind.is_file() || kind.is_block_device() => Ok(kind.is_block_device()),
        Ok(_) => Err(Problem::WrongKind),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
        Err(error) => Err(Problem::during("opened")(error)),
    }
}

fn lock(opened: io::Result<File>) -> Result<File, Problem> {
    let file = opened.map_err(|error| match error.kind() {
        ErrorKind::ResourceBusy => Problem::InUse,
        _ => Problem::during("opened")(error),
    })?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Problem::InUse),
        Err(TryLockError::Error(error)) => Err(Problem::during("locked")(error)),
    }
}

fn retry_while_in_use(open: impl Fn() -> Result<File, Problem>) -> Result<File, Problem> {
    let deadline = Instant::now() + EXIT_TIME;
    loop {
        match open() {
            Err(Problem::InUse) if Instant::now() < deadline => std::thread::sleep(EXIT_TIME / 200),
            opened => return opened,
        }
    }
}

/// Makes the file's name durable. An earlier process may have died just after creating it.
fn sync_entry(path: &Path) -> io::Result<()> {
    let path = path.canonicalize()?;
    File::open(path.parent().unwrap_or(&path))?.sync_all()
}

impl Device for JournalFile {
    fn bytes(&self) -> io::Result<u64> {
        Ok(rustix::fs::seek(&self.cached, SeekFrom::End(0))?)
    }

    fn is_file(&self) -> bool {
        !self.is_block_device
    }

    /// Blocks that are only reserved would each cost their first sync a change of metadata.
    fn allocate(&self, bytes: u64) -> io::Result<()> {
        let former = self.bytes()?;
        if self.is_block_device || former == bytes {
            return Ok(());
        }
        let zeros = Blocks::zeroed(ZEROS_BYTES);
        let mut offsets = (former - former % BLOCK_BYTES as u64..bytes).step_by(ZEROS_BYTES);
        let written = offsets
            .try_for_each(|at| self.write(at, &zeros[..ZEROS_BYTES.min((bytes - at) as usize)]));
        // A file system that has filled up gets its space back.
        self.cached.set_len(if written.is_ok() { bytes } else { former })?;
        written.and(self.cached.sync_all())
    }

    fn read(&self, offset: u64, into: &mut [u8], is_recovery: bool) -> io::Result<()> {
        if is_recovery { &self.cached } else { &self.direct }.read_exact_at(into, offset)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.direct.write_all_at(bytes, offset)
    }

    /// Fails once the file has been removed or replaced, since no later start could find it.
    fn sync(&self) -> io::Result<()> {
        self.direct.sync_data()?;
        // A look at the times, as by `fstat`, would give the next sync an inode to store.
        let inode = rustix::fs::statx(&self.direct, "", AtFlags::EMPTY_PATH, StatxFlags::NLINK);
        let is_removed = self.is_file() && inode.is_ok_and(|inode| inode.stx_nlink == 0);
        if is_removed { Err(Errno::NOENT.into()) } else { Ok(()) }
    }

    fn end_recovery(&self) {
        // This is only a hint. Pages that stay cost memory, and each later write has to drop its own.
        _ = rustix::fs::fadvise(&self.cached, 0, None, Advice::DontNeed);
    }
}
