//! The thesis's fio job over NBD, beside other servers that keep their data in memory.

use anyhow::Result;
use runtime::format_size;

use super::{IOPS, MICROS};
use crate::baselines;
use crate::fio::Fio;
use crate::job::{Job, micros};
use crate::lab::Lab;
use crate::report::{Findings, Plot, Table, Target};
use crate::server::{Server, Setup, Store};

const OURS: &str = "archip";
const SLEEPY: &str = "archip --spin 0";
const MEMORY: &str = "nbdkit memory";
const FILTER: &str = "nbdkit cache filter";
/// Each with the share of nbdkit memory's rate that it should reach.
const JOBS: [(Job, f64); 3] = [(Job::READ, 1.15), (Job::READ.depth(1), 1.5), (Job::WRITE, 0.95)];

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (bytes, time) = (lab.data_bytes(), lab.millis(1000));
    let flags = format!("{} --volume disk={bytes}", Setup::Vast.flags(bytes));
    let ours = Server::start(lab, Store::Files, &flags)?;
    let sleepy = Server::start(lab, Store::Files, &format!("{flags} --spin 0"))?;
    let (memory, filter) = (baselines::nbdkit_memory(lab)?, baselines::nbdkit_cache(lab)?);
    let qemu = baselines::qemu_nbd_on_file(lab)?;
    let mut servers = [
        (OURS, &ours.process, Fio::new(lab, &ours.host.uri("disk"))),
        (SLEEPY, &sleepy.process, Fio::new(lab, &sleepy.host.uri("disk"))),
        (MEMORY, &memory.process, Fio::new(lab, &memory.address)),
        (FILTER, &filter.process, Fio::new(lab, &filter.address)),
        ("qemu-nbd, page cache", &qemu.process, Fio::new(lab, &qemu.address)),
    ];
    servers.iter().try_for_each(|(.., fio)| fio.fill().and_then(|()| fio.flush()))?;

    let mut rates = Table::new("fio over NBD", "server", IOPS).plot("iops", Plot::Bars);
    let mut latencies = Table::new("Mean latency", "server", MICROS);
    let mut costs = Table::new("The server's CPU time for each request", "server", MICROS)
        .plot("cpu", Plot::Bars);
    lab.turns(5, &mut servers, |(name, process, fio)| {
        for (job, _) in JOBS {
            let before = process.cpu_time()?;
            let rate = fio.random(job, time)?;
            costs.add(*name, job, micros(process.cpu_time()? - before) / rate.requests as f64);
            rates.add(*name, job, rate.iops);
            latencies.add(*name, job, rate.latency_us);
        }
        fio.flush()
    })?;
    let method = format!(
        "fio's nbd engine makes random requests over {} for {time:?}, on a Unix socket. Every \
         server has all the data in memory, and is flushed after its turn, so that none writes \
         back during another's. nbdkit's cache filter is in write-back mode with 4 KiB blocks, and \
         qemu-nbd uses io_uring. CPU time is that of all the server's threads, kernel included.",
        format_size(bytes)
    );
    Ok(Findings {
        method,
        targets: targets(&rates, &costs)?,
        tables: vec![rates, latencies, costs],
    })
}

fn targets(rates: &Table, costs: &Table) -> Result<Vec<Target>> {
    let mut targets = Vec::new();
    for (job, share) in JOBS {
        let what = format!("{job}, against {MEMORY}");
        targets.push(Target::at_least(share, what, rates.ratio(OURS, MEMORY, job)?));
    }
    for (job, _) in JOBS {
        let what = format!("{job}: CPU time with spinning off, against {MEMORY}");
        targets.push(Target::at_most(0.5, what, costs.ratio(SLEEPY, MEMORY, job)?));
    }
    for job in [Job::READ, Job::WRITE] {
        let what = format!("{job}, against nbdkit's cache filter");
        targets.push(Target::at_least(1.0, what, rates.ratio(OURS, FILTER, job)?));
    }
    Ok(targets)
}
