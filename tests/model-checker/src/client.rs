//! A guest: a thread that keeps 32 random requests in flight on one volume, and checks each reply.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use nbd_client::proto::{CMD_FLAG_DF, CMD_FLAG_NO_HOLE, FLAG_SEND_DF};
use nbd_client::{Client, Error, Reply, Request};
use parking_lot::Mutex;

use crate::model::{Model, Tick};
use crate::sector::{self, Value, ZEROS};

pub(crate) const DEPTH: usize = 32;
/// The writes in flight fit in the socket's buffer. So sending never waits for a server that is
/// itself waiting for its replies to be read.
const MAX_SECTORS_IN_WRITES: usize = 256;

pub(crate) static ANSWERED: AtomicU64 = AtomicU64::new(0);
pub(crate) static EXCUSED: AtomicU64 = AtomicU64::new(0);

/// A zero with `NO_HOLE` that is shorter than this is a write: it is durable only once it is flushed.
const MIN_DURABLE_ALLOCATED_SECTORS: usize = (64 << 10) / sector::BYTES;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Read,
    Write {
        value: Value,
        fua: bool,
    },
    Zero,
    /// A zero with `NO_HOLE`.
    ZeroAllocated,
    Trim,
    Flush,
}

/// A request in flight.
pub(crate) struct Pending {
    kind: Kind,
    pub(crate) sectors: Range<usize>,
    pub(crate) sent: Tick,
    since: Instant,
}

impl fmt::Display for Pending {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, sectors, since, .. } = self;
        write!(out, "{kind:?} of sectors {sectors:?}, sent {:.1?} ago", since.elapsed())
    }
}

/// What the operator wants of the client.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Order {
    #[default]
    Work,
    /// Wait for the replies, and disconnect with no flush.
    Leave,
    /// Queue more changes, and cut the connection.
    Die,
}

/// The failures that the present fault allows.
#[derive(Clone, Copy, Default)]
pub(crate) struct Excuses {
    pub(crate) reads: bool,
    pub(crate) changes: bool,
    pub(crate) flushes: bool,
    pub(crate) disconnection: bool,
}

/// What a volume's client and the operator share.
#[derive(Default)]
pub(crate) struct Shared {
    pub(crate) model: Model,
    /// New requests stay below this sector.
    pub(crate) end: usize,
    pub(crate) order: Order,
    pub(crate) excuses: Excuses,
    /// By cookie, so the oldest is first.
    pub(crate) pending: BTreeMap<u64, Pending>,
    /// Makes the next request a flush.
    pub(crate) wants_flush: bool,
    /// Flush often, and send no zeroes or trims, which make the store catch up with the journal.
    pub(crate) works_like_a_database: bool,
    /// When the latest of the flushes that have been answered was sent.
    pub(crate) answered_flush: Tick,
    pub(crate) has_flush_failed: bool,
    /// One flush may report a lost pool, so another's success says nothing of earlier writes.
    pub(crate) is_loss_expected: bool,
    /// The cookie of the connection's latest request.
    last_cookie: u64,
}

pub(crate) struct Guest {
    pub(crate) connection: Client,
    pub(crate) shared: Arc<Mutex<Shared>>,
    pub(crate) rng: Rng,
    /// Of a thousand requests, how many are flushes, and likewise FUA writes, zeroes and trims.
    pub(crate) syncs: u32,
    /// So many more requests are a write and a flush in turn, which the cache learns to expect.
    pub(crate) alternations_left: u32,
    /// How often a burst of [`DEPTH`] requests may be sent.
    pub(crate) burst_interval: Duration,
    pub(crate) deadline: Duration,
}

impl Guest {
    /// Works until it is ordered to stop, or loses its connection.
    pub(crate) fn run(mut self) -> Result<()> {
        self.shared.lock().last_cookie = 0;
        let result = self.work();
        let shared = &mut *self.shared.lock();
        let pending = std::mem::take(&mut shared.pending);
        pending.values().for_each(|request| shared.model.forget(request.sent));
        let Err(error) = result else { return Ok(()) };
        match (error.downcast_ref(), pending.values().next()) {
            (Some(Error::Closed), _) if shared.excuses.disconnection => Ok(()),
            (Some(_), Some(oldest)) => {
                Err(error.context(format!("with {} requests out, from {oldest}", pending.len())))
            }
            _ => Err(error),
        }
    }

