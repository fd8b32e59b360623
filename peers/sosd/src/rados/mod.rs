//! The little of librados that sosd needs, behind a safe interface. All unsafe code is here.

#![allow(unsafe_code)]

mod api;
mod arguments;
mod config;
mod connection;
mod exit;
mod operation;

pub(crate) use config::Config;
pub(crate) use connection::Connection;
pub(crate) use exit::guard_exit;
pub(crate) use operation::{Change, Found, Room};

use rustix::io::Errno;

/// What an OSD answers to a client that is on the blocklist.
pub(crate) const BLOCKLISTED: Errno = Errno::SHUTDOWN;
/// A comparison in an operation did not hold, so none of it was applied.
pub(crate) const MISMATCH: Errno = Errno::CANCELED;

/// A comparison of bytes that fails returns minus this, less the place of the difference.
const MAX_ERRNO: i32 = 4095;

/// Reads a return value of librados.
fn checked(code: i32) -> Result<(), Errno> {
    match code {
        0.. => Ok(()),
        _ if code <= -MAX_ERRNO => Err(MISMATCH),
        _ => Err(Errno::from_raw_os_error(-code)),
    }
}
