//! `archip export`: adding, listing and removing the exports of the run directory's server.

use std::path::Path;

use anyhow::{Context, ensure};
use nbd::Address;

use crate::control::{Command, Connection};
use crate::exports::{Export, ExportStatus, MAX_SERIAL_BYTES, Mode, Owner, Request, Socket};
use crate::job::Patience;
use crate::output::{Format, Meter, table};
use crate::serve::NBD_SOCKET;

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    patience: Patience,
    #[command(flatten)]
    format: Format,
}

const EXAMPLES: &str = "\
Examples:
  archip export add guest1 --vhost-user /run/archip/guest1.sock --owner :kvm
  archip export add monday --nbd unix:/run/archip/backup.sock --read-only
  archip export remove /run/archip/guest1.sock";

#[derive(Debug, clap::Subcommand)]
enum Action {
    /// Offer one volume on a socket, until the export is removed
    Add(AddArgs),
    /// List the exports
    #[command(alias = "ls")]
    List,
    /// Close an export's socket
    #[command(alias = "rm")]
    Remove {
        /// Its path, or HOST:PORT
        socket: String,
        /// Disconnect its clients, whose further requests fail or hang
        #[arg(long, env = "ARCHIP_EXPORT_FORCE")]
        force: bool,
    },
}

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("socket").required(true))]
struct AddArgs {
    /// A volume or snapshot
    name: String,
    /// Offer it over NBD, on unix:PATH or HOST:PORT
    #[arg(long, env = "ARCHIP_EXPORT_NBD", value_name = "ADDRESS", group = "socket")]
    nbd: Option<Address>,
    /// Offer it to one guest as a vhost-user-blk device
    #[arg(long, env = "ARCHIP_EXPORT_VHOST_USER", value_name = "PATH", group = "socket")]
    vhost_user: Option<String>,
    /// Refuse every change
    #[arg(long)]
    read_only: bool,
    /// The disk's serial number, or over NBD its description [default: the volume's name]
    #[arg(long, value_name = "TEXT", value_parser = parse_serial)]
    serial: Option<String>,
    /// Who owns the socket, as USER, USER:GROUP or :GROUP [default: the server's user]
    #[arg(long, value_name = "USER:GROUP")]
    owner: Option<Owner>,
    /// The socket's permissions, in octal [default: 660]
    #[arg(long, env = "ARCHIP_EXPORT_MODE", value_name = "MODE")]
    mode: Option<Mode>,
}

fn parse_serial(text: &str) -> anyhow::Result<String> {
    let is_printable = text.bytes().all(|byte| byte.is_ascii_graphic() || byte == b' ');
    ensure!(
        is_printable && (1..=MAX_SERIAL_BYTES).contains(&text.len()),
        "a serial number is 1 to {MAX_SERIAL_BYTES} printable ASCII characters"
    );
    Ok(text.to_owned())
}

/// The server has another working directory.
fn absolute(path: &Path) -> anyhow::Result<String> {
    let path = std::path::absolute(path).map_err(|_| runtime::usage("a socket's path is empty"))?;
    path.into_os_string().into_string().ok().context("the working directory's name is not UTF-8")
}

impl AddArgs {
    fn into_request(self, run_dir: &Path) -> anyhow::Result<Request> {
        let Self { name, nbd, vhost_user, read_only, serial, owner, mode } = self;
        let socket = match nbd {
            Some(Address::Unix(path)) => Socket::NbdUnix(absolute(&path)?),
            Some(address) => Socket::NbdTcp(address.to_string()),
            None => {
                let path = vhost_user.unwrap_or_default();
                if !path.contains('/') && matches!(path.parse(), Ok(Address::Tcp(_))) {
                    return Err(runtime::usage("vhost-user has no TCP; give a path, or use --nbd"));
                }
                Socket::VhostUser(absolute(path.strip_prefix("unix:").unwrap_or(&path).as_ref())?)
            }
        };
        if socket.path().is_none() && (owner.is_some() || mode.is_some()) {
            return Err(runtime::usage("a TCP port has no --owner or --mode; use unix:PATH"));
        }
        // After a start without --no-nbd, this export's client would find every volume there.
        if Socket::is_same_file(socket.as_str(), &absolute(&run_dir.join(NBD_SOCKET))?) {
            let path = socket.as_str();
            return Err(runtime::usage(format!(
                "{path} is kept for the socket for all volumes; choose another path"
            )));
        }
        Ok(Request::Add(Export { name, socket, read_only, serial, owner, mode }))
    }
}

pub(crate) fn run(args: Args, run_dir: &Path) -> anyhow::Result<()> {
    let Args { action, patience: Patience { timeout }, format } = args;
    let is_list = matches!(action, Action::List);
    let request = match action {
        Action::Add(args) => args.into_request(run_dir)?,
        Action::List => Request::List,
        Action::Remove { socket, .. } if socket.contains("://") => {
            return Err(runtime::usage("give the socket's path or HOST:PORT, not a URI"));
        }
        Action::Remove { socket, force } => {
            let socket = match socket.parse() {
                Ok(Address::Unix(path)) => absolute(&path)?,
                Ok(address) => address.to_string(),
                Err(_) => absolute(socket.as_ref())?,
            };
            Request::Remove { socket, force }
        }
    };
    let is_add = matches!(request, Request::Add(_));
    let (server, meter) = (Connection::require(run_dir)?, Meter::new("waiting for the store"));
    let command = Command::Export { request };
    if is_list {
        let exports: Vec<ExportStatus> = server.follow(command, timeout, meter)?;
        return format.print(&exports, |exports| list(exports));
    }
    let export: ExportStatus = server.follow(command, timeout, meter)?;
    export
        .warning
        .iter()
        .chain(&export.problem)
        .filter(|_| is_add)
        .for_each(|warning| tracing::warn!("{warning}"));
    format.print(&export, |export| match (is_add, &export.uri) {
        (true, uri) => {
            format!("exported {} on {}", volume(export), uri.as_ref().unwrap_or(&export.socket))
        }
        (false, _) => format!("removed the export on {}", export.socket),
    })
}

fn volume(export: &ExportStatus) -> String {
    export.volume.clone().unwrap_or_else(|| "(removed)".to_owned())
}

fn list(exports: &[ExportStatus]) -> String {
    let row = |it: &ExportStatus| {
        let access = if it.read_only { "read-only" } else { "read-write" };
        let clients =
            if it.problem.is_some() { "closed".to_owned() } else { it.clients.to_string() };
        [it.socket.clone(), volume(it), it.protocol.clone(), access.to_owned(), clients]
    };
    let head = ["SOCKET", "VOLUME", "PROTOCOL", "ACCESS", "CLIENTS"].map(String::from);
    table([head].into_iter().chain(exports.iter().map(row)))
}
