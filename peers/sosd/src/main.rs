//! The `sosd` program.

#![forbid(unsafe_code)]

use std::process::ExitCode;
use std::time::Duration;

use sosd::{Error, Sosd, Store};

/// Keeps objects in Ceph RADOS, and serves them on a port
#[derive(clap::Parser)]
#[command(name = "sosd", version)]
#[command(
    after_help = "CEPH_CONF names the cluster's ceph.conf, and CEPH_ARGS a user and keyring."
)]
struct Args {
    #[arg(
        long,
        value_name = "URL",
        help = "The store, created if absent: rados://POOL[/NAMESPACE]"
    )]
    store: String,
    /// The port to serve
    #[arg(long, value_name = "NAME", default_value = "blocker")]
    port: String,
    /// Latency to add to each request, to model a slower cluster
    #[arg(long, value_name = "TIME", default_value = "0", allow_hyphen_values = true)]
    #[arg(value_parser = runtime::parse_duration)]
    store_delay: Duration,
    #[command(flatten)]
    common: runtime::Common,
}

fn start(args: &Args) -> Result<Sosd, Error> {
    let store = Store::open(&args.store)?;
    Sosd::start(store, &xseg::Segment::open(&args.common.run_dir)?, &args.port, args.store_delay)
}

fn main() -> ExitCode {
    runtime::main(|args: Args| {
        let shutdown = runtime::Shutdown::on_signals()?;
        let _sosd = start(&args).map_err(|error| match error {
            Error::BadUrl(_) | Error::Port(xseg::Error::PortName(_)) => runtime::usage(error),
            _ => error.into(),
        })?;
        tracing::info!("serving {} on port {}", args.store, args.port);
        runtime::notify_ready();
        shutdown.wait();
        runtime::notify_stopping();
        Ok(())
    })
}