    fn work(&mut self) -> Result<()> {
        let (mut credit, mut next_burst) = (0, Instant::now());
        loop {
            if credit == 0 && Instant::now() >= next_burst {
                (credit, next_burst) = (DEPTH, Instant::now() + self.burst_interval);
            }
            let (order, in_flight) = (self.shared.lock().order, self.connection.in_flight());
            match order {
                Order::Die => return self.queue_last_changes(),
                Order::Leave if in_flight == 0 => return Ok(()),
                Order::Work if in_flight < DEPTH && credit > 0 => {
                    credit -= 1;
                    self.send(Self::choose)?;
                }
                _ if in_flight > 0 => self.receive()?,
                _ => std::thread::sleep(Duration::from_millis(5)),
            }
        }
    }

    /// Zeroes are slow, since each goes to the store, so they are still queued when the next
    /// client comes.
    fn queue_last_changes(&mut self) -> Result<()> {
        (0..DEPTH).try_for_each(|_| {
            self.send(|guest, shared| (Kind::Zero, guest.place(shared.end, shared.end / 4)))
        })
    }

    /// Up to `most` sectors below `end`. Some places are hot, so that requests meet.
    fn place(&mut self, end: usize, most: usize) -> Range<usize> {
        let span = if self.rng.u8(..4) == 0 { end / 16 } else { end };
        let mut start = self.rng.usize(..span);
        let mut len = self.rng.usize(1..=most);
        if self.rng.bool() {
            (start, len) = (start / 8 * 8, len.next_multiple_of(8));
        }
        start..end.min(start + len)
    }

    /// Whether to send `DF` and `NO_HOLE`. A build with no `DF` caches allocated zeroes of any length.
    fn takes_flags(&self) -> bool {
        self.connection.export().flags & FLAG_SEND_DF != 0
    }

    fn choose(&mut self, shared: &mut Shared) -> (Kind, Range<usize>) {
        let roll = self.rng.u32(..1000);
        let syncs = if shared.works_like_a_database { 40 } else { self.syncs };
        self.alternations_left = match self.alternations_left {
            0 if syncs >= 20 && roll >= 995 => 80,
            left => left.saturating_sub(1),
        };
        let is_flush = match self.alternations_left {
            0 => roll < syncs,
            left => !left.is_multiple_of(2),
        };
        if std::mem::take(&mut shared.wants_flush) || is_flush {
            return (Kind::Flush, 0..0);
        }
        let (kind, most) = match roll {
            _ if self.alternations_left > 0 => {
                (Kind::Write { value: sector::new_value(), fua: false }, 16)
            }
            _ if roll < 2 * syncs => (Kind::Write { value: sector::new_value(), fua: true }, 16),
            ..600 if shared.works_like_a_database => {
                (Kind::Write { value: sector::new_value(), fua: false }, 8)
            }
            _ if roll < 3 * syncs && self.takes_flags() && self.rng.bool() => {
                (Kind::ZeroAllocated, 2 * MIN_DURABLE_ALLOCATED_SECTORS)
            }
            _ if roll < 3 * syncs => (Kind::Zero, 64),
            _ if roll < 4 * syncs => (Kind::Trim, if roll.is_multiple_of(4) { 1024 } else { 64 }),
            ..580 => (Kind::Write { value: sector::new_value(), fua: false }, 16),
            580..600 => (Kind::Write { value: sector::new_value(), fua: false }, 160),
            600..980 => (Kind::Read, 32),
            _ => (Kind::Read, 512),
        };
        let sectors = self.place(shared.end, most);
        let is_write = |kind| matches!(kind, Kind::Write { .. });
        let changes = || shared.pending.values().filter(|other| other.kind != Kind::Read);
        let overlaps = changes()
            .any(|other| other.sectors.start < sectors.end && sectors.start < other.sectors.end);
        let writing: usize =
            changes().filter(|other| is_write(other.kind)).map(|other| other.sectors.len()).sum();
        let is_too_much = is_write(kind) && writing + sectors.len() > MAX_SECTORS_IN_WRITES;
        (if overlaps || is_too_much { Kind::Read } else { kind }, sectors)
    }

