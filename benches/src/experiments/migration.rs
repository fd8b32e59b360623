//! A guest that writes moves between two servers on RADOS: its pause, and how warm its new cache is.

use std::ops::Range;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nbd_client::{Client, Request};
use runtime::format_size;

use crate::ceph::Cluster;
use crate::commit::{BLOCK_BYTES, connect};
use crate::job::millis;
use crate::lab::{Lab, MIB};
use crate::report::{Findings, Table, Target};
use crate::server::Server;

const WORKING_SET_BYTES: u64 = 256 * MIB;
const DIRTY_BYTES: u64 = 512 * MIB;
const DEPTH: usize = 16;
/// So few that the warming gains little time from them.
const SAMPLED_READS: u32 = 300;

const TIME: &str = "time";
const PAUSE: &str = "the pause at the switch";
const RATE: &str = "rate";
const HITS: &str = "hits";
const WARM: &str = "after twice the store's time";

/// Sends requests at [`DEPTH`] until `next` has no more, and leaves the last ones in flight. Returns the longest
/// time between two replies.
fn keep_busy(
    client: &mut Client,
    mut next: impl FnMut() -> Option<Request<'static>>,
) -> Result<Duration> {
    let (mut longest, mut last) = (Duration::ZERO, Instant::now());
    while let Some(request) = next() {
        client.send(request)?;
        if client.in_flight() == DEPTH {
            client.receive()?.ok()?;
            longest = longest.max(std::mem::replace(&mut last, Instant::now()).elapsed());
        }
    }
    Ok(longest)
}

fn drain(client: &mut Client) -> Result<()> {
    while client.in_flight() > 0 {
        client.receive()?.ok()?;
    }
    Ok(())
}

fn read_all(client: &mut Client, bytes: u64) -> Result<Duration> {
    let (start, mut offsets) = (Instant::now(), (0..bytes).step_by(MIB as usize));
    keep_busy(client, || offsets.next().map(|offset| Request::read(offset, MIB as u32)))?;
    drain(client).map(|()| start.elapsed())
}

fn write_all(client: &mut Client, range: Range<u64>) -> Result<()> {
    let data = vec![1; MIB as usize];
    Ok(range.step_by(MIB as usize).try_for_each(|offset| client.write(offset, &data))?)
}

fn any_block(range: &Range<u64>) -> u64 {
    fastrand::u64(range.clone()) / BLOCK_BYTES * BLOCK_BYTES
}

/// Writes at random in `range` until `is_over`. Returns the rate, and the longest time between two replies.
fn write_until(
    client: &mut Client,
    range: &Range<u64>,
    is_over: impl Fn() -> bool,
) -> Result<(f64, Duration)> {
    let (start, mut count) = (Instant::now(), 0);
    let longest = keep_busy(client, || {
        count += 1;
        (!is_over()).then(|| Request::write(any_block(range), &[2; BLOCK_BYTES as usize]))
    })?;
    Ok((f64::from(count) / start.elapsed().as_secs_f64(), longest))
}

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (working_set, dirty_bytes) = (lab.scaled(WORKING_SET_BYTES), lab.scaled(DIRTY_BYTES));
    let (dirty, cluster) = (working_set..working_set + dirty_bytes, Cluster::start(lab)?);
    let flags = format!("--cache-size {} --dirty-age 1h", 3 * dirty_bytes);
    let bare = Server::start(lab, cluster.store(), "--no-cache")?;
    let mut times = Table::new("Times", "what", "milliseconds");
    let mut rates = Table::new("The guest's writes", "when", super::IOPS);
    let mut hits = Table::new("Reads of the working set on the destination", "when", "% hits");
    lab.turns(5, &mut [()], |()| {
        let source = Server::start(lab, cluster.store(), &flags)?;
        let destination = Server::start(lab, cluster.store(), &flags)?;
        source.host.archip(&format!("volume create disk --size {}", dirty.end))?;
        let mut old = connect(&source.host.uri("disk"))?;
        write_all(&mut old, 0..dirty.end)?;
        source.host.archip("volume snapshot disk stored")?;
        let store_time = read_all(&mut connect(&bare.host.uri("stored"))?, working_set)?;
        times.add("the store's time to read the working set", TIME, millis(store_time));
        source.host.archip("volume remove stored")?;
        read_all(&mut old, working_set)?;
        write_all(&mut old, dirty.clone())?;

        let after = |time| {
            let end = Instant::now() + lab.millis(time);
            move || Instant::now() >= end
        };
        rates.add("before", RATE, write_until(&mut old, &dirty, after(1000))?.0);
        ensure!(source.host.cache_status("dirty_bytes")? >= dirty_bytes, "too little is dirty");
        let start = Instant::now();
        let (rate, longest) = thread::scope(|scope| {
            let receive = scope.spawn(|| destination.host.archip("volume receive disk"));
            let written = write_until(&mut old, &dirty, || receive.is_finished());
            receive.join().expect("a command never panics").and(written)
        })?;
        times.add("`volume receive`", TIME, millis(start.elapsed()));
        times.add("the longest time with no reply during that", TIME, millis(longest));
        rates.add("during `volume receive`", RATE, rate);
        let mut new = connect(&destination.host.uri("disk"))?;
        rates.add("from then to the switch", RATE, write_until(&mut old, &dirty, after(2000))?.0);

        let start = Instant::now();
        drain(&mut old)?;
        old.flush()?;
        new.write(any_block(&dirty), &[3; BLOCK_BYTES as usize])?;
        times.add(PAUSE, TIME, millis(start.elapsed()));
        old.disconnect()?;
        thread::sleep(2 * store_time);
        for _ in 0..SAMPLED_READS {
            new.read(any_block(&(0..working_set)), BLOCK_BYTES as u32)?;
        }
        let count = |field| destination.host.cache_status(field).map(|bytes| bytes as f64);
        let (found, missed) = (count("read_hit_bytes")?, count("read_miss_bytes")?);
        hits.add(WARM, HITS, 100.0 * found / (found + missed));
        new.disconnect()?;
        destination.host.archip("volume remove disk").map(drop)
    })?;

    let targets = vec![
        Target::at_most(300.0, PAUSE, times.get(PAUSE, TIME)?.clone()).unit("ms"),
        Target::at_least(90.0, format!("hits {WARM}"), hits.get(WARM, HITS)?.clone()).unit("%"),
    ];
    let method = format!(
        "The store is {}. A client over NBD has read a working set of {}, and has {} dirty beside \
         it. It writes 4 KiB at random there, at depth {DEPTH}, through `volume receive` and for \
         {:?} more. The pause runs from its last request to the source until those in flight, a \
         flush and a first write on the destination are answered. It then rests for twice as long \
         as a server with no cache has taken to read the working set, in 1 MiB at that depth, and \
         reads {SAMPLED_READS} of its blocks at random.",
        cluster.store().name(),
        format_size(working_set),
        format_size(dirty_bytes),
        lab.millis(2000),
    );
    Ok(Findings { method, tables: vec![times, rates, hits], targets })
}
