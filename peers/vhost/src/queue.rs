//! A running ring's requests, from their arrival to their status.

use std::collections::VecDeque;
use std::fmt::Display;
use std::time::{Duration, Instant};

use runtime::Throttle;
use vlmcd::Done;
use xseg::Data;

use crate::block::{Block, Status, Work};
use crate::chain::{Chain, Cursor};
use crate::engine::{Engine, Lane, Ticket};
use crate::memory::Memory;
use crate::ring::Ring;

/// How many requests a queue takes in one round, and how many jobs each of its lanes starts. A guest
/// with 16 in flight then wakes and refills while the rest is served. Fewer cost more interrupts.
const TURN: usize = 6;

static COMPLAINTS: Throttle = Throttle::new(Duration::from_secs(5));

#[derive(Clone, Copy, Debug)]
struct Request {
    work: Work,
    jobs: u32,
    failed: bool,
    status_address: Option<u64>,
    writable_bytes: u32,
}

#[derive(Debug)]
pub(crate) struct Queue {
    pub(crate) ring: Ring,
    /// Whether it takes new requests.
    pub(crate) enabled: bool,
    block: Block,
    /// By head.
    requests: Box<[Option<Request>]>,
    in_flight: usize,
    /// Heads that a dead server took, oldest first.
    inherited: VecDeque<u16>,
    /// By lane: the heads with work to start.
    waiting: [VecDeque<u16>; 3],
}

impl Queue {
    pub(crate) fn new(ring: Ring, inherited: Vec<u16>, block: Block, enabled: bool) -> Self {
        let size = ring.table.entries as usize;
        Self {
            ring,
            enabled,
            block,
            requests: vec![None; size].into(),
            in_flight: 0,
            inherited: inherited.into(),
            waiting: Lane::ALL.map(|_| VecDeque::with_capacity(size)),
        }
    }

    /// Whether every request that was taken from the ring has gone back.
    pub(crate) fn is_idle(&self) -> bool {
        self.in_flight == 0 && self.inherited.is_empty()
    }

    /// Says whether there were any to take.
    pub(crate) fn take_inherited(&mut self, memory: &Memory) -> bool {
        let count = self.inherited.len().min(TURN);
        for _ in 0..count {
            if let Some(head) = self.inherited.pop_front() {
                self.admit(head, memory, self.block.sectors());
            }
        }
        count > 0
    }

    /// Says whether there were any to take.
    pub(crate) fn take_new(&mut self, memory: &Memory) -> bool {
        let backlog = self.ring.backlog().unwrap_or_else(|| {
            self.complain("its queue claims more entries than it has room for");
            0
        });
        if backlog == 0 {
            return false;
        }
        let (sectors, count) = (self.block.sectors(), backlog.min(TURN as u16));
        self.ring.prefetch(memory, count);
        for _ in 0..count {
            let head = self.ring.take();
            if memory.loss.has_happened() {
                break;
            }
            if let Some(None) = self.requests.get(usize::from(head)) {
                self.ring.mark(head);
                self.admit(head, memory, sectors);
            } else {
                self.complain("its head is out of range, or in flight already");
                self.ring.bounce(head);
            }
        }
        true
    }

    fn admit(&mut self, head: u16, memory: &Memory, sectors: u64) {
        let chain = Chain::survey(memory, self.ring.table, head);
        let work = self.block.parse(&chain, memory, sectors).unwrap_or_else(|flaw| {
            self.complain(flaw);
            Work::Over(Status::IoError)
        });
        self.requests[usize::from(head)] = Some(Request {
            work,
            jobs: 0,
            failed: false,
            status_address: chain.last_byte,
            writable_bytes: chain.writable.len.try_into().unwrap_or(u32::MAX),
        });
        self.in_flight += 1;
        let lane = match work {
            Work::Read(_) => Lane::Read,
            Work::Write(_) => Lane::Write,
            Work::Command(_) => Lane::Command,
            Work::Over(_) => return self.finish_if_over(head, memory),
        };
        self.waiting[lane as usize].push_back(head);
    }

