//! What a full cache needs besides its buckets and the segment.

use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use runtime::format_size;

use super::objects::label;
use crate::fio::Fio;
use crate::job::Job;
use crate::lab::{KIB, Lab, MIB};
use crate::load::{Load, Space};
use crate::process::Process;
use crate::report::{Findings, Samples, Table, Target};
use crate::server::{Host, Server, Store};
use crate::void::LoneCache;

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let bytes = lab.data_bytes();
    let mut table = Table::new("Memory beyond the buckets and the segment", "process", "MiB");
    let mut targets = Vec::new();
    let fill = |host: &Host<'_>, space| Load::new(lab, host.run_dir(), "cached", space)?.fill(None);
    {
        let flags = format!("--cache-size {bytes} --volume disk={bytes}");
        let Server { process, host, .. } = &Server::start(lab, Store::Files, &flags)?;
        let fio = Fio::new(lab, &host.uri("disk"));
        fio.fill()?;
        fio.random(Job::WRITE, lab.millis(1000))?;
        targets.push(weigh(&mut table, "archip serve", process, host)?);
        let slots = host.cache_status("max_objects")?;
        fill(host, Space::of_objects(slots, bytes / slots))?;
        targets.push(weigh(&mut table, "archip serve", process, host)?);
    }
    let slots = lab.scaled(1 << 20);
    let flags = format!("--cache-size {} --max-objects {slots}", slots * 4 * KIB);
    let LoneCache { process, host, .. } = &LoneCache::start(lab, &flags)?;
    fill(host, Space::of_objects(slots, 4 * KIB))?;
    targets.push(weigh(&mut table, "cached", process, host)?);

    let method = "Each cache is filled, and measured once. The sum is the process's resident \
                  private memory, program text and page tables, and the part of the pool file \
                  that is not buckets. The allowance is 2% of the cache's size, 512 bytes for \
                  each object slot, and 16 MiB. `archip serve` includes filed and the gateways; \
                  behind `cached` is a blocker that stores nothing."
        .to_owned();
    Ok(Findings { method, tables: vec![table], targets })
}

fn weigh(table: &mut Table, program: &str, process: &Process, host: &Host<'_>) -> Result<Target> {
    let (size, slots) = (host.cache_status("size_bytes")?, host.cache_status("max_objects")?);
    let (used, pool) = (host.cache_status("objects")?, cached::pool_path(host.run_dir(), "cached"));
    let parts = [
        ("private", process.memory_bytes("RssAnon")?),
        ("text", process.memory_bytes("RssFile")?),
        ("page tables", process.memory_bytes("VmPTE")?),
        ("pool records", (pool.metadata()?.blocks() * 512).saturating_sub(size)),
    ];
    let row = format!(
        "`{program}`, {}, {} objects in {} slots",
        format_size(size),
        label(used),
        label(slots)
    );
    let mib = |bytes: u64| bytes as f64 / MIB as f64;
    let sum = mib(parts.iter().map(|(_, bytes)| bytes).sum());
    parts.iter().for_each(|&(part, bytes)| table.add(&row, part, mib(bytes)));
    table.add(&row, "sum", sum);
    let allowance = mib(size / 50 + 512 * slots + 16 * MIB);
    Ok(Target::at_most(allowance, row, Samples::one(sum)).unit("MiB"))
}
