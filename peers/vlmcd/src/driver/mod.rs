//! Turning a gateway's I/O on volumes into requests on objects.

mod issue;
mod land;

use std::collections::VecDeque;
use std::fmt;
use std::sync::Arc;
use std::time::Instant;

use xseg::{Data, Endpoint, Event, PortOptions, Request};

use crate::context::Context;
use crate::progress::Period;
use crate::{Disk, Error, IoError, Volumes, volumes};

/// The most bytes in one [`Piece`].
pub const MAX_PIECE_BYTES: usize = 256 << 10;

/// A buffer in the segment for one part of a read or write, within one object.
#[derive(Debug)]
pub struct Piece {
    request: Request,
    disk: Disk,
    offset: u64,
}

impl Piece {
    /// Where in the volume it starts.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Its length in bytes.
    pub fn len(&self) -> usize {
        self.request.data().len()
    }

    /// Whether it has no byte.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The buffer: fill it before a write, or empty it after a read.
    pub fn data(&self) -> Data<'_> {
        self.request.data()
    }
}

/// An operation that carries no data, and so can be of any length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Command {
    /// Makes durable every write to the volume that has completed, through any driver.
    Flush,
    /// Makes a range read as zeros, durably, and gives its space back.
    Zero {
        /// Its start in the volume.
        offset: u64,
        /// Its length in bytes.
        len: u64,
    },
    /// Brings a range into the cache.
    Prefetch {
        /// Its start in the volume.
        offset: u64,
        /// Its length in bytes.
        len: u64,
    },
}

/// A read, write or command that has ended.
#[derive(Debug)]
#[non_exhaustive]
pub struct Done {
    /// The tag that it was started with.
    pub tag: u64,
    /// How it went.
    pub result: Result<(), IoError>,
    /// The piece of a read or write.
    pub piece: Option<Piece>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    /// With `copy_first`, an inherited object is brought to the top layer.
    Read {
        copy_first: bool,
    },
    Write {
        fua: bool,
    },
    Flush,
    Zero,
    Prefetch,
}

/// One piece or command, from its start to its [`Done`].
#[derive(Debug)]
struct Job {
    kind: Kind,
    disk: Disk,
    tag: u64,
    start: u64,
    /// Everything before this has been sent.
    cursor: u64,
    end: u64,
    /// A piece's buffer, while it is not out.
    buffer: Option<Request>,
    /// How many requests are out.
    out: u32,
    /// For a flush: the writes that it covers.
    covers: u64,
    result: Result<(), IoError>,
    began: Instant,
    /// When the volume's limits let it start, once that is booked.
    turn: Option<Instant>,
    held_back: bool,
    /// How often it has had to start over.
    restarts: u8,
    /// Since when it has got nowhere.
    waiting: Option<Period>,
}

/// Does I/O on [`Disk`]s from one thread, through a port of its own. It never allocates or blocks.
///
/// A gateway embeds one, gives its [`endpoint`](Self::endpoint) to the runner, and calls
/// [`poll`](Self::poll) until it returns `None` in every round. Jobs complete in any order.
pub struct Driver {
    context: Arc<Context>,
    endpoint: Endpoint,
    jobs: Box<[Option<Job>]>,
    free: Vec<u16>,
    /// Jobs that wait for a pause, another job's copy, a request, or their turn.
    held_back: VecDeque<u16>,
    finished: VecDeque<u16>,
    commands: usize,
    max_commands: usize,
    now: Instant,
}

impl Driver {
    /// Binds a port `vlmcd.N`, with all the buffer memory that a port can have.
    pub fn new(volumes: &Volumes) -> Result<Self, Error> {
        let context = volumes.0.clone();
        let geometry = context.segment.geometry();
        // Pieces that wait for a copy must not hold the request that the copy needs.
        let reserve = geometry.requests_per_port().div_ceil(8);
        let reserve_bytes = reserve * 4096;
        let options = PortOptions::default()
            .buffers(geometry.buffer_bytes_per_port().saturating_sub(reserve_bytes))
            .reserve(reserve, reserve_bytes);
        let endpoint = context.segment.bind_any(volumes::PORT, &options)?.endpoint()?;
        context.drivers.lock().push((endpoint.port().id(), endpoint.waker()));
        // There is a job for every piece that can exist, so starting one cannot fail.
        let max_commands = geometry.requests_per_port();
        let count = geometry.requests_per_port() + max_commands;
        Ok(Self {
            context,
            endpoint,
            jobs: (0..count).map(|_| None).collect(),
            free: (0..u16::try_from(count).expect("a port has 4,096 requests at most"))
                .rev()
                .collect(),
            held_back: VecDeque::with_capacity(count),
            finished: VecDeque::with_capacity(count),
            commands: 0,
            max_commands,
            now: Instant::now(),
        })
    }

