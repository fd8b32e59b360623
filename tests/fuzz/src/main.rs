#![doc = include_str!("../README.md")]
#![cfg_attr(fuzzing, no_main)]

mod bridge;
mod catalog;
mod host;
mod input;
mod journal;
mod nbd;
mod pool;
#[expect(dead_code, reason = "the simulation uses the rest")]
#[path = "../../sim/src/store.rs"]
mod store;
mod vhost;

use std::sync::LazyLock;

/// One parser, and what is asserted of it.
struct Target {
    name: &'static str,
    /// Valid inputs, for the fuzzer to start from.
    seeds: fn() -> Vec<Vec<u8>>,
    /// Returns whether the input was accepted, and panics if the product has broken a promise.
    run: fn(&[u8]) -> bool,
}

const TARGETS: [Target; 6] = [
    Target { name: "pool", seeds: pool::seeds, run: pool::run },
    Target { name: "journal", seeds: journal::seeds, run: journal::run },
    Target { name: "catalog", seeds: catalog::seeds, run: catalog::run },
    Target { name: "nbd", seeds: nbd::seeds, run: nbd::run },
    Target { name: "bridge", seeds: bridge::seeds, run: bridge::run },
    Target { name: "vhost", seeds: vhost::seeds, run: vhost::run },
];

static CHOSEN: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").expect("FUZZ_TARGET names a target");
    TARGETS.iter().find(|target| target.name == name).expect("there is such a target")
});

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(init: write_seeds(), |bytes: &[u8]| {
    (CHOSEN.run)(bytes);
});

#[cfg_attr(not(fuzzing), expect(dead_code, reason = "only libFuzzer needs the seeds as files"))]
fn write_seeds() {
    let Some(corpus) = std::env::var_os("FUZZ_SEEDS") else { return };
    for (number, seed) in (CHOSEN.seeds)().into_iter().enumerate() {
        assert!((CHOSEN.run)(&seed), "seed {number} is refused");
        let path = std::path::Path::new(&corpus).join(format!("seed-{number}"));
        std::fs::write(path, seed).expect("the corpus can be written");
    }
}

/// Without libFuzzer, runs the inputs in the files that are named.
#[cfg(not(fuzzing))]
fn main() -> std::io::Result<()> {
    for path in std::env::args().skip(1) {
        let is_accepted = (CHOSEN.run)(&std::fs::read(&path)?);
        println!("{path}: {}", if is_accepted { "accepted" } else { "refused" });
    }
    Ok(())
}

#[test]
fn each_target_accepts_its_seeds_and_refuses_some_damaged_ones() {
    for Target { name, seeds, run } in TARGETS {
        let (mut rng, mut refused) = (fastrand::Rng::with_seed(0), 0);
        for (number, seed) in seeds().into_iter().enumerate() {
            assert!(run(&seed), "{name} refuses seed {number}");
            for _ in 0..8 {
                let mut damaged = seed.clone();
                (0..4).for_each(|_| damaged[rng.usize(..seed.len())] = rng.u8(..));
                refused += usize::from(!run(&damaged));
            }
        }
        assert!(refused > 0, "{name} refuses nothing");
    }
}
