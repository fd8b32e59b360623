//! Mappings of files that a front end can shrink.
//!
//! Touching a page that the file no longer has, or has no room for, raises `SIGBUS`. Seals would
//! prevent shrinking, but only a memfd can be sealed. So a signal handler replaces the whole
//! mapping with private memory and sets a [`LossFlag`]. The access then continues on zeros, and its
//! caller checks the flag.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::ops::Range;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, fence};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::{io, mem, ptr};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};
use vm_memory::{FileOffset, MmapRegion};

/// Set when any of one front end's mappings has been replaced with private memory. Clones share the
/// flag.
#[derive(Clone, Debug, Default)]
pub(crate) struct LossFlag(Arc<AtomicBool>);

impl LossFlag {
    /// If this returns false, all that this thread has read from the mappings so far came from the
    /// front end.
    #[inline]
    pub(crate) fn is_set(&self) -> bool {
        fence(Acquire);
        self.0.load(Relaxed)
    }
}

#[derive(Debug)]
pub(crate) struct Mapping {
    pub(crate) region: MmapRegion,
    pub(crate) loss: LossFlag,
}

impl Mapping {
    /// Maps the first `len` bytes of `file`.
    pub(crate) fn new(file: File, len: usize, loss: &LossFlag) -> io::Result<Self> {
        let region = MmapRegion::from_file(FileOffset::new(file, 0), len);
        let this = Self { region: region.map_err(io::Error::other)?, loss: loss.clone() };
        PREVIOUS_ACTION.get_or_init(install_handler);
        mappings().push((this.addresses(), loss.clone()));
        Ok(this)
    }

    fn addresses(&self) -> Range<usize> {
        let start = self.region.as_ptr().expose_provenance();
        start..start + self.region.size()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        mappings().retain(|(addresses, _)| *addresses != self.addresses());
    }
}

/// The address ranges of all live mappings.
///
/// The signal handler may take this lock. The lock is a bare futex, and no thread touches a mapping
/// while it holds the lock, so a fault never interrupts the holder.
fn mappings() -> MutexGuard<'static, Vec<(Range<usize>, LossFlag)>> {
    static MAPPINGS: Mutex<Vec<(Range<usize>, LossFlag)>> = Mutex::new(Vec::new());
    MAPPINGS.lock().unwrap_or_else(PoisonError::into_inner)
}

/// What `SIGBUS` did before this module's handler was installed.
static PREVIOUS_ACTION: OnceLock<libc::sigaction> = OnceLock::new();

fn install_handler() -> libc::sigaction {
    // SAFETY: zeros are a valid action with an empty mask, and the handler has the type that
    // `SA_SIGINFO` asks for. The call fails only for a bad signal or a bad pointer.
    unsafe {
        let [mut action, mut previous]: [libc::sigaction; 2] = mem::zeroed();
        action.sa_sigaction = on_bus_error as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
        libc::sigaction(libc::SIGBUS, &action, &mut previous);
        previous
    }
}

/// Handles a fault in one of the mappings. For any other fault it restores the previous action,
/// which runs when the instruction faults again.
unsafe extern "C" fn on_bus_error(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a whole `siginfo_t`. Its address is used only for a fault.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr().addr()) };
    // A signal that a process has sent is no fault, and is ignored.
    let is_sent_by_process = code <= 0;
    let is_handled = is_sent_by_process || (code == libc::BUS_ADRERR && replace(address));
    if let Some(previous) = PREVIOUS_ACTION.get().filter(|_| !is_handled) {
        // SAFETY: it is an action that the kernel gave out.
        unsafe { libc::sigaction(libc::SIGBUS, previous, ptr::null_mut()) };
    }
}

/// Replaces the mapping that contains `address` with private memory. Returns false if there is no
/// such mapping, or that fails.
fn replace(address: usize) -> bool {
    let mappings = mappings();
    let Some((addresses, loss)) = mappings.iter().find(|(it, _)| it.contains(&address)) else {
        return false;
    };
    loss.0.store(true, SeqCst);
    let start = ptr::with_exposed_provenance_mut(addresses.start);
    let flags = MapFlags::FIXED | MapFlags::PRIVATE | MapFlags::NORESERVE;
    // SAFETY: the range is one mapping, which is not unmapped while it is listed. Its users expect
    // its bytes to change at any time, and to them this is as if the front end had zeroed it.
    unsafe { mmap_anonymous(start, addresses.len(), ProtFlags::READ | ProtFlags::WRITE, flags) }
        .is_ok()
}
