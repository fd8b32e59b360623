//! Whether a lease's holder is still running, as far as this machine can tell without the store.
//!
//! A server binds an abstract Unix socket that is named after its holder name. The kernel frees the
//! socket when the process ends, and removing the run directory does not affect it. So a server on
//! the same machine finds out whether the holder is alive by connecting to that socket.
//!
//! A server also stores a *sign of life*, a [`Notice::Server`], which says what machine it runs on.
//! `ops::notices` uses those to find out about holders on other machines.

use std::collections::{BTreeMap, BTreeSet};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::{fs, io};

use lease::Notice;
use siphasher::sip::SipHasher24;

use crate::Config;

/// The hash that stands for a holder's name or a site in a sign of life.
pub(crate) fn hash(name: &str) -> u64 {
    SipHasher24::new().hash(name.as_bytes())
}

fn socket_address(holder: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("archip-holder-{:016x}", hash(holder)))
}

/// A hash of the boot, the network addresses, the namespaces and the directory above `run_dir`. Two
/// servers with the same hash see the same abstract sockets, and the same directory at a path.
fn machine_id(run_dir: &Path) -> io::Result<u64> {
    let mut facts = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
    // Virtual machines that are cloned with their memory share a boot id, but not their addresses.
    for table in ["/proc/net/fib_trie", "/proc/net/if_inet6"] {
        facts += &fs::read_to_string(table).unwrap_or_default();
    }
    let parent = run_dir.join("..");
    for path in [Path::new("/proc/self/ns/net"), Path::new("/proc/self/ns/mnt"), &parent] {
        let status = path.metadata()?;
        facts += &format!(" {}:{}", status.dev(), status.ino());
    }
    Ok(hash(&facts))
}

/// How this server shows that it is alive, and what it has found out about other holders.
#[derive(Debug, Default)]
pub(crate) struct Liveness {
    /// This machine's [id](machine_id). `None` if it cannot be read, and in a simulation, where all
    /// hosts are one process. No sockets are used then.
    machine: Option<u64>,
    /// The names that this server holds leases under, each with its socket once that is bound.
    names: BTreeMap<String, Option<UnixDatagram>>,
    /// Whether the store has a current sign of life for each of `names`.
    pub(crate) is_announced: bool,
    /// The holders whose answer to a roll call this server is waiting for. It must not answer for
    /// them itself, even if it has adopted one of their names.
    pub(crate) awaited: BTreeSet<String>,
    /// The holders that were found dead, each with the last sign of life that it had stored.
    pub(crate) dead: BTreeMap<String, Option<Notice>>,
}

impl Liveness {
    pub(crate) fn new(config: &Config, run_dir: &Path) -> Self {
        let is_simulated = config.seed.is_some();
        let machine = if is_simulated { None } else { machine_id(run_dir).ok() };
        let mut this = Self { machine, ..Self::default() };
        if config.site.is_some() {
            this.add_name(&config.holder);
        }
        this
    }

    /// Makes this server show signs of life under `holder` too.
    pub(crate) fn add_name(&mut self, holder: &str) {
        if !self.names.contains_key(holder) {
            self.names.insert(holder.to_owned(), None);
            self.is_announced = false;
        }
    }

    pub(crate) fn has_names(&self) -> bool {
        !self.names.is_empty()
    }

    /// Gives up all of this server's names, and returns them.
    pub(crate) fn take_names(&mut self) -> impl Iterator<Item = String> + use<> {
        std::mem::take(&mut self.names).into_keys()
    }

    /// Binds any sockets that are missing, and returns a new sign of life for each name.
    pub(crate) fn signs_of_life(&mut self, config: &Config, nonce: u64) -> Vec<Notice> {
        let site = config.site.as_deref().map_or(0, hash);
        let sign = |(name, socket): (&String, &mut Option<UnixDatagram>)| {
            if socket.is_none() && self.machine.is_some() {
                *socket = socket_address(name).and_then(|it| UnixDatagram::bind_addr(&it)).ok();
            }
            // With no socket the sign must not name the machine, or a server here would take the
            // missing socket for proof of death.
            let machine = self.machine.filter(|_| socket.is_some()).unwrap_or(0);
            Notice::Server { holder: hash(name), site, machine, nonce }
        };
        self.names.iter_mut().filter(|(name, _)| !self.awaited.contains(*name)).map(sign).collect()
    }

    /// Whether `holder`, whose last sign of life is `sign`, is running. `None` if this machine
    /// cannot tell.
    pub(crate) fn is_running(&self, holder: &str, sign: Option<Notice>) -> Option<bool> {
        let here = self.machine?;
        let connect = |address| UnixDatagram::unbound()?.connect_addr(&address);
        match socket_address(holder).and_then(connect) {
            // If this server has adopted the name, it has reached its own socket, which proves
            // nothing.
            Ok(()) if self.names.contains_key(holder) => None,
            Ok(()) => Some(true),
            Err(error) => {
                let ran_here =
                    matches!(sign, Some(Notice::Server { machine, .. }) if machine == here);
                let has_no_socket = error.kind() == io::ErrorKind::ConnectionRefused;
                (ran_here && has_no_socket).then_some(false)
            }
        }
    }
}
