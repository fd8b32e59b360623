//! `archip bench`: a peer that loads a port with requests on objects of its own.

mod args;
mod link;
mod meter;
mod objects;
mod pass;
mod payload;
mod report;
mod trace;
mod workload;

use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use runtime::{Shutdown, format_size, usage};
use xseg::{Flags, Geometry, Segment};

pub(crate) use self::args::Args;
use self::args::Direction;
use self::link::{Link, SLOTS, Target};
use self::objects::Registry;
use self::pass::{Data, Pass, Purpose, Tally};
use self::payload::{Coverage, Payload};
use self::report::{CacheReport, Report};
use self::trace::Trace;
use self::workload::{Io, Space};
use crate::control::no_server;

const SECTOR: u64 = 512;
const MAX_OBJECTS: u64 = 1 << 26;
/// Verifying takes a byte of memory for each sector.
const MAX_VERIFIED_BYTES: u64 = 1 << 40;
/// The lanes of the untimed passes, and the bytes in each.
const BULK: (usize, usize) = (32, 128 << 10);

// An object's number has 32 bits, and a word of data has its sector's version above its address.
const _: () = assert!(MAX_OBJECTS < 1 << 32 && MAX_OBJECTS * xseg::MAX_OBJECT_BYTES <= 1 << 56);

pub(crate) fn run(args: &Args, run_dir: &Path) -> Result<()> {
    let plan = Plan::new(args)?;
    let (segment, target) = connect(run_dir, &args.port)?;
    let block_bytes = plan.block_bytes(segment.geometry())?;
    let timed_bytes = usize::from(args.iodepth) * block_bytes.next_multiple_of(4096);
    let buffer_bytes = timed_bytes.max(BULK.0 * BULK.1);
    let shutdown = Shutdown::on_signals()?;
    let bind = |slot| Link::bind(&segment, slot, buffer_bytes, args.timeout, &shutdown).transpose();
    let link = (0..SLOTS).find_map(bind);
    let mut link = link.with_context(|| format!("{SLOTS} benches are running; wait for one"))??;

    let registry = Registry::new(run_dir, &target)?;
    registry.sweep(&mut link)?;
    let objects = registry.create(&mut link, plan.space.objects())?;
    let data = Data { objects, space: plan.space, payload: plan.payload() };
    let measured = Bench { link: &mut link, target: &target, data }.measure(&plan, block_bytes);
    let removed = if link.is_stalled() { Ok(()) } else { registry.remove(&mut link) };

    let report = measured?;
    args.format.print(&report, Report::to_string)?;
    if let Some(first) = &report.first_error {
        bail!("{} of the requests went wrong; first, {first}", report.errors);
    }
    removed?;
    ensure!(!report.interrupted, "interrupted; the figures cover the run so far");
    Ok(())
}

fn connect(run_dir: &Path, port: &str) -> Result<(Segment, Target)> {
    // Opening the segment would create the directory.
    ensure!(run_dir.join("segment").exists(), no_server(run_dir));
    let segment = Segment::open(run_dir)?;
    if let Some(target) = Target::alive(&segment, port) {
        return Ok((segment, target));
    }
    let alive = Vec::from_iter(segment.ports().into_iter().filter(|it| it.alive).map(|it| it.name));
    ensure!(!alive.is_empty(), no_server(run_dir));
    bail!(
        "no peer serves port {port:?}; start it, or give another --port (running: {})",
        alive.join(", ")
    )
}

/// A bar on standard error, if that is a terminal. A thread of its own draws it, off the timed path.
fn progress(doing: &str, total: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg:9} {wide_bar} {percent:>3}% {eta:>4} left");
    let bar = ProgressBar::new(total).with_style(style.expect("the template is valid"));
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(200));
    }
    bar.with_message(doing.to_owned())
}

/// What a run will do, checked before it touches anything.
struct Plan<'a> {
    args: &'a Args,
    trace: Option<Trace>,
    space: Space,
}

impl<'a> Plan<'a> {
    fn new(args: &'a Args) -> Result<Self> {
        let trace =
            args.trace.as_ref().map(|path| Trace::load(path, args.object_size)).transpose()?;
        let space =
            trace.as_ref().map_or_else(|| Space::of_blocks(args), |trace| Ok(trace.space))?;
        if args.verify && space.bytes > MAX_VERIFIED_BYTES {
            return Err(usage("--verify covers 1 TiB at most; work on less"));
        }
        Ok(Self { args, trace, space })
    }

