//! The gateway over vlmcd, cached and filed, driven by a front end of our own and by `blkio`.

mod dirty_log;
mod disconnects;
mod front_end;
mod layouts;
mod listening;
mod malformed;
mod requests;
mod restarts;
mod server;
mod sessions;
mod sharing;

use conformance::{noise, wait_until};
