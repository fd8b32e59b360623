//! A cache whose flushes go to a journal.

mod cancels;
mod commits;
mod forecasts;
mod mirrored;
mod refusals;
mod reports;
mod stores;

use std::fs;
use std::path::{Path, PathBuf};

use cached::JournalReport;
use nbd_client::Client;

use crate::support::{Exit, Host, Process, Server, pattern, wait_until};
use crate::{DISK_BYTES, KIB};

const DISK: [&str; 6] = ["--volume", "disk=8M", "--object-size", "1M", "--dirty-age", "1h"];
/// The path is relative to the host's directory.
const JOURNAL: [&str; 4] = ["--journal", "journal", "--journal-size", "4M"];
/// With this, a small commit reaches the store only when something demands it.
const LONG_LAG: [&str; 2] = ["--journal-lag", "1h"];
const SHORT_LAG: [&str; 2] = ["--journal-lag", "10ms"];
const BLOCK: usize = 4 * KIB;

/// The flags of a server with a disk and a journal.
fn flags<'a>(more: &[&'a str]) -> Vec<&'a str> {
    [&DISK[..], &JOURNAL, more].concat()
}

#[track_caller]
fn report(host: &Host) -> JournalReport {
    host.cache().journal.expect("the cache has a journal")
}

/// Opens the disk, and waits until the journal takes its flushes.
#[track_caller]
fn connect(host: &Host) -> Client {
    let mut disk = host.connect("disk");
    disk.write((DISK_BYTES - BLOCK) as u64, &[0; BLOCK]).unwrap();
    wait_until("the journal's session", || report(host).volumes == 1);
    disk
}

/// Writes a block that depends on `seed`, flushes, and returns the block.
#[track_caller]
fn commit(disk: &mut Client, offset: u64, seed: u64) -> Vec<u8> {
    let block = pattern(seed, BLOCK);
    disk.write(offset, &block).unwrap();
    disk.flush().unwrap();
    block
}

#[track_caller]
fn wait_until_shipped(host: &Host) {
    wait_until("the store to have the log", || report(host).lag_bytes == 0);
}

fn cut_power(server: &mut Server) {
    server.kill();
    server.lose_memory();
}

/// Runs a server that is expected not to start.
fn run_refused(host: &Host, args: &[&str]) -> Exit {
    Process::spawn(host.serve_command(args)).wait()
}

fn take_over(host: &Host, store: &str) -> Exit {
    host.run(&["volume", "takeover", "disk", "--store", store])
}

/// Serves the disk of `store` from a new host, which has no journal.
#[track_caller]
fn serve_elsewhere(store: &str) -> Server {
    let host = Host::new();
    take_over(&host, store).success();
    host.serve(&["--store", store])
}

fn check(host: &Host) -> Exit {
    host.run(&["check", "--store", &host.store(), "--journal", "journal"])
}

/// The files of one of the store's namespaces.
fn objects(host: &Host, namespace: u8) -> Vec<PathBuf> {
    fn walk(path: PathBuf) -> Vec<PathBuf> {
        match fs::read_dir(&path) {
            Ok(entries) => entries.flat_map(|entry| walk(entry.unwrap().path())).collect(),
            Err(_) => Vec::from_iter(path.is_file().then_some(path)),
        }
    }
    walk(host.path(&format!("store/objects/{namespace}")).into())
}

/// Where the file has the beginning of `data`.
fn find(path: &Path, data: &[u8]) -> Option<usize> {
    fs::read(path).unwrap().windows(32).position(|window| window == &data[..32])
}

/// Whether one of the volumes' objects has `data`.
fn is_in_place(host: &Host, data: &[u8]) -> bool {
    objects(host, 0).iter().any(|path| find(path, data).is_some())
}

/// Changes one bit of `data` where the file has it.
#[track_caller]
fn damage(path: impl AsRef<Path>, data: &[u8]) {
    let mut bytes = fs::read(&path).unwrap();
    bytes[find(path.as_ref(), data).expect("the file has the data")] ^= 1;
    fs::write(path, bytes).unwrap();
}

/// Commits that are numbered from 1, each of one block, so that a disk shows which it has.
#[derive(Default)]
struct Series {
    count: u64,
}

impl Series {
    /// Neighbours lie in different objects, and each place is written again and again.
    fn offset(number: u64) -> u64 {
        ((number % 8) << 20) + number % 13 * BLOCK as u64
    }

    #[track_caller]
    fn extend(&mut self, disk: &mut Client, count: u64) {
        for number in self.count + 1..=self.count + count {
            commit(disk, Self::offset(number), number);
        }
        self.count += count;
    }

    /// Expects the disk to be as it was after one of the commits, and returns that one's number.
    #[track_caller]
    fn last_on(&self, disk: &mut Client) -> u64 {
        let found = disk.read(0, DISK_BYTES as u32).unwrap();
        let place = |number| Self::offset(number) as usize..Self::offset(number) as usize + BLOCK;
        let is_there = |&number: &u64| found[place(number)] == pattern(number, BLOCK);
        let last = (1..=self.count).rfind(is_there).unwrap_or(0);
        let mut expected = vec![0; DISK_BYTES];
        (1..=last).for_each(|it| expected[place(it)].copy_from_slice(&pattern(it, BLOCK)));
        assert!(found == expected, "the disk has commit {last}, but not all before it");
        last
    }
}
