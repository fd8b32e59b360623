//! A port of the bench's own, and the loop that keeps its requests in flight.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use runtime::Shutdown;
use xseg::{Endpoint, Event, Fault, Outcome, Peer, PortId, PortOptions, Request, Runner, Segment};

/// How many benches can share a run directory.
pub(super) const SLOTS: usize = 32;
/// The most replies that are gathered before their successors are sent.
const MAX_BATCH: usize = 8;
/// How long a dead peer has to come back.
const RESTART_TIME: Duration = Duration::from_secs(10);
/// How long a silent peer is waited for once the user has asked to stop.
const FAREWELL_TIME: Duration = Duration::from_secs(5);

/// What a job makes of an idle request.
pub(super) enum Step {
    Send,
    /// Nothing can go until a reply has come.
    Hold,
    End,
}

/// A series of requests. A lane is one of the places in flight, and keeps its buffer throughout.
pub(super) trait Job {
    /// Fills in the next request.
    fn prepare(&mut self, lane: usize, request: &mut Request) -> Step;

    /// Looks at a request that has come back.
    fn complete(&mut self, lane: usize, request: &Request, outcome: Outcome);

    /// Follows each batch of replies with the time, and what each reply's lane was sent at.
    fn tick(&mut self, _now: Instant, _sent: impl Iterator<Item = Instant>) {}
}

/// A job made of two closures, which share a count.
struct Counted<P, C> {
    numbers: std::ops::Range<u64>,
    in_lane: Vec<u64>,
    prepare: P,
    complete: C,
}

impl<P: FnMut(u64, &mut Request) -> Step, C: FnMut(u64, &Request, Outcome)> Job for Counted<P, C> {
    fn prepare(&mut self, lane: usize, request: &mut Request) -> Step {
        let Some(number) = self.numbers.next() else { return Step::End };
        self.in_lane[lane] = number;
        (self.prepare)(number, request)
    }

    fn complete(&mut self, lane: usize, request: &Request, outcome: Outcome) {
        (self.complete)(self.in_lane[lane], request, outcome);
    }
}

/// A port and its name.
#[derive(Clone, Debug)]
pub(super) struct Target {
    pub(super) id: PortId,
    pub(super) name: String,
}

impl Target {
    pub(super) fn alive(segment: &Segment, name: &str) -> Option<Self> {
        let id = segment.find(name).filter(|&id| segment.is_alive(id))?;
        Some(Self { id, name: name.to_owned() })
    }
}

pub(super) struct Link {
    pub(super) segment: Segment,
    pub(super) shutdown: Shutdown,
    pub(super) slot: usize,
    pub(super) timeout: Duration,
    endpoint: Endpoint,
    /// Requests were given up on. They may yet take effect, so nothing can safely follow them.
    is_stalled: bool,
}

impl Link {
    /// Binds the port of `slot`, unless a running bench has it.
    pub(super) fn bind(
        segment: &Segment,
        slot: usize,
        buffer_bytes: usize,
        timeout: Duration,
        shutdown: &Shutdown,
    ) -> Result<Option<Self>> {
        let options = PortOptions::default().buffers(buffer_bytes);
        let endpoint = match segment.bind(&format!("bench.{slot}"), &options) {
            Err(xseg::Error::PortBusy(_)) => return Ok(None),
            port => port?.endpoint()?,
        };
        shutdown.register(endpoint.waker());
        let (segment, shutdown) = (segment.clone(), shutdown.clone());
        Ok(Some(Self { segment, shutdown, slot, timeout, endpoint, is_stalled: false }))
    }

    pub(super) fn is_stalled(&self) -> bool {
        self.is_stalled
    }

    /// Runs `job` to its end in up to `lanes` lanes, each with a buffer of `bytes`.
    pub(super) fn run(
        &mut self,
        target: &Target,
        (lanes, bytes): (usize, usize),
        job: &mut impl Job,
    ) -> Result<()> {
        let (is_over, now) = (Cell::new(false), Instant::now());
        let mut pump = Pump {
            link: self,
            target,
            job,
            bytes,
            idle: Vec::with_capacity(lanes),
            sent: vec![now; lanes],
            opened: 0,
            // A quarter of the lanes at a time, so that the peer works on the rest meanwhile.
            batch: (lanes / 4).clamp(1, MAX_BATCH),
            has_ended: false,
            last_heard: now,
            next_check: now,
            is_over: &is_over,
        };
        Runner::default().run(&mut [&mut pump], || is_over.get());
        if self.is_stalled {
            let name = &target.name;
            match self.segment.is_alive(target.id) {
                true => bail!("port {name} does not answer; see `archip status` for why"),
                false => bail!("the peer behind port {name} has died; start it again"),
            }
        }
        Ok(())
    }

