//! A server's settings for all of its volumes.

use std::time::Duration;

/// How to run the volumes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// The name under which this server holds leases. After a restart under the same name, the
    /// server resumes its leases without any check. So the name must always stand for the same
    /// cache, and no other server may use it: see [`lease::instance_name`].
    pub holder: String,
    /// The server's host and run directory, as [`lease::holder_name`] gives them. If this is set,
    /// the server takes back the leases of a holder that ran at the same site and has died, as at a
    /// reboot. It also shows that it is alive, so that no other server takes back its own leases.
    pub site: Option<String>,
    /// Whether the cache belongs to this run directory, and its pool existed before this start. If
    /// so, the server adopts a lease that is held under the name `site`, provided that the pool has
    /// that lease's epoch. A killed server of the first release leaves such leases.
    pub resumes_pool: bool,
    /// Whether to take leases from other holders, who then lose the writes that they had not
    /// flushed.
    pub force: bool,
    /// Whether to merge no layers and make no masks, so that the catalog keeps a version that the first
    /// release can read.
    pub keeps_format: bool,
    /// Whether to keep a list of each volume's hot ranges in the store, and to load those into the cache
    /// when a client opens the volume. The default is true.
    pub warms_cache: bool,
    /// The object size of new volumes. The default is 4 MiB.
    pub object_bytes: u64,
    /// How long a volume with unflushed writes stays open after its last client has left. The
    /// default is 30 s.
    pub linger: Duration,
    /// Makes ids repeatable, for a simulation. Never use a seed twice with the same store. Even two
    /// layers are then merged. With an
    /// odd seed, each volume's map soon renumbers its levels, as it would after thousands of
    /// snapshots.
    pub seed: Option<u64>,
}

impl Config {
    /// The defaults, for `holder`.
    pub fn new(holder: impl Into<String>) -> Self {
        Self {
            holder: holder.into(),
            site: None,
            resumes_pool: false,
            force: false,
            keeps_format: false,
            warms_cache: true,
            object_bytes: 4 << 20,
            linger: Duration::from_secs(30),
            seed: None,
        }
    }

    /// Whether `holder` is named after this server's host and run directory. It is then this
    /// server, one that ran here before, or a twin: another host or container with the same name
    /// and path.
    pub(crate) fn is_named_after_site(&self, holder: &str) -> bool {
        self.site.as_deref().is_some_and(|site| holder == site || site_of(holder) == site)
    }
}

/// The host and run directory that `holder` is named after.
pub(crate) fn site_of(holder: &str) -> &str {
    holder.rsplit_once('@').map_or(holder, |(site, _)| site)
}
