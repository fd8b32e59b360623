//! The cache as a process of its own.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use cached::{Cached, Config, Standby};
use runtime::Shutdown;
use xseg::{Peer, Runner, Segment};

/// A write-back RAM cache in front of a blocker
///
/// On SIGTERM it writes its dirty data back and exits. After a kill, the next start finds every
/// acknowledged write in the run directory.
#[derive(clap::Parser)]
#[command(version, after_help = EXAMPLES)]
struct Args {
    /// The port to serve (default for a standby: standby)
    #[arg(long, value_name = "NAME", default_value = "cached")]
    #[arg(default_value_if("standby", "true", "standby"))]
    port: String,
    /// The port of the blocker, or of another peer that stands for a store
    #[arg(long, value_name = "PORT", default_value = "blocker")]
    blocker: String,
    /// Step in front of the blocker while others use it, and step out again on SIGTERM
    #[arg(long)]
    plug: bool,
    /// Cache nothing, but hold the dirty data of other hosts' caches until `archip promote`
    #[arg(long, conflicts_with_all = ["plug", "mirror", "journal"])]
    standby: bool,
    /// How long to wait, when stopping, for a store that takes no data
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = runtime::parse_duration)]
    drain_timeout: Duration,
    #[command(flatten)]
    common: runtime::Common,
    #[command(flatten)]
    cache: Config,
}

const EXAMPLES: &str = "\
Examples:
  filed --store /srv/disks & cached --cache-size 4G & archip serve --store port:cached
  archip serve --no-cache & cached --plug
  sosd --store rados://disks & cached --standby & synapsed --listen :7700 --target standby --key-file KEY";

fn main() -> ExitCode {
    runtime::main(run)
}

fn run(args: Args) -> anyhow::Result<()> {
    args.cache.validate().map_err(runtime::usage)?;
    if args.port == args.blocker {
        return Err(runtime::usage("--port and --blocker must differ"));
    }
    let shutdown = Shutdown::on_signals()?;
    let segment = Segment::open(&args.common.run_dir)?;
    let port = runtime::bind(&segment, &args.port, &Cached::port_options(&segment))?;
    let pool = cached::pool_path(&args.common.run_dir, &args.port);
    let Some(blocker) = runtime::wait_for_port(&segment, &args.blocker, &shutdown) else {
        return if args.standby { Ok(()) } else { stop_early(pool) };
    };
    let (threads, runner) = (args.cache.threads, Runner::default().spin(args.cache.spin));
    if args.standby {
        let holder = runtime::holder_name(&args.common.run_dir)?;
        let standby = Standby::start(&port, blocker, &pool, &args.cache, &holder, &shutdown)?;
        let Some(mut standby) = standby else { return Ok(()) };
        shutdown.register(standby.endpoint().waker());
        tracing::info!("standing by at port {}", args.port);
        runtime::notify_ready();
        runner.run(&mut [&mut standby], || shutdown.is_requested());
        return Ok(());
    }
    let Some(cache) = Cached::start(port, blocker, &pool, args.cache, args.plug, &shutdown)? else {
        return stop_early(pool);
    };
    let spawn = |number| {
        let (mut worker, shutdown) = (cache.worker()?, shutdown.clone());
        shutdown.register(worker.endpoint().waker());
        let work = move || runner.run(&mut [&mut worker], || shutdown.is_requested());
        anyhow::Ok(runtime::spawn(format!("cached.{number}"), work)?)
    };
    let workers = (0..threads).map(spawn).collect::<Result<Vec<_>, _>>()?;
    tracing::info!("serving port {} in front of {}", args.port, args.blocker);
    runtime::notify_ready();
    for worker in workers {
        worker.join().map_err(|_| anyhow::anyhow!("a worker thread panicked"))?;
    }
    runtime::notify_stopping();
    Ok(cache.worker()?.drain(args.drain_timeout)?)
}

/// A stop before the start is a success only if no predecessor has left dirty data.
fn stop_early(path: PathBuf) -> anyhow::Result<()> {
    match cached::inspect_pool(&path)?.filter(|found| found.dirty_objects > 0) {
        Some(cached::PoolReport { dirty_bytes, .. }) => {
            let why = "the store has yet to answer".to_owned();
            Err(cached::Error::Undrained { path, dirty_bytes, why }.into())
        }
        None => Ok(()),
    }
}
