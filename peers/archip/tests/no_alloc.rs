//! The whole serving process allocates nothing across hits, misses, evictions, write-back and commits
//! to a journal.
//!
//! The server runs as a library in this process. Its client, the test's thread, is not counted.
//!
//! Copy-on-write hides inherited objects, and the volume manager then allocates to reclaim them, on its own
//! thread and at its own time. So that thread is counted only for volumes that inherit nothing.

mod support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use archip::{Cli, Status};
use clap::Parser;
use nbd_client::{Client, Request};
use rustix::process::{Signal, getpid, kill_process};
use support::{Host, wait_for, wait_until};

const MIB: u64 = 1 << 20;
const DISK_BYTES: u64 = 16 * MIB;

static BY_MANAGER: AtomicU64 = AtomicU64::new(0);
static BY_OTHER_THREADS: AtomicU64 = AtomicU64::new(0);

thread_local! {
    static IS_COUNTED: Cell<bool> = const { Cell::new(true) };
}

fn count_allocation() {
    // Asking for the thread's name allocates too.
    if IS_COUNTED.replace(false) {
        let is_manager = rustix::thread::name().is_ok_and(|name| name.as_c_str() == c"vlmcd");
        (if is_manager { &BY_MANAGER } else { &BY_OTHER_THREADS }).fetch_add(1, SeqCst);
        IS_COUNTED.set(true);
    }
}

/// How often the manager's thread allocates while `work` runs, and how often the server's others do.
fn allocations_during(work: impl FnOnce()) -> [u64; 2] {
    let counts = || [&BY_MANAGER, &BY_OTHER_THREADS].map(|count| count.load(SeqCst));
    let before = counts();
    work();
    let after = counts();
    [after[0] - before[0], after[1] - before[1]]
}

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged, and counting does not unwind.
// The provided `realloc` and `alloc_zeroed` come through `alloc`.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count_allocation();
        // SAFETY: the caller keeps this method's contract, which is the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the pointer came from `System.alloc` above, with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Batches of requests of every kind and alignment, half of them in a region that stays cached.
fn exercise(disks: &mut [Client], random: &mut fastrand::Rng) {
    let data = support::pattern(1, 300 << 10);
    for _ in 0..60 {
        for disk in disks.iter_mut() {
            let span = if random.bool() { 64 << 10 } else { DISK_BYTES - MIB };
            let is_reading = random.bool();
            for _ in 0..16 {
                let offset = random.u64(..span) & [!0, !511, !4095][random.usize(..3)];
                let len = [1, 512, 4096, 4096, 4096, 70_000, data.len()][random.usize(..7)];
                let request = match random.u8(..20) {
                    _ if is_reading => Request::read(offset, len as u32),
                    0 => Request::flush(),
                    1 => Request::zero(offset, len as u32),
                    2 => Request::trim(offset, len as u32),
                    3 => Request::block_status(offset, len as u32),
                    4 => Request::write(offset, &data[..len]).fua(),
                    _ => Request::write(offset, &data[..len]),
                };
                disk.send(request).unwrap();
            }
            disk.receive_all().unwrap().into_iter().for_each(|reply| _ = reply.ok().unwrap());
        }
    }
    // A sequential stream sets read-ahead off.
    (0..64).for_each(|block| _ = disks[0].read(block << 16, 1 << 16).unwrap());
}

/// Whether a thread that serves a command, or finishes the start, is still there.
fn is_doing_chores() -> bool {
    let threads = std::fs::read_dir("/proc/self/task").unwrap().flatten();
    let mut names = threads.filter_map(|it| std::fs::read_to_string(it.path().join("comm")).ok());
    names.any(|name| ["command", "reclaim"].contains(&name.trim_end()))
}

/// The cases run in turn, since the count and the signal that stops a server are the whole process's.
#[test]
fn serving_allocates_nothing() {
    IS_COUNTED.set(false);
    for has_journal in [false, true] {
        assert_eq!(count_allocations(has_journal, false), [0, 0], "journal: {has_journal}");
        let [_, by_other_threads] = count_allocations(has_journal, true);
        assert_eq!(by_other_threads, 0, "with a clone; journal: {has_journal}");
    }
}

fn count_allocations(has_journal: bool, has_clone: bool) -> [u64; 2] {
    let host = Host::new();
    let journal =
        format!("--journal {} --journal-size 1M --journal-lag 20ms", host.path("journal"));
    let line = format!(
        "archip serve --run-dir {} --store {} --volume disk={DISK_BYTES} --threads 2 \
         --cache-size 2M --max-objects 8 --object-size 512K --dirty-age 20ms {}",
        host.run_dir().display(),
        host.store(),
        if has_journal { &journal } else { "" }
    );
    let cli = Cli::try_parse_from(line.split_whitespace()).unwrap();
    let server = std::thread::spawn(move || cli.run());
    wait_for("the server", || Status::fetch(&host.run_dir()).ok());
    // A clone adds copy-on-write, and the disk's objects that do not exist yet add first writes.
    let mut disk = host.connect("disk");
    disk.write(0, &support::pattern(2, DISK_BYTES as usize / 2)).unwrap();
    let by_commands = allocations_during(|| {
        if has_clone {
            host.json(&["volume", "snapshot", "disk", "golden"]);
            host.json(&["volume", "clone", "golden", "guest"]);
        } else {
            host.json(&["volume", "create", "guest", "--size", "16M"]);
        }
    });
    assert!(!by_commands.contains(&0), "a command allocates, and must count: {by_commands:?}");
    let mut disks = [disk, host.connect("guest"), host.connect("disk")];
    disks.iter_mut().for_each(|disk| disk.flush().unwrap());
    let cached::Report { traffic: before, journal: journal_before, .. } = host.cache();
    wait_until("the chores to end", || !is_doing_chores());

    let allocations = allocations_during(|| exercise(&mut disks, &mut fastrand::Rng::with_seed(1)));

    let cache = host.status().cache.unwrap();
    let after = cache.traffic;
    assert!(after.read_hit_bytes > before.read_hit_bytes + MIB, "{after:?}");
    // Each is many times the cache's size, so much has been evicted.
    assert!(after.read_miss_bytes > before.read_miss_bytes + 4 * cache.size_bytes, "{after:?}");
    assert!(after.store_write_bytes > before.store_write_bytes + 4 * cache.size_bytes, "{after:?}");
    assert_eq!(cache.journal.is_some(), has_journal);
    if let Some((before, after)) = journal_before.zip(cache.journal) {
        // The ring has gone round, so its log has been shipped and its space given back.
        assert!(after.written_bytes > before.written_bytes + 2 * after.size_bytes, "{after:?}");
        assert!(after.commits > before.commits + 50 && after.error.is_none(), "{after:?}");
    }
    drop(disks);
    kill_process(getpid(), Signal::TERM).unwrap();
    server.join().unwrap().unwrap();
    allocations
}
