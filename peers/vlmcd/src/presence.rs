//! What one machine can tell of a lease's holder, without waiting for the store.
//!
//! A server binds an abstract Unix socket that is named after it. The kernel frees that when the
//! process ends, and nothing that happens to the run directory touches it.

use std::collections::{BTreeMap, BTreeSet};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::Path;
use std::{fs, io};

use lease::Notice;
use siphasher::sip::SipHasher24;

use crate::Config;

pub(crate) fn hash(name: &str) -> u64 {
    SipHasher24::new().hash(name.as_bytes())
}

/// Whether `holder` is named after this server's host and run directory: it is this server, one
/// that ran here before, or a twin.
pub(crate) fn names_site(holder: &str, config: &Config) -> bool {
    let without_instance = holder.rsplit_once('@').map(|(site, _)| site);
    config.site.as_deref().is_some_and(|site| holder == site || without_instance == Some(site))
}

fn address(holder: &str) -> io::Result<SocketAddr> {
    SocketAddr::from_abstract_name(format!("archip-holder-{:016x}", hash(holder)))
}

/// Two servers with the same hash see the same sockets, and the same directory at a path.
fn machine(run_dir: &Path) -> io::Result<u64> {
    let mut facts = fs::read_to_string("/proc/sys/kernel/random/boot_id")?;
    // Virtual machines that are cloned with their memory differ in little but their addresses.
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

#[derive(Debug, Default)]
pub(crate) struct Presence {
    /// `None` if it cannot be told, as in a simulation, where every host is this process.
    machine: Option<u64>,
    /// The names that this server holds leases under, each with its socket once that is bound.
    names: BTreeMap<String, Option<UnixDatagram>>,
    /// Whether the store has a sign of life for each of those.
    pub(crate) is_announced: bool,
    /// The holders whose answer to a roll call is awaited. This server must not answer for them, even
    /// under a name that it has adopted.
    pub(crate) called: BTreeSet<String>,
    /// The holders that were found dead, with the last sign of life that each had left.
    pub(crate) dead: BTreeMap<String, Option<Notice>>,
}

impl Presence {
    pub(crate) fn new(config: &Config, run_dir: &Path) -> Self {
        let machine = config.seed.is_none().then(|| machine(run_dir).ok()).flatten();
        let mut this = Self { machine, ..Self::default() };
        if config.site.is_some() {
            this.add_name(&config.holder);
        }
        this
    }

    pub(crate) fn add_name(&mut self, holder: &str) {
        if !self.names.contains_key(holder) {
            self.names.insert(holder.to_owned(), None);
            self.is_announced = false;
        }
    }

    pub(crate) fn has_names(&self) -> bool {
        !self.names.is_empty()
    }

    pub(crate) fn take_names(&mut self) -> impl Iterator<Item = String> + use<> {
        std::mem::take(&mut self.names).into_keys()
    }

    /// A new sign of life for each name. It names the machine only if the socket is there to ask.
    pub(crate) fn signs_of_life(&mut self, config: &Config, nonce: u64) -> Vec<Notice> {
        let site = config.site.as_deref().map_or(0, hash);
        let sign = |(name, socket): (&String, &mut Option<UnixDatagram>)| {
            if socket.is_none() && self.machine.is_some() {
                *socket = address(name).and_then(|it| UnixDatagram::bind_addr(&it)).ok();
            }
            let machine = self.machine.filter(|_| socket.is_some()).unwrap_or(0);
            Notice::Server { holder: hash(name), site, machine, nonce }
        };
        self.names.iter_mut().filter(|(name, _)| !self.called.contains(*name)).map(sign).collect()
    }

    /// Whether `holder`, whose last sign of life is `sign`, is running. `None` if only the store can
    /// tell.
    pub(crate) fn is_running(&self, holder: &str, sign: Option<Notice>) -> Option<bool> {
        let here = self.machine?;
        let connect = |address| UnixDatagram::unbound()?.connect_addr(&address);
        // A name that this server has adopted leads to its own socket.
        let is_own = self.names.contains_key(holder);
        match (address(holder).and_then(connect), sign) {
            (Ok(()), _) => (!is_own).then_some(true),
            (Err(error), Some(Notice::Server { machine, .. })) if machine == here => {
                (error.kind() == io::ErrorKind::ConnectionRefused).then_some(false)
            }
            _ => None,
        }
    }
}
