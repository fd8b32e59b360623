//! The real file calls.

use std::io;
use std::mem::MaybeUninit;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::fs::{self, AtFlags, FallocateFlags, FileType, Mode, OFlags, RawDir};
use rustix::fs::{RenameFlags, ResolveFlags, SeekFrom, StatxFlags};
use rustix::io::{Errno, Result, retry_on_intr};
use xseg::Data;

use crate::files::{Advice, Lock, Node, Open, Stat, optional};

/// Linux gives the sticky bit no meaning on a file, and none that matters on a private directory.
const MARK: Mode = Mode::SVTX;
const SHORT_PATH_BYTES: usize = 256;

/// Memory that is aligned for a direct write.
#[repr(align(4096))]
struct Pages([u8; 32 << 10]);

fn errno(error: io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

/// What filed needs to know of an inode.
#[derive(Clone, Copy)]
struct Inode {
    kind: FileType,
    stat: Stat,
}

impl Inode {
    fn new(mode: fs::RawMode, id: (u64, u64), size: u64) -> Self {
        let marked = Mode::from_raw_mode(mode).contains(MARK);
        Self { kind: FileType::from_raw_mode(mode), stat: Stat { id, size, marked } }
    }

    /// The entry `name` of `node`, or `node` itself if the name is empty.
    ///
    /// It does not ask for the times. Since Linux 6.13, a file whose times have been looked at gets new
    /// ones at its very next write, and so every sync would have an inode to store.
    fn of(node: &OwnedFd, name: &str) -> Result<Self> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::SYMLINK_NOFOLLOW;
        let wanted = StatxFlags::TYPE | StatxFlags::MODE | StatxFlags::INO | StatxFlags::SIZE;
        match fs::statx(node, name, flags, wanted) {
            Err(Errno::NOSYS) => fs::statat(node, name, flags)
                .map(|it| Self::new(it.st_mode, (it.st_dev as _, it.st_ino as _), it.st_size as _)),
            found => found.map(|it| {
                let device = fs::makedev(it.stx_dev_major, it.stx_dev_minor);
                Self::new(it.stx_mode.into(), (device, it.stx_ino), it.stx_size)
            }),
        }
    }

    fn expect_file(self) -> Result<Stat> {
        match self.kind {
            FileType::RegularFile => Ok(self.stat),
            FileType::Directory => Err(Errno::ISDIR),
            FileType::Symlink => Err(Errno::LOOP),
            _ => Err(Errno::NXIO),
        }
    }
}

fn flags_for(how: Open) -> OFlags {
    let access = match how {
        Open::Directory => OFlags::RDONLY | OFlags::DIRECTORY,
        Open::Read => OFlags::RDONLY,
        Open::Write => OFlags::RDWR,
        Open::Create => OFlags::RDWR | OFlags::CREATE | OFlags::EXCL,
    };
    // A stray FIFO must not hold the thread. Regular files ignore `NONBLOCK`.
    access | OFlags::NOFOLLOW | OFlags::CLOEXEC | OFlags::NONBLOCK
}

/// Readies a `node` that has just been opened.
fn prepare(node: OwnedFd, how: Open) -> Result<OwnedFd> {
    if matches!(how, Open::Read | Open::Write) {
        Inode::of(&node, "")?.expect_file()?;
    }
    if how == Open::Read {
        // This turns read-ahead off. Advice that is refused costs only memory.
        let _ = fs::fadvise(&node, 0, None, fs::Advice::Random);
    }
    Ok(node)
}

impl Node for OwnedFd {
    fn open(&self, name: &str, how: Open) -> Result<Self> {
        let open = || fs::openat(self, name, flags_for(how), Mode::RUSR | Mode::WUSR);
        prepare(retry_on_intr(open)?, how)
    }

    fn open_path(&self, path: &str, how: Open) -> Option<Self> {
        // rustix would allocate to end a longer path with a zero.
        (path.len() < SHORT_PATH_BYTES).then_some(())?;
        let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_SYMLINKS;
        prepare(fs::openat2(self, path, flags_for(how), Mode::empty(), resolve).ok()?, how).ok()
    }

    fn stat_entry(&self, name: &str) -> Result<Stat> {
        Inode::of(self, name)?.expect_file()
    }

    fn list(&self, mut visit: impl FnMut(&str) -> Result<()>) -> Result<()> {
        let mut buffer = [MaybeUninit::uninit(); 32 << 10];
        let mut entries = RawDir::new(self.open(".", Open::Directory)?, &mut buffer);
        // A directory that has been removed says `ENOENT`.
        while let Some(entry) = optional(entries.next().transpose())?.flatten() {
            entry.file_name().to_str().map_or(Ok(()), &mut visit)?;
        }
        Ok(())
    }

    fn make_dir(&self, name: &str) -> Result<()> {
        fs::mkdirat(self, name, Mode::RWXU)
    }

    fn remove_dir(&self, name: &str) -> Result<()> {
        fs::unlinkat(self, name, AtFlags::REMOVEDIR)
    }

    fn remove(&self, name: &str) -> Result<()> {
        fs::unlinkat(self, name, AtFlags::empty())
    }

    fn rename(&self, name: &str, to: &Self, new_name: &str) -> Result<()> {
        fs::renameat(self, name, to, new_name)
    }

    fn exchange(&self, name: &str, with: &Self, other_name: &str) -> Result<()> {
        match fs::renameat_with(self, name, with, other_name, RenameFlags::EXCHANGE) {
            Err(Errno::NOSYS | Errno::INVAL) => Err(Errno::OPNOTSUPP),
            exchanged => exchanged,
        }
    }