    fn send(
        &mut self,
        choose: impl FnOnce(&mut Self, &mut Shared) -> (Kind, Range<usize>),
    ) -> Result<()> {
        let shared = self.shared.clone();
        let mut shared = shared.lock();
        let (kind, sectors) = choose(self, &mut shared);
        let sent = match kind {
            Kind::Read => shared.model.observe(sectors.clone()),
            _ => shared.model.tick(),
        };
        let (offset, len) = sector::extent(&sectors);
        let is_whole = self.takes_flags() && sectors.start % 2 == 1;
        let payload;
        let (request, value) = match kind {
            Kind::Read if is_whole => (Request::read(offset, len).with_flags(CMD_FLAG_DF), None),
            Kind::Read => (Request::read(offset, len), None),
            Kind::ZeroAllocated => {
                (Request::zero(offset, len).with_flags(CMD_FLAG_NO_HOLE), Some(ZEROS))
            }
            Kind::Flush => (Request::flush(), None),
            Kind::Zero => (Request::zero(offset, len), Some(ZEROS)),
            Kind::Trim => (Request::trim(offset, len), Some(ZEROS)),
            Kind::Write { value, fua } => {
                payload = sector::encode(value, sectors.clone());
                let write = Request::write(offset, &payload);
                (if fua { write.fua() } else { write }, Some(value))
            }
        };
        if let Some(value) = value {
            shared.model.begin_change(sectors.clone(), value);
        }
        // The client numbers its requests from 1.
        shared.last_cookie += 1;
        let cookie = shared.last_cookie;
        shared.pending.insert(cookie, Pending { kind, sectors, sent, since: Instant::now() });
        drop(shared);
        assert_eq!(self.connection.send(request)?, cookie);
        Ok(())
    }

    fn receive(&mut self) -> Result<()> {
        let reply = self.connection.receive()?;
        let mut shared = self.shared.lock();
        let request = shared.pending.remove(&reply.cookie).expect("the request was sent");
        shared.judge(&request, &reply).with_context(|| request.to_string())?;
        ANSWERED.fetch_add(1, Relaxed);
        if let Some(oldest) = shared.pending.values().next() {
            ensure!(oldest.since.elapsed() < self.deadline, "{oldest}, is never answered");
        }
        Ok(())
    }
}

impl Shared {
    fn judge(&mut self, request: &Pending, reply: &Reply) -> Result<()> {
        let Pending { kind, sent, .. } = *request;
        if kind == Kind::Flush {
            self.answered_flush = self.answered_flush.max(sent);
            self.has_flush_failed |= reply.errno != 0;
        }
        if reply.errno != 0 {
            let is_excused = match kind {
                Kind::Read => self.excuses.reads,
                Kind::Flush => self.excuses.flushes,
                _ => self.excuses.changes,
            };
            ensure!(is_excused, "error {} that no fault explains: {}", reply.errno, reply.message);
            EXCUSED.fetch_add(1, Relaxed);
            self.model.forget(sent);
            return Ok(());
        }
        let sectors = request.sectors.clone();
        match kind {
            Kind::Read => self.model.check(sent, &reply.data)?,
            Kind::Write { value, fua } => self.model.acknowledge(sectors, value, fua),
            Kind::Zero | Kind::Trim => self.model.acknowledge(sectors, ZEROS, true),
            Kind::ZeroAllocated => {
                let is_durable = sectors.len() >= MIN_DURABLE_ALLOCATED_SECTORS;
                self.model.acknowledge(sectors, ZEROS, is_durable);
            }
            Kind::Flush if self.is_loss_expected => {}
            Kind::Flush => self.model.flushed(sent),
        }
        Ok(())
    }
}
