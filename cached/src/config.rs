//! The cache's flags.

use std::time::Duration;

use bucketpool::Geometry;
use runtime::{parse_duration, parse_size};
use xhash::Seed;

use crate::{Error, Policy};

/// Nodes beyond the object limit, for evicted objects that are still being written back.
pub(crate) const SPARE_NODES: usize = 64;
/// The most volumes that can have objects in the cache at once.
const MAX_ACCOUNTS: usize = 1024;
/// One record in so many has room for a long label, which no volume's objects need.
const RECORDS_PER_LONG_LABEL: usize = 16;
const MIN_LONG_LABELS: usize = 1024;
const MAX_THREADS: i64 = 32;

/// How a cache is sized and how it behaves. Start from the default, and set what differs.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Cache", about = None, long_about = None)]
#[non_exhaustive]
pub struct Config {
    /// Memory for cached data
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_size)]
    pub cache_size: u64,
    /// The most objects cached at once (default: one per 64K of cache, 256 at least)
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1 << 28))]
    pub max_objects: Option<u32>,
    /// The size of the objects that new volumes are cut into, and that read-ahead expects
    #[arg(long, value_name = "SIZE", default_value = "4M", value_parser = parse_size)]
    pub object_size: u64,
    /// The unit in which the cache gives memory to objects
    #[arg(long, value_name = "SIZE", default_value = "4K", value_parser = parse_size)]
    pub bucket_size: u64,
    /// Threads that serve requests
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=MAX_THREADS))]
    pub threads: u16,
    /// When a write is acknowledged, for volumes with no policy of their own
    #[arg(long, value_enum, default_value = "writeback", ignore_case = true)]
    pub policy: Policy,
    /// The share of the cache that may be dirty; write-back starts at two thirds of it
    #[arg(long, value_name = "PERCENT", default_value = "75%", value_parser = parse_percent)]
    pub dirty_limit: u8,
    /// How long data may stay dirty before it is written back
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    pub dirty_age: Duration,
    /// The most that is read ahead of a sequential stream; 0 turns it off
    #[arg(long, value_name = "SIZE", default_value = "2M", value_parser = parse_size)]
    pub read_ahead: u64,
    /// How long an idle thread keeps polling before it sleeps; 0 turns it off
    #[arg(long, value_name = "TIME", default_value = "100us", value_parser = parse_duration)]
    pub spin: Duration,
    /// Keep a second copy of dirty data in the `cached --standby` that this port leads to
    #[arg(long, value_name = "PORT")]
    pub mirror: Option<String>,
    /// How long the standby may stay silent before the cache goes on without it
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_duration)]
    pub mirror_timeout: Duration,
    /// Complete a flush once both hosts hold the data; if both lose power, flushed data is lost
    #[arg(long, requires = "mirror")]
    pub mirror_flush: bool,
    /// Fixes the index's hash and the numbers of mirroring sessions, so that a simulation repeats.
    /// Chosen names can then collide. Never use one twice with the same store. With an odd one, a new
    /// pool starts in one of its last generations.
    #[arg(skip)]
    pub seed: Option<u64>,
}

fn parse_percent(text: &str) -> Result<u8, &'static str> {
    let number = text.trim().trim_end_matches('%').trim_end().parse().ok();
    number.filter(|percent| (1..=100).contains(percent)).ok_or("give a whole 1% to 100%")
}

impl Default for Config {
    /// The flags' defaults.
    fn default() -> Self {
        use clap::{Args, FromArgMatches};
        let matches = Self::augment_args(clap::Command::new("")).get_matches_from([""]);
        Self::from_arg_matches(&matches).expect("every flag has a default")
    }
}

impl Config {
    /// Checks that the fields are in range, and agree with each other.
    pub fn validate(&self) -> Result<(), Error> {
        self.geometry().map(drop)
    }

    pub(crate) fn objects(&self) -> usize {
        let default = (self.cache_size >> 16).clamp(256, 1 << 28);
        self.max_objects.map_or(default, u64::from) as usize
    }

    pub(crate) fn seed(&self) -> Seed {
        self.seed.map_or_else(Seed::random, Seed::fixed)
    }

    pub(crate) fn accounts(&self) -> usize {
        MAX_ACCOUNTS.min(self.objects() + SPARE_NODES)
    }

    pub(crate) fn geometry(&self) -> Result<Geometry, Error> {
        let check = |good: bool, rule| if good { Ok(()) } else { Err(Error::Config(rule)) };
        let Self { cache_size, object_size, bucket_size, .. } = *self;
        check(
            bucket_size.is_power_of_two() && (512..=64 << 10).contains(&bucket_size),
            "--bucket-size must be a power of two from 512 to 64K",
        )?;
        check(
            object_size.is_power_of_two() && (4096..=xseg::MAX_OBJECT_BYTES).contains(&object_size),
            "--object-size must be a power of two from 4K to 64M",
        )?;
        check(bucket_size <= object_size, "--bucket-size must not exceed --object-size")?;
        check(cache_size >= bucket_size, "--cache-size must hold one bucket at least")?;
        check(self.objects() > 0, "--max-objects must be 1 at least")?;
        check((1..=100).contains(&self.dirty_limit), "--dirty-limit must be 1% to 100%")?;
        check(self.dirty_age.as_secs() < 1 << 31, "--dirty-age must be under 68 years")?;
        check(
            (Duration::from_millis(10)..=Duration::from_secs(3600)).contains(&self.mirror_timeout),
            "--mirror-timeout must be 10ms to 1h",
        )?;
        // A volume has a record for its leases, and one for its mirroring session. There is one
        // session fewer than there are accounts, which leaves a record for the pool's token.
        let owners = self.objects() + SPARE_NODES + 2 * self.accounts();
        Geometry::new(bucket_size as usize, (cache_size / bucket_size) as usize, owners)
            .map(|it| it.with_long_labels(MIN_LONG_LABELS.max(owners / RECORDS_PER_LONG_LABEL)))
            .map_err(|_| Error::Config("--cache-size is over 2^29 buckets; raise --bucket-size"))
    }
}