    /// The size of each lane's buffer in the timed pass.
    fn block_bytes(&self, geometry: Geometry) -> Result<usize> {
        let (depth, memory) = (usize::from(self.args.iodepth), geometry.buffer_bytes_per_port());
        let bytes = match &self.trace {
            Some(trace) => {
                let longest = trace.sizes().max().unwrap_or(SECTOR).min(4 << 20) as usize;
                longest.min((memory / depth / 4096).max(1) * 4096)
            }
            None => self.args.bs as usize,
        };
        let most = geometry.requests_per_port().min(memory / bytes.next_multiple_of(4096));
        if depth > most {
            let size = format_size(bytes as u64);
            return Err(usage(format!("a port holds {most} requests of {size}; lower --iodepth")));
        }
        Ok(bytes)
    }

    fn payload(&self) -> Payload {
        let coverage = match &self.trace {
            _ if self.args.verify => {
                Coverage::Whole { versions: vec![0; (self.space.bytes / SECTOR) as usize] }
            }
            // A trace may start a read at any sector of an earlier write.
            Some(_) => Coverage::Stamps { stride: SECTOR as usize },
            None => Coverage::Stamps { stride: self.args.bs as usize },
        };
        Payload::new(coverage, self.args.cold)
    }
}

struct Bench<'a> {
    link: &'a mut Link,
    target: &'a Target,
    data: Data,
}

impl Bench<'_> {
    fn measure(mut self, plan: &Plan<'_>, block_bytes: usize) -> Result<Report> {
        let args = plan.args;
        if !args.cold {
            self.fill(plan)?;
        }
        ensure!(!self.link.shutdown.is_requested(), "interrupted before the timed run");
        let before = report::cache_traffic(self.link, self.target)?;
        let mut tally = self.timed(plan, block_bytes)?;
        let after = report::cache_traffic(self.link, self.target)?;

        if args.verify && (plan.trace.is_some() || args.op == Direction::Write) {
            let written = self.data.payload.written();
            let read_back = self.bulk("verifying", &written, Purpose::Run(None))?;
            tally.errors += read_back.errors;
            tally.first_failure = tally.first_failure.or(read_back.first_failure);
        }
        Ok(Report {
            cache: before
                .zip(after)
                .and_then(|(before, after)| CacheReport::between(before, after)),
            first_error: tally.first_failure.map(|failure| self.data.describe(failure)),
            interrupted: self.link.shutdown.is_requested(),
            ..Report::new(plan, &tally)
        })
    }

    /// Leaves the data in the store, so that no write-back of it competes with the timed run.
    fn fill(&mut self, plan: &Plan<'_>) -> Result<()> {
        let (ranges, flags) = match &plan.trace {
            // A trace has to earn its own hits.
            Some(trace) => (trace.read_ranges(), Flags::WRITE_AROUND),
            None => (Vec::from_iter(Some(0..plan.space.bytes)), Flags::NONE),
        };
        if let Some(failure) = self.bulk("filling", &ranges, Purpose::Fill(flags))?.first_failure {
            bail!("cannot fill the bench's objects: {}", self.data.describe(failure));
        }
        self.data.objects.store(self.link, self.target)
    }

    fn timed(&mut self, plan: &Plan<'_>, block_bytes: usize) -> Result<Tally> {
        let Plan { args, trace, space } = plan;
        let (shape, purpose) = ((args.iodepth.into(), block_bytes), Purpose::Run(args.runtime));
        let bytes = trace.as_ref().map_or(space.bytes, |trace| trace.sizes().sum());
        let bar = progress("running", args.runtime.map_or(bytes, |limit| limit.as_millis() as u64));
        match trace {
            Some(trace) => {
                let laps = if args.runtime.is_some() { u64::MAX } else { 1 };
                let requests = (0..laps).flat_map(|_| trace.requests(block_bytes as u64));
                self.pass(requests, purpose, shape, bar)
            }
            None => self.pass(workload::blocks(args, *space), purpose, shape, bar),
        }
    }

    /// Fills `ranges`, or reads them back, in large requests.
    fn bulk(&mut self, doing: &str, ranges: &[Range<u64>], purpose: Purpose) -> Result<Tally> {
        let (space, is_write) = (self.data.space, matches!(purpose, Purpose::Fill(_)));
        let requests =
            ranges.iter().flat_map(|range| space.cut(range.clone(), BULK.1 as u64, is_write));
        let bar = progress(doing, ranges.iter().map(|range| range.end - range.start).sum());
        self.pass(requests, purpose, BULK, bar)
    }

    fn pass(
        &mut self,
        requests: impl Iterator<Item = Io>,
        purpose: Purpose,
        shape: (usize, usize),
        bar: ProgressBar,
    ) -> Result<Tally> {
        let mut pass =
            Pass::new(&mut self.data, requests, purpose, shape.0, &self.link.shutdown, bar);
        self.link.run(self.target, shape, &mut pass)?;
        Ok(pass.tally)
    }
}
