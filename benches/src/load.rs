//! A client on the segment, for what `archip bench` cannot do: many short runs on one fill, two
//! passes over the same objects, and sharing a thread with the cache.
//!
//! Like that bench, it sends whole blocks of noise, stamps each write and checks each read's stamp.

use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use runtime::Shutdown;
use xseg::{
    Endpoint, Event, Fault, Header, Namespace, ObjectName, Op, Peer, PortId, PortOptions, Reply,
    Request, Runner, Segment,
};

use crate::job::{Job, Rate, micros};
use crate::lab::{KIB, Lab, MIB};
use crate::server::OBJECT_BYTES;

const STAMP_STRIDE: usize = 4096;
const FILL: Job = Job::WRITE.kib(128).depth(32);
const SILENCE: Duration = Duration::from_secs(60);

/// A row of equal objects.
#[derive(Clone, Copy)]
pub(crate) struct Space {
    /// As long as the prefix of a volume's objects.
    prefix: [u8; 17],
    bytes: u64,
    object_bytes: u64,
}

impl Space {
    /// `bytes` in whole objects, with names that no other space has.
    pub(crate) fn new(bytes: u64) -> Self {
        Self::of_objects(bytes / OBJECT_BYTES, OBJECT_BYTES)
    }

    pub(crate) fn of_objects(count: u64, object_bytes: u64) -> Self {
        let mut prefix = *b"load-00000000000.";
        prefix[5..16].fill_with(|| fastrand::lowercase() as u8);
        Self { prefix, bytes: count * object_bytes, object_bytes }
    }

    #[inline]
    fn locate(&self, address: u64) -> (ObjectName, u64) {
        let number = (address / self.object_bytes) as u32;
        let name = ObjectName::numbered(Namespace::DATA, &self.prefix, number);
        (name.expect("the prefix is short"), address % self.object_bytes)
    }
}

pub(crate) struct Load {
    endpoint: Endpoint,
    target: PortId,
    space: Space,
    shutdown: Shutdown,
}

impl Load {
    pub(crate) fn new(lab: &Lab, run_dir: &Path, port: &str, space: Space) -> Result<Self> {
        Self::on(lab, &Segment::open(run_dir)?, port, space)
    }

    pub(crate) fn on(lab: &Lab, segment: &Segment, port: &str, space: Space) -> Result<Self> {
        let target = segment.find(port).with_context(|| format!("there is no port {port}"))?;
        let options = PortOptions::default().buffers(8 * MIB as usize);
        let endpoint = segment.bind_any("load", &options)?.endpoint()?;
        Ok(Self { endpoint, target, space, shutdown: lab.shutdown.clone() })
    }

    /// Writes every byte. Here and below, `beside` is a peer to run on the same thread.
    pub(crate) fn fill(&mut self, beside: Option<&mut dyn Peer>) -> Result<()> {
        let job = FILL.kib(FILL.block_bytes.min(self.space.object_bytes) / KIB);
        self.pass(job, 0..self.blocks(job), Duration::MAX, beside).map(drop)
    }

    /// Each block once, in a random order.
    pub(crate) fn each_once(&mut self, job: Job) -> Result<Rate> {
        let mut order = Vec::from_iter(0..self.blocks(job));
        fastrand::shuffle(&mut order);
        self.pass(job, order.into_iter(), Duration::MAX, None)
    }

    pub(crate) fn random(
        &mut self,
        job: Job,
        time: Duration,
        beside: Option<&mut dyn Peer>,
    ) -> Result<Rate> {
        let (mut random, blocks) = (fastrand::Rng::new(), self.blocks(job));
        self.pass(job, std::iter::repeat_with(|| random.u64(..blocks)), time, beside)
    }

    fn blocks(&self, job: Job) -> u64 {
        self.space.bytes / job.block_bytes
    }

