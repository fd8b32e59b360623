//! The system calls that take raw addresses, or that rustix lacks.

use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use crate::Data;

/// Repeats a call that a signal interrupted.
fn retry(mut call: impl FnMut() -> isize) -> io::Result<usize> {
    loop {
        if let Ok(count) = usize::try_from(call()) {
            return Ok(count);
        }
        let error = io::Error::last_os_error();
        if error.kind() != io::ErrorKind::Interrupted {
            return Err(error);
        }
    }
}

fn file_offset(offset: u64) -> io::Result<libc::off_t> {
    offset.try_into().map_err(|_| io::ErrorKind::InvalidInput.into())
}

/// Each of these makes one system call, and may move fewer bytes than the view has.
impl Data<'_> {
    /// Fills the view from a socket or pipe.
    ///
    /// # Errors
    /// The system call's. One that a signal interrupts is repeated.
    ///
    /// # Examples
    /// ```
    /// use std::io::Write;
    ///
    /// let (reader, mut writer) = std::io::pipe()?;
    /// writer.write_all(b"hi")?;
    /// let mut buffer = [0; 8];
    /// assert_eq!(xseg::Data::from_slice(&mut buffer).fill_from(&reader)?, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn fill_from(&self, source: impl AsFd) -> io::Result<usize> {
        let fd = source.as_fd().as_raw_fd();
        // SAFETY: the view is writable for its whole length.
        retry(|| unsafe { libc::read(fd, self.as_ptr().cast(), self.len()) })
    }

    /// Fills the view, and after it `next`, from a socket or pipe.
    ///
    /// # Errors
    /// The system call's. One that a signal interrupts is repeated.
    ///
    /// # Examples
    /// ```
    /// use std::io::Write;
    /// use xseg::Data;
    ///
    /// let (reader, mut writer) = std::io::pipe()?;
    /// writer.write_all(b"payloadNEXT")?;
    /// let (mut payload, mut next_header) = ([0; 7], [0; 4]);
    /// Data::from_slice(&mut payload).scatter_from(Data::from_slice(&mut next_header), &reader)?;
    /// assert_eq!((&payload, &next_header), (b"payload", b"NEXT"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn scatter_from(&self, next: Data<'_>, source: impl AsFd) -> io::Result<usize> {
        let piece =
            |view: Data<'_>| libc::iovec { iov_base: view.as_ptr().cast(), iov_len: view.len() };
        let (fd, pieces) = (source.as_fd().as_raw_fd(), [piece(*self), piece(next)]);
        // SAFETY: both views are writable for their whole length.
        retry(|| unsafe { libc::readv(fd, pieces.as_ptr(), 2) })
    }

    /// Fills the view from a file.
    ///
    /// # Errors
    /// The system call's. One that a signal interrupts is repeated.
    pub fn pread(&self, file: impl AsFd, offset: u64) -> io::Result<usize> {
        let (fd, offset) = (file.as_fd().as_raw_fd(), file_offset(offset)?);
        // SAFETY: the view is writable for its whole length.
        retry(|| unsafe { libc::pread(fd, self.as_ptr().cast(), self.len(), offset) })
    }

    /// Writes the view to a file.
    ///
    /// # Errors
    /// The system call's. One that a signal interrupts is repeated.
    ///
    /// # Examples
    /// ```
    /// let (file, mut buffer) = (tempfile::tempfile()?, *b"abcd");
    /// let data = xseg::Data::from_slice(&mut buffer);
    /// assert_eq!((data.pwrite(&file, 100)?, data.pread(&file, 102)?), (4, 2));
    /// assert_eq!(&buffer, b"cdcd");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn pwrite(&self, file: impl AsFd, offset: u64) -> io::Result<usize> {
        let (fd, offset) = (file.as_fd().as_raw_fd(), file_offset(offset)?);
        // SAFETY: the view is readable for its whole length.
        retry(|| unsafe { libc::pwrite(fd, self.as_ptr().cast(), self.len(), offset) })
    }
}

/// Up to `N` pieces of private and shared memory, sent to a socket in one system call.
///
/// # Examples
/// ```
/// let (socket, _far_end) = std::os::unix::net::UnixStream::pair()?;
/// let mut payload = [7; 512];
///
/// let mut reply = xseg::Gather::<2>::default();
/// assert!(reply.push_bytes(b"header") && reply.push_data(xseg::Data::from_slice(&mut payload)));
/// assert_eq!(reply.send(&socket)?, 518);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Gather<'a, const N: usize> {
    pieces: [libc::iovec; N],
    count: usize,
    borrow: PhantomData<&'a [u8]>,
}

impl<const N: usize> Default for Gather<'_, N> {
    fn default() -> Self {
        let empty = libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 };
        Self { pieces: [empty; N], count: 0, borrow: PhantomData }
    }
}

impl<'a, const N: usize> Gather<'a, N> {
    /// Adds private bytes. Returns false, and adds nothing, if the list is full.
    pub fn push_bytes(&mut self, bytes: &'a [u8]) -> bool {
        self.push(bytes.as_ptr().cast_mut(), bytes.len())
    }

    /// Adds shared bytes. Returns false, and adds nothing, if the list is full.
    pub fn push_data(&mut self, data: Data<'a>) -> bool {
        self.push(data.as_ptr(), data.len())
    }

    fn push(&mut self, start: *mut u8, len: usize) -> bool {
        let Some(piece) = self.pieces.get_mut(self.count) else { return false };
        *piece = libc::iovec { iov_base: start.cast(), iov_len: len };
        self.count += 1;
        true
    }

