//! The `filed` program.

#![forbid(unsafe_code)]

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use filed::{Filed, Store};

/// Keeps objects as files in a directory, and serves them on a port
#[derive(clap::Parser)]
#[command(name = "filed", version)]
struct Args {
    /// The directory of the store, created if absent
    #[arg(long, value_name = "DIR")]
    store: PathBuf,
    /// The port to serve
    #[arg(long, value_name = "NAME", default_value = "blocker")]
    port: String,
    /// Latency to add to each request, to model a slow store
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = runtime::parse_duration)]
    #[arg(allow_hyphen_values = true)]
    store_delay: Duration,
    #[command(flatten)]
    common: runtime::Common,
}

fn main() -> ExitCode {
    runtime::main(|args: Args| {
        let shutdown = runtime::Shutdown::on_signals()?;
        let store = Store::open(&args.store)?;
        let segment = xseg::Segment::open(&args.common.run_dir)?;
        let _filed = match Filed::start(store, &segment, &args.port, args.store_delay) {
            Err(filed::Error::Port(bad @ xseg::Error::PortName(_))) => Err(runtime::usage(bad))?,
            started => started?,
        };
        tracing::info!("serving {} on port {}", args.store.display(), args.port);
        runtime::notify_ready();
        shutdown.wait();
        runtime::notify_stopping();
        Ok(())
    })
}
