//! What one guest's flood does to another guest's hits, misses and commits.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nbd_client::Client;
use runtime::format_size;

use super::{BANDWIDTH, MICROS};
use crate::ceph::Cluster;
use crate::fio::Fio;
use crate::job::{Job, micros};
use crate::lab::{KIB, Lab, PATIENCE};
use crate::report::{Findings, Table, Target};
use crate::server::{Host, Server, Store};

const PAGE_BYTES: u64 = 4 * KIB;
const READ_BYTES: u64 = 16 * KIB;
const PAUSE: Duration = Duration::from_millis(1);
const ALONE: &str = "alone";
const BESIDE: &str = "beside";
const APART: &str = "apart";

struct Flood {
    name: &'static str,
    job: Job,
    is_sequential: bool,
}

const FLOODS: [Flood; 4] = [
    Flood { name: "sequential writes", job: Job::WRITE.kib(1024).depth(32), is_sequential: true },
    Flood { name: "random writes", job: Job::WRITE.depth(32), is_sequential: false },
    Flood { name: "sequential reads", job: Job::READ.kib(1024).depth(32), is_sequential: true },
    Flood { name: "random reads", job: Job::READ.depth(32), is_sequential: false },
];

impl Flood {
    /// Returns its MiB a second.
    fn run(&self, fio: &Fio<'_>, ramp: Duration, time: Duration) -> Result<f64> {
        let rate = match self.is_sequential {
            true => fio.sequential_after(self.job, ramp, time),
            false => fio.random_after(self.job, ramp, time),
        };
        Ok(self.job.mib_per_second(rate?.iops))
    }
}

/// Its disk begins with its working set. It commits just after that, and misses in the second half.
struct Guest {
    client: Client,
    working_set_bytes: u64,
    disk_bytes: u64,
}

impl Guest {
    /// Makes and fills its disk.
    fn create(lab: &Lab, host: &Host<'_>, cache_bytes: u64, disk_bytes: u64) -> Result<Self> {
        host.archip(&format!("volume create guest --size {disk_bytes}"))?;
        Fio { bytes: disk_bytes, ..Fio::new(lab, &host.uri("guest")) }.fill()?;
        let mut client = Client::connect(&host.uri("guest"))?;
        client.wire().set_timeout(PATIENCE)?;
        Ok(Self { client, working_set_bytes: cache_bytes / 8, disk_bytes })
    }

    /// Reads the working set in a random order, and returns the percentage that was cached.
    fn read_working_set(&mut self, host: &Host<'_>) -> Result<f64> {
        let mut offsets = Vec::from_iter((0..self.working_set_bytes).step_by(READ_BYTES as usize));
        fastrand::shuffle(&mut offsets);
        let before = host.cache_status("read_miss_bytes")?;
        offsets.iter().try_for_each(|&at| self.client.read(at, READ_BYTES as u32).map(drop))?;
        let missed = host.cache_status("read_miss_bytes")? - before;
        Ok(100.0 - 100.0 * missed as f64 / self.working_set_bytes as f64)
    }

    /// Commits and misses in turn for `time`, and returns the sorted times of each.
    fn work(&mut self, time: Duration) -> Result<[Vec<Duration>; 2]> {
        let (mut commits, mut misses, start) = (Vec::new(), Vec::new(), Instant::now());
        while start.elapsed() < time {
            let began = Instant::now();
            self.client.write(self.working_set_bytes, &[fastrand::u8(..); PAGE_BYTES as usize])?;
            self.client.flush()?;
            commits.push(began.elapsed());
            std::thread::sleep(PAUSE);
            let pages = self.disk_bytes / PAGE_BYTES;
            let (offset, began) = (fastrand::u64(pages / 2..pages) * PAGE_BYTES, Instant::now());
            self.client.read(offset, PAGE_BYTES as u32)?;
            misses.push(began.elapsed());
            std::thread::sleep(PAUSE);
        }
        Ok([commits, misses].map(|mut times| {
            times.sort();
            times
        }))
    }

    /// Works while `flood` runs on `fio`'s disk. Returns the guest's times and the flood's speed.
    fn work_beside(
        &mut self,
        flood: &Flood,
        fio: &Fio<'_>,
        ramp: Duration,
        time: Duration,
    ) -> Result<([Vec<Duration>; 2], f64)> {
        let (samples, speed) = std::thread::scope(|scope| {
            let speed = scope.spawn(|| flood.run(fio, ramp, time));
            (self.work(ramp).and_then(|_| self.work(time)), speed.join().ok())
        });
        Ok((samples?, speed.context("the flood's thread panicked")??))
    }
}

