//! The `synapsed` program.

#![forbid(unsafe_code)]

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use runtime::{HostPort, Shutdown, parse_duration, usage};
use synapsed::tcp::{Acceptor, Dialer};
use synapsed::{Config, Connector, Key, Listener, Security};
use xseg::{Peer, Port, PortOptions, Runner, Segment};

/// Makes a port on one host stand for a peer on another
#[derive(clap::Parser)]
#[command(name = "synapsed", version, after_help = EXAMPLES)]
struct Args {
    #[command(subcommand)]
    command: Option<Command>,
    /// Serve other hosts at this address
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<HostPort>,
    /// With --listen: the port of the peer that their requests go to
    #[arg(long, value_name = "PORT")]
    target: Option<String>,
    /// Carry requests to the listener at this address
    #[arg(long, value_name = "HOST:PORT")]
    connect: Option<HostPort>,
    /// With --connect: the port that stands for the remote peer. With --listen: the listener's own
    /// port, which is TARGET.bridge unless given
    #[arg(long, value_name = "PORT")]
    port: Option<String>,
    /// Authenticate and encrypt with this key, which both ends must have
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// Use plain TCP: whoever reaches the listener can read and change all data
    #[arg(long)]
    insecure: bool,
    /// How long the other end may stay silent before the connection counts as dead
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    link_timeout: Duration,
    /// With --connect: how long a request waits for a link before it fails
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_duration)]
    give_up: Duration,
    /// With --connect: the name that the listener knows this end by, which must be unique and stay
    /// the same across restarts [default: HOSTNAME:RUN_DIR:PORT@INSTANCE]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    common: runtime::Common,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Write a new key, to be copied to both ends
    Keygen {
        /// The file to create
        file: PathBuf,
    },
}

const EXAMPLES: &str = "\
Examples:
  synapsed keygen bridge.key
  synapsed --listen '[::]:7700' --target blocker --key-file bridge.key
  synapsed --connect store1:7700 --port blocker --key-file bridge.key";

fn main() -> ExitCode {
    runtime::main(|args: Args| {
        if let Some(Command::Keygen { file }) = &args.command {
            return Ok(Key::generate()?.save(file)?);
        }
        match (&args.listen, &args.target, &args.connect, &args.port) {
            (Some(address), Some(target), None, _) => listen(&args, address, target),
            (None, None, Some(address), Some(port)) => connect(&args, address, port),
            _ => Err(usage(
                "give either --listen HOST:PORT --target PORT or --connect HOST:PORT --port PORT",
            )),
        }
    })
}

/// The settings that both ends take. It reads the key file.
fn config(args: &Args) -> anyhow::Result<Config> {
    if !(Config::MIN_LINK_TIMEOUT..=Config::MAX_LINK_TIMEOUT).contains(&args.link_timeout) {
        return Err(usage("--link-timeout must be from 10ms to 1h"));
    }
    let security = match (&args.key_file, args.insecure) {
        (Some(path), false) => Security::Key(Key::load(path)?),
        (None, true) => Security::Insecure,
        _ => Err(usage("give either --key-file FILE, made by `synapsed keygen`, or --insecure"))?,
    };
    Ok(Config::new(security).link_timeout(args.link_timeout).give_up(args.give_up))
}

/// Runs a listener until a signal stops it.
fn listen(args: &Args, address: &HostPort, target: &str) -> anyhow::Result<()> {
    let name = args.port.clone().unwrap_or_else(|| format!("{target}.bridge"));
    if name == target {
        return Err(usage("--port and --target must differ"));
    }
    let (config, shutdown) = (config(args)?, Shutdown::on_signals()?);
    let segment = Segment::open(&args.common.run_dir)?;
    let port = bind(&segment, &name, &synapsed::listener_port_options(&segment))?;
    let acceptor = Acceptor::bind(address)?;
    let Some(id) = runtime::wait_for_port(&segment, target, &shutdown) else { return Ok(()) };
    tracing::info!("serving port {target} on {}", acceptor.local_addr()?);
    serve(Listener::new(&port, acceptor, id, config)?, &shutdown);
    Ok(())
}

/// Runs a connector until a signal stops it.
fn connect(args: &Args, address: &HostPort, port_name: &str) -> anyhow::Result<()> {
    if address.port() == 0 {
        return Err(usage("--connect needs the port that the listener has, not 0"));
    }
    let (config, shutdown) = (config(args)?, Shutdown::on_signals()?);
    let segment = Segment::open(&args.common.run_dir)?;
    let (name, former_name) = match &args.name {
        Some(name) => (name.clone(), None),
        None => (
            synapsed::connector_name(&args.common.run_dir, port_name)?,
            synapsed::former_connector_name(&segment, port_name)?,
        ),
    };
    let port = bind(&segment, port_name, &synapsed::connector_port_options())?;
    let connector = match Connector::new(&port, Dialer::new(address.clone())?, &name, config) {
        Err(bad @ synapsed::Error::BadName) => Err(usage(bad))?,
        result => result?,
    };
    let connector = match former_name {
        Some(former_name) => connector.succeeding(&former_name)?,
        None => connector,
    };
    tracing::info!("port {port_name} stands for the peer at {address}");
    serve(connector, &shutdown);
    Ok(())
}

/// Binds a port. A bad name is a usage error.
fn bind(segment: &Segment, name: &str, options: &PortOptions) -> anyhow::Result<Port> {
    runtime::bind(segment, name, options).map_err(|error| match error {
        xseg::Error::PortName(_) => usage(error),
        _ => error.into(),
    })
}

/// Tells the service manager that `end` is ready, and polls it until shutdown.
fn serve(mut end: impl Peer, shutdown: &Shutdown) {
    shutdown.register(end.endpoint().waker());
    runtime::notify_ready();
    Runner::default().run(&mut [&mut end], || shutdown.is_requested());
    runtime::notify_stopping();
}
