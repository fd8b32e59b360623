//! The driver that a gateway's connections share, with the accounts of who uses it.

use std::time::Instant;

use vlmcd::{Command, Disk, Driver, IoError, MAX_PIECE_BYTES, Piece, Volumes};

use crate::budget::{Budget, Cost, Kind};
use crate::roster::{Roster, Seat};

/// The smallest object, and the unit of segment memory.
pub(crate) const PAGE_BYTES: u64 = 4096;
/// The most requests that the driver has out for one command.
const FAN_OUT: u64 = 16;

/// The request that a job works for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    pub(crate) seat: Seat,
    pub(crate) slot: usize,
    /// Differs from the slot's once the request no longer wants the result.
    pub(crate) serial: u64,
}

/// A job that has ended.
#[derive(Debug)]
pub(crate) struct Landing {
    pub(crate) ticket: Ticket,
    pub(crate) result: Result<(), IoError>,
    /// A read's, to be [released](Engine::release).
    pub(crate) piece: Option<Piece>,
}

#[derive(Clone, Copy, Debug)]
struct Job {
    /// `None` once its connection has closed.
    ticket: Option<Ticket>,
    kind: Kind,
    cost: Cost,
}

#[derive(Debug)]
struct Share {
    budget: Budget,
    /// The connections that were refused.
    waiting: Roster,
    /// Whether anything has come back since they last tried.
    refunded: bool,
}

#[derive(Debug)]
pub(crate) struct Engine {
    pub(crate) driver: Driver,
    shares: [Share; 3],
    /// By tag. Its capacity covers all that the budgets allow.
    jobs: Vec<Job>,
    free_tags: Vec<usize>,
    /// The driver refused what a budget allowed, and no refund need follow to say when it can.
    short: bool,
}

impl Engine {
    pub(crate) fn new(volumes: &Volumes) -> Result<Self, vlmcd::Error> {
        let mut driver = Driver::new(volumes)?;
        let port = driver.endpoint().port().segment().geometry();
        let shares = Kind::ALL.map(|kind| Share {
            budget: Budget::new(kind, port),
            waiting: Roster::default(),
            refunded: false,
        });
        let count = shares.iter().map(|share| share.budget.limit().requests).sum();
        let (jobs, free_tags) = (Vec::with_capacity(count), Vec::with_capacity(count));
        Ok(Self { driver, shares, jobs, free_tags, short: false })
    }

    fn share(&mut self, kind: Kind) -> &mut Share {
        &mut self.shares[kind as usize]
    }

    /// The most pieces that reads can hold at once.
    pub(crate) fn max_read_pieces(&self) -> usize {
        self.shares[Kind::Read as usize].budget.limit().requests
    }

    /// The longest piece to ask for: a small port gets short ones.
    pub(crate) fn max_piece_bytes(&self, kind: Kind) -> u64 {
        let bytes = self.shares[kind as usize].budget.limit().bytes / 4;
        (bytes.min(MAX_PIECE_BYTES) as u64).max(PAGE_BYTES)
    }

    /// A buffer for `len` bytes or the first part of them. With `None`, the connection gets
    /// another turn when one may be free.
    pub(crate) fn piece(
        &mut self,
        seat: Seat,
        kind: Kind,
        disk: &Disk,
        offset: u64,
        len: u64,
    ) -> Option<Piece> {
        let allowed = self.share(kind).budget.allows(seat, Cost::of_piece(len as usize));
        let piece = allowed.then(|| self.driver.piece(disk, offset, len)).flatten();
        match &piece {
            Some(piece) => self.share(kind).budget.charge(Some(seat), Cost::of_piece(piece.len())),
            None => self.refuse(seat, kind, allowed),
        }
        piece
    }

    fn refuse(&mut self, seat: Seat, kind: Kind, by_driver: bool) {
        self.short |= by_driver;
        self.share(kind).waiting.push(seat);
    }

    pub(crate) fn read(&mut self, piece: Piece, ticket: Ticket) {
        let tag = self.enter(ticket, Kind::Read, Cost::of_piece(piece.len()));
        self.driver.read(piece, tag as u64);
    }