    /// Starts what there is room for in `lanes`, as queue `queue` of `device`. Says whether there
    /// was any.
    pub(crate) fn start_jobs(
        &mut self,
        (device, queue): (usize, usize),
        lanes: &[Lane],
        memory: &Memory,
        engine: &mut Engine,
    ) -> bool {
        let mut started = false;
        for &lane in lanes {
            for _ in 0..TURN {
                let Some(&head) = self.waiting[lane as usize].front() else { break };
                let ticket = Ticket { device, queue, head, lane, data: Cursor::default() };
                if !engine.has_room(device, lane) || !self.start_job(ticket, memory, engine) {
                    break;
                }
                started = true;
            }
        }
        started
    }

    /// Starts a request's command or its next piece. Returns false if the driver is short.
    fn start_job(&mut self, ticket: Ticket, memory: &Memory, engine: &mut Engine) -> bool {
        let request = self.requests[usize::from(ticket.head)].as_mut().expect("it waits");
        let disk = &self.block.disk;
        let more = match &mut request.work {
            Work::Read(rest) | Work::Write(rest) => {
                let Some(piece) = engine.piece(disk, rest.offset, rest.len) else { return false };
                let len = piece.len();
                (rest.offset, rest.len) = (rest.offset + len as u64, rest.len - len as u64);
                let passed = if ticket.lane == Lane::Read {
                    let data = rest.data;
                    let passed = rest.data.skip(memory, len);
                    passed.map(|()| engine.read(piece, Ticket { data, ..ticket }))
                } else {
                    let passed = rest.data.read(memory, piece.data());
                    passed.map(|()| engine.write(piece, self.block.writes_through(), ticket))
                };
                passed.map(|()| rest.len > 0)
            }
            Work::Command(command) if engine.start(disk, *command, ticket) => Ok(false),
            Work::Command(_) | Work::Over(_) => return false,
        };
        request.jobs += u32::from(more.is_ok());
        if more != Ok(true) {
            request.work = Work::Over(if more.is_ok() { Status::Ok } else { Status::IoError });
            self.waiting[ticket.lane as usize].pop_front();
        }
        if let Err(flaw) = more {
            self.complain(flaw);
            self.finish_if_over(ticket.head, memory);
        }
        true
    }

    pub(crate) fn land(&mut self, mut ticket: Ticket, done: Done, memory: &Memory) {
        let copied = match done.result.map(|()| done.piece) {
            Ok(Some(piece)) if ticket.lane == Lane::Read => ticket.data.write(memory, piece.data()),
            _ => Ok(()),
        };
        let failed = done.result.inspect_err(|error| self.complain(error)).is_err()
            || copied.inspect_err(|flaw| self.complain(flaw)).is_err();
        let request = self.requests[usize::from(ticket.head)].as_mut().expect("it has a job");
        request.jobs -= 1;
        request.failed |= failed;
        self.finish_if_over(ticket.head, memory);
    }

    fn finish_if_over(&mut self, head: u16, memory: &Memory) {
        let slot = &mut self.requests[usize::from(head)];
        let Some(request @ Request { work: Work::Over(status), jobs: 0, .. }) = *slot else {
            return;
        };
        *slot = None;
        self.in_flight -= 1;
        let mut status = [if request.failed { Status::IoError } else { status } as u8];
        let tell = |address| memory.write(address, Data::from_slice(&mut status));
        // The status comes last, so the length covers the data of a failed read too, as QEMU's does.
        let written =
            if request.status_address.is_some_and(tell) { request.writable_bytes } else { 0 };
        self.ring.give_back(head, written);
    }

    #[cold]
    fn complain(&self, cause: impl Display) {
        if let Some(suppressed) = COMPLAINTS.admit(Instant::now()) {
            let volume = self.block.disk.name();
            tracing::warn!(volume, suppressed, "a guest's request failed: {cause}");
        }
    }
}
