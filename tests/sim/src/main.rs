//! Runs many seeds, or traces one.

use std::process::ExitCode;

use clap::Parser;

/// Runs the fault simulation
#[derive(Parser)]
struct Args {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to run; without it, the first is run and traced
    #[arg(long)]
    count: Option<u64>,
}

fn main() -> ExitCode {
    let Args { seed, count } = Args::parse();
    let Some(count) = count else {
        sim::live(seed, true);
        return ExitCode::SUCCESS;
    };
    match sim::live_all(seed..seed.saturating_add(count)) {
        Ok(coverage) => {
            coverage.iter().for_each(|(event, count)| println!("{count:>12}  {event}"));
            println!("{count} seeds passed");
            ExitCode::SUCCESS
        }
        Err(seed) => {
            eprintln!("seed {seed} failed; trace it with --seed {seed}");
            ExitCode::FAILURE
        }
    }
}
