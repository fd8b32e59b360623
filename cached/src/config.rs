//! The cache's flags.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use records::Capacity;
use replication::{MirrorOptions, StandbyOptions};
use runtime::{WritePolicy as Policy, parse_duration, parse_size};
use xhash::Seed;
use xseg::Segment;

use crate::error::Error;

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
    /// Complete a flush once both hosts hold the data; if both lose power, the last flushes are lost
    #[arg(long, requires = "mirror")]
    pub mirror_flush: bool,
    /// Complete a flush once this local file or block device has its data; a file is created if absent
    #[arg(long, value_name = "PATH")]
    pub journal: Option<PathBuf>,
    /// How much of the journal's file or device to use
    #[arg(long, value_name = "SIZE", default_value = "1G", value_parser = parse_size)]
    pub journal_size: u64,
    /// How far the store may fall behind the flushes, which is what losing the host then costs
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    pub journal_lag: Duration,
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
        self.capacity().map(drop)
    }

    pub(crate) fn engine_options(&self) -> Result<engine::Options, Error> {
        let mut options = engine::Options::new(self.capacity()?);
        options.object_bytes = self.object_size as u32;
        options.threads = self.threads.into();
        options.policy = self.policy;
        options.dirty_limit_percent = self.dirty_limit;
        options.dirty_age = self.dirty_age;
        options.read_ahead_bytes = self.read_ahead;
        options.copy_port = self.mirror.clone();
        options.copy_completes_flushes = self.mirror_flush;
        options.seed = self.seed;
        Ok(options)
    }

    pub(crate) fn mirror_options(&self, store: u64) -> Result<MirrorOptions, Error> {
        Ok(MirrorOptions {
            has_standby: self.mirror.is_some(),
            timeout: self.mirror_timeout,
            store,
            max_sessions: self.capacity()?.sessions(),
            random: self.random(b"sessions"),
        })
    }

    /// `None` if the cache has no journal. `--mirror-flush` alone gets one in memory, for the order.
    pub(crate) fn journal_options(
        &self,
        store: u64,
        segment: &Segment,
    ) -> Result<Option<journal::Options>, Error> {
        let mut options =
            journal::Options::new(segment, store, self.capacity()?, self.random(b"journal"));
        (options.is_durable, options.is_mirrored) = (self.journal.is_some(), self.mirror.is_some());
        // An object is logged in one batch, whose writes take three sixteenths of the ring at most.
        let room_for_an_object = (6 * self.object_size.min(4 << 20)).max(1 << 20);
        let in_memory = (self.cache_size / 8).max(room_for_an_object).min(self.journal_size);
        options.size_bytes = if options.is_durable { self.journal_size } else { in_memory };
        (options.lag, options.section_bytes) =
            (self.journal_lag, self.object_size.min(4 << 20) as u32);
        Ok(Some(options).filter(|it| it.is_durable || self.mirror_flush))
    }

    pub(crate) fn standby_options(
        &self,
        store: u64,
        holder: &str,
        segment: &Segment,
    ) -> Result<StandbyOptions, Error> {
        let port_bytes = segment.geometry().buffer_bytes_per_port();
        Ok(StandbyOptions {
            capacity: self.capacity()?,
            store,
            holder: format!("the standby of {holder}"),
            write_bytes: (port_bytes / 32).clamp(self.bucket_size as usize, 1 << 20),
            incarnation: NonZeroU32::MIN | self.random(b"incarnation") as u32,
        })
    }

    /// A random number for `purpose`, unless the seed is fixed.
    fn random(&self, purpose: &[u8]) -> u64 {
        self.seed.map_or_else(Seed::random, Seed::fixed).hash(purpose)
    }

    fn capacity(&self) -> Result<Capacity, Error> {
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
        check(self.max_objects != Some(0), "--max-objects must be 1 at least")?;
        check((1..=100).contains(&self.dirty_limit), "--dirty-limit must be 1% to 100%")?;
        check(self.dirty_age.as_secs() < 1 << 31, "--dirty-age must be under 68 years")?;
        let times = Duration::from_millis(10)..=Duration::from_secs(3600);
        check(times.contains(&self.mirror_timeout), "--mirror-timeout must be 10ms to 1h")?;
        check(times.contains(&self.journal_lag), "--journal-lag must be 10ms to 1h")?;
        let sizes = journal::Options::MIN_BYTES..=1 << 40;
        check(sizes.contains(&self.journal_size), "--journal-size must be 72K to 1T")?;
        let objects = self.max_objects.map_or((cache_size >> 16).clamp(256, 1 << 28), u64::from);
        Capacity::new(bucket_size as usize, (cache_size / bucket_size) as usize, objects as usize)
            .map_err(|_| Error::Config("--cache-size is over 2^29 buckets; raise --bucket-size"))
    }
}
