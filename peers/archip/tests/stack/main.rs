//! The promises, held against real processes.

mod ages;
mod clones;
mod exports;
mod faults;
mod formats;
mod full;
mod holders;
mod journal;
mod kills;
mod migrations;
mod mirror;
mod names;
mod neighbours;
mod plug;
mod policies;
mod pools;
mod promotions;
mod slips;
mod stores;
#[path = "../support/mod.rs"]
mod support;
mod troubleshooting;
mod warming;
mod years;

use support::{Host, Process, Server};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;
/// A disk of `DISK_BYTES` that is four times its cache, and has more objects than that holds.
const TIGHT: [&str; 8] =
    ["--volume", "disk=8M", "--cache-size", "2M", "--object-size", "256K", "--max-objects", "16"];
const DISK_BYTES: usize = 8 * MIB;

/// A server whose blocker is a process of its own, which a test can stop or starve.
fn serve_on_filed(args: &[&str]) -> (Server, Process) {
    let host = Host::new();
    let filed = host.peer("filed", &["--store", &host.store()]);
    (host.serve(&[&["--store", "port:blocker"], args].concat()), filed)
}
