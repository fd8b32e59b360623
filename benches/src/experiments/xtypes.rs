//! The criterion benchmarks that have a target, read back from criterion's own files.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::lab::{Lab, source, tool};
use crate::process::Process;
use crate::report::{Findings, Table, Target};

/// Each xtype with the baseline that it is judged by, and the most that its time may be of that one's.
const CONTESTS: [(&str, &str, f64); 3] =
    [("xseg", "cache line", 3.0), ("xhash", "hashbrown", 1.3), ("xcache", "quick_cache", 1.0)];

/// One benchmark's median time.
struct Timing {
    /// The group, such as `xhash/name hit`.
    group: String,
    entries: Option<u64>,
    contender: String,
    nanos: f64,
}

impl Timing {
    fn case(&self) -> String {
        let case = self.group.replacen('/', ": ", 1);
        self.entries.map_or(case.clone(), |entries| format!("{case}, {entries} entries"))
    }
}

pub(super) fn run(lab: &Lab) -> Result<Findings> {
    let (program, time) = (build(lab)?, lab.millis(300));
    let mut tables = CONTESTS.map(|(xtype, ..)| Table::new(xtype, "case", "nanoseconds"));
    let mut cases = Vec::new();
    for _ in 0..lab.rounds(3) {
        let (home, mut command) = (lab.memory_dir()?, tool(&program));
        command.env("CRITERION_HOME", home.path());
        command.args(["--bench", "--noplot", "--sample-size", "10", "--nresamples", "1001"]);
        command.args(["--warm-up-time", &(time / 3).as_secs_f64().to_string()]);
        command.args(["--measurement-time", &time.as_secs_f64().to_string()]);
        let sizes = if lab.args.quick { "256$" } else { "" };
        Process::run(lab, command.arg(format!("^xseg/|^(xhash|xcache)/.*{sizes}")))?;
        cases.clear();
        collect(home.path(), &mut cases)?;
        cases.sort_by_key(|it| {
            (
                it.group.clone(),
                it.entries,
                !it.group.starts_with(&it.contender),
                it.contender.clone(),
            )
        });
        for (table, (xtype, ..)) in tables.iter_mut().zip(CONTESTS) {
            let own = cases.iter().filter(|timing| timing.group.starts_with(xtype));
            own.for_each(|timing| table.add(timing.case(), &timing.contender, timing.nanos));
        }
    }

    let mut targets = Vec::new();
    for (table, (xtype, baseline, bound)) in tables.iter().zip(CONTESTS) {
        let own = Vec::from_iter(cases.iter().filter(|it| it.contender == xtype).map(Timing::case));
        ensure!(!own.is_empty(), "criterion measured nothing of {xtype}");
        for case in own {
            let ratio = table.get(&case, xtype)?.over(table.get(&case, baseline)?);
            targets.push(Target::at_most(
                bound,
                format!("{case}: time, against {baseline}"),
                ratio,
            ));
        }
    }
    let method = format!(
        "criterion's median time of one operation, from {time:?} of each in a round. xseg's round \
         trip has no payload and both threads awake, and its limit is a cache line sent there and \
         back. hashbrown has xhash's hash function. quick_cache runs as it comes, and xcache like it, \
         with foldhash and the second-chance order: those two make the target. Both also run with \
         SipHash, and xcache as it comes has SipHash and exact LRU."
    );
    Ok(Findings { method, tables: tables.into(), targets })
}

/// Builds the benchmarks, which no other experiment has to wait for, and returns their program.
fn build(lab: &Lab) -> Result<PathBuf> {
    let mut cargo = tool(env!("CARGO"));
    // With the whole workspace selected, the dependencies are those that its tests have built.
    cargo.args([
        "build",
        "--workspace",
        "--bench",
        "xtypes",
        "--message-format=json-render-diagnostics",
    ]);
    cargo.args(["--profile", &lab.args.profile, "--manifest-path"]).arg(source("Cargo.toml"));
    cargo.arg("--target-dir").arg(lab.programs.with_file_name(""));
    let built = cargo.stderr(Stdio::inherit()).output().context("cannot run cargo")?;
    ensure!(built.status.success(), "cannot build the criterion benchmarks");
    let messages = serde_json::Deserializer::from_slice(&built.stdout).into_iter::<Value>();
    let mut ours = messages.flatten().filter(|message| message["target"]["name"] == "xtypes");
    let program = ours.find_map(|message| message["executable"].as_str().map(PathBuf::from));
    program.context("cargo names no program for the criterion benchmarks")
}

/// criterion keeps a benchmark's latest results in a directory called `new`.
fn collect(dir: &Path, timings: &mut Vec<Timing>) -> Result<()> {
    if dir.ends_with("new") {
        let read = |name| anyhow::Ok(serde_json::from_slice::<Value>(&fs::read(dir.join(name))?)?);
        let (id, estimates) = (read("benchmark.json")?, read("estimates.json")?);
        let timing = || {
            Some(Timing {
                group: id["group_id"].as_str()?.to_owned(),
                entries: id["value_str"].as_str().and_then(|entries| entries.parse().ok()),
                contender: id["function_id"].as_str()?.to_owned(),
                nanos: estimates["median"]["point_estimate"].as_f64()?,
            })
        };
        timings.push(timing().context("criterion's files have an unknown layout")?);
    } else if dir.is_dir() {
        fs::read_dir(dir)?.try_for_each(|entry| collect(&entry?.path(), timings))?;
    }
    Ok(())
}