    /// Runs a job of `count` numbered requests.
    pub(super) fn each(
        &mut self,
        target: &Target,
        (count, bytes): (u64, usize),
        prepare: impl FnMut(u64, &mut Request) -> Step,
        complete: impl FnMut(u64, &Request, Outcome),
    ) -> Result<()> {
        let lanes = count.clamp(1, 64) as usize;
        let mut job = Counted { numbers: 0..count, in_lane: vec![0; lanes], prepare, complete };
        self.run(target, (lanes, bytes), &mut job)
    }
}

struct Pump<'a, J> {
    link: &'a mut Link,
    target: &'a Target,
    job: &'a mut J,
    bytes: usize,
    /// The lanes that are open and not in flight.
    idle: Vec<(usize, Request)>,
    /// When each lane's request left.
    sent: Vec<Instant>,
    /// How many lanes have been given a request.
    opened: usize,
    batch: usize,
    has_ended: bool,
    last_heard: Instant,
    next_check: Instant,
    is_over: &'a Cell<bool>,
}

impl<J: Job> Pump<'_, J> {
    /// Takes in a batch of replies, or as many as there are.
    fn collect(&mut self) {
        for _ in 0..self.batch {
            match self.link.endpoint.receive() {
                Some(Event::Reply(reply)) => {
                    self.job.complete(reply.tag as usize, &reply.request, reply.outcome);
                    self.idle.push((reply.tag as usize, reply.request));
                }
                Some(Event::Request(stray)) => {
                    self.link.endpoint.reply(stray, Err(Fault::Unsupported));
                }
                None => break,
            }
        }
    }

    /// Returns whether a lane was opened. None can be until a dead predecessor's requests are back.
    fn open_lanes(&mut self) -> bool {
        let before = self.opened;
        while self.opened < self.sent.len()
            && let Some(request) = self.link.endpoint.alloc(self.bytes)
        {
            self.idle.push((self.opened, request));
            self.opened += 1;
        }
        self.opened > before
    }

    fn issue(&mut self, now: Instant) {
        while !self.has_ended
            && let Some((lane, request)) = self.idle.last_mut()
        {
            match self.job.prepare(*lane, request) {
                Step::Send => {}
                Step::Hold => return,
                Step::End => return self.has_ended = true,
            }
            if let Some((lane, request)) = self.idle.pop() {
                self.sent[lane] = now;
                self.link.endpoint.submit(request, self.target.id, lane as u64);
            }
        }
    }

    #[cold]
    fn check_on_target(&mut self, now: Instant) {
        let (link, silence) = (&mut *self.link, now.saturating_duration_since(self.last_heard));
        link.is_stalled = silence >= link.timeout
            || silence >= FAREWELL_TIME && link.shutdown.is_requested()
            || silence >= RESTART_TIME && !link.segment.is_alive(self.target.id);
        self.is_over.set(link.is_stalled);
        self.next_check = now + Duration::from_millis(250);
    }
}

impl<J: Job> Peer for Pump<'_, J> {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.link.endpoint
    }

    /// The runner's one look at the clock ends a batch's latencies and starts its successors'.
    fn poll(&mut self, now: Instant) -> bool {
        let held = self.idle.len();
        self.collect();
        let heard = self.idle.len() > held;
        if heard {
            self.job.tick(now, self.idle[held..].iter().map(|&(lane, _)| self.sent[lane]));
        }
        let worked = self.open_lanes() || heard;
        if worked {
            self.last_heard = now;
            self.issue(now);
            self.is_over.set(self.has_ended && self.idle.len() == self.opened);
        } else if now >= self.next_check {
            self.check_on_target(now);
        }
        worked
    }

    fn deadline(&self) -> Option<Instant> {
        Some(self.next_check)
    }
}
