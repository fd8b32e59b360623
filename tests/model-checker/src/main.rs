//! Drives the real programs over NBD and the command line, and holds them to docs/durability.md.

mod client;
mod cluster;
mod commands;
mod exports;
mod faults;
mod history;
mod lost_host;
mod migration;
mod model;
mod plan;
mod process;
mod round;
mod sector;
mod volume;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use runtime::parse_duration;
use signal_hook::consts::{SIGINT, SIGTERM};

use plan::{Event, Flushes, Layout, Plan};
use round::Round;

/// Checks the real programs against a model, while commands and faults go on
#[derive(Debug, Parser)]
struct Args {
    /// The directory with archip, cached, filed and synapsed
    #[arg(long, value_name = "DIR")]
    bin_dir: PathBuf,
    /// How long to run; it goes on until each event has had its turn
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = parse_duration)]
    duration: Duration,
    /// Fixes the plan [default: a random one]
    #[arg(long)]
    seed: Option<u64>,
    /// The round to begin with, to repeat one that failed
    #[arg(long, value_name = "N", default_value_t = 0)]
    first_round: u32,
    /// The layouts to take turns with [default: all]
    #[arg(long, value_delimiter = ',')]
    layouts: Vec<Layout>,
    /// Where flushes go, to take turns with [default: all]
    #[arg(long, value_delimiter = ',')]
    flushes: Vec<Flushes>,
    /// The events to bring about [default: all that suit the layouts]
    #[arg(long, value_delimiter = ',')]
    events: Vec<Event>,
    /// The servers' numbers of threads to take turns with
    #[arg(long, value_name = "N", value_delimiter = ',', default_value = "1,4")]
    threads: Vec<u16>,
    /// The most requests a second that each of up to three clients sends [default: no limit]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// The longest pause between two events
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = parse_duration)]
    pause: Duration,
    /// The programs' --spin; 0 is the gentlest on a shared machine
    #[arg(long, value_name = "TIME", default_value = "100us", value_parser = parse_duration)]
    spin: Duration,
    /// How long a request, a command or a start may take before it counts as hung
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = parse_duration)]
    deadline: Duration,
}

/// What has been done so far.
#[derive(Default)]
struct Tally {
    events: BTreeMap<Event, u64>,
    rounds: BTreeMap<(Layout, Flushes, u16), u64>,
}

impl Tally {
    fn lacks(&self, wanted: &[Event]) -> Option<Event> {
        wanted.iter().copied().find(|event| !self.events.contains_key(event))
    }

    fn print(&self) {
        for ((layout, flushes, threads), count) in &self.rounds {
            println!(
                "{count:>10}  rounds of {layout}, flushes to the {flushes}, --threads {threads}"
            );
        }
        for (event, count) in &self.events {
            println!("{count:>10}  {event}");
        }
        println!("{:>10}  requests answered", client::ANSWERED.load(Relaxed));
        println!("{:>10}  of them with an error that was allowed", client::EXCUSED.load(Relaxed));
        println!("{:>10}  sectors checked", model::CHECKED.load(Relaxed));
        println!("{:>10}  volumes found to be from one moment", model::TAKEN_OVER.load(Relaxed));
        println!("{:>10}  of them without their last commits", model::GONE_BACK.load(Relaxed));
    }
}

fn main() -> ExitCode {
    let mut tally = Tally::default();
    let result = run(Args::parse(), &mut tally);
    tally.print();
    if let Err(error) = &result {
        println!("FAILED: {error:#}");
    }
    let passed: u64 = tally.events.values().sum();
    println!("{passed} passed, {} failed", u8::from(result.is_err()));
    if result.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run(mut args: Args, tally: &mut Tally) -> Result<()> {
    plan::complete(&mut args)?;
    args.bin_dir = args.bin_dir.canonicalize().context("cannot find --bin-dir")?;
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register_conditional_default(signal, interrupted.clone())?;
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let (seed, began) = (args.seed.unwrap_or_else(|| fastrand::u64(..1 << 32)), Instant::now());
    println!("seed {seed}");
    let is_over = |tally: &Tally| {
        interrupted.load(Relaxed)
            || began.elapsed() >= args.duration && tally.lacks(&args.events).is_none()
    };
    for number in u64::from(args.first_round).. {
        let plan = Plan::new(&args, seed, number);
        println!("{:>6} s  round {number}: {plan}", began.elapsed().as_secs());
        let directory = tempfile::TempDir::with_prefix("archip-model-")?;
        let mut round = Round::new(&args, &plan, directory.path())?;
        if let Err(error) = play(&mut round, &plan, tally, is_over) {
            round.print_evidence();
            let (kept, seconds) = (directory.keep(), began.elapsed().as_secs());
            println!("The stores, run directories and logs are kept in {}.", kept.display());
            println!("To repeat the plan, add: --seed {seed} --first-round {number}");
            return Err(error.context(format!("seed {seed}, round {number}, after {seconds} s")));
        }
        *tally.rounds.entry((plan.layout, plan.flushes, plan.threads)).or_default() += 1;
        if is_over(tally) {
            break;
        }
    }
    if let Some(event) = tally.lacks(&args.events) {
        anyhow::bail!("{event} never happened");
    }
    ensure!(!interrupted.load(Relaxed), "a signal cut the run short");
    Ok(())
}

fn play(
    round: &mut Round<'_>,
    plan: &Plan,
    tally: &mut Tally,
    is_over: impl Fn(&Tally) -> bool,
) -> Result<()> {
    round.begin().context("at the start")?;
    for &event in &plan.events {
        round.play(event).with_context(|| format!("during {event}"))?;
        *tally.events.entry(event).or_default() += 1;
        if is_over(tally) {
            break;
        }
    }
    round.end().context("at the end")
}
