//! What the operating system provides: the mapped file, locks that die with their process, and a
//! doorbell for each port. Under loom, `host_loom.rs` stands in for this module.

use std::fs::{DirBuilder, File};
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::ptr::NonNull;
use std::sync::OnceLock;

use memmap2::{Advice, MmapOptions, MmapRaw};
use rustix::event::EventfdFlags;
use rustix::fs::{FallocateFlags, FileType, Mode, OFlags};
use rustix::io::{Errno, retry_on_intr};

use crate::layout::{MAGIC, MAX_PORTS, VERSION, header};
pub(crate) use crate::sleep::Sleep;
use crate::sync::AtomicU64;
use crate::sys::LockByte;
use crate::{Data, Error, Geometry, PortId};

const FILE_NAME: &str = "segment";
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);
/// Held briefly, by whoever creates the segment, binds a port or cleans up after the dead.
const DIRECTORY_BYTE: usize = 0;
/// Shared by everybody who has the segment mapped.
const USERS_BYTE: usize = 1;
/// The first of the bytes that the ports' peers hold for as long as they live.
const PORTS_BYTE: usize = 2;
/// The first of the bytes that are shared by everybody who keeps a port's address.
const ADDRESSES_BYTE: usize = PORTS_BYTE + MAX_PORTS;

#[derive(Debug)]
pub(crate) struct Host {
    path: PathBuf,
    directory: File,
    file: File,
    map: MmapRaw,
    geometry: Geometry,
    control_words: usize,
    bells: [OnceLock<OwnedFd>; MAX_PORTS],
}

/// A held lock. It is released explicitly, since a child between fork and exec shares the file.
#[derive(Debug)]
pub(crate) struct Lock(File, usize);

impl Drop for Lock {
    fn drop(&mut self) {
        // Closing the file releases it too.
        let _ = LockByte(self.0.as_fd(), self.1).unlock();
    }
}

fn failed<E: Into<io::Error>>(action: &'static str, path: &Path) -> impl FnOnce(E) -> Error {
    move |cause| Error::Io { action, path: path.to_owned(), cause: cause.into() }
}

fn open_file(directory: &File, flags: OFlags) -> io::Result<File> {
    let flags = flags | OFlags::RDWR | OFlags::CLOEXEC | OFlags::NOFOLLOW;
    Ok(rustix::fs::openat(directory, FILE_NAME, flags, PRIVATE)?.into())
}

fn open_private_directory(path: &Path) -> Result<File, Error> {
    let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
    created.map_err(failed("create run directory", path))?;
    let directory = File::open(path).map_err(failed("open run directory", path))?;
    let status = directory.metadata().map_err(failed("inspect run directory", path))?;
    if status.uid() != rustix::process::geteuid().as_raw() || status.mode() & 0o002 != 0 {
        return Err(Error::NotPrivate(path.to_owned()));
    }
    Ok(directory)
}

fn read_geometry(file: &File) -> Option<Geometry> {
    let mut words = [[0; 8]; header::WORDS];
    file.read_exact_at(words.as_flattened_mut(), 0).ok()?;
    let word = |index: usize| u64::from_ne_bytes(words[index]);
    let size = |index| usize::try_from(word(index)).ok();
    let geometry =
        Geometry::new(size(header::PORTS)?, size(header::REQUESTS)?, size(header::BUFFER_BYTES)?)
            .ok()?;
    let whole = file.metadata().ok()?.len() == geometry.buffers_start(geometry.ports) as u64;
    (word(header::MAGIC) == MAGIC && word(header::VERSION) == VERSION && whole).then_some(geometry)
}

fn allocate(file: &File, start: usize, bytes: usize) -> Result<(), Errno> {
    let (start, bytes) = (start as u64, bytes as u64);
    retry_on_intr(|| rustix::fs::fallocate(file, FallocateFlags::empty(), start, bytes))
}

