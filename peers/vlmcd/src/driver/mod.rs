//! Turning a gateway's I/O on volumes into requests on objects.
//!
//! Each read, write or command becomes a [`Job`]. [`submit`] sends as many of the job's requests as
//! it can, and [`mod@complete`] takes in each reply. The two alternate until the job has finished.

mod complete;
mod job;
mod masks;
mod submit;
mod visit;

use std::collections::VecDeque;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use xseg::{Data, Endpoint, Event, PortOptions, Reply, Request};

use self::complete::complete;
use self::job::{Job, Kind, RequestTag};
pub(crate) use self::masks::{apply as apply_mask, range as mask_range};
use self::submit::{Status, Submitter};
use crate::context::{Context, PORT};
use crate::{Disk, Error, IoError, Volumes};

/// The most bytes in one [`Piece`].
pub const MAX_PIECE_BYTES: usize = 256 << 10;

/// A buffer in the segment for one part of a read or write, within one object.
#[derive(Debug)]
pub struct Piece {
    request: Request,
    disk: Disk,
    offset: u64,
    is_hole: bool,
}

impl Piece {
    /// Where in the volume the piece starts.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Its length in bytes.
    pub fn len(&self) -> usize {
        self.request.data().len()
    }

    /// Whether its length is 0.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// After a read: whether the piece lies in a hole. Its buffer then has only zeros.
    pub fn is_hole(&self) -> bool {
        self.is_hole
    }

