//! The command line.

use crate::{serve, status, volume};

/// Serves the disks of virtual machines through a write-back cache in RAM
#[derive(Debug, clap::Parser)]
#[command(name = "archip", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten, next_help_heading = "Common")]
    common: runtime::Common,
}

const EXAMPLES: &str = "\
Examples:
  archip serve --volume disk=10G          serve a disk, and print its URI
  archip volume snapshot disk monday      freeze it while it is in use
  archip status                           see how the cache is doing";

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Serve every volume of a store, until SIGTERM
    Serve(Box<serve::Args>),
    /// Create, inspect and change volumes
    Volume(volume::Args),
    /// Show the peers, the store, the cache and the volumes
    Status(status::Args),
}

impl Cli {
    /// Carries the command out.
    pub fn run(self) -> anyhow::Result<()> {
        let run_dir = &self.common.run_dir;
        match self.command {
            Command::Serve(args) => serve::run(&args, run_dir),
            Command::Volume(args) => volume::run(args, run_dir),
            Command::Status(args) => status::run(&args, run_dir),
        }
    }
}
