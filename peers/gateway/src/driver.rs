//! vlmcd's driver, with the accounts of the clients that share it.

use std::time::{Duration, Instant};

use fairshare::Cost;
use vlmcd::{Command, Disk, Driver, IoError, Piece, Volumes};
use xseg::Endpoint;

use crate::jobs::{Job, Jobs};
use crate::pools::{IoClass, Pools, Sharing};

/// How soon to try again when the port had no buffer for a client that was within its share.
const SHORTAGE_RETRY_TIME: Duration = Duration::from_millis(10);

/// A job that has completed.
#[derive(Debug)]
#[non_exhaustive]
pub struct Completion<T> {
    /// The client that submitted the job.
    pub client: usize,
    /// What the client submitted with it.
    pub context: T,
    /// How it went.
    pub result: Result<(), IoError>,
    /// The buffer of a read, even of one that failed. It stays charged to the client until it is
    /// passed to [`SharedDriver::release`]. Writes and commands have `None`.
    pub piece: Option<Piece>,
}

/// A vlmcd [`Driver`] that several clients share fairly. `T` is the context that a gateway attaches
/// to each job, to find the request that the job is part of.
#[derive(Debug)]
pub struct SharedDriver<T> {
    driver: Driver,
    pools: Pools,
    jobs: Jobs<T>,
    /// An extra client number, after the real ones, which owns the jobs of disconnected clients.
    orphan_owner: usize,
    /// Whether the port has refused a job that was within its client's share, since retries were
    /// last scheduled. Nothing announces the end of such a shortage, so a timer retries it.
    is_port_short: bool,
}

impl<T> SharedDriver<T> {
    /// Binds a port for the clients `0..clients`.
    pub fn new(volumes: &Volumes, clients: usize, sharing: Sharing) -> Result<Self, vlmcd::Error> {
        let mut driver = Driver::new(volumes)?;
        let port = driver.endpoint().port().segment().geometry();
        // The driver takes one piece and one command for each of the port's requests. A command
        // that it refuses is in the table for a moment too.
        let max_jobs = 2 * port.requests_per_port() + 1;
        Ok(Self {
            driver,
            pools: Pools::new(port, clients + 1, sharing),
            jobs: Jobs::new(max_jobs),
            orphan_owner: clients,
            is_port_short: false,
        })
    }

    /// The endpoint that replies arrive on, for the gateway's runner.
    pub fn endpoint(&mut self) -> &mut Endpoint {
        self.driver.endpoint()
    }

    /// The length of the longest piece that [`piece`](Self::piece) gives to `class`.
    pub fn max_piece_bytes(&self, class: IoClass) -> u64 {
        self.pools.max_piece_bytes(class) as u64
    }

    /// The number of requests in the pool that `class` draws on. With [`Sharing::Partitioned`], all
    /// clients together never hold more pieces of that class.
    pub fn pool_requests(&self, class: IoClass) -> usize {
        self.pools.capacity(class).requests
    }

    /// A buffer for the `len` bytes at `offset`, or for the first part of them. Pass it to
    /// [`read`](Self::read) or [`write`](Self::write), or drop it, before asking for another: the
    /// client is charged only then.
    ///
    /// `None` means that the client has its share or the port is short. The client then becomes a
    /// waiter; see [`next_retry`](Self::next_retry).
    pub fn piece(
        &mut self,
        client: usize,
        class: IoClass,
        disk: &Disk,
        offset: u64,
        len: u64,
    ) -> Option<Piece> {
        let len = len.min(self.max_piece_bytes(class));
        if self.pools.admit(client, class, Cost::request(len as usize)) {
            match self.driver.piece(disk, offset, len) {
                Some(piece) => return Some(piece),
                None => self.is_port_short = true,
            }
        }
        self.pools.add_waiter(client, class);
        None
    }

    /// Starts filling `piece` from its volume.
    pub fn read(&mut self, client: usize, piece: Piece, context: T) {
        let tag = self.add_piece_job(client, IoClass::Read, &piece, context);
        self.driver.read(piece, tag);
    }

