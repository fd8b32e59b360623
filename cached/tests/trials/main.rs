//! What the simulation cannot see: real threads, odd requests, odd pools and allocations.

mod allocation;
mod leases;
mod neighbours;
mod pools;
mod pressure;
mod recovery;
mod requests;
mod rig;
mod starting;
#[expect(dead_code, reason = "the simulation uses the rest")]
#[path = "../../../tests/sim/src/store.rs"]
mod store;
mod threads;

/// Runs `trial` for each seed below `count`, or among `SEEDS=first..end`, and names one that fails.
fn for_each_seed(count: u64, trial: fn(u64)) {
    let seeds = std::env::var("SEEDS").map_or(0..count, |text| {
        let (first, end) = text.split_once("..").expect("SEEDS=first..end");
        first.parse().unwrap()..end.parse().unwrap()
    });
    for seed in seeds {
        assert!(std::panic::catch_unwind(|| trial(seed)).is_ok(), "seed {seed} failed");
    }
}
