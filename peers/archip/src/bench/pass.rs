//! One pass of reads and writes over the bench's objects: the fill, the run, or the read-back.

use std::iter::Peekable;
use std::time::{Duration, Instant};

use indicatif::ProgressBar;
use runtime::Shutdown;
use xseg::{Fault, Flags, Header, Op, Outcome, Request};

use super::link::{Job, Step};
use super::meter::Meter;
use super::objects::Objects;
use super::payload::{Payload, scramble};
use super::workload::{Io, Space};

const PROGRESS_INTERVAL: Duration = Duration::from_millis(50);

/// What all passes work on.
pub(super) struct Data {
    pub(super) objects: Objects,
    pub(super) space: Space,
    pub(super) payload: Payload,
}

impl Data {
    #[inline]
    fn locate(&self, address: u64) -> (u32, u64) {
        ((address / self.space.object_bytes) as u32, address % self.space.object_bytes)
    }

    /// Says what went wrong, and where.
    pub(super) fn describe(&self, Failure { address, is_write, fault }: Failure) -> String {
        let (number, offset) = self.locate(address);
        let place = format!("byte {offset} of object {}", self.objects.name(number));
        match (fault, is_write) {
            (None, _) => format!("a read returned wrong data at {place}"),
            (Some(fault), false) => format!("a read failed at {place}: {fault}"),
            (Some(fault), true) => format!("a write failed at {place}: {fault}"),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Failure {
    address: u64,
    is_write: bool,
    /// None if a read succeeded with the wrong data.
    fault: Option<Fault>,
}

/// What a pass came to.
pub(super) struct Tally {
    pub(super) meter: Meter,
    pub(super) read_bytes: u64,
    pub(super) write_bytes: u64,
    pub(super) errors: u64,
    pub(super) first_failure: Option<Failure>,
}

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    /// Writes whole data with these flags, and stops at the first failure.
    Fill(Flags),
    /// Goes on past failures, for this long at most.
    Run(Option<Duration>),
}

pub(super) struct Pass<'a, I: Iterator<Item = Io>> {
    data: &'a mut Data,
    requests: Peekable<I>,
    purpose: Purpose,
    shutdown: Shutdown,
    /// What each lane has in flight; an idle one has no bytes.
    lanes: Vec<Io>,
    /// The lanes whose buffer has yet to be given data.
    fresh: Vec<bool>,
    bar: ProgressBar,
    next_progress: Duration,
    pub(super) tally: Tally,
}

impl<'a, I: Iterator<Item = Io>> Pass<'a, I> {
    /// `bar` counts milliseconds if the pass has a time limit, and bytes if not.
    pub(super) fn new(
        data: &'a mut Data,
        requests: I,
        purpose: Purpose,
        lanes: usize,
        shutdown: &Shutdown,
        bar: ProgressBar,
    ) -> Self {
        let meter = Meter::new();
        Self {
            data,
            requests: requests.peekable(),
            purpose,
            shutdown: shutdown.clone(),
            lanes: vec![Io::default(); lanes],
            fresh: vec![true; lanes],
            bar,
            next_progress: Duration::ZERO,
            tally: Tally { meter, read_bytes: 0, write_bytes: 0, errors: 0, first_failure: None },
        }
    }

    #[inline]
    fn is_over(&self) -> bool {
        self.shutdown.is_requested()
            || match self.purpose {
                Purpose::Fill(_) => self.tally.errors > 0,
                Purpose::Run(limit) => limit.is_some_and(|limit| self.tally.meter.elapsed >= limit),
            }
    }

    /// Requests in flight together have no order, so what these two leave or read is unknown.
    fn races(&self, io: Io) -> bool {
        self.lanes.iter().any(|other| {
            (io.is_write || other.is_write)
                && io.start < other.range().end
                && other.start < io.range().end
        })
    }

    #[cold]
    fn fail(&mut self, address: u64, io: Io, fault: Option<Fault>) {
        self.tally.errors += 1;
        self.tally.first_failure.get_or_insert(Failure { address, is_write: io.is_write, fault });
        if io.is_write {
            self.data.payload.forget(io);
        }
    }

    #[cold]
    fn show_progress(&mut self) {
        let Tally { meter, read_bytes, write_bytes, .. } = &self.tally;
        self.next_progress = meter.elapsed + PROGRESS_INTERVAL;
        self.bar.set_position(match self.purpose {
            Purpose::Run(Some(_)) => meter.elapsed.as_millis() as u64,
            _ => read_bytes + write_bytes,
        });
    }
}

impl<I: Iterator<Item = Io>> Job for Pass<'_, I> {
    #[inline]
    fn prepare(&mut self, lane: usize, request: &mut Request) -> Step {
        let Some(io) = self.requests.peek().copied().filter(|_| !self.is_over()) else {
            return Step::End;
        };
        if self.data.payload.is_versioned() && self.races(io) {
            return Step::Hold;
        }
        self.requests.next();
        self.lanes[lane] = io;
        let (number, offset) = self.data.locate(io.start);
        let op = if io.is_write { Op::Write } else { Op::Read };
        let mut header = Header::new(op).range(offset, io.len);
        if let Purpose::Fill(flags) = self.purpose {
            header = header.flags(flags);
            self.data.payload.generate(io, request.data());
        } else {
            if io.is_write && std::mem::take(&mut self.fresh[lane]) {
                scramble(request.data());
            }
            self.data.payload.prepare(io, request.data());
        }
        request.set(header, &self.data.objects.name(number));
        Step::Send
    }

    #[inline]
    fn complete(&mut self, lane: usize, request: &Request, outcome: Outcome) {
        let io = std::mem::take(&mut self.lanes[lane]);
        match outcome {
            Err(fault) => self.fail(io.start, io, Some(fault)),
            Ok(_) if io.is_write => self.tally.write_bytes += u64::from(io.len),
            Ok(_) => {
                self.tally.read_bytes += u64::from(io.len);
                if let Some(address) = self.data.payload.check(io, request.data()) {
                    self.fail(address, io, None);
                }
            }
        }
    }

    #[inline]
    fn tick(&mut self, now: Instant, sent: impl Iterator<Item = Instant>) {
        self.tally.meter.record(now, sent);
        if self.tally.meter.elapsed >= self.next_progress {
            self.show_progress();
        }
    }
}
