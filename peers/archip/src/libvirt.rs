//! `archip libvirt-hook`: receiving the disks of a guest that libvirt is about to migrate to this host.
//!
//! libvirt calls its `qemu` hook with the domain's XML on the standard input. It takes any standard output for
//! a changed XML, so this prints nothing there.

use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use roxmltree::{Document, Node};
use serde_json::Value;

use crate::control::{Command, Connection};
use crate::job::Patience;
use crate::output::Meter;
use crate::volume::{Action, DEFAULT_TERM, parse_term};

const NBD_PORT: &str = "10809";

#[derive(Debug, clap::Args)]
#[command(
    after_help = "Example:\n  virsh dumpxml guest | archip libvirt-hook guest migrate begin -"
)]
pub(crate) struct Args {
    /// The guest's name
    guest: String,
    /// `migrate` receives the guest's disks, and `release` takes that back if the guest has not come
    operation: String,
    /// libvirt's other arguments, which are ignored
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    rest: Vec<String>,
    /// How long to wait for the guest, once its present host is ready
    #[arg(long, value_name = "TIME", default_value = DEFAULT_TERM, value_parser = parse_term)]
    #[arg(env = "ARCHIP_RECEIVE_EXPIRE")]
    expire: Duration,
    #[command(flatten)]
    patience: Patience,
}

/// Where QEMU finds a disk: a socket's path or `HOST:PORT`, and the export's name there.
#[derive(Debug, PartialEq, Eq)]
struct Source {
    socket: String,
    export: String,
}

pub(crate) fn run(args: &Args, run_dir: &Path) -> anyhow::Result<()> {
    let cancel = match args.operation.as_str() {
        "migrate" => false,
        "release" => true,
        _ => return Ok(()),
    };
    let mut xml = String::new();
    std::io::stdin().read_to_string(&mut xml).context("cannot read the domain's XML")?;
    let sources = sources(&xml).context("cannot read the domain's XML")?;
    // With no server, no disk is known to be a volume. If one is, QEMU fails to open it.
    if sources.is_empty() || Connection::open(run_dir)?.is_none() {
        return Ok(());
    }
    let ask = |command| {
        let meter = Meter::new("waiting for the guest's present host");
        Connection::require(run_dir)?.follow::<Value>(command, args.patience.timeout, meter)
    };
    let mut names = Vec::new();
    for Source { socket, export } in sources {
        // The server may not see, or may not be allowed to follow, a link that QEMU follows.
        let real = Path::new(&socket).canonicalize().ok().filter(|_| socket.starts_with('/'));
        let socket = real.and_then(|path| path.to_str().map(str::to_owned)).unwrap_or(socket);
        match ask(Command::Resolve { socket, export }) {
            // One disk that is gone must not leave the others waiting.
            Err(_) if cancel => {}
            name => names.extend(name?.as_str().map(str::to_owned)),
        }
    }
    let receive = |name: &String, cancel| {
        let action = Action::Receive { name: name.clone(), expire: args.expire, cancel };
        ask(Command::Volume { action, force: false }).map(drop)
    };
    // The disks drain side by side, so none has its term run out while another is not ready.
    let outcomes: Vec<_> = std::thread::scope(|scope| {
        let threads =
            Vec::from_iter(names.iter().map(|name| scope.spawn(|| receive(name, cancel))));
        threads.into_iter().map(|thread| thread.join().expect("it does not panic")).collect()
    });
    let outcome = outcomes.into_iter().collect::<anyhow::Result<()>>();
    if outcome.is_err() && !cancel {
        // libvirt gives the migration up, and calls no hook again. One that stays expires.
        names.iter().for_each(|name| _ = receive(name, true));
    }
    outcome.with_context(|| format!("a disk of guest {:?}", args.guest))
}

/// The domain's disks and backing files that are served over vhost-user or NBD.
fn sources(xml: &str) -> anyhow::Result<Vec<Source>> {
    let document = Document::parse(xml)?;
    let is_of_disk = |node: &Node<'_, '_>| node.ancestors().any(|it| it.has_tag_name("disk"));
    let all = document.descendants().filter(|node| node.has_tag_name("source")).filter(is_of_disk);
    Ok(all.filter_map(source).collect())
}

fn source(node: Node<'_, '_>) -> Option<Source> {
    let export = node.attribute("name").unwrap_or_default().to_owned();
    if node.parent()?.attribute("type") == Some("vhostuser") {
        return Some(Source { socket: node.attribute("path")?.to_owned(), export });
    }
    node.attribute("protocol").filter(|protocol| *protocol == "nbd")?;
    let host = node.children().find(|child| child.has_tag_name("host"))?;
    let port = host.attribute("port").unwrap_or(NBD_PORT);
    let socket = match (host.attribute("socket"), host.attribute("name")) {
        (Some(path), _) => path.to_owned(),
        (None, Some(name)) if name.contains(':') => format!("[{name}]:{port}"),
        (None, name) => format!("{}:{port}", name?),
    };
    Some(Source { socket, export })
}

#[test]
fn only_disks_over_vhost_user_and_nbd_are_found() {
    let xml = "<domain><devices>
        <disk type='vhostuser'><source type='unix' path='/a &amp; b'/></disk>
        <interface type='vhostuser'><source type='unix' path='/net'/></interface>
        <disk type='file'><source file='/overlay'/><backingStore type='network'>
          <source protocol='nbd' name='base'><host transport='unix' socket='/nbd'/></source>
        </backingStore></disk>
        <disk type='network'><source protocol='nbd'><host name='::1'/></source></disk>
        <disk type='network'><source protocol='rbd' name='x'><host name='mon'/></source></disk>
        <disk type='network'><source protocol='nbd'/></disk>
        </devices></domain>";
    let found = Vec::from_iter(sources(xml).unwrap().into_iter().map(|it| [it.socket, it.export]));
    assert_eq!(found, [["/a & b", ""], ["/nbd", "base"], ["[::1]:10809", ""]]);
    sources("<domain>").unwrap_err();
}
