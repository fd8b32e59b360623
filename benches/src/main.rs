#![doc = include_str!("../README.md")]

mod baselines;
mod ceph;
mod commit;
mod experiments;
mod fio;
mod job;
mod journal;
mod lab;
mod limits;
mod load;
mod postgres;
mod process;
mod report;
mod server;
mod tools;
mod virtio;
mod void;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};
use runtime::{format_size, print_line, usage};

use crate::experiments::{ALL, Experiment, PGBENCH, TRACE};
use crate::lab::{Lab, cores};
use crate::process::{proc_bytes, proc_field, stolen_time};
use crate::report::{Report, Section};

/// Measures the cache beside the hardware's limits and its baselines
#[derive(clap::Parser)]
#[command(name = "evaluate")]
struct Args {
    /// Run everything tiny and once, only to see that it works
    #[arg(long)]
    quick: bool,
    /// Run only these experiments
    #[arg(long, value_name = "NAME,...", value_delimiter = ',', value_parser = experiment_names())]
    only: Vec<String>,
    /// Where the results and plots go [default: benches/results for a full run, and otherwise
    /// evaluation in the target directory]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Take this many samples of each figure [default: 3 or 5, by experiment]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    rounds: Option<u8>,
    /// Also replay this CSV block trace
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// A directory on a disk, in which stores are made and removed again
    #[arg(long, value_name = "DIR", default_value = "/var/tmp")]
    stores: PathBuf,
    /// Keep the Ceph cluster in /dev/shm, so that it shares no disk with a journal
    #[arg(long)]
    cluster_in_memory: bool,
    /// The Cargo profile to build and measure
    #[arg(long, value_name = "NAME", default_value = "release")]
    profile: String,
}

/// The results that the repository keeps, and that `docs/performance.md` takes its plots from.
const PUBLISHED_DIR: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/results");

impl Args {
    /// Where the results go. Without `--out`, only a full run replaces the published ones.
    fn output_dir(&self, programs: &Path) -> PathBuf {
        let is_full_run = !self.quick
            && !self.cluster_in_memory
            && self.only.is_empty()
            && self.profile == "release";
        match &self.out {
            Some(out) => out.clone(),
            None if is_full_run => PUBLISHED_DIR.into(),
            None => programs.with_file_name("evaluation"),
        }
    }
}

fn experiment_names() -> PossibleValuesParser {
    PossibleValuesParser::new(ALL.iter().map(|it| PossibleValue::new(it.name).help(it.title)))
}

fn main() -> ExitCode {
    runtime::main(|args: Args| {
        let (mut chosen, mut not_run) = (choose(&args)?, Vec::new());
        if !rustix::process::geteuid().is_root() && chosen.iter().any(|it| it.name == PGBENCH) {
            let why = format!("{PGBENCH} needs root, to mount a file system on a loop device");
            ensure!(args.only.is_empty(), "{why}; run it as root");
            chosen.retain(|experiment| experiment.name != PGBENCH);
            not_run.push(why);
        }
        let tools = BTreeSet::from_iter(chosen.iter().flat_map(|experiment| experiment.tools));
        let mut report = Report {
            command: command(&args),
            machine: machine()?,
            tools: tools.into_iter().map(|tool| tool.version()).collect::<Result<_>>()?,
            representative: !args.quick && !cfg!(debug_assertions),
            experiments: Vec::new(),
            failures: Vec::new(),
            not_run,
        };
        let lab = Lab::new(args)?;
        let out = lab.args.output_dir(&lab.programs);
        std::fs::create_dir_all(&out).with_context(|| format!("cannot create {out:?}"))?;
        for experiment in chosen {
            run(&lab, experiment, &mut report)?;
            report.write(&out)?;
        }
        report.not_run.iter().try_for_each(|why| print_line(format!("not run: {why}")))?;
        print_line(format!("the results are in {}", out.join("results.md").display()))?;
        ensure!(report.failures.is_empty(), "{}", report.failures.join("; "));
        Ok(())
    })
}

fn choose(args: &Args) -> Result<Vec<&'static Experiment>> {
    let is_named = |name: &str| args.only.iter().any(|wanted| wanted == name);
    match &args.trace {
        None if is_named(TRACE) => return Err(usage("--only trace needs --trace FILE")),
        Some(file) if !file.is_file() => return Err(usage(format!("--trace {file:?} is no file"))),
        _ => {}
    }
    let is_chosen = |experiment: &&Experiment| match experiment.name {
        TRACE => args.trace.is_some(),
        name => args.only.is_empty() || is_named(name),
    };
    Ok(ALL.iter().filter(is_chosen).collect())
}

/// One experiment that fails does not cost the others their run.
fn run(
    lab: &Lab,
    &Experiment { name, title, run, .. }: &Experiment,
    report: &mut Report,
) -> Result<()> {
    print_line(format!("== {name}"))?;
    let (start, stolen_before) = (Instant::now(), stolen_time()?);
    let found = run(lab);
    lab.go_on()?;
    let seconds = start.elapsed().as_secs_f64();
    let stolen = stolen_time()?.saturating_sub(stolen_before);
    let stolen_percent = 100.0 * stolen.as_secs_f64() / seconds / cores() as f64;
    match found {
        Ok(findings) => {
            findings.targets.iter().try_for_each(|target| print_line(format!("   {target}")))?;
            print_line(format!("   took {seconds:.0} s, {stolen_percent:.0}% stolen"))?;
            report.experiments.push(Section { name, title, seconds, stolen_percent, findings });
        }
        Err(error) => {
            print_line(format!("   failed: {error:#}"))?;
            report.failures.push(format!("{name}: {error:#}"));
        }
    }
    Ok(())
}

/// The command that repeats this run, without the paths of this machine.
fn command(args: &Args) -> String {
    let trace = args.trace.as_ref().and_then(|path| path.file_name());
    let words = [
        Some("scripts/evaluate".to_owned()),
        args.quick.then(|| "--quick".to_owned()),
        (!args.only.is_empty()).then(|| format!("--only {}", args.only.join(","))),
        args.rounds.map(|rounds| format!("--rounds {rounds}")),
        trace.map(|name| format!("--trace {}", name.display())),
        args.cluster_in_memory.then(|| "--cluster-in-memory".to_owned()),
        (args.profile != "release").then(|| format!("--profile {}", args.profile)),
    ];
    Vec::from_iter(words.into_iter().flatten()).join(" ")
}

fn machine() -> Result<String> {
    // Not every architecture names its processor.
    let model = proc_field("/proc/cpuinfo", "model name");
    let model = model.as_deref().unwrap_or(std::env::consts::ARCH);
    let memory = format_size(proc_bytes("/proc/meminfo", "MemTotal")?);
    let system = rustix::system::uname();
    let kernel = system.release().to_string_lossy();
    let kernel = kernel.split(['-', '+']).next().unwrap_or_default();
    Ok(format!("{} cores of {model} with {memory} of memory and Linux {kernel}", cores()))
}

#[test]
fn only_a_full_run_replaces_the_published_results() {
    let output_dir = |flags: &str| {
        let words = ["evaluate"].into_iter().chain(flags.split_whitespace());
        <Args as clap::Parser>::parse_from(words).output_dir(Path::new("target/release"))
    };
    assert!(output_dir("--rounds 5").join("results.md").is_file());
    assert_eq!(output_dir("--out elsewhere"), Path::new("elsewhere"));
    for flags in ["--quick", "--only hits", "--profile dev", "--cluster-in-memory"] {
        assert_eq!(output_dir(flags), Path::new("target/evaluation"), "{flags}");
    }
}
