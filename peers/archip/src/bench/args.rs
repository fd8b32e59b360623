//! The bench's flags.

use std::path::PathBuf;
use std::time::Duration;

use runtime::{parse_duration, parse_size};
use serde::Serialize;

use super::SECTOR;
use crate::output::Format;

const EXAMPLES: &str = "Examples:
  archip bench --op read --pattern rand --bs 4K --iodepth 16 --size 512M --runtime 3s
  archip bench --op write --size 2G --verify
  archip bench --op write --port blocker --cold --runtime 10s
  archip bench --trace vm.csv --json";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Direction {
    Read,
    Write,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Pattern {
    #[value(alias = "random")]
    Rand,
    #[value(alias = "sequential")]
    Seq,
}

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// What each request does
    #[arg(long, value_enum, default_value = "read", ignore_case = true)]
    pub(super) op: Direction,
    /// The order of the blocks
    #[arg(long, value_enum, default_value = "rand", ignore_case = true)]
    pub(super) pattern: Pattern,
    /// The size of each request: whole sectors of 512 bytes, up to 4M
    #[arg(long, value_name = "SIZE", default_value = "4K", value_parser = parse_block)]
    pub(super) bs: u64,
    /// How many requests are in flight
    #[arg(long, value_name = "N", default_value_t = 16)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    pub(super) iodepth: u16,
    /// How much data to work on (default: 1G, or the nearest that --objects allows)
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    pub(super) size: Option<u64>,
    /// Run for this long (default: until each block has had one request)
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    pub(super) runtime: Option<Duration>,
    /// The port to send to: cached, blocker, or a bridge's
    #[arg(long, value_name = "PORT", default_value = "cached")]
    pub(super) port: String,
    /// Generate and check every byte, not only a stamp, and read all writes back afterwards
    #[arg(long)]
    pub(super) verify: bool,
    /// Start on objects that do not exist, without filling them first
    #[arg(long)]
    pub(super) cold: bool,
    /// Replay a CSV block trace with the columns op, size and either lbn or offset
    #[arg(long, value_name = "FILE", conflicts_with_all = ["op", "pattern", "bs", "size", "objects"])]
    pub(super) trace: Option<PathBuf>,
    /// Spread the blocks evenly over this many objects, such as 1000 or 128K
    #[arg(long, value_name = "N", value_parser = parse_count)]
    pub(super) objects: Option<u64>,
    /// The most that one object holds; give the cache's own --object-size
    #[arg(long, value_name = "SIZE", default_value = "4M", value_parser = parse_object)]
    pub(super) object_size: u64,
    /// Also report the IOPS of each Nth of the run's time
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub(super) slices: Option<u16>,
    /// Give up when the port has answered nothing for this long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_time)]
    pub(super) timeout: Duration,
    #[command(flatten)]
    pub(super) format: Format,
}

fn parse_sectors(text: &str, most: u64) -> Result<u64, String> {
    let bytes = parse_size(text).map_err(|error| error.to_string())?;
    let is_good = (1..=most).contains(&bytes) && bytes.is_multiple_of(SECTOR);
    let most = runtime::format_size(most);
    is_good.then_some(bytes).ok_or(format!("give a multiple of {SECTOR} bytes, up to {most}"))
}

fn parse_block(text: &str) -> Result<u64, String> {
    parse_sectors(text, 4 << 20)
}

fn parse_object(text: &str) -> Result<u64, String> {
    parse_sectors(text, xseg::MAX_OBJECT_BYTES)
}

fn parse_count(text: &str) -> Result<u64, &'static str> {
    let count = parse_size(text).ok().filter(|count| (1..=super::MAX_OBJECTS).contains(count));
    count.ok_or("give a count from 1 to 64M, such as 1000 or 128K")
}

fn parse_time(text: &str) -> Result<Duration, String> {
    let time = parse_duration(text).map_err(|error| error.to_string())?;
    if time.is_zero() { Err("it must be more than 0".to_owned()) } else { Ok(time) }
}
