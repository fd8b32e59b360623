//! `archip bench` in a second process, against the memcpy limit.

use anyhow::{Context, Result, ensure};
use runtime::format_size;

use super::{IOPS, MICROS};
use crate::job::Job;
use crate::lab::Lab;
use crate::limits::Memcpy;
use crate::report::{Findings, Plot, Table, Target};
use crate::server::{Bench, Server, Setup, Store, runtime_flag};

const CACHE: &str = "cached";
const LIMIT: &str = "memcpy limit";
const HUGE: &str = "memcpy in huge pages";
const COLD: &str = "4 KiB first write, depth 16";
/// Each with the share of the limit that it should reach.
const DEEP: [(Job, f64); 4] =
    [(Job::WRITE, 0.6), (Job::READ, 0.6), (Job::WRITE.kib(64), 0.7), (Job::READ.kib(64), 0.7)];
const SHALLOW: [Job; 2] = [Job::WRITE.depth(1), Job::READ.depth(1)];

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (bytes, time) = (lab.data_bytes(), lab.millis(1000));
    let mut rates = Table::new("Hits from a second process", "load", IOPS).plot("iops", Plot::Bars);
    let mut latencies = Table::new("Their latency", "load", MICROS);
    let (mut memcpy, mut huge) = (Memcpy::new(bytes)?, Memcpy::in_huge_pages(bytes)?);
    for _ in 0..lab.rounds(5) {
        let server = Server::start(lab, Store::Files, &Setup::Vast.flags(bytes))?;
        let mut note = |row: &str, bench: Bench| {
            latencies.add(row, "mean", bench.latency_us.mean);
            latencies.add(row, "99th percentile", bench.latency_us.p99);
            bench.iops
        };
        rates.add(COLD, CACHE, note(COLD, bench(&server, Job::WRITE, bytes, "--cold")?));
        for job in DEEP.map(|(job, _)| job).into_iter().chain(SHALLOW) {
            let warm = bench(&server, job, bytes, &runtime_flag(time))?;
            rates.add(job, CACHE, note(&job.to_string(), warm));
            rates.add(job, LIMIT, memcpy.rate(job, time / 2)?);
            rates.add(job, HUGE, huge.rate(job, time / 4)?);
        }
    }
    let method = format!(
        "`archip bench` makes random requests over {} for {time:?}, to an `archip serve` on filed \
         whose cache is three times as large. The memcpy limit is one thread that copies blocks \
         between a region of that size and 16 buffers. At depth 1 it has one buffer, and the end \
         of each copy chooses the next block: that is one cold memcpy. Copies at the limit overlap \
         and so take less, and a hit at depth 1 is held against both. The limit has \
         ordinary pages; the pool asks for huge ones, so the same copies in those stand beside it. \
         First writes go to each \
         block once, in a cache that has just started.",
        format_size(bytes)
    );
    Ok(Findings { method, targets: targets(&rates)?, tables: vec![rates, latencies] })
}

fn bench(server: &Server<'_>, job: Job, bytes: u64, more: &str) -> Result<Bench> {
    let (op, Job { block_bytes, depth, .. }) = (job.op(), job);
    let flags = format!("--op {op} --bs {block_bytes} --iodepth {depth} --size {bytes} {more}");
    let bench = server.host.bench(&flags)?;
    let traffic = bench.cache.as_ref().context("the bench met no cache")?;
    let all_hit = traffic.store_writes == 0 && traffic.read_hit_share.is_none_or(|it| it == 1.0);
    ensure!(all_hit, "{job} met misses or write-back, so it measured no hits");
    Ok(bench)
}

fn targets(rates: &Table) -> Result<Vec<Target>> {
    let mut targets = Vec::new();
    for (job, share) in DEEP {
        let ratio = rates.get(job, CACHE)?.over(rates.get(job, LIMIT)?);
        targets.push(Target::at_least(share, format!("{job}, against the memcpy limit"), ratio));
    }
    for job in SHALLOW {
        for (copy, what) in
            [(job, "one cold memcpy"), (job.depth(16), "one copy at the memcpy limit")]
        {
            let ratio = rates.get(copy, LIMIT)?.over(rates.get(job, CACHE)?);
            targets.push(Target::at_most(4.0, format!("{job}: time, against {what}"), ratio));
        }
    }
    let ratio = rates.ratio(COLD, Job::WRITE, CACHE)?;
    targets.push(Target::at_least(
        0.7,
        "first writes into an empty cache, against warm ones",
        ratio,
    ));
    Ok(targets)
}
