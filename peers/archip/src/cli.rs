//! The command line.

use std::path::PathBuf;

use crate::{bench, cache, check, export, libvirt, manual, promote, serve, status, top, volume};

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
    /// Offer single volumes on sockets of their own
    Export(export::Args),
    /// Flush or warm the cache
    Cache(cache::Args),
    /// Show the peers, the store, the cache and the volumes
    Status(status::Args),
    /// Watch the volumes and ports live
    Top(top::Args),
    /// Measure a cache, a store or a bridge, on objects of no volume
    Bench(bench::Args),
    /// Verify a store and a pool that no server has
    Check(check::Args),
    /// Have this host's standby take over from a primary that is lost
    Promote(promote::Args),
    /// Receive the disks of a guest that libvirt migrates here; libvirt's qemu hook runs this
    LibvirtHook(libvirt::Args),
    /// Print a script that completes these commands in a shell
    #[command(after_help = "Example:\n  source <(archip completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    #[command(after_help = "Example:\n  archip man ~/.local/share/man/man1")]
    Man {
        /// Where to put them; it is created if absent
        dir: PathBuf,
    },
}

impl Cli {
    /// Carries the command out.
    pub fn run(self) -> anyhow::Result<()> {
        let run_dir = &self.common.run_dir;
        match self.command {
            Command::Serve(args) => serve::run(&args, run_dir),
            Command::Volume(args) => volume::run(args, run_dir),
            Command::Export(args) => export::run(args, run_dir),
            Command::Cache(args) => cache::run(args, run_dir),
            Command::Check(args) => check::run(&args, run_dir),
            Command::Promote(args) => promote::run(&args, run_dir),
            Command::LibvirtHook(args) => libvirt::run(&args, run_dir),
            Command::Completions { shell } => manual::completions(shell),
            Command::Man { dir } => manual::man(&dir),
            Command::Top(args) => top::run(&args, run_dir),
            Command::Bench(args) => bench::run(&args, run_dir),
            Command::Status(args) => status::run(&args, run_dir),
        }
    }
}
