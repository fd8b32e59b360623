//! The gateway over vlmcd, cached and filed, driven by a front end of our own and by `blkio`.

mod front_end;
mod layouts;
mod malformed;
mod requests;
mod restarts;
mod server;
mod sessions;
mod sharing;

use std::time::{Duration, Instant};

/// Polls until `condition` holds, and panics if it takes long even for a loaded machine.
#[track_caller]
fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !condition() {
        assert!(Instant::now() < deadline, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_micros(200));
    }
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
