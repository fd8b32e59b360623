//! Mappings of files that a front end can shrink.
//!
//! To touch a page that a file no longer has, or has no room for, raises `SIGBUS`. Seals would rule
//! the first out, but only a memfd takes them. So a handler puts private memory in the mapping's
//! place and marks the loss, and the access goes on there.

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

/// Whether one of a front end's mappings has been replaced. Clones share it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Loss(Arc<AtomicBool>);

impl Loss {
    /// If it has not, all that this thread has read so far came from the front end.
    #[inline]
    pub(crate) fn has_happened(&self) -> bool {
        fence(Acquire);
        self.0.load(Relaxed)
    }
}

#[derive(Debug)]
pub(crate) struct Mapping {
    pub(crate) region: MmapRegion,
    pub(crate) loss: Loss,
}

impl Mapping {
    /// Maps the first `len` bytes of `file`.
    pub(crate) fn new(file: File, len: usize, loss: &Loss) -> io::Result<Self> {
        let region = MmapRegion::from_file(FileOffset::new(file, 0), len);
        let this = Self { region: region.map_err(io::Error::other)?, loss: loss.clone() };
        FORMER_ACTION.get_or_init(install_handler);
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

/// The handler may take this lock. It is a bare futex, and whoever holds it touches no mapping, so
/// a fault never interrupts its holder.
fn mappings() -> MutexGuard<'static, Vec<(Range<usize>, Loss)>> {
    static MAPPINGS: Mutex<Vec<(Range<usize>, Loss)>> = Mutex::new(Vec::new());
    MAPPINGS.lock().unwrap_or_else(PoisonError::into_inner)
}

static FORMER_ACTION: OnceLock<libc::sigaction> = OnceLock::new();

fn install_handler() -> libc::sigaction {
    // SAFETY: zeros are a valid action with an empty mask, and the handler has the type that
    // `SA_SIGINFO` asks for. The call fails only for a bad signal or a bad pointer.
    unsafe {
        let [mut action, mut former]: [libc::sigaction; 2] = mem::zeroed();
        action.sa_sigaction = on_bus_error as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK | libc::SA_RESTART;
        libc::sigaction(libc::SIGBUS, &action, &mut former);
        former
    }
}

/// A fault that is not ours repeats when this returns, and then meets the former action.
unsafe extern "C" fn on_bus_error(_: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a whole `siginfo_t`. Its address is used only for a fault.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr().addr()) };
    // A signal that a process has sent is no fault.
    let is_settled = code <= 0 || code == libc::BUS_ADRERR && replace(address);
    if let Some(former) = FORMER_ACTION.get().filter(|_| !is_settled) {
        // SAFETY: it is an action that the kernel gave out.
        unsafe { libc::sigaction(libc::SIGBUS, former, ptr::null_mut()) };
    }
}

/// Says whether `address` lay in a mapping, and can now be used.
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