/// The header goes in last, so a creator that is killed leaves a file that the next one redoes.
fn format(file: &File, geometry: Geometry) -> io::Result<()> {
    file.set_len(0)?;
    file.set_len(geometry.buffers_start(geometry.ports) as u64)?;
    allocate(file, 0, geometry.buffers_start(0))?;
    let mut words = [0; header::WORDS];
    words[header::MAGIC] = MAGIC;
    words[header::VERSION] = VERSION;
    words[header::PORTS] = geometry.ports as u64;
    words[header::REQUESTS] = geometry.requests as u64;
    words[header::BUFFER_BYTES] = geometry.buffer_bytes as u64;
    file.write_all_at(words.map(u64::to_ne_bytes).as_flattened(), 0)
}

impl Host {
    pub(crate) fn open(run_dir: &Path, wanted: Geometry) -> Result<Self, Error> {
        let directory = open_private_directory(run_dir)?;
        let path = run_dir.join(FILE_NAME);
        let file = open_file(&directory, OFlags::CREATE).map_err(failed("open", &path))?;
        // The directory may be writable by a group.
        let status = file.metadata().map_err(failed("inspect", &path))?;
        if status.uid() != rustix::process::geteuid().as_raw() {
            return Err(Error::NotPrivate(run_dir.to_owned()));
        }
        // Whoever can write the file can corrupt every peer's memory.
        if status.mode() & 0o022 != 0 {
            rustix::fs::fchmod(&file, PRIVATE).map_err(failed("make private", &path))?;
        }
        let (gate, users) =
            (LockByte(file.as_fd(), DIRECTORY_BYTE), LockByte(file.as_fd(), USERS_BYTE));
        gate.lock().map_err(failed("lock", &path))?;
        let geometry = match read_geometry(&file) {
            Some(geometry) => geometry,
            None if users.is_held() => return Err(Error::Incompatible(path)),
            // A segment holds nothing that must last, so an unused one can be made anew.
            None => format(&file, wanted).map(|()| wanted).map_err(failed("reserve", &path))?,
        };
        users.lock_shared().and_then(|()| gate.unlock()).map_err(failed("lock", &path))?;
        let len = geometry.buffers_start(geometry.ports);
        let map = MmapOptions::new().len(len).map_raw(&file).map_err(failed("map", &path))?;
        let control_words = geometry.control_words();
        let bells = [const { OnceLock::new() }; MAX_PORTS];
        Ok(Self { path, directory, file, map, geometry, control_words, bells })
    }

    pub(crate) fn run_dir(&self) -> &Path {
        self.path.parent().expect("the path ends in the file's name")
    }

    pub(crate) fn geometry(&self) -> Geometry {
        self.geometry
    }

    #[inline]
    pub(crate) fn words(&self) -> &[AtomicU64] {
        // SAFETY: the mapping starts on a page, begins with the control area and lives as long as
        // `self`. Any bits are a valid atomic, and atomics may be written by others while borrowed.
        unsafe { std::slice::from_raw_parts(self.map.as_ptr().cast(), self.control_words) }
    }