    /// Sends as much as the socket takes. A closed socket is an error, never a `SIGPIPE`.
    ///
    /// # Errors
    /// The system call's. One that a signal interrupts is repeated.
    pub fn send(&self, socket: impl AsFd) -> io::Result<usize> {
        // SAFETY: `msghdr` is a C struct for which all zeros mean no address and no control data.
        let mut message: libc::msghdr = unsafe { std::mem::zeroed() };
        message.msg_iov = self.pieces.as_ptr().cast_mut();
        message.msg_iovlen = self.count as _;
        let fd = socket.as_fd().as_raw_fd();
        // SAFETY: the first `count` pieces are borrowed for `'a`, and the kernel only reads them.
        retry(|| unsafe { libc::sendmsg(fd, &message, libc::MSG_NOSIGNAL) })
    }
}

/// One byte of a file, locked on behalf of an open file description: the kernel releases it when
/// the process dies, and two descriptions exclude each other even within one process.
#[derive(Clone, Copy)]
pub(crate) struct LockByte<'a>(pub(crate) BorrowedFd<'a>, pub(crate) usize);

impl LockByte<'_> {
    fn control(self, command: libc::c_int, kind: libc::c_int) -> io::Result<libc::c_int> {
        // SAFETY: `flock` is a C struct of integers, and these commands want `l_pid` zero.
        let mut lock: libc::flock = unsafe { std::mem::zeroed() };
        lock.l_type = kind as _;
        lock.l_whence = libc::SEEK_SET as _;
        lock.l_start = self.1 as _;
        lock.l_len = 1;
        // SAFETY: each of the commands used here takes a pointer to one `flock`.
        retry(|| unsafe { libc::fcntl(self.0.as_raw_fd(), command, &raw mut lock) } as isize)?;
        Ok(lock.l_type.into())
    }

    pub(crate) fn lock(self) -> io::Result<()> {
        self.control(libc::F_OFD_SETLKW, libc::F_WRLCK).map(drop)
    }

    pub(crate) fn lock_shared(self) -> io::Result<()> {
        self.control(libc::F_OFD_SETLKW, libc::F_RDLCK).map(drop)
    }

    pub(crate) fn try_lock(self) -> io::Result<bool> {
        match self.control(libc::F_OFD_SETLK, libc::F_WRLCK) {
            Ok(_) => Ok(true),
            Err(error) if matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EACCES)) => {
                Ok(false)
            }
            Err(error) => Err(error),
        }
    }

    pub(crate) fn unlock(self) -> io::Result<()> {
        self.control(libc::F_OFD_SETLK, libc::F_UNLCK).map(drop)
    }

    /// Whether another description holds it. When in doubt it does: the living must not be robbed.
    pub(crate) fn is_held(self) -> bool {
        self.control(libc::F_OFD_GETLK, libc::F_WRLCK).map_or(true, |kind| kind != libc::F_UNLCK)
    }
}

/// Sleeps until one of `fds` is readable, and says which are. Negative entries are ignored. A
/// signal or an error ends the sleep early, which every caller takes as a spurious wake-up.
pub(crate) fn wait_readable<const M: usize, const N: usize>(
    fds: [[RawFd; M]; N],
    limit: Option<Duration>,
) -> [[bool; M]; N] {
    let mut polled =
        fds.map(|row| row.map(|fd| libc::pollfd { fd, events: libc::POLLIN, revents: 0 }));
    let used = fds.as_flattened().iter().rposition(|&fd| fd >= 0).map_or(0, |last| last + 1);
    let limit = limit.map(|limit| libc::timespec {
        tv_sec: limit.as_secs().min(i32::MAX as u64) as _,
        tv_nsec: limit.subsec_nanos() as _,
    });
    let limit = limit.as_ref().map_or(std::ptr::null(), std::ptr::from_ref);
    // SAFETY: `polled` has at least `used` entries, and `limit` is null or points to a local.
    unsafe {
        libc::ppoll(polled.as_flattened_mut().as_mut_ptr(), used as _, limit, std::ptr::null())
    };
    polled.map(|row| row.map(|entry| entry.revents != 0))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A system call that fails with each of `errors`, and then returns 7.
    fn failing_with(errors: &[i32]) -> impl FnMut() -> isize {
        let mut errors = errors.iter();
        move || {
            let Some(&errno) = errors.next() else { return 7 };
            // SAFETY: the C library gives each thread its own valid `errno`.
            unsafe { *libc::__errno_location() = errno };
            -1
        }
    }

    #[test]
    fn only_an_interrupted_call_is_made_again() {
        assert_eq!(retry(failing_with(&[libc::EINTR, libc::EINTR])).unwrap(), 7);
        assert_eq!(retry(failing_with(&[libc::EIO])).unwrap_err().raw_os_error(), Some(libc::EIO));
    }

    #[test]
    fn a_wait_sees_its_last_descriptor_and_skips_unused_places() {
        let readable = rustix::event::eventfd(1, rustix::event::EventfdFlags::CLOEXEC).unwrap();
        let fds = [[-1, -1], [-1, readable.as_raw_fd()]];
        assert_eq!(wait_readable(fds, Some(Duration::ZERO)), [[false, false], [false, true]]);
    }

    #[test]
    fn a_lock_that_cannot_be_asked_about_is_an_error_and_counts_as_held() {
        let flags = rustix::fs::OFlags::PATH;
        let no_file = rustix::fs::open("/", flags, rustix::fs::Mode::empty()).unwrap();
        let byte = LockByte(no_file.as_fd(), 0);
        assert!(byte.try_lock().is_err() && byte.is_held());
    }
}
