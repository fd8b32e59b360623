//! One vhost-user client on our gateway and on qemu-storage-daemon.

use anyhow::Result;
use runtime::format_size;

use super::{IOPS, MICROS};
use crate::baselines::storage_daemon;
use crate::fio::Fio;
use crate::job::Job;
use crate::lab::Lab;
use crate::report::{Findings, Plot, Table, Target};
use crate::server::{Host, Server, Setup, Store};
use crate::virtio::Device;

const OURS: &str = "archip";
const URING: &str = "qemu-storage-daemon, io_uring";
const THREADS: &str = "qemu-storage-daemon, threads";

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (bytes, time, host) = (lab.data_bytes(), lab.millis(700), Host::new(lab)?);
    let socket = format!("{}/disk.sock", host.run_dir().display());
    let flags =
        format!("{} --volume disk={bytes} --vhost-user disk={socket}", Setup::Vast.flags(bytes));
    let ours = Server::start_on(host, Store::Files, &flags)?;
    let fio = Fio::new(lab, &ours.host.uri("disk"));
    fio.fill().and_then(|()| fio.flush())?;
    let (uring, threads) = (storage_daemon(lab, "io_uring")?, storage_daemon(lab, "threads")?);
    let mut devices = [
        (OURS, Device::connect(&socket)?),
        (URING, Device::connect(&uring.address)?),
        (THREADS, Device::connect(&threads.address)?),
    ];

    let mut rates = Table::new("vhost-user-blk", "server", IOPS).plot("iops", Plot::Bars);
    let mut latencies = Table::new("Mean latency", "server", MICROS);
    lab.turns(5, &mut devices, |(name, device)| {
        for job in [Job::READ, Job::READ.depth(1), Job::WRITE] {
            let rate = device.random(job, time)?;
            rates.add(*name, job, rate.iops);
            latencies.add(*name, job, rate.latency_us);
        }
        device.flush()
    })?;

    let target = |job: Job| {
        let baseline = rates.get(URING, job)?.higher(rates.get(THREADS, job)?);
        let what = format!("{job}, against the faster qemu-storage-daemon");
        anyhow::Ok(Target::at_least(2.0, what, rates.get(OURS, job)?.over(baseline)))
    };
    let targets = vec![target(Job::READ)?, target(Job::WRITE)?];
    let method = format!(
        "The `blkio` crate's client makes random requests over {} for {time:?}, on one queue, and \
         sleeps until it is told of completions. qemu-storage-daemon exports a file in the page \
         cache from an I/O thread. Each server is flushed after its turn.",
        format_size(bytes)
    );
    Ok(Findings { method, tables: vec![rates, latencies], targets })
}
