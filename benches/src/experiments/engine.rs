//! Threads that each run a client and a worker of one cache, against the scaling of memcpy.

use std::time::Duration;

use anyhow::{Context, Result};
use cached::{Cached, Config};
use runtime::format_size;

use super::IOPS;
use crate::job::Job;
use crate::lab::Lab;
use crate::limits::{Memcpy, together};
use crate::load::{Load, Space};
use crate::report::{Findings, Plot, Table, Target};
use crate::void::Void;

const JOBS: [Job; 2] = [Job::READ, Job::WRITE];
const ENGINE: [&str; 2] = ["cached, one thread", "cached, two threads"];
const LIMIT: [&str; 2] = ["memcpy limit, one thread", "memcpy limit, two threads"];

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (bytes, time) = (lab.data_bytes(), lab.millis(500));
    let run_dir = lab.memory_dir()?;
    let void = Void::start(run_dir.path())?;
    let mut config = Config::default();
    (config.cache_size, config.threads, config.dirty_age) =
        (5 * bytes, 2, Duration::from_secs(3600));
    let port = void.segment.bind("cached", &Cached::port_options(&void.segment))?;
    let pool = cached::pool_path(run_dir.path(), "cached");
    let cache = Cached::start(port, void.port, &pool, config, false, &lab.shutdown)?;
    let cache = cache.context("interrupted")?;
    let (mut hands, mut regions) = (Vec::new(), Vec::new());
    for _ in 0..2 {
        let mut load = Load::on(lab, &void.segment, "cached", Space::new(bytes))?;
        let mut worker = cache.worker()?;
        load.fill(Some(&mut worker))?;
        hands.push((load, worker));
        regions.push(Memcpy::new(bytes)?);
    }

    let mut rates =
        Table::new("Hits with no second process", "subject", IOPS).plot("iops", Plot::Bars);
    for job in JOBS {
        lab.turns(5, &mut [1, 2], |&mut count| {
            let rate = together(&mut hands[..count], |(load, worker)| {
                Ok(load.random(job, time, Some(worker))?.iops)
            })?;
            rates.add(ENGINE[count - 1], job, rate);
            let limit = together(&mut regions[..count], |region| region.rate(job, time))?;
            rates.add(LIMIT[count - 1], job, limit);
            Ok(())
        })?;
    }

    let target = |job: Job| {
        let limit = rates.ratio(LIMIT[1], LIMIT[0], job)?.median();
        let what = format!("{job}: two threads, against one (memcpy: {limit:.2} ×)");
        Ok(Target::at_least(limit.min(1.7), what, rates.ratio(ENGINE[1], ENGINE[0], job)?))
    };
    let targets = JOBS.into_iter().map(target).collect::<Result<_>>()?;
    let method = format!(
        "Each thread runs a `cached::Worker` of one cache, and a client with a port of its own \
         that makes random requests for {time:?} over its own {}. The workers share the cache's \
         port. Behind the cache is a blocker that stores nothing. The target \
         is 1.7 times one thread, or the memcpy limit's own scaling if that is less.",
        format_size(bytes)
    );
    Ok(Findings { method, tables: vec![rates], targets })
}