    fn has_one_name(&self) -> Result<bool> {
        Ok(fs::fstat(self)?.st_nlink == 1)
    }

    fn allocate(&self, len: u64) -> Result<()> {
        let stat = fs::fstat(self)?;
        // XFS refuses even blocks that a file has already, if it has no others free.
        if stat.st_size as u64 >= len && stat.st_blocks as u64 * 512 >= len {
            return Ok(());
        }
        match retry_on_intr(|| fs::fallocate(self, FallocateFlags::empty(), 0, len)) {
            Err(Errno::NOSYS | Errno::OPNOTSUPP) => self.write_out_copy(None, len),
            allocated => allocated,
        }
    }

    fn sync_dir(&self) -> Result<()> {
        fs::fsync(self)
    }

    fn stat(&self) -> Result<Stat> {
        Inode::of(self, "").map(|inode| inode.stat)
    }

    fn set_mark(&self, marked: bool) -> Result<()> {
        let mut mode = Mode::from_raw_mode(fs::fstat(self)?.st_mode);
        mode.set(MARK, marked);
        fs::fchmod(self, mode)
    }

    #[expect(unsafe_code, reason = "rustix has no open file description locks")]
    fn lock(&self, bytes: Range<u64>, kind: Lock) -> Result<()> {
        let (command, kind) = match kind {
            Lock::Shared => (libc::F_OFD_SETLKW, libc::F_RDLCK),
            Lock::Exclusive => (libc::F_OFD_SETLKW, libc::F_WRLCK),
            Lock::TryExclusive => (libc::F_OFD_SETLK, libc::F_WRLCK),
            Lock::Unlock => (libc::F_OFD_SETLK, libc::F_UNLCK),
        };
        // SAFETY: `flock` is a C struct of integers, and these commands want `l_pid` zero.
        let mut lock: libc::flock = unsafe { std::mem::zeroed() };
        lock.l_type = kind as _;
        lock.l_whence = libc::SEEK_SET as _;
        lock.l_start = bytes.start as _;
        lock.l_len = (bytes.end - bytes.start) as _;
        // SAFETY: each of these commands reads one `flock`, which outlives the call.
        retry_on_intr(|| match unsafe { libc::fcntl(self.as_raw_fd(), command, &raw const lock) } {
            0 => Ok(()),
            _ => Err(errno(io::Error::last_os_error())),
        })
    }

    fn read_some(&self, into: Data<'_>, offset: u64) -> Result<usize> {
        into.pread(self, offset).map_err(errno)
    }

    fn write_some(&self, from: Data<'_>, offset: u64) -> Result<usize> {
        from.pwrite(self, offset).map_err(errno)
    }

    /// A few whole pages bypass the page cache. Filling and evicting it would add a quarter to the time.
    fn write_alone(&self, from: Data<'_>, offset: u64) -> Result<()> {
        let is_aligned = (offset | from.len() as u64).is_multiple_of(align_of::<Pages>() as u64);
        if !is_aligned
            || from.len() > size_of::<Pages>()
            || fs::fcntl_setfl(self, OFlags::DIRECT).is_err()
        {
            return self.write(from, offset);
        }
        let pages = &mut Pages([0; _]).0[..from.len()];
        from.read(pages);
        let written = self.write(Data::from_slice(pages), offset);
        fs::fcntl_setfl(self, OFlags::empty())?;
        // The file system may want a larger alignment.
        if written == Err(Errno::INVAL) { self.write(from, offset) } else { written }
    }

    /// The kernel shares the blocks where the file system can.
    fn copy_some(&self, source: &Self, range: Range<u64>) -> Result<usize> {
        let (mut from, mut to, len) = (range.start, range.start, range.end - range.start);
        let copy = || fs::copy_file_range(source, Some(&mut from), self, Some(&mut to), len as _);
        retry_on_intr(copy).map_err(|errno| match errno {
            // A seccomp filter that does not know the call says `EPERM`.
            Errno::NOSYS | Errno::XDEV | Errno::INVAL | Errno::PERM => Errno::OPNOTSUPP,
            other => other,
        })
    }

    fn next_data(&self, offset: u64) -> Result<Option<Range<u64>>> {
        match fs::seek(self, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => Ok(None),
            // A hole punched between the two calls must not pass for the end of the file.
            Ok(start) => Ok(Some(start..fs::seek(self, SeekFrom::Hole(start))?.max(start + 1))),
            Err(errno) => Err(errno),
        }
    }

    fn punch(&self, range: Range<u64>) -> Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        retry_on_intr(|| fs::fallocate(self, flags, range.start, range.end - range.start))
            .map_err(|errno| if errno == Errno::NOSYS { Errno::OPNOTSUPP } else { errno })
    }

    fn set_size(&self, size: u64) -> Result<()> {
        retry_on_intr(|| fs::ftruncate(self, size))
    }

    fn sync_data(&self) -> Result<()> {
        fs::fdatasync(self)
    }

    fn advise(&self, range: Range<u64>, advice: Advice) {
        let advice = match advice {
            Advice::Fetch => fs::Advice::WillNeed,
            Advice::Evict => fs::Advice::DontNeed,
        };
        // The kernel evicts only whole pages, and takes a length of 0 to mean all the rest.
        let page = rustix::param::page_size() as u64;
        let start = range.start - range.start % page;
        let len = range.end.checked_next_multiple_of(page).map_or(0, |end| end - start);
        if !range.is_empty() {
            let _ = fs::fadvise(self, start, NonZeroU64::new(len), advice);
        }
    }
}
