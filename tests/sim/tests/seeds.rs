//! The fixed seeds that every test run lives through.

fn live(seeds: std::ops::Range<u64>) {
    let coverage = sim::live_all(seeds).unwrap_or_else(|seed| {
        panic!("seed {seed} failed; trace it with `cargo run -p archip-sim -- --seed {seed}`")
    });
    for event in [
        "reads checked",
        "bytes read from the cache",
        "bytes missed",
        "bytes set aside",
        "bytes promoted",
        "a clone is made",
        "a volume is rolled back",
        "two volumes are frozen together",
        "volumes that end on a merged layer",
        "copies through a mask",
        "a stale standby refuses promotion",
        "the link is cut",
        "the standby is killed between two stores",
        "the store fails a request",
        "the cache is killed between two stores",
        "the cache unplugs",
        "the blocker is killed",
        "the other host takes over",
        "the server stops cleanly",
        "a server stops cleanly after a crash",
        "a client dies with a change under way",
        "a twin asks for an open volume",
        "a volume is taken from a live server",
        "the store is restored from a backup",
        "the pool is lost behind the server",
        "the pool is removed under its cache",
        "the cache's machine reboots in good order",
        "a flush tells of a lost pool",
        "reads of a reclaimed source",
        "the host is lost with its journal",
        "the power goes while the journal is written",
        "a power cut tears a write to the journal",
        "laps of a journal",
        "takeovers that go back to an earlier commit",
        "a volume is refused for want of its journal",
        "journals that fail",
        "pages that a database rewrites",
        "a guest migrates",
        "a guest resumes on its source",
        "a migration is cancelled",
        "switches with nothing dirty",
        "reads checked on the other side of a migration",
        "a host of a migration loses its memory behind the guest",
    ] {
        assert!(coverage.get(event).is_some_and(|&count| count > 0), "no seed reached: {event}");
    }
}

#[test]
fn first_half() {
    live(0..7000);
}

#[test]
fn second_half() {
    live(7000..14_000);
}

#[test]
fn a_seed_repeats_exactly() {
    for seed in 0..50 {
        assert_eq!(sim::live(seed, false), sim::live(seed, false), "seed {seed}");
    }
}

#[test]
fn rare_seeds_beyond_the_first() {
    // A power cut behind a live server meets a change that waits for the log, a scan or a request
    // for a lease.
    let power_cuts = [14_226, 33_647, 40_492, 47_273, 80_561, 82_984];
    // A snapshot's flush meets the recovery after a kill.
    let early_flush = 17_635;
    // A server is stopped after a power cut, before it may replay the journal.
    let early_stops = [49_638, 57_566];
    // A volume is shrunk while the renewal of its lease has stopped halfway.
    let early_resize = 15_104;
    for seed in power_cuts.into_iter().chain([early_flush, early_resize]).chain(early_stops) {
        sim::live_all(seed..seed + 1).expect("no seed fails");
    }
}
