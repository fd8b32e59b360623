//! The `filed` program, as a process that can be killed.

use std::fs;
use std::path::Path;
use std::process::Command;

use conformance::{Call, Client, Process, assert_refused, name, noise, wait_until};
use rustix::process::{Resource, Rlimit, Signal, prlimit};
use tempfile::TempDir;
use xseg::{Fault, Flags, Op, Segment};

fn command(dir: &Path, store: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_filed"));
    command.env_clear().current_dir(dir).args(["--run-dir", "run", "--store", store]);
    command
}

fn start(dir: &Path, args: &[&str]) -> Process {
    Process::spawn(command(dir, "store").args(args))
}

fn connect(dir: &Path) -> Client {
    let segment = Segment::open(dir.join("run")).unwrap();
    wait_until("filed has its port", || segment.find("blocker").is_some());
    Client::new(&segment, segment.find("blocker").unwrap())
}

#[test]
fn kills_under_load_cost_a_pause_and_no_error() {
    const OBJECTS: usize = 48;
    let dir = TempDir::new().unwrap();
    let mut filed = start(dir.path(), &[]);
    let (mut client, mut rng) = (connect(dir.path()), fastrand::Rng::with_seed(1));
    let (grant, source, inherited) =
        (client.acquire(1, "holder"), name("source"), noise(0, 32 << 10));
    client.ok(Call::write(&source, 0, &inherited));
    let object = |index: usize| name(format!("layer.{index:08x}"));
    let (mut models, mut interrupted) = (vec![vec![0; inherited.len()]; OBJECTS], 0);
    for iteration in 0..25 {
        let mut tags = Vec::new();
        for (index, model) in models.iter_mut().enumerate() {
            let call = match rng.u8(..6) {
                0 => {
                    model.fill(0);
                    Call::new(Op::Delete, &object(index))
                }
                1 => {
                    model.copy_from_slice(&inherited);
                    Call::copy(&object(index), &source).flags(Flags::FROZEN)
                }
                _ => {
                    let extent = |start| (start + rng.usize(..4096), noise(rng.u64(..), 4096));
                    let extents = [0, 8 << 10, 16 << 10, 24 << 10].map(extent);
                    extents.iter().for_each(|(at, it)| model[*at..][..4096].copy_from_slice(it));
                    Call::write_extents(&object(index), &extents)
                }
            };
            tags.push(client.send(&call.under(grant)));
        }
        // Every other kill comes at once, so that some find work under way on any machine.
        let (early, late) = tags.split_at(iteration % 2 * rng.usize(..OBJECTS / 2));
        early.iter().for_each(|&tag| assert_eq!(client.finish(tag).outcome, Ok(0)));
        drop(filed);
        filed = start(dir.path(), &[]);
        late.iter().for_each(|&tag| assert_eq!(client.finish(tag).outcome, Ok(0)));
        interrupted += usize::from(client.status()["served"] != 0);
        (0..OBJECTS).for_each(|index| client.expect(&object(index), 0, &models[index]));
    }
    assert!(interrupted > 0, "no kill found a request in flight");
    let store = dir.path().join("store");
    assert_eq!(filed::Store::open_existing(&store).unwrap().check(), []);
    assert_eq!(fs::read_dir(store.join("staging")).unwrap().count(), 0);
}

#[test]
fn sigterm_leaves_what_is_unserved_to_a_successor() {
    let dir = TempDir::new().unwrap();
    let mut slow = start(dir.path(), &["--store-delay", "3600s"]);
    let mut client = connect(dir.path());
    let write = client.send(&Call::write(&name("object"), 0, b"data"));
    client.status();
    assert!(slow.stop(Signal::TERM).success());
    let _successor = start(dir.path(), &[]);
    assert_eq!(client.finish(write).outcome, Ok(0));
    client.expect(&name("object"), 0, b"data");
}

#[test]
fn a_write_that_the_kernel_has_no_room_for_can_be_retried() {
    let dir = TempDir::new().unwrap();
    let filed = start(dir.path(), &[]);
    let (mut client, bytes) = (connect(dir.path()), noise(1, 64 << 10));
    client.status();
    let limit = Rlimit { current: Some(4096), ..rustix::process::getrlimit(Resource::Fsize) };
    let before = prlimit(Some(filed.pid()), Resource::Fsize, limit).unwrap();
    assert_eq!(client.ask(Call::write(&name("object"), 0, &bytes)), Err(Fault::NoSpace));
    assert_eq!(client.status()["last_fault"], "the store is full");
    prlimit(Some(filed.pid()), Resource::Fsize, before).unwrap();
    client.ok(Call::write(&name("object"), 0, &bytes));
    client.expect(&name("object"), 0, &bytes);
}

#[test]
fn a_bad_start_is_one_line_and_an_exit_code() {
    let dir = TempDir::new().unwrap();
    let _running = start(dir.path(), &[]);
    connect(dir.path()).status();
    fs::write(dir.path().join("file"), "").unwrap();
    for (store, args, code, words) in [
        ("file", &[][..], 1, "is not a directory"),
        (".", &[], 1, "holds other files"),
        ("store", &[], 1, "held by a running peer"),
        ("store", &["--port", "a/b"], 2, "bad port name"),
        ("store", &["--store-delay", "-1ms"], 2, "--store-delay"),
    ] {
        assert_refused(command(dir.path(), store).args(args), code, words);
    }
}