pub(super) fn on_files(lab: &Lab) -> Result<Findings> {
    run(lab, Store::SlowFiles)
}

pub(super) fn on_rados(lab: &Lab) -> Result<Findings> {
    run(lab, Cluster::start(lab)?.store())
}

fn run(lab: &Lab, store: Store<'_>) -> Result<Findings> {
    let (bytes, ramp, time) = (lab.data_bytes(), lab.millis(1000), lab.millis(3000));
    let (cache_bytes, disk_bytes) = ((bytes / 8).max(16 << 20), bytes / 2);
    let flags = format!("--cache-size {cache_bytes} --volume flood={bytes}");
    let start = || {
        let server = Server::start(lab, store, &flags)?;
        let fio = Fio::new(lab, &server.host.uri("flood"));
        fio.fill().map(|()| (server, fio))
    };
    let (server, fio) = start()?;
    let host = &server.host;
    // A second server on RADOS would share the OSD.
    let other = (!matches!(store, Store::Rados(_))).then(start).transpose()?;

    let mut hits = Table::new("The working set that is left", "flood", "percent");
    let mut speeds = Table::new("The flood's speed", "flood", BANDWIDTH);
    let mut times = ["Commits", "Misses"].map(|title| Table::new(title, "flood", MICROS));
    lab.turns(3, &mut { FLOODS }, |flood| {
        let mut record = |when, samples: [Vec<Duration>; 2]| {
            for (table, samples) in times.iter_mut().zip(samples) {
                for percent in [50, 99] {
                    let time = samples[samples.len() * percent / 100];
                    table.add(flood.name, format!("p{percent} {when}"), micros(time));
                }
            }
        };
        // A new disk, since the misses of earlier turns would add to the guest's working set.
        let mut guest = Guest::create(lab, host, cache_bytes, disk_bytes)?;
        host.archip("cache flush")?;
        speeds.add(flood.name, ALONE, flood.run(&fio, ramp, time)?);
        host.archip("cache flush")?;
        guest.read_working_set(host)?;
        record(ALONE, guest.work(time)?);
        let (samples, speed) = guest.work_beside(flood, &fio, ramp, time)?;
        record(BESIDE, samples);
        speeds.add(flood.name, BESIDE, speed);
        host.archip("cache flush")?;
        hits.add(flood.name, "hits", guest.read_working_set(host)?);
        if let Some((server, fio)) = &other {
            let (samples, speed) = guest.work_beside(flood, fio, ramp, time)?;
            record(APART, samples);
            speeds.add(flood.name, APART, speed);
            server.host.archip("cache flush")?;
        }
        drop(guest);
        // The removal is refused until the server has noticed that the guest has left.
        let mut refusal = String::new();
        let removal = lab.wait_for("the guest's disk to go", Duration::from_millis(20), || {
            let removed = host.archip("volume remove guest");
            Ok(removed.map(drop).map_err(|error| refusal = format!("{error:#}")).ok())
        });
        removal.with_context(|| format!("the last refusal was: {refusal}"))
    })?;

    let mut targets = Vec::new();
    for Flood { name, .. } in FLOODS {
        let kept = hits.get(name, "hits")?.clone();
        targets.push(Target::at_least(90.0, format!("{name}: the guest's hits"), kept).unit("%"));
        for (table, what) in times.iter().zip(["commits", "misses"]) {
            let ratio = table.get(name, "p99 beside")?.over(table.get(name, "p99 alone")?);
            targets.push(Target::at_most(
                2.0,
                format!("{name}: p99 of {what}, against alone"),
                ratio,
            ));
        }
        let ratio = speeds.get(name, BESIDE)?.over(speeds.get(name, ALONE)?);
        targets.push(Target::at_least(0.8, format!("{name}: the flood, against alone"), ratio));
    }
    let apart = other.as_ref().map_or("", |_| {
        " For \"apart\" the flood has a server and a store of its own, and shares only the processors \
         and the disk with the guest."
    });
    let method = format!(
        "The store is {}, behind a cache of {}. fio floods a disk of {} at depth 32, with 1 MiB in \
         order or 4 KiB at random. On a new disk a guest reads a working set of an eighth of the \
         cache. It then writes and flushes 4 KiB and reads 4 KiB of cold data in turn, with {PAUSE:?} \
         between them, and at last reads the working set again. Each runs for {time:?} alone, and \
         beside the other after a ramp of {ramp:?}.{apart}",
        store.name(),
        format_size(cache_bytes),
        format_size(bytes)
    );
    let [commits, misses] = times;
    Ok(Findings { method, tables: vec![hits, commits, misses, speeds], targets })
}
