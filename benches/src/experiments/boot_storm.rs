//! Many clones of one image that make the same reads at once, beside librbd's clones.

use std::collections::BTreeSet;
use std::time::Instant;

use anyhow::{Context, Result};
use nbd_client::Client;
use runtime::format_size;

use crate::baselines::qemu_nbd_on_rbd;
use crate::ceph::Cluster;
use crate::fio::Fio;
use crate::lab::{KIB, Lab, MIB, PATIENCE, tool};
use crate::process::Process;
use crate::report::{Findings, Table, Target};
use crate::server::Server;

const CLONES: u64 = 100;
const FILES: u64 = 640;
const PAGE_BYTES: u64 = 4 * KIB;
const OURS: &str = "archip";
const THEIRS: &str = "librbd";
const TIME: &str = "time";

/// The offsets and lengths that a guest reads as it boots. It reads files of 4 KiB to 512 KiB, most of
/// them small, each in order and in requests that double from 16 KiB to 128 KiB.
fn pattern(files: u64, image_bytes: u64) -> Vec<(u64, u64)> {
    let (mut random, mut reads) = (fastrand::Rng::with_seed(1), Vec::new());
    for _ in 0..files {
        let len = PAGE_BYTES << random.u32(..8).min(random.u32(..12));
        let mut offset = random.u64(..(image_bytes - len) / PAGE_BYTES) * PAGE_BYTES;
        let (end, mut window) = (offset + len, 16 * KIB);
        while offset < end {
            reads.push((offset, window.min(end - offset)));
            (offset, window) = (offset + window, (2 * window).min(128 * KIB));
        }
    }
    reads
}

/// The seconds until every guest has connected to its disk and made its `reads`, one at a time.
fn boot(uris: &[String], reads: &[(u64, u64)]) -> Result<f64> {
    let guest = |uri: &String| {
        let mut client = Client::connect(uri)?;
        client.wire().set_timeout(PATIENCE)?;
        reads.iter().try_for_each(|&(offset, len)| client.read(offset, len as u32).map(drop))
    };
    let start = Instant::now();
    std::thread::scope(|scope| {
        let guests = Vec::from_iter(uris.iter().map(|uri| scope.spawn(move || guest(uri))));
        guests
            .into_iter()
            .try_for_each(|it| anyhow::Ok(it.join().ok().context("a guest panicked")??))
    })?;
    Ok(start.elapsed().as_secs_f64())
}

fn make_clones(lab: &Lab, cluster: &Cluster, names: &[String]) -> Result<()> {
    let bytes = lab.data_bytes();
    let mut server = Server::start(lab, cluster.store(), &format!("--volume base={bytes}"))?;
    Fio::new(lab, &server.host.uri("base")).fill()?;
    server.host.archip("volume snapshot base golden")?;
    let rbd = |words: &str| {
        Process::run(lab, tool("rbd").arg("--conf").arg(&cluster.conf).args(words.split(' ')))
    };
    rbd(&format!("create rbd/base --image-feature layering --size {}", bytes / MIB))?;
    let base = qemu_nbd_on_rbd(lab, &cluster.conf, "rbd/base", None)?;
    let fio = Fio::new(lab, &base.address);
    fio.fill().and_then(|()| fio.flush())?;
    rbd("snap create rbd/base@golden")?;
    rbd("snap protect rbd/base@golden")?;
    for name in names {
        server.host.archip(&format!("volume clone golden {name}"))?;
        rbd(&format!("clone rbd/base@golden rbd/{name}"))?;
    }
    server.process.stop(rustix::process::Signal::TERM)
}

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (bytes, cluster) = (lab.data_bytes(), Cluster::start(lab)?);
    let names = Vec::from_iter((0..lab.scaled(CLONES)).map(|number| format!("clone{number}")));
    make_clones(lab, &cluster, &names)?;
    let reads = pattern(lab.scaled(FILES), bytes);
    let pages =
        reads.iter().flat_map(|&(offset, len)| offset / PAGE_BYTES..(offset + len) / PAGE_BYTES);
    let distinct_bytes = BTreeSet::from_iter(pages).len() as u64 * PAGE_BYTES;
    let start_rbd = |name| qemu_nbd_on_rbd(lab, &cluster.conf, &format!("rbd/{name}"), None);
    let baselines = names.iter().map(start_rbd).collect::<Result<Vec<_>>>()?;

    let mut times = Table::new("Until the last guest has booted", "server", "seconds");
    let mut traffic = Table::new("Read from the store", "server", "times the pattern's bytes");
    lab.turns(3, &mut [OURS, THEIRS], |&mut subject| {
        if subject == THEIRS {
            let uris = Vec::from_iter(baselines.iter().map(|it| it.address.clone()));
            times.add(THEIRS, TIME, boot(&uris, &reads)?);
            return Ok(());
        }
        let mut server = Server::start(lab, cluster.store(), "--cache-size 256M")?;
        let uris = Vec::from_iter(names.iter().map(|name| server.host.uri(name)));
        times.add(OURS, TIME, boot(&uris, &reads)?);
        let loaded = server.host.cache_status("store_read_bytes")?;
        traffic.add(OURS, "read", loaded as f64 / distinct_bytes as f64);
        server.process.stop(rustix::process::Signal::TERM)
    })?;
    let targets = vec![
        Target::at_most(0.2, "the time, against librbd", times.ratio(OURS, THEIRS, TIME)?),
        Target::at_most(
            1.2,
            "read from the store, against the pattern",
            traffic.get(OURS, "read")?.clone(),
        ),
    ];
    let method = format!(
        "The store is {}. {} clones of an image of {} each connect over NBD and make the same {} \
         reads, one at a time. Those cover {} in files of 4 KiB to 512 KiB, each read in order. \
         archip starts with an empty cache, and its time includes opening the clones. Each of \
         librbd's clones is open already, in a qemu-nbd of its own.",
        cluster.store().name(),
        names.len(),
        format_size(bytes),
        reads.len(),
        format_size(distinct_bytes)
    );
    Ok(Findings { method, tables: vec![times, traffic], targets })
}