    fn pass(
        &mut self,
        job: Job,
        blocks: impl Iterator<Item = u64>,
        time: Duration,
        beside: Option<&mut dyn Peer>,
    ) -> Result<Rate> {
        let mut noise = vec![0; job.block_bytes as usize];
        let mut open_lane = |lane| {
            let request = self.endpoint.alloc(noise.len()).context("the port is out of buffers")?;
            fastrand::fill(&mut noise);
            request.data().write(&noise);
            Ok((lane, request))
        };
        let idle = (0..job.depth).map(&mut open_lane).collect::<Result<_>>()?;
        let (start, is_over) = (Instant::now(), Cell::new(false));
        let mut pass = Pass {
            load: self,
            job,
            blocks,
            idle,
            lanes: vec![(0, start); job.depth],
            end: start.checked_add(time),
            last_heard: start,
            requests: 0,
            waited: Duration::ZERO,
            failure: None,
            is_over: &is_over,
        };
        match beside {
            Some(peer) => Runner::default().run(&mut [&mut pass, peer], || is_over.get()),
            None => Runner::default().run(&mut [&mut pass], || is_over.get()),
        }
        let Pass { requests, waited, last_heard, failure, .. } = pass;
        if let Some(failure) = failure {
            bail!("{job}: {failure}");
        }
        let iops = requests as f64 / (last_heard - start).as_secs_f64();
        Ok(Rate { requests, iops, latency_us: micros(waited) / requests as f64 })
    }
}

#[inline]
fn stamp(address: u64) -> [u8; 8] {
    (!address).to_le_bytes()
}

struct Pass<'a, I> {
    load: &'a mut Load,
    job: Job,
    blocks: I,
    /// The lanes that are not in flight.
    idle: Vec<(usize, Request)>,
    /// The address of each lane's request, and when it left.
    lanes: Vec<(u64, Instant)>,
    end: Option<Instant>,
    last_heard: Instant,
    requests: u64,
    waited: Duration,
    failure: Option<String>,
    is_over: &'a Cell<bool>,
}

impl<I: Iterator<Item = u64>> Pass<'_, I> {
    #[inline]
    fn complete(&mut self, Reply { request, outcome, tag, .. }: Reply, now: Instant) {
        let (address, sent) = self.lanes[tag as usize];
        if let Err(fault) = outcome {
            self.failure = Some(fault.to_string());
        } else if !self.job.is_write && request.data().read_array() != stamp(address) {
            self.failure = Some(format!("wrong data at byte {address}"));
        }
        self.requests += 1;
        self.waited += now - sent;
        self.last_heard = now;
        self.idle.push((tag as usize, request));
    }

    #[inline]
    fn issue(&mut self, now: Instant) {
        let Job { is_write, block_bytes, .. } = self.job;
        while !self.idle.is_empty()
            && let Some(block) = self.blocks.next()
            && let Some((lane, mut request)) = self.idle.pop()
        {
            let address = block * block_bytes;
            let (name, offset) = self.load.space.locate(address);
            let op = if is_write { Op::Write } else { Op::Read };
            request.set(Header::new(op).range(offset, block_bytes as u32), &name);
            if is_write {
                for at in (0..block_bytes as usize).step_by(STAMP_STRIDE) {
                    request.data().slice(at..).write(&stamp(address + at as u64));
                }
            }
            self.lanes[lane] = (address, now);
            self.load.endpoint.submit(request, self.load.target, lane as u64);
        }
    }
}

impl<I: Iterator<Item = u64>> Peer for Pass<'_, I> {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.load.endpoint
    }

    fn poll(&mut self, now: Instant) -> bool {
        let before = self.requests;
        // A quarter of the lanes at a time, so that the peer works on the rest meanwhile.
        for _ in 0..self.job.depth.div_ceil(4) {
            match self.load.endpoint.receive() {
                Some(Event::Reply(reply)) => self.complete(reply, now),
                Some(Event::Request(stray)) => {
                    self.load.endpoint.reply(stray, Err(Fault::Unsupported))
                }
                None => break,
            }
        }
        if self.requests == 0 || self.end.is_none_or(|end| now < end) {
            self.issue(now);
        }
        if self.load.shutdown.is_requested() || now - self.last_heard > SILENCE {
            self.failure = Some("the port has not answered".to_owned());
        }
        self.is_over.set(self.failure.is_some() || self.idle.len() == self.job.depth);
        self.requests > before
    }
}
