//! The driver that a gateway's devices share, and the rule by which they share it.

use std::time::Instant;

use vlmcd::{Command, Disk, Done, Driver, MAX_PIECE_BYTES, Piece, Volumes};

use crate::chain::Cursor;

/// The most requests that the driver has out for one command.
const FAN_OUT: u64 = 16;

/// Kinds of work that wait apart, so that one that the store holds up cannot stop the others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Lane {
    Read,
    Write,
    Command,
}

impl Lane {
    pub(crate) const ALL: [Self; 3] = [Self::Read, Self::Write, Self::Command];
}

/// The request that a job works for.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Ticket {
    pub(crate) device: usize,
    pub(crate) queue: usize,
    pub(crate) head: u16,
    pub(crate) lane: Lane,
    /// Where a read's piece goes.
    pub(crate) data: Cursor,
}

#[derive(Debug)]
pub(crate) struct Engine {
    pub(crate) driver: Driver,
    /// The driver refused what the rule allowed, and no reply need come to say when it can.
    pub(crate) short: bool,
    /// By tag, each with its cost in shares. A share is a request and its part of the buffers.
    jobs: Box<[Option<(Ticket, usize)>]>,
    free_tags: Vec<usize>,
    share_bytes: usize,
    shares: usize,
    used: usize,
    /// The shares of each device's lanes.
    held: Box<[[usize; 3]]>,
}

impl Engine {
    pub(crate) fn new(volumes: &Volumes, devices: usize) -> Result<Self, vlmcd::Error> {
        let mut driver = Driver::new(volumes)?;
        let port = driver.endpoint().port().segment().geometry();
        let requests = port.requests_per_port();
        // A job costs a share at least, and only a lane's first may overdraw.
        let jobs = requests + devices * Lane::ALL.len();
        Ok(Self {
            driver,
            short: false,
            jobs: vec![None; jobs].into(),
            free_tags: (0..jobs).rev().collect(),
            share_bytes: (port.buffer_bytes_per_port() / requests).max(1),
            // The driver keeps an eighth for itself.
            shares: requests - requests / 8,
            used: 0,
            held: vec![[0; _]; devices].into(),
        })
    }

    /// A lane grows only while it holds less than is free. So one that is stuck takes at most
    /// half of what the others have left.
    pub(crate) fn has_room(&self, device: usize, lane: Lane) -> bool {
        self.held[device][lane as usize] < self.shares.saturating_sub(self.used).max(1)
    }

    pub(crate) fn is_idle(&self, device: usize) -> bool {
        self.held[device] == [0; _]
    }

    /// A buffer for the first part of `len` bytes. A small port gets short ones.
    pub(crate) fn piece(&mut self, disk: &Disk, offset: u64, len: u64) -> Option<Piece> {
        let longest = (self.share_bytes * self.shares / 4).next_multiple_of(4096);
        let piece = self.driver.piece(disk, offset, len.min(longest.min(MAX_PIECE_BYTES) as u64));
        self.short |= piece.is_none();
        piece
    }

    pub(crate) fn read(&mut self, piece: Piece, ticket: Ticket) {
        let tag = self.enter(ticket, piece.len().div_ceil(self.share_bytes));
        self.driver.read(piece, tag);
    }

    pub(crate) fn write(&mut self, piece: Piece, fua: bool, ticket: Ticket) {
        let tag = self.enter(ticket, piece.len().div_ceil(self.share_bytes));
        self.driver.write(piece, fua, tag);
    }

    pub(crate) fn start(&mut self, disk: &Disk, command: Command, ticket: Ticket) -> bool {
        let cost = match command {
            // One request an object, which is seldom smaller than this.
            Command::Zero { len, .. } => len.div_ceil(1 << 20).clamp(1, FAN_OUT),
            _ => 1,
        };
        let tag = self.enter(ticket, cost as usize);
        let started = self.driver.start(disk, command, tag);
        if !started {
            self.leave(tag);
            self.short = true;
        }
        started
    }

    pub(crate) fn poll(&mut self, now: Instant) -> Option<(Ticket, Done)> {
        let done = self.driver.poll(now)?;
        Some((self.leave(done.tag), done))
    }

    fn enter(&mut self, ticket: Ticket, cost: usize) -> u64 {
        let tag = self.free_tags.pop().expect("there is a tag for all that the rule allows");
        self.jobs[tag] = Some((ticket, cost));
        self.held[ticket.device][ticket.lane as usize] += cost;
        self.used += cost;
        tag as u64
    }

    fn leave(&mut self, tag: u64) -> Ticket {
        let (ticket, cost) = self.jobs[tag as usize].take().expect("a job ends once");
        self.free_tags.push(tag as usize);
        self.held[ticket.device][ticket.lane as usize] -= cost;
        self.used -= cost;
        ticket
    }
}