    /// Panics unless the range lies in the buffer areas.
    #[inline]
    pub(crate) fn data(&self, start: usize, len: usize) -> Data<'_> {
        assert!(start >= self.control_words * 8 && start.saturating_add(len) <= self.map.len());
        // SAFETY: the range is inside the mapping, which is never at address 0 and lives as long
        // as `self`, and outside the control area, the only part that references cover.
        unsafe { Data::from_raw(NonNull::new_unchecked(self.map.as_mut_ptr().add(start)), len) }
    }

    /// A description of its own for one lock. A lock on a file that has taken the segment's name
    /// would exclude nobody here, and make a live peer look dead.
    fn reopen(&self) -> io::Result<File> {
        let file = open_file(&self.directory, OFlags::empty())?;
        let same = file.metadata()?.ino() == self.file.metadata()?.ino();
        if same { Ok(file) } else { Err(Errno::STALE.into()) }
    }

    pub(crate) fn lock_directory(&self) -> Result<Lock, Error> {
        let file = self.reopen().map_err(failed("reopen", &self.path))?;
        LockByte(file.as_fd(), DIRECTORY_BYTE).lock().map_err(failed("lock", &self.path))?;
        Ok(Lock(file, DIRECTORY_BYTE))
    }

    /// For the request path: neither waits nor allocates.
    pub(crate) fn try_lock_directory(&self) -> Option<Lock> {
        self.try_lock(DIRECTORY_BYTE).ok().flatten()
    }

    fn try_lock(&self, byte: usize) -> io::Result<Option<Lock>> {
        let file = self.reopen()?;
        Ok(LockByte(file.as_fd(), byte).try_lock()?.then(|| Lock(file, byte)))
    }

    /// Takes the lock that shows a port's peer alive, and sets its doorbell up.
    pub(crate) fn claim(&self, port: PortId) -> Result<Option<Lock>, Error> {
        self.open_bell(port).map_err(failed("make a doorbell beside", &self.path))?;
        self.try_lock(PORTS_BYTE + port.index()).map_err(failed("lock", &self.path))
    }

    pub(crate) fn is_alive(&self, port: PortId) -> bool {
        LockByte(self.file.as_fd(), PORTS_BYTE + port.index()).is_held()
    }

    /// Says that this mapping's users keep the port's address. It waits while the port is renamed.
    pub(crate) fn keep_address(&self, port: PortId) -> bool {
        self.address_lock(port).lock_shared().is_ok()
    }

    /// Runs `rename`, unless the users of another mapping keep the port's address. Afterwards those of
    /// this one do not keep it either.
    pub(crate) fn unless_address_is_kept(&self, port: PortId, rename: impl FnOnce()) {
        if self.address_lock(port).try_lock().unwrap_or(false) {
            rename();
            // Unlocking fails only for a bad descriptor.
            let _ = self.address_lock(port).unlock();
        }
    }

    /// Whether the users of another mapping keep the port's address.
    pub(crate) fn is_address_kept_elsewhere(&self, port: PortId) -> bool {
        self.address_lock(port).is_held()
    }

    fn address_lock(&self, port: PortId) -> LockByte<'_> {
        LockByte(self.file.as_fd(), ADDRESSES_BYTE + port.index())
    }

    /// Backs the start of a port's buffer area with memory, so that touching it cannot fault.
    pub(crate) fn reserve(&self, port: PortId, bytes: usize) -> Result<(), Error> {
        if bytes > 0 {
            let start = self.geometry.buffers_start(port.index());
            allocate(&self.file, start, bytes).map_err(failed("reserve buffers in", &self.path))?;
            // Only saves page faults later; kernels before 5.14 refuse it.
            let _ = self.map.advise_range(Advice::PopulateWrite, start, bytes);
        }
        Ok(())
    }

    /// Gives a port's buffers back to the system, where the file system can.
    pub(crate) fn release(&self, port: PortId) {
        let start = self.geometry.buffers_start(port.index()) as u64;
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let _ = rustix::fs::fallocate(&self.file, punch, start, self.geometry.buffer_bytes as u64);
    }

    /// A doorbell is a FIFO, which a peer can wait on beside its sockets. Everybody opens it for
    /// reading and writing, so that ringing it neither blocks nor raises `SIGPIPE`.
    fn open_bell(&self, port: PortId) -> io::Result<&OwnedFd> {
        let slot = &self.bells[port.index()];
        if let Some(bell) = slot.get() {
            return Ok(bell);
        }
        let mut name = *b"bell.00";
        write!(&mut name[5..], "{:02}", port.index())?;
        match rustix::fs::mknodat(&self.directory, &name[..], FileType::Fifo, PRIVATE, 0) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(errno) => return Err(errno.into()),
        }
        let flags = OFlags::RDWR | OFlags::NONBLOCK | OFlags::CLOEXEC | OFlags::NOFOLLOW;
        let bell = rustix::fs::openat(&self.directory, &name[..], flags, Mode::empty())?;
        // Any other kind of file is always readable, and its peer would never sleep.
        if FileType::from_raw_mode(rustix::fs::fstat(&bell)?.st_mode) != FileType::Fifo {
            return Err(Errno::EXIST.into());
        }
        Ok(slot.get_or_init(|| bell))
    }

    /// A full FIFO has been rung already. If it cannot be opened, the sleeper's tick covers for it.
    pub(crate) fn ring(&self, port: PortId) {
        if let Ok(bell) = self.open_bell(port) {
            let _ = rustix::io::write(bell, &[1]);
        }
    }

    pub(crate) fn bell_fd(&self, port: PortId) -> RawFd {
        self.bells[port.index()].get().map_or(-1, AsRawFd::as_raw_fd)
    }

    pub(crate) fn silence(&self, port: PortId) {
        if let Some(bell) = self.bells[port.index()].get() {
            let _ = rustix::io::read(bell, &mut [0; 1024]);
        }
    }
}

