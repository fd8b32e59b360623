//! The requests of one running ring, from their arrival until their status is written.

use std::collections::VecDeque;
use std::fmt::Display;
use std::time::{Duration, Instant};

use gateway::{Completion, IoClass, SharedDriver};
use runtime::Throttle;
use xseg::Data;

use crate::block::{BlockDevice, Status, Work};
use crate::chain::{Chain, Cursor, RequestError};
use crate::memory::Memory;
use crate::ring::Ring;

/// How many requests a queue takes in one poll, and how many jobs it submits in each class.
///
/// A batch this small lets a guest with 16 requests in flight wake up and refill its ring while the
/// rest are being served. A smaller one would cost more interrupts.
const BATCH: usize = 6;

static FAILURE_LOG: Throttle = Throttle::new(Duration::from_secs(5));

/// The volume driver that a gateway's devices share. A device's client number is its index.
pub(crate) type Driver = SharedDriver<JobContext>;

/// Which request of its device a job belongs to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct JobContext {
    queue: usize,
    head: u16,
    /// For a read: where in the chain the piece's data goes.
    destination: Cursor,
}

impl JobContext {
    pub(crate) fn queue(&self) -> usize {
        self.queue
    }
}

/// Names a queue within its gateway.
#[derive(Clone, Copy, Debug)]
pub(crate) struct QueueId {
    pub(crate) device: usize,
    pub(crate) queue: usize,
}

#[derive(Clone, Copy, Debug)]
struct Request {
    work: Work,
    jobs_in_flight: u32,
    has_failed_job: bool,
    status_address: Option<u64>,
    writable_bytes: u32,
}

/// What became of an attempt to submit a request's next job.
enum Submission {
    /// The volume driver has no room for the job now.
    Refused,
    /// The job was submitted, and the request needs more.
    Partial,
    /// The job was submitted, and was the request's last.
    Last,
}

#[derive(Debug)]
pub(crate) struct Queue {
    pub(crate) ring: Ring,
    /// Whether the queue takes new requests from its ring.
    pub(crate) enabled: bool,
    block: BlockDevice,
    /// The requests in flight, indexed by the head of their descriptor chain.
    requests: Box<[Option<Request>]>,
    in_flight: usize,
    /// The heads that an earlier server left in flight and that have not been taken again, oldest
    /// first.
    recovered: VecDeque<u16>,
    /// For each class of I/O, the heads of the requests that have jobs left to submit.
    unsubmitted: [VecDeque<u16>; 3],
    /// The heads of the requests that were taken during a migration, oldest first. They complete in this
    /// order, after all others.
    ///
    /// If this server is dead at the switch, QEMU has the destination go on from the used index, and its
    /// record of the requests in flight stays behind. That is right only if the requests before that index
    /// are exactly those that have completed.
    in_order: VecDeque<u16>,
}

impl Queue {
    pub(crate) fn new(ring: Ring, recovered: Vec<u16>, block: BlockDevice, enabled: bool) -> Self {
        let size = ring.table.entries as usize;
        Self {
            ring,
            enabled,
            block,
            requests: vec![None; size].into(),
            in_flight: 0,
            recovered: recovered.into(),
            unsubmitted: IoClass::ALL.map(|_| VecDeque::with_capacity(size)),
            in_order: VecDeque::with_capacity(size),
        }
    }

    /// Whether every request that was taken from the available ring has been added to the used
    /// ring.
    pub(crate) fn is_idle(&self) -> bool {
        self.in_flight == 0 && self.recovered.is_empty()
    }

    /// Takes a batch of the requests that an earlier server left in flight. Returns whether there
    /// were any.
    pub(crate) fn take_recovered(&mut self, memory: &Memory) -> bool {
        let count = self.recovered.len().min(BATCH);
        for _ in 0..count {
            if let Some(head) = self.recovered.pop_front() {
                self.add_request(head, memory, self.block.sectors());
            }
        }
        count > 0
    }

    /// Takes a batch of requests from the available ring. Returns whether there were any.
    pub(crate) fn take_new(&mut self, memory: &Memory) -> bool {
        let pending = self.ring.pending().unwrap_or_else(|| {
            self.log_failure("its queue claims more entries than it has room for");
            0
        });
        if pending == 0 {
            return false;
        }
        let (sectors, count) = (self.block.sectors(), pending.min(BATCH as u16));
        self.ring.prefetch(memory, count);
        for _ in 0..count {
            let head = self.ring.take();
            if memory.loss.is_set() {
                break;
            }
            let is_free_head = matches!(self.requests.get(usize::from(head)), Some(None));
            if is_free_head {
                self.ring.mark(head);
                self.add_request(head, memory, sectors);
            } else {
                self.log_failure("its head is out of range, or in flight already");
                self.ring.reject(head);
            }
        }
        true
    }

    /// Parses the request at `head`, and queues it for submission or completes it at once.
    fn add_request(&mut self, head: u16, memory: &Memory, sectors: u64) {
        let chain = Chain::inspect(memory, self.ring.table, head);
        let work = self.block.parse(&chain, memory, sectors).unwrap_or_else(|error| {
            self.log_failure(error);
            Work::Done(Status::IoError)
        });
        self.requests[usize::from(head)] = Some(Request {
            work,
            jobs_in_flight: 0,
            has_failed_job: false,
            status_address: chain.status_address,
            writable_bytes: chain.writable.len.try_into().unwrap_or(u32::MAX),
        });
        self.in_flight += 1;
        if memory.is_logged() {
            self.in_order.push_back(head);
        }
        let class = match work {
            Work::Read(_) => IoClass::Read,
            Work::Write(_) => IoClass::Write,
            Work::Command(_) => IoClass::Command,
            Work::Done(_) => return self.finish_if_done(head, memory),
        };
        self.unsubmitted[class as usize].push_back(head);
    }