    /// The buffer: fill it before a write, or take the data from it after a read.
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
    /// Makes a range read as zeros, durably, and leaves no hole in it. The store gets one sector for
    /// each object that was a hole, so this reserves no space there.
    ZeroAllocated {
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
    /// Whether it succeeded.
    pub result: Result<(), IoError>,
    /// The piece that a read or write was started with.
    pub piece: Option<Piece>,
}

/// An entry of a driver's table: a job, from its start until its [`Done`] is returned.
#[derive(Debug)]
struct StartedJob {
    job: Job,
    disk: Disk,
    /// The gateway's tag.
    tag: u64,
    /// Whether the job's index is in the driver's `blocked` queue.
    is_blocked: bool,
}

/// Does I/O on [`Disk`]s from one thread, through a port of its own. It never allocates or blocks.
///
/// A gateway embeds one, gives its [`endpoint`](Self::endpoint) to the runner, and calls
/// [`poll`](Self::poll) until it returns `None` each time that the gateway itself is polled. Reads,
/// writes and commands complete in any order.
pub struct Driver {
    context: Arc<Context>,
    endpoint: Endpoint,
    /// The table of jobs. Everywhere else a job is known by its index here.
    jobs: Box<[Option<StartedJob>]>,
    /// The unused indexes of `jobs`.
    free: Vec<u16>,
    /// The jobs that wait for something other than their own replies: the end of a pause or a
    /// recovery, another job's change to their object, a free request, the volume's rate limits, or
    /// the manager's work for a visitor.
    blocked: VecDeque<u16>,
    /// The jobs that `poll` has yet to return.
    finished: VecDeque<u16>,
    /// How many of the jobs are commands.
    commands: usize,
    max_commands: usize,
    /// The time that was passed to the latest `poll`.
    now: Instant,
}

impl Driver {
    /// Binds a port `vlmcd.N`, with all the buffer memory that a port can have.
    pub fn new(volumes: &Volumes) -> Result<Self, Error> {
        let context = volumes.context().clone();
        let geometry = context.segment.geometry();
        // Pieces that wait for a copy-up could hold every request of the port. The reserve leaves
        // some for the copies themselves.
        let reserve = geometry.requests_per_port().div_ceil(8);
        let reserve_bytes = reserve * 4096;
        let options = PortOptions::default()
            .buffers(geometry.buffer_bytes_per_port().saturating_sub(reserve_bytes))
            .reserve(reserve, reserve_bytes);
        let endpoint = context.segment.bind_any(PORT, &options)?.endpoint()?;
        context.drivers.lock().push((endpoint.port().id(), endpoint.waker()));
        // The table has room for every piece that can exist, so starting a read or write cannot
        // fail.
        let max_commands = geometry.requests_per_port();
        let count = geometry.requests_per_port() + max_commands;
        Ok(Self {
            context,
            endpoint,
            jobs: (0..count).map(|_| None).collect(),
            free: (0..u16::try_from(count).expect("a port has 4,096 requests at most"))
                .rev()
                .collect(),
            blocked: VecDeque::with_capacity(count),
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

    /// A piece for the first part of the `remaining` bytes from `offset`. It ends at the end of the
    /// object, or after [`MAX_PIECE_BYTES`], if that comes sooner. `None` means that no buffer is
    /// free until another piece is dropped.
    pub fn piece(&mut self, disk: &Disk, offset: u64, remaining: u64) -> Option<Piece> {
        let volume = disk.volume();
        let rest_of_object = volume.object_bytes - volume.split(offset).1;
        let len = remaining.min(rest_of_object).min(MAX_PIECE_BYTES as u64);
        let request = self.endpoint.alloc(len as usize)?;
        Some(Piece { request, disk: disk.clone(), offset, is_hole: false })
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
            // A flush has no range. Giving it one byte makes its job submit exactly one request.
            Command::Flush => (Kind::Flush, 0, 1),
            Command::Zero { offset, len } => (Kind::Zero { allocate: false }, offset, len),
            Command::ZeroAllocated { offset, len } => (Kind::Zero { allocate: true }, offset, len),
            Command::Prefetch { offset, len } => (Kind::Prefetch, offset, len),
        };
        self.begin(kind, disk.clone(), offset..offset.saturating_add(len), None, tag);
        true
    }

    /// Takes in replies, and returns the next read, write or command that has ended, if any.
    pub fn poll(&mut self, now: Instant) -> Option<Done> {
        self.now = now;
        while self.finished.is_empty() {
            match self.endpoint.receive() {
                Some(Event::Reply(reply)) => self.handle_reply(reply),
                // A driver serves no requests. Dropping one answers it with an error.
                Some(Event::Request(_)) => {}
                None => {
                    self.retry_blocked();
                    break;
                }
            }
        }
        let index = self.finished.pop_front()?;
        let StartedJob { job, disk, tag, .. } = self.jobs[usize::from(index)].take()?;
        self.free.push(index);
        let is_command = job.buffer.is_none();
        self.commands -= usize::from(is_command);
        let piece = job.buffer.map(|request| Piece {
            request,
            disk,
            offset: job.start,
            is_hole: job.is_hole,
        });
        Some(Done { tag, result: job.result, piece })
    }

    /// When [`poll`](Self::poll) has to be called even if nothing arrives.
    pub fn deadline(&self) -> Option<Instant> {
        if !self.finished.is_empty() {
            return Some(self.now);
        }
        let blocked = self.blocked.iter().filter_map(|&at| self.jobs[usize::from(at)].as_ref());
        let start_times = blocked.filter_map(|started| started.job.not_before);
        start_times.filter(|&time| time > self.now).min()
    }

    /// Whether everything that was started has been returned by [`poll`](Self::poll).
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
        range: Range<u64>,
        buffer: Option<Request>,
        tag: u64,
    ) {
        let index = self.free.pop().expect("a piece is this driver's, so it has a job");
        let job = Job::new(kind, range, buffer, self.now);
        self.jobs[usize::from(index)] = Some(StartedJob { job, disk, tag, is_blocked: false });
        self.advance(index);
    }

    /// Has job `index` submit what it can, and queues it if it is then blocked or finished.
    fn advance(&mut self, index: u16) {
        let Some(StartedJob { job, disk, is_blocked, .. }) = &mut self.jobs[usize::from(index)]
        else {
            return;
        };
        // A reply can arrive for a blocked job. Only `retry_blocked` advances that job, so that it
        // is never in a queue twice.
        if *is_blocked {
            return;
        }
        let (endpoint, volume) = (&mut self.endpoint, disk.volume());
        let state = &mut *volume.state.lock();
        let (context, now) = (&*self.context, self.now);
        match (Submitter { context, endpoint, disk, volume, state, job, index, now }).advance() {
            Status::InFlight => {}
            Status::Blocked => {
                *is_blocked = true;
                self.blocked.push_back(index);
            }
            Status::Finished => self.finished.push_back(index),
        }
    }

    fn handle_reply(&mut self, reply: Reply) {
        let index = RequestTag::unpack(reply.tag).job;
        let Some(started) = &mut self.jobs[usize::from(index)] else { return };
        complete(&self.context, &started.disk, &mut started.job, reply);
        self.advance(index);
    }

    /// Advances each blocked job once. Those that are still blocked keep their order in the queue.
    fn retry_blocked(&mut self) {
        for _ in 0..self.blocked.len() {
            let Some(index) = self.blocked.pop_front() else { break };
            if let Some(started) = &mut self.jobs[usize::from(index)] {
                started.is_blocked = false;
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
