//! How long clients go without service after a power cut that leaves a full journal.

use std::fs::{self, DirBuilder, File};
use std::io::Read;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use runtime::format_size;
use rustix::fs::{Advice, fadvise};

use crate::ceph::Cluster;
use crate::commit::{BLOCK_BYTES, Guest, Pattern, SCATTERED_WRITES, connect};
use crate::fio::Fio;
use crate::job::millis;
use crate::journal::{JournalStatus, Subject};
use crate::lab::{GIB, Lab, MIB};
use crate::report::{Findings, Table, Target};

const JOURNAL_BYTES: u64 = GIB;
const DISK: &str = "disk";
const TIME: &str = "time";
const SERVING: &str = "from the start until a read is served";
const READING: &str = "reading the journal's file";
/// The journal counts as full once no commit is answered for this long.
const STALL_MILLIS: u64 = 3000;

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let bytes = lab.scaled(JOURNAL_BYTES);
    let mut times = Table::new("After a power cut", "what", "milliseconds");
    let mut contents = Table::new("The journal at the power cut", "what", "MiB");
    lab.turns(3, &mut [()], |()| {
        let cluster = Cluster::start(lab)?;
        let start = Instant::now();
        let plain = Subject::sized(lab, cluster.store(), 2 * bytes, None, "")?;
        times.add("a start with no journal", TIME, millis(start.elapsed()));
        plain.stop()?;
        let mut subject = Subject::sized(lab, cluster.store(), 2 * bytes, Some(bytes), "")?;
        let path = subject.journal_path().context("the server has no journal")?;
        subject.write_volume(DISK, bytes)?;
        let cut = fill_and_cut_power(lab, &cluster, &mut subject)?;
        for (row, bytes) in [
            ("room for records", cut.journal.size_bytes),
            ("in use", cut.journal.used_bytes),
            ("committed data that the store lacks", cut.committed_bytes),
        ] {
            contents.add(row, "size", bytes as f64 / MIB as f64);
        }

        let before = read_cold(&path)?;
        evict(&path)?;
        let start = Instant::now();
        subject.server.start_again()?;
        let (offset, expected) = cut.last_write;
        let found = connect(&subject.host().uri(DISK))?.read(offset, BLOCK_BYTES as u32)?;
        times.add(SERVING, TIME, millis(start.elapsed()));
        ensure!(found == expected, "the last commit before the power cut is lost");
        subject.server.process.kill();
        drop(cluster);
        times.add(READING, TIME, millis(before.min(read_cold(&path)?)));
        Ok(())
    })?;

    let what =
        format!("serving again with a full journal of {}, against reading it", format_size(bytes));
    let targets = vec![Target::at_most(2.0, what, times.ratio(SERVING, READING, TIME)?)];
    let method = format!(
        "The store is RADOS with one local OSD. The journal and a fully written disk have {} each, \
         and the cache twice that. The OSD is killed, and a client commits {SCATTERED_WRITES} \
         scattered blocks of 4 KiB at a time, none of them twice, until no commit is answered for \
         {:?}. The server gets `SIGKILL`, its run directory is removed, and the OSD comes back. \
         The clock runs from the server's start until a new NBD connection has read the last block \
         that was committed. The file is read in pieces of 1 MiB before and after that, and the \
         shorter time counts. It is evicted from the page cache before each of the three.",
        format_size(bytes),
        lab.millis(STALL_MILLIS)
    );
    Ok(Findings { method, tables: vec![times, contents], targets })
}

struct PowerCut {
    journal: JournalStatus,
    committed_bytes: u64,
    /// The offset and the data of the last write whose flush was answered.
    last_write: (u64, Vec<u8>),
}

fn fill_and_cut_power(lab: &Lab, cluster: &Cluster, subject: &mut Subject<'_>) -> Result<PowerCut> {
    let (uri, bytes) = (subject.host().uri(DISK), lab.scaled(JOURNAL_BYTES));
    let mut guest = Guest::new(&uri, Pattern::Distinct)?;
    // The volume's map and its log's head need the store.
    Fio { bytes, ..Fio::new(lab, &uri) }.scan()?;
    guest.commit()?;
    cluster.kill_osd(lab)?;

    let committed = AtomicU64::new(0);
    let (journal, last_write) = thread::scope(|scope| {
        // The kill ends this thread, by failing the commit that waits for room.
        let writer = scope.spawn(|| {
            let mut last_write = guest.last_write();
            while committed.load(Relaxed) < bytes && guest.commit().is_ok() {
                last_write = guest.last_write();
                committed.fetch_add(SCATTERED_WRITES * BLOCK_BYTES, Relaxed);
            }
            last_write
        });
        let mut seen = 0;
        let stalled = lab.wait_for("a full journal", lab.millis(STALL_MILLIS), || {
            let now = committed.load(Relaxed);
            let has_stalled = std::mem::replace(&mut seen, now) == now && now > bytes / 2;
            Ok((has_stalled || writer.is_finished()).then_some(()))
        });
        let journal = stalled.and_then(|()| subject.journal());
        subject.server.process.kill();
        (journal, writer.join().expect("a guest never panics"))
    });
    let (journal, committed_bytes) = (journal?, committed.into_inner());
    ensure!(committed_bytes > bytes / 2, "a commit failed after {}", format_size(committed_bytes));

    let run_dir = subject.host().run_dir();
    fs::remove_dir_all(run_dir)?;
    DirBuilder::new().mode(0o700).create(run_dir)?;
    cluster.start_osd(lab)?;
    Ok(PowerCut { journal, committed_bytes, last_write })
}

fn evict(path: &Path) -> Result<File> {
    let file = File::open(path)?;
    // Dirty pages would stay.
    file.sync_all()?;
    fadvise(&file, 0, None, Advice::DontNeed)?;
    Ok(file)
}

fn read_cold(path: &Path) -> Result<Duration> {
    let (mut file, mut piece) = (evict(path)?, vec![0; MIB as usize]);
    let start = Instant::now();
    while file.read(&mut piece)? > 0 {}
    Ok(start.elapsed())
}
