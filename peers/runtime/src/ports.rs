//! Binding and finding ports while peers come and go.

use std::time::{Duration, Instant};

use xseg::{Error, Port, PortId, PortOptions, Segment};

use crate::Shutdown;

/// How long a killed process may take to let go of its locks: it unmaps its memory first.
const EXIT_TIME: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_millis(10);

/// Like [`Segment::bind`], but gives a predecessor that was just killed two seconds to be gone.
pub fn bind(segment: &Segment, name: &str, options: &PortOptions) -> Result<Port, Error> {
    let deadline = Instant::now() + EXIT_TIME;
    loop {
        match segment.bind(name, options) {
            Err(Error::PortBusy(_)) if Instant::now() < deadline => std::thread::sleep(RETRY),
            result => return result,
        }
    }
}

/// Waits until a running peer holds port `name`, and logs that it does if it takes a while.
/// Returns `None` if `shutdown` comes first.
pub fn wait_for_port(segment: &Segment, name: &str, shutdown: &Shutdown) -> Option<PortId> {
    let mut announce_at = Some(Instant::now() + Duration::from_millis(500));
    loop {
        if let Some(id) = segment.find(name).filter(|&id| segment.is_alive(id)) {
            return Some(id);
        }
        if announce_at.take_if(|at| Instant::now() >= *at).is_some() {
            tracing::info!("waiting for a peer to serve port {name}");
        }
        if shutdown.wait_for(if announce_at.is_some() { RETRY } else { 10 * RETRY }) {
            return None;
        }
    }
}
