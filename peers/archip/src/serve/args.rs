//! The flags of `archip serve`.

use std::time::Duration;

use anyhow::Context;
use runtime::{parse_duration, usage};

use crate::store::{CACHED, Location};
use crate::volume::{parse_name, parse_volume_size};

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// A directory, rados://POOL[/NAMESPACE], or another peer as port:NAME [default: ~/.local/share/archip]
    #[arg(long, value_name = "STORE")]
    pub(super) store: Option<Location>,
    /// A volume to create if it is absent; may be repeated
    #[arg(long = "volume", value_name = "NAME=SIZE", value_parser = parse_volume)]
    pub(super) volumes: Vec<(String, u64)>,
    /// Export every volume on unix:PATH or HOST:PORT; may be repeated [default: nbd.sock in the run directory]
    #[arg(long, value_name = "ADDRESS")]
    pub(super) nbd: Vec<nbd::Address>,
    /// Have no socket for all volumes, whatever --nbd says; clients reach only their exports
    #[arg(long)]
    pub(super) no_nbd: bool,
    /// Offer a volume to one guest as a vhost-user-blk device on a socket; may be repeated
    #[arg(long, value_name = "NAME=PATH")]
    pub(super) vhost_user: Vec<vhost::Export>,
    /// Serve Prometheus metrics over HTTP, to anybody who can reach the address
    #[arg(long, value_name = "HOST:PORT")]
    pub(super) metrics: Option<runtime::HostPort>,
    /// Send every request straight to the store
    #[arg(long)]
    no_cache: bool,
    /// Take volumes from other writers, which lose what they have not flushed
    #[arg(long)]
    pub(super) force: bool,
    /// Keep the store readable by the first release: merge no layers, and copy for small trims
    #[arg(long)]
    pub(super) keep_format: bool,
    /// Keep no list of each volume's hot ranges in the store, and load none into the cache
    #[arg(long)]
    pub(super) no_warm: bool,
    /// Latency to add to each store request, to model a slow store
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = parse_duration)]
    #[arg(allow_hyphen_values = true)]
    pub(super) store_delay: Duration,
    /// How long to wait, when stopping, for a store that takes no data
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = parse_duration)]
    pub(super) drain_timeout: Duration,
    #[command(flatten)]
    pub(super) cache: cached::Config,
}

const EXAMPLES: &str = "\
Examples:
  archip serve --volume disk=10G
  archip serve --store /srv/disks --cache-size 8G --threads 2 --nbd 127.0.0.1:10809
  archip serve --store rados://rbd/disks --vhost-user disk=/run/disk.sock
  archip serve --store rados://rbd/disks --journal /var/lib/archip/journal
  archip serve --no-cache & cached --plug";

fn parse_volume(text: &str) -> anyhow::Result<(String, u64)> {
    let (name, size) = text.rsplit_once('=').context("expected NAME=SIZE, such as disk=10G")?;
    Ok((parse_name(name)?, parse_volume_size(size)?))
}

impl Args {
    /// Whether this process runs a cache.
    pub(super) fn has_cache(&self) -> bool {
        !self.no_cache && self.store.as_ref().is_none_or(|store| store.port() != CACHED)
    }

    /// Checks what no single flag's parser can.
    pub(super) fn validate(&self) -> anyhow::Result<()> {
        self.cache.validate().map_err(usage)?;
        if self.cache.mirror.is_some() && !self.has_cache() {
            return Err(usage("--mirror needs a cache in this process; give it to `cached`"));
        }
        if self.cache.journal.is_some() && !self.has_cache() {
            return Err(usage("--journal needs a cache in this process; give it to `cached`"));
        }
        if matches!(self.store, Some(Location::Port(_))) && !self.store_delay.is_zero() {
            return Err(usage("--store-delay cannot slow another peer down; give it to that peer"));
        }
        for (index, export) in self.vhost_user.iter().enumerate() {
            let path = export.path();
            if self.vhost_user[..index].iter().any(|earlier| earlier.path() == path) {
                return Err(usage(format!("--vhost-user gives {path:?} twice; keep one")));
            }
        }
        for (index, (name, size)) in self.volumes.iter().enumerate() {
            if self.volumes[..index].iter().any(|earlier| earlier.0 == *name && earlier.1 != *size)
            {
                return Err(usage(format!("--volume gives {name} two sizes; keep one")));
            }
        }
        Ok(())
    }
}
