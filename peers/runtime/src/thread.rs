//! Threads that have done all their allocating before their first request.

use std::io;
use std::sync::{Arc, Barrier};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

/// Parks the calling thread for no time. parking_lot may allocate the first time that a thread
/// parks, which would otherwise happen at some contended lock on the request path.
pub fn warm_up() {
    Condvar::new().wait_for(&mut Mutex::new(()).lock(), Duration::ZERO);
}

/// Runs `work` on a thread called `name`, and returns once that thread has [warmed up](warm_up).
/// The kernel shows the first 15 bytes of the name.
pub fn spawn<T: Send + 'static>(
    name: impl Into<String>,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let ready = Arc::new(Barrier::new(2));
    let warm = ready.clone();
    let thread = Builder::new().name(name.into()).spawn(move || {
        warm_up();
        warm.wait();
        work()
    })?;
    ready.wait();
    Ok(thread)
}
