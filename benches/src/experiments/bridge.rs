//! Hits on a remote cache, against nbdkit over TCP and against a bare stream.

use anyhow::Result;
use runtime::format_size;

use super::{BANDWIDTH, IOPS};
use crate::baselines::nbdkit_memory_on_tcp;
use crate::fio::Fio;
use crate::job::Job;
use crate::lab::Lab;
use crate::limits::tcp_stream;
use crate::load::{Load, Space};
use crate::process::{Process, free_address};
use crate::report::{Findings, Plot, Table, Target};
use crate::server::{Host, Server, Setup, Store};

/// The port that stands for the remote peer.
pub(super) const PORT: &str = "remote";
const PLAIN: &str = "synapsed, plain";
const ENCRYPTED: &str = "synapsed, encrypted";
const NBDKIT: &str = "fio on nbdkit memory";
const STREAM: &str = "bare TCP stream";

/// A pair of `synapsed` on loopback, from a new run directory to a port of another.
pub(super) struct Bridge<'a> {
    _ends: [Process; 2],
    pub(super) near: Host<'a>,
}

impl<'a> Bridge<'a> {
    pub(super) fn start(lab: &'a Lab, far: &Host<'_>, target: &str, encrypt: bool) -> Result<Self> {
        let (near, address) = (Host::new(lab)?, free_address()?);
        let mut security = "--insecure".to_owned();
        if encrypt {
            let key = near.run_dir().join("key");
            Process::run(lab, lab.program("synapsed").arg("keygen").arg(&key))?;
            security = format!("--key-file {}", key.display());
        }
        let own = format!("bridge.{}", address.port());
        let listen = format!("--listen {address} --target {target} --port {own} {security}");
        let listener = Process::daemon(lab, &mut far.command("synapsed", &listen))?;
        let connect = format!("--connect {address} --port {PORT} {security}");
        let connector = Process::daemon(lab, &mut near.command("synapsed", &connect))?;
        Ok(Self { _ends: [connector, listener], near })
    }
}

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (bytes, time) = (lab.data_bytes(), lab.millis(700));
    let flags = format!("{} --dirty-age 1h", Setup::Vast.flags(bytes));
    let (server, space) = (Server::start(lab, Store::Files, &flags)?, Space::new(bytes));
    Load::new(lab, server.host.run_dir(), "cached", space)?.fill(None)?;
    let plain = Bridge::start(lab, &server.host, "cached", false)?;
    let encrypted = Bridge::start(lab, &server.host, "cached", true)?;
    let through = |bridge: &Bridge<'_>| Load::new(lab, bridge.near.run_dir(), PORT, space);
    let mut loads = [(PLAIN, through(&plain)?), (ENCRYPTED, through(&encrypted)?)];
    let nbdkit = nbdkit_memory_on_tcp(lab)?;
    let fio = Fio::new(lab, &nbdkit.address);
    fio.fill()?;

    let mut small = Table::new("Small hits over TCP", "subject", IOPS).plot("iops", Plot::Bars);
    let mut large =
        Table::new("Large hits over TCP", "subject", BANDWIDTH).plot("bandwidth", Plot::Bars);
    for _ in 0..lab.rounds(5) {
        for (job, bulk) in [Job::READ, Job::WRITE].map(|job| (job, job.kib(64))) {
            for (name, load) in &mut loads {
                small.add(*name, job, load.random(job, time, None)?.iops);
                large.add(*name, bulk, bulk.mib_per_second(load.random(bulk, time, None)?.iops));
            }
            small.add(NBDKIT, job, fio.random(job, time)?.iops);
            large.add(STREAM, bulk, tcp_stream(bulk.block_bytes, time)?);
        }
    }

    let mut targets = Vec::new();
    for (table, kib, ours, baseline, bound) in [
        (&small, 4, PLAIN, NBDKIT, 2.0),
        (&small, 4, ENCRYPTED, NBDKIT, 1.0),
        (&large, 64, PLAIN, STREAM, 0.6),
    ] {
        for job in [Job::READ.kib(kib), Job::WRITE.kib(kib)] {
            let what = format!("{job}: {ours}, against {baseline}");
            targets.push(Target::at_least(bound, what, table.ratio(ours, baseline, job)?));
        }
    }
    let method = format!(
        "A client makes random requests over {} for {time:?}, through two `synapsed` on loopback \
         to a cache that holds it all: four processes on one machine. The bare stream is one \
         thread that writes the same 64 KiB again and again, and another that reads it.",
        format_size(bytes)
    );
    Ok(Findings { method, tables: vec![small, large], targets })
}
