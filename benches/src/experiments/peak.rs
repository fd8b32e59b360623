//! A working set that fits in the cache, against the bare store, by block size and depth.

use anyhow::Result;
use runtime::format_size;

use super::{BANDWIDTH, MICROS};
use crate::ceph::Cluster;
use crate::job::Job;
use crate::lab::Lab;
use crate::load::{Load, Space};
use crate::report::{Findings, Plot, Table};
use crate::server::{Server, Setup, Store};

const BLOCK: &str = "block size in KiB";

pub(super) fn on_files(lab: &Lab) -> Result<Findings> {
    run(lab, Store::SlowFiles)
}

pub(super) fn on_rados(lab: &Lab) -> Result<Findings> {
    run(lab, Cluster::start(lab)?.store())
}

fn run(lab: &Lab, store: Store<'_>) -> Result<Findings> {
    let (bytes, time) = (lab.data_bytes(), lab.millis(200));
    let flags = format!("{} --dirty-age 1h", Setup::Vast.flags(bytes));
    let server = Server::start(lab, store, &flags)?;
    let filled = |port| {
        let mut load = Load::new(lab, server.host.run_dir(), port, Space::new(bytes))?;
        load.fill(None).map(|()| load)
    };
    let mut subjects = [("cached", filled("cached")?), ("bare store", filled("blocker")?)];
    let mut tables = Vec::new();
    for job in [Job::READ, Job::WRITE] {
        let (op, store) = (job.op(), store.name());
        let mut rates = Table::new(format!("Random {op}s on {store}"), BLOCK, BANDWIDTH)
            .plot(format!("{op}-bandwidth"), Plot::LogLines);
        let mut latencies = Table::new(format!("Mean {op} latency on {store}"), BLOCK, MICROS)
            .plot(format!("{op}-latency"), Plot::LogLines);
        for kib in [4, 8, 16, 32, 64] {
            lab.turns(3, &mut subjects, |(name, load)| {
                for depth in [1, 4, 16] {
                    let (job, series) =
                        (job.kib(kib).depth(depth), format!("{name}, depth {depth}"));
                    let rate = load.random(job, time, None)?;
                    rates.add(kib, &series, job.mib_per_second(rate.iops));
                    latencies.add(kib, &series, rate.latency_us);
                }
                Ok(())
            })?;
        }
        tables.extend([rates, latencies]);
    }
    let method = format!(
        "A second process makes random requests over {} for {time:?} at each point, to the cache \
         and straight to its store, {}. The cache holds all of the data, and writes none back \
         meanwhile.",
        format_size(bytes),
        store.name()
    );
    Ok(Findings { method, tables, targets: Vec::new() })
}
