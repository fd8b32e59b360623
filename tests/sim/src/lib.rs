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
mod remote;
mod store;
mod takeover;
mod world;

use std::ops::Range;
use std::panic;

pub use env::Coverage;

/// Lives one life, and says what happened in it. With `tracing`, it prints each event.
///
/// # Panics
/// If a promise is broken.
pub fn live(seed: u64, tracing: bool) -> Coverage {
    world::World::new(seed, tracing).live()
}

/// Lives one life for each seed. The error is the first seed that failed.
pub fn live_all(seeds: Range<u64>) -> Result<Coverage, u64> {
    let mut total = Coverage::new();
    for seed in seeds {
        for (event, count) in panic::catch_unwind(|| live(seed, false)).map_err(|_| seed)? {
            *total.entry(event).or_default() += count;
        }
    }
    Ok(total)
}