    /// Starts writing `piece` to its volume. With `fua` it is durable when it completes.
    pub fn write(&mut self, client: usize, piece: Piece, fua: bool, context: T) {
        let tag = self.add_piece_job(client, IoClass::Write, &piece, context);
        self.driver.write(piece, fua, tag);
    }

    fn add_piece_job(&mut self, client: usize, class: IoClass, piece: &Piece, context: T) -> u64 {
        let cost = Cost::request(piece.len());
        self.pools.charge(client, class, cost);
        self.jobs.insert(Job { client, class, cost, context })
    }

    /// Starts `command`. If that is refused, returns false, and the client becomes a waiter.
    pub fn command(&mut self, client: usize, disk: &Disk, command: Command, context: T) -> bool {
        let (class, cost) = (IoClass::Command, self.pools.command_cost(command));
        if self.pools.admit(client, class, cost) {
            let tag = self.jobs.insert(Job { client, class, cost, context });
            if self.driver.start(disk, command, tag) {
                self.pools.charge(client, class, cost);
                return true;
            }
            self.jobs.remove(tag);
            self.is_port_short = true;
        }
        self.pools.add_waiter(client, class);
        false
    }

    /// The next completed job of a client that is still connected. Call this in every poll until it
    /// returns `None`.
    pub fn next_completion(&mut self, now: Instant) -> Option<Completion<T>> {
        loop {
            let done = self.driver.poll(now)?;
            let Job { client, class, cost, context } = self.jobs.remove(done.tag);
            let is_orphan = client == self.orphan_owner;
            let piece = done.piece.filter(|_| class == IoClass::Read && !is_orphan);
            if piece.is_none() {
                self.pools.release(client, class, cost);
            }
            if !is_orphan {
                return Some(Completion { client, context, result: done.result, piece });
            }
        }
    }

    /// Takes back the piece of a completed read.
    pub fn release(&mut self, client: usize, piece: Piece) {
        self.pools.release(client, IoClass::Read, Cost::request(piece.len()));
    }

    /// Clears the account of a client that has gone, so that a new client can take its number. The
    /// caller must have dropped the client's pieces.
    ///
    /// The client's jobs in flight run on. They count against the port until they complete, but
    /// their completions are not reported.
    pub fn disconnect(&mut self, client: usize) {
        for class in IoClass::ALL {
            self.pools.release(client, class, self.pools.held(client, class));
        }
        for job in self.jobs.iter_mut().filter(|job| job.client == client) {
            job.client = self.orphan_owner;
            self.pools.charge(self.orphan_owner, job.class, job.cost);
        }
    }

    /// Whether `client` has a job in flight, or a piece that it has not released.
    pub fn holds_anything(&self, client: usize) -> bool {
        IoClass::ALL.into_iter().any(|class| self.pools.held(client, class) != Cost::ZERO)
    }

    /// Whether no job is in flight, not even a disconnected client's.
    pub fn is_idle(&self) -> bool {
        self.driver.is_idle()
    }

    /// Picks the waiters that may now succeed, for [`next_retry`](Self::next_retry). Call this once
    /// in every poll, before submitting jobs.
    pub fn schedule_retries(&mut self) {
        self.pools.schedule_retries(std::mem::take(&mut self.is_port_short));
    }

    /// The next waiter that should try again, oldest first. Serve these before any other client, or
    /// that client could take what they have waited for. A waiter may have disconnected meanwhile.
    pub fn next_retry(&mut self) -> Option<usize> {
        self.pools.next_retry()
    }

    /// Whether something that a client waits for has been released since retries were last
    /// scheduled. A gateway that relies on [`next_retry`](Self::next_retry) must then poll again.
    pub fn has_retries_to_schedule(&self) -> bool {
        self.pools.has_retries_to_schedule()
    }

    /// Whether a waiter could use the pieces of completed reads, if their clients released them.
    pub fn needs_read_pieces(&self) -> bool {
        self.is_port_short || self.pools.has_waiters(IoClass::Read)
    }

    /// When the gateway has to poll even if nothing arrives. `polled_at` is when it last did.
    pub fn deadline(&self, polled_at: Instant) -> Option<Instant> {
        let retry = self.is_port_short.then(|| polled_at + SHORTAGE_RETRY_TIME);
        self.driver.deadline().into_iter().chain(retry).min()
    }
}
