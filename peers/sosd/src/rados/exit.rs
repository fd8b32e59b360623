//! Exiting while a thread is stuck in librados.
//!
//! A call to the monitors cannot be cancelled, so a program that gives up on one leaves threads
//! running. `exit` would destroy the library's C++ globals under them, and a clean exit would end
//! in an abort.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

/// How many cluster handles have not been shut down.
pub(super) static HANDLES: AtomicUsize = AtomicUsize::new(0);

/// Makes `exit` skip the handlers that were registered up to now, if a handle is still live then.
#[cfg(target_env = "gnu")]
pub(crate) fn guard_exit() {
    use std::ffi::{c_int, c_void};

    unsafe extern "C" {
        fn on_exit(handler: extern "C" fn(c_int, *mut c_void), argument: *mut c_void) -> c_int;
        safe fn _exit(status: c_int) -> !;
    }
    extern "C" fn leave(status: c_int, _: *mut c_void) {
        if HANDLES.load(SeqCst) > 0 {
            _exit(status);
        }
    }
    // SAFETY: the handler is a function of this program, and ignores its argument.
    unsafe { on_exit(leave, std::ptr::null_mut()) };
}

/// Only glibc tells a handler the exit status.
#[cfg(not(target_env = "gnu"))]
pub(crate) fn guard_exit() {}