    pub(crate) fn write(&mut self, piece: Piece, fua: bool, ticket: Ticket) {
        let tag = self.enter(ticket, Kind::Write, Cost::of_piece(piece.len()));
        self.driver.write(piece, fua, tag as u64);
    }

    /// With false, the connection gets another turn when the command may start.
    pub(crate) fn start(&mut self, disk: &Disk, command: Command, ticket: Ticket) -> bool {
        let requests = match command {
            Command::Zero { offset, len } | Command::Prefetch { offset, len } => {
                (offset % PAGE_BYTES + len).div_ceil(PAGE_BYTES).clamp(1, FAN_OUT)
            }
            _ => 1,
        };
        let cost = Cost { requests: requests as usize, bytes: 0 };
        let allowed = self.share(Kind::Command).budget.allows(ticket.seat, cost);
        if allowed {
            let tag = self.enter(ticket, Kind::Command, cost);
            if self.driver.start(disk, command, tag as u64) {
                self.share(Kind::Command).budget.charge(Some(ticket.seat), cost);
                return true;
            }
            self.leave(tag);
        }
        self.refuse(ticket.seat, Kind::Command, allowed);
        false
    }

    fn enter(&mut self, ticket: Ticket, kind: Kind, cost: Cost) -> usize {
        let job = Job { ticket: Some(ticket), kind, cost };
        let Some(tag) = self.free_tags.pop() else {
            self.jobs.push(job);
            return self.jobs.len() - 1;
        };
        self.jobs[tag] = job;
        tag
    }

    fn leave(&mut self, tag: usize) -> Job {
        self.free_tags.push(tag);
        Job { ticket: self.jobs[tag].ticket.take(), ..self.jobs[tag] }
    }

    /// The next job that has ended for a connection that is still open.
    pub(crate) fn poll(&mut self, now: Instant) -> Option<Landing> {
        loop {
            let done = self.driver.poll(now)?;
            let Job { ticket, kind, cost } = self.leave(done.tag as usize);
            let piece = done.piece.filter(|_| kind == Kind::Read && ticket.is_some());
            if piece.is_none() {
                self.refund(ticket.map(|ticket| ticket.seat), kind, cost);
            }
            if let Some(ticket) = ticket {
                return Some(Landing { ticket, result: done.result, piece });
            }
        }
    }

    /// Takes back the piece of a read.
    pub(crate) fn release(&mut self, seat: Seat, piece: Piece) {
        self.refund(Some(seat), Kind::Read, Cost::of_piece(piece.len()));
    }

    fn refund(&mut self, seat: Option<Seat>, kind: Kind, cost: Cost) {
        self.share(kind).budget.refund(seat, cost);
        self.share(kind).refunded = true;
    }

    /// Settles the account of a connection that has closed and dropped its pieces. The requests
    /// that its jobs have sent already run on.
    pub(crate) fn forget(&mut self, seat: Seat) {
        for share in &mut self.shares {
            share.budget.refund_all(seat);
            share.refunded = true;
        }
        for job in &mut self.jobs {
            if job.ticket.take_if(|ticket| ticket.seat == seat).is_some() {
                self.shares[job.kind as usize].budget.charge(None, job.cost);
            }
        }
    }

    /// How many of each kind's waiting connections have reason to try again.
    pub(crate) fn take_turns(&mut self) -> [usize; 3] {
        let short = std::mem::take(&mut self.short);
        self.shares.each_mut().map(|share| {
            if std::mem::take(&mut share.refunded) || short { share.waiting.len() } else { 0 }
        })
    }

    /// The connection that has waited longest, if there is anything left to give it.
    pub(crate) fn next_waiting(&mut self, kind: Kind) -> Option<Seat> {
        let share = self.share(kind);
        if share.budget.is_spent() { None } else { share.waiting.pop() }
    }

    /// Whether a connection waits for something that has come back.
    pub(crate) fn has_turns(&self) -> bool {
        self.shares.iter().any(|share| share.refunded && !share.waiting.is_empty())
    }

    pub(crate) fn is_short(&self) -> bool {
        self.short
    }

    /// Whether the pieces that unsent replies hold would help somebody else.
    pub(crate) fn wants_pieces_back(&self) -> bool {
        self.short || !self.shares[Kind::Read as usize].waiting.is_empty()
    }
}
