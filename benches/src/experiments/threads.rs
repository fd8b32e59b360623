//! Hits by the number of the server's threads, up to more than there are cores.

use anyhow::Result;
use runtime::format_size;

use super::{IOPS, MICROS};
use crate::job::Job;
use crate::lab::{Lab, cores};
use crate::load::{Load, Space};
use crate::report::{Findings, Plot, Table, Target};
use crate::server::{Server, Setup, Store};

/// The most that `--threads` takes.
const MAX_THREADS: usize = 32;

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (bytes, time) = (lab.data_bytes(), lab.millis(300));
    let most = MAX_THREADS.min(4 * cores());
    let mut counts = Vec::from_iter((0..=most.ilog2()).map(|power| 1usize << power));
    let mut rates = Table::new("Hits by thread count", "threads", IOPS).plot("iops", Plot::Lines);
    let mut latencies = Table::new("Mean latency", "threads", MICROS).plot("latency", Plot::Lines);
    lab.turns(3, &mut counts, |&mut count| {
        let flags = format!("{} --dirty-age 1h --threads {count}", Setup::Vast.flags(bytes));
        let server = Server::start(lab, Store::Files, &flags)?;
        let mut load = Load::new(lab, server.host.run_dir(), "cached", Space::new(bytes))?;
        load.fill(None)?;
        for job in [Job::WRITE, Job::READ].iter().flat_map(|job| [1, 4, 16].map(|n| job.depth(n))) {
            let rate = load.random(job, time, None)?;
            rates.add(count, job, rate.iops);
            latencies.add(count, job, rate.latency_us);
        }
        Ok(())
    })?;

    let mut targets = Vec::new();
    for job in [Job::WRITE, Job::READ] {
        let best = counts.iter().try_fold(rates.get(1, job)?, |best, count| {
            rates.get(count, job).map(|other| best.higher(other))
        })?;
        for count in counts.iter().filter(|&&count| count > cores()) {
            let what =
                format!("{job}: {count} threads on {} cores, against the best count", cores());
            targets.push(Target::at_least(0.8, what, rates.get(count, job)?.over(best)));
        }
    }
    let method = format!(
        "One client in a second process makes random requests over {} for {time:?} at each point, \
         to `archip serve --threads N`. All are hits. The client needs a core too.",
        format_size(bytes)
    );
    Ok(Findings { method, tables: vec![rates, latencies], targets })
}
