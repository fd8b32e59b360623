#![doc = include_str!("../README.md")]
#![forbid(unsafe_code)]

/// Prints a line if the life is being traced.
macro_rules! trace {
    ($env:expr, $($line:tt)*) => {
        if $env.tracing {
            println!("{:6} {}", $env.step, format_args!($($line)*));
        }
    };
}

mod admin;
mod blocker;
mod cache;
mod checker;
mod clients;
mod device;
mod env;
mod episodes;
mod fuse;
mod host;
mod leftovers;
mod migration;
mod remote;
mod store;
mod takeover;
mod wal;
mod world;

use std::ops::Range;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

pub use env::Coverage;

/// A life takes milliseconds. One that takes this long has a peer that loops within a single step.
const DEADLINE: Duration = Duration::from_secs(120);

/// Lives one life, and says what happened in it. With `tracing`, it prints each event.
///
/// # Panics
/// If a promise is broken.
pub fn live(seed: u64, tracing: bool) -> Coverage {
    world::World::new(seed, tracing).live()
}

/// Lives one life for each seed. The error is the first seed that failed, or that did not end.
pub fn live_all(seeds: Range<u64>) -> Result<Coverage, u64> {
    let mut total = Coverage::new();
    for seed in seeds {
        let (sender, lives) = mpsc::channel();
        // A panic's message has the thread's name, even in a build that then aborts.
        let thread = thread::Builder::new().name(format!("seed {seed}"));
        thread.spawn(move || sender.send(live(seed, false))).expect("a thread for the life");
        let life = lives.recv_timeout(DEADLINE).map_err(|error| {
            if error == RecvTimeoutError::Timeout {
                eprintln!("seed {seed} has not ended after {DEADLINE:?}");
            }
            seed
        });
        for (event, count) in life? {
            *total.entry(event).or_default() += count;
        }
    }
    Ok(total)
}