    /// The endpoint that replies arrive on.
    pub fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    /// A buffer for the first part of the `remaining` bytes from `offset`. `None` means that
    /// buffers are short until another piece is dropped.
    pub fn piece(&mut self, disk: &Disk, offset: u64, remaining: u64) -> Option<Piece> {
        let volume = disk.volume();
        let room = volume.object_bytes - volume.split(offset).1;
        let request =
            self.endpoint.alloc(remaining.min(room).min(MAX_PIECE_BYTES as u64) as usize)?;
        Some(Piece { request, disk: disk.clone(), offset })
    }

    /// Starts filling `piece` from the volume.
    ///
    /// # Panics
    /// If the piece is another driver's.
    pub fn read(&mut self, piece: Piece, tag: u64) {
        self.start_piece(Kind::Read { copy_first: false }, piece, tag);
    }

    /// Starts writing `piece` to the volume. With `fua` it is durable when it completes.
    ///
    /// # Panics
    /// If the piece is another driver's.
    pub fn write(&mut self, piece: Piece, fua: bool, tag: u64) {
        self.start_piece(Kind::Write { fua }, piece, tag);
    }

    /// Starts `command`, or returns false if too many are under way.
    pub fn start(&mut self, disk: &Disk, command: Command, tag: u64) -> bool {
        if self.commands == self.max_commands {
            return false;
        }
        self.commands += 1;
        let (kind, offset, len) = match command {
            // A flush is one step long.
            Command::Flush => (Kind::Flush, 0, 1),
            Command::Zero { offset, len } => (Kind::Zero, offset, len),
            Command::Prefetch { offset, len } => (Kind::Prefetch, offset, len),
        };
        self.begin(kind, disk.clone(), offset..offset.saturating_add(len), None, tag);
        true
    }

    /// The next job that has ended, if any.
    pub fn poll(&mut self, now: Instant) -> Option<Done> {
        self.now = now;
        while self.finished.is_empty() {
            match self.endpoint.receive() {
                Some(Event::Reply(reply)) => self.land(reply),
                // Nobody has reason to ask a driver anything; dropping a request refuses it.
                Some(Event::Request(_)) => {}
                None => {
                    self.retry_held_back();
                    break;
                }
            }
        }
        let index = self.finished.pop_front()?;
        let Job { disk, tag, start, buffer, result, .. } = self.jobs[usize::from(index)].take()?;
        self.free.push(index);
        self.commands -= usize::from(buffer.is_none());
        let piece = buffer.map(|request| Piece { request, disk, offset: start });
        Some(Done { tag, result, piece })
    }

    /// When [`poll`](Self::poll) has to be called even if nothing arrives.
    pub fn deadline(&self) -> Option<Instant> {
        if !self.finished.is_empty() {
            return Some(self.now);
        }
        let turns =
            self.held_back.iter().filter_map(|&at| self.jobs[usize::from(at)].as_ref()?.turn);
        turns.filter(|&turn| turn > self.now).min()
    }

    /// Whether every job that was started has been returned by [`poll`](Self::poll).
    pub fn is_idle(&self) -> bool {
        self.free.len() == self.jobs.len()
    }

    fn start_piece(&mut self, kind: Kind, piece: Piece, tag: u64) {
        let range = piece.offset..piece.offset.saturating_add(piece.len() as u64);
        self.begin(kind, piece.disk, range, Some(piece.request), tag);
    }

    fn begin(
        &mut self,
        kind: Kind,
        disk: Disk,
        range: std::ops::Range<u64>,
        buffer: Option<Request>,
        tag: u64,
    ) {
        let index = self.free.pop().expect("a piece is this driver's, so it has a job");
        self.jobs[usize::from(index)] = Some(Job {
            kind,
            disk,
            tag,
            start: range.start,
            cursor: range.start,
            end: range.end,
            buffer,
            out: 0,
            covers: 0,
            result: Ok(()),
            began: self.now,
            turn: None,
            held_back: false,
            restarts: 0,
            waiting: None,
        });
        self.advance(index);
    }

    fn retry_held_back(&mut self) {
        for _ in 0..self.held_back.len() {
            let Some(index) = self.held_back.pop_front() else { break };
            if let Some(job) = &mut self.jobs[usize::from(index)] {
                job.held_back = false;
                self.advance(index);
            }
        }
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.context.drivers.lock().retain(|(port, _)| *port != self.endpoint.port().id());
    }
}

impl fmt::Debug for Driver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let jobs = self.jobs.len() - self.free.len();
        f.debug_struct("Driver").field("jobs", &jobs).finish_non_exhaustive()
    }
}