/// Wakes one thread from within its own process.
#[derive(Debug)]
pub(crate) struct Alarm(OwnedFd);

impl Alarm {
    pub(crate) fn new(host: &Host) -> Result<Self, Error> {
        let fd = rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK);
        fd.map(Self).map_err(failed("make an eventfd for", &host.path))
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }

    /// Fails only when the counter is full, and so already readable.
    pub(crate) fn ring(&self) {
        let _ = rustix::io::write(&self.0, &1u64.to_ne_bytes());
    }

    pub(crate) fn silence(&self) {
        let _ = rustix::io::read(&self.0, &mut [0; 8]);
    }
}

#[cfg(test)]
mod tests {
    use rustix::fs::fcntl_getfl;
    use rustix::io::{FdFlags, fcntl_getfd};

    use super::*;

    fn two_mappings() -> (tempfile::TempDir, [Host; 2]) {
        let (dir, geometry) = (tempfile::tempdir().unwrap(), Geometry::new(64, 1, 0).unwrap());
        let hosts = [(); 2].map(|()| Host::open(dir.path(), geometry).unwrap());
        (dir, hosts)
    }

    /// Peers of other releases look for the locks at these bytes.
    #[test]
    fn each_lock_has_its_own_byte() {
        let (_dir, [host, other]) = two_mappings();
        let held =
            || Vec::from_iter((0..200).filter(|&at| LockByte(other.file.as_fd(), at).is_held()));
        let _locks = (host.lock_directory().unwrap(), host.claim(PortId(3)).unwrap());
        assert!(host.keep_address(PortId(5)));
        assert_eq!(held(), [0, 1, 5, 71]);
        assert_eq!([4, 5].map(|id| other.is_address_kept_elsewhere(PortId(id))), [false, true]);
        assert!(other.try_lock_directory().is_none());
    }

    /// A child has such a copy between its fork and its exec.
    #[test]
    fn a_lock_ends_though_its_descriptor_has_a_copy() {
        let (_dir, [host, other]) = two_mappings();
        let lock = host.lock_directory().unwrap();
        let _copy = lock.0.try_clone().unwrap();
        drop(lock);
        assert!(other.try_lock_directory().is_some());
    }

    #[test]
    fn a_doorbell_and_an_alarm_neither_block_nor_reach_a_child() {
        let (_dir, [host, _]) = two_mappings();
        for fd in [host.open_bell(PortId(0)).unwrap(), &Alarm::new(&host).unwrap().0] {
            assert!(fcntl_getfl(fd).unwrap().contains(OFlags::NONBLOCK));
            assert_eq!(fcntl_getfd(fd).unwrap(), FdFlags::CLOEXEC);
        }
    }

    #[test]
    fn a_doorbell_is_not_opened_through_a_link() {
        let (dir, [host, _]) = two_mappings();
        host.open_bell(PortId(0)).unwrap();
        std::os::unix::fs::symlink("bell.00", dir.path().join("bell.01")).unwrap();
        assert!(host.open_bell(PortId(1)).is_err());
        assert_eq!(host.bell_fd(PortId(1)), -1);
    }

    #[test]
    fn the_control_area_has_its_memory_before_it_is_touched() {
        let (_dir, [host, _]) = two_mappings();
        assert!(host.file.metadata().unwrap().blocks() * 512 >= host.map.len() as u64);
    }
}
