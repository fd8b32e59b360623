//! The cost of the index: entering objects and finding them again, by their number.

use anyhow::{Result, ensure};

use super::MICROS;
use crate::job::Job;
use crate::lab::{KIB, Lab};
use crate::load::{Load, Space};
use crate::report::{Findings, Plot, Table, Target};
use crate::void::LoneCache;

const COLD: &str = "cold write";
const WARM: [(&str, Job); 2] =
    [("warm write", Job::WRITE.depth(1)), ("warm read", Job::READ.depth(1))];

/// In powers of 1024, as the thesis counts.
pub(super) fn label(count: u64) -> String {
    match count.trailing_zeros() {
        20.. => format!("{}M", count >> 20),
        10.. => format!("{}K", count >> 10),
        _ => count.to_string(),
    }
}

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let mut counts = [128, 256, 512, 1024].map(|count| lab.scaled(count << 10));
    let (fewest, most, slots) = (label(counts[0]), label(counts[3]), 2 * counts[3]);
    let time = lab.millis(500);
    let mut latencies = Table::new("Mean latency of a 4 KiB request at depth 1", "objects", MICROS)
        .plot("latency", Plot::Lines);
    lab.turns(3, &mut counts, |&mut count| {
        // Write-back starts at two thirds of the dirty limit.
        let size = count * 4 * KIB / 8 * 13;
        let flags =
            format!("--cache-size {size} --max-objects {slots} --dirty-limit 100% --dirty-age 1h");
        let cache = LoneCache::start(lab, &flags)?;
        let space = Space::of_objects(count, 4 * KIB);
        let mut load = Load::new(lab, cache.host.run_dir(), "cached", space)?;
        latencies.add(label(count), COLD, load.each_once(Job::WRITE.depth(1))?.latency_us);
        for (name, job) in WARM {
            latencies.add(label(count), name, load.random(job, time, None)?.latency_us);
        }
        ensure!(cache.host.cache_status("store_writes")? == 0, "write-back ran during the passes");
        Ok(())
    })?;

    let target = |name| {
        let what = format!("{name}: latency with {most} objects, against {fewest}");
        Ok(Target::at_most(1.25, what, latencies.ratio(&most, &fewest, name)?))
    };
    let targets = [COLD, WARM[0].0, WARM[1].0].into_iter().map(target).collect::<Result<_>>()?;
    let method = format!(
        "A second process writes one block to each object of a new `cached` that has room for {} \
         objects, in a random order (cold). It then writes and reads them at random for {time:?} \
         each (warm). Behind the cache is a blocker that stores nothing.",
        label(slots)
    );
    Ok(Findings { method, tables: vec![latencies], targets })
}