    /// Submits a batch of jobs in each of `classes`, as far as the volume driver has room. Returns
    /// whether any request made progress.
    pub(crate) fn submit(
        &mut self,
        id: QueueId,
        classes: &[IoClass],
        memory: &Memory,
        driver: &mut Driver,
    ) -> bool {
        let mut has_progressed = false;
        for &class in classes {
            for _ in 0..BATCH {
                let Some(&head) = self.unsubmitted[class as usize].front() else { break };
                let request = self.requests[usize::from(head)].as_mut();
                let request = request.expect("a queued head has a request");
                match submit_job(&mut request.work, id, head, &self.block, memory, driver) {
                    Ok(Submission::Refused) => break,
                    Ok(Submission::Partial) => request.jobs_in_flight += 1,
                    Ok(Submission::Last) => {
                        request.jobs_in_flight += 1;
                        request.work = Work::Done(Status::Ok);
                        self.unsubmitted[class as usize].pop_front();
                    }
                    Err(error) => {
                        request.work = Work::Done(Status::IoError);
                        self.unsubmitted[class as usize].pop_front();
                        self.log_failure(error);
                        self.finish_if_done(head, memory);
                    }
                }
                has_progressed = true;
            }
        }
        has_progressed
    }

    /// Takes a completed job, and copies a read's data to the guest.
    pub(crate) fn complete(&mut self, completion: &Completion<JobContext>, memory: &Memory) {
        let JobContext { head, mut destination, .. } = completion.context;
        let has_failed = match (completion.result, &completion.piece) {
            (Ok(()), None) => false,
            (Ok(()), Some(piece)) => {
                let copied = destination.write(memory, piece.data());
                copied.inspect_err(|error| self.log_failure(error)).is_err()
            }
            (Err(error), _) => {
                self.log_failure(error);
                true
            }
        };
        let request = self.requests[usize::from(head)].as_mut().expect("a job has a request");
        request.jobs_in_flight -= 1;
        request.has_failed_job |= has_failed;
        self.finish_if_done(head, memory);
    }

    /// Finishes the request at `head` if it is done and need not wait for its turn.
    #[inline]
    fn finish_if_done(&mut self, head: u16, memory: &Memory) {
        if self.in_order.is_empty() {
            self.try_to_finish(head, memory);
        } else {
            self.finish_in_order(head, memory);
        }
    }

    #[cold]
    fn finish_in_order(&mut self, head: u16, memory: &Memory) {
        if !self.in_order.contains(&head) {
            self.try_to_finish(head, memory);
        }
        // Once the migration is over, no request waits for another.
        let is_over = !memory.is_logged();
        while let Some(&oldest) = self.in_order.front()
            && (is_over || self.in_flight == self.in_order.len())
            && (self.try_to_finish(oldest, memory) || is_over)
        {
            self.in_order.pop_front();
        }
    }

    /// If the request has nothing left to submit and no job in flight, writes its status, adds it to
    /// the used ring and returns true.
    #[inline]
    fn try_to_finish(&mut self, head: u16, memory: &Memory) -> bool {
        let slot = &mut self.requests[usize::from(head)];
        let Some(request @ Request { work: Work::Done(status), jobs_in_flight: 0, .. }) = *slot
        else {
            return false;
        };
        *slot = None;
        self.in_flight -= 1;
        let mut status = [if request.has_failed_job { Status::IoError } else { status } as u8];
        let write_status = |address| memory.write(address, Data::from_slice(&mut status));
        // The status is the last byte, so the used length includes the data even of a read that
        // failed. QEMU's own device does the same.
        let written = if request.status_address.is_some_and(write_status) {
            request.writable_bytes
        } else {
            0
        };
        self.ring.add_used(head, written);
        true
    }

    #[cold]
    fn log_failure(&self, cause: impl Display) {
        if let Some(suppressed) = FAILURE_LOG.admit(Instant::now()) {
            let volume = self.block.disk.name();
            tracing::warn!(volume, suppressed, "a guest's request failed: {cause}");
        }
    }
}

/// Submits the command of `work` or its next piece, and advances `work` past that piece.
fn submit_job(
    work: &mut Work,
    QueueId { device, queue }: QueueId,
    head: u16,
    block: &BlockDevice,
    memory: &Memory,
    driver: &mut Driver,
) -> Result<Submission, RequestError> {
    let context = JobContext { queue, head, destination: Cursor::default() };
    let (class, rest) = match work {
        Work::Read(rest) => (IoClass::Read, rest),
        Work::Write(rest) => (IoClass::Write, rest),
        Work::Command(command) => {
            let is_submitted = driver.command(device, &block.disk, *command, context);
            return Ok(if is_submitted { Submission::Last } else { Submission::Refused });
        }
        Work::Done(_) => unreachable!("a request leaves its queue with its last job"),
    };
    let Some(piece) = driver.piece(device, class, &block.disk, rest.offset, rest.len) else {
        return Ok(Submission::Refused);
    };
    let len = piece.len();
    if class == IoClass::Read {
        let destination = rest.data;
        rest.data.skip(memory, len)?;
        driver.read(device, piece, JobContext { destination, ..context });
    } else {
        rest.data.read(memory, piece.data())?;
        driver.write(device, piece, block.writes_through(), context);
    }
    (rest.offset, rest.len) = (rest.offset + len as u64, rest.len - len as u64);
    Ok(if rest.len > 0 { Submission::Partial } else { Submission::Last })
}
