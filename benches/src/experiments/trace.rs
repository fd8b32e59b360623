//! A block trace, with read-ahead and without.

use anyhow::{Context, Result};

use crate::lab::{Lab, MIB};
use crate::report::{Findings, Table, Target};
use crate::server::{Server, Store};

const AHEAD: &str = "with read-ahead";
const PLAIN: &str = "without read-ahead";
const HITS: &str = "read bytes cached or on their way (%)";
const READ: &str = "read from the store (MiB)";

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let trace = lab.args.trace.as_ref().context("there is no --trace")?;
    let mut table = Table::new("The replay", "cache", "each column's unit");
    lab.turns(3, &mut [(AHEAD, ""), (PLAIN, "--read-ahead 0")], |&mut (name, flags)| {
        let server = Server::start(lab, Store::Files, &format!("--cache-size 256M {flags}"))?;
        let mut command = server.host.command("archip", "bench --json");
        let bench = server.host.bench_with(command.arg("--trace").arg(trace))?;
        let traffic = bench.cache.context("the bench met no cache")?;
        table.add(name, HITS, 100.0 * traffic.read_hit_share.context("the trace has no read")?);
        table.add(name, READ, traffic.store_read_bytes as f64 / MIB as f64);
        table.add(name, "reads of the store", traffic.store_reads as f64);
        table.add(name, "requests per second", bench.iops);
        Ok(())
    })?;
    let (hits, cost) = (table.get(AHEAD, HITS)?.clone(), table.ratio(AHEAD, PLAIN, READ)?);
    let targets = vec![
        Target::at_least(80.0, "read bytes that are cached or on their way", hits).unit("%"),
        Target::at_most(1.25, "bytes read from the store, against no read-ahead", cost),
    ];
    let method = format!(
        "`archip bench` replays `{}` at depth 16, on a cold cache of 256 MiB in front of filed.",
        trace.file_name().unwrap_or_default().display()
    );
    Ok(Findings { method, tables: vec![table], targets })
}
