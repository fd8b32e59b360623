//! A log's requests to the store.

use std::time::{Duration, Instant};

use commitlog::Head;
use engine::LogHost;
use xseg::payload::Lease;
use xseg::{
    Data, Epoch, Fault, Flags, Header, Namespace, ObjectName, Op, Outcome, SessionId, VolumeId,
};

/// How long a log waits before it asks a failing store again.
pub(crate) const STORE_RETRY: Duration = Duration::from_millis(200);

/// What a request is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    /// The next step of a session's beginning or end.
    Step,
    /// The chunk with this number.
    Chunk(u8),
    Head,
    /// Deletes a section behind the tail.
    Trim,
    /// Asks about a session that nobody has recovered.
    Check,
}

/// The tag of a request for the stream in `slot`.
fn encode_tag(slot: usize, kind: Kind) -> u32 {
    let code = match kind {
        Kind::Chunk(number) => number.into(),
        Kind::Step => 256,
        Kind::Head => 257,
        Kind::Trim => 258,
        Kind::Check => 259,
    };
    (slot as u32) << 16 | code
}

pub(crate) fn decode_tag(tag: u32) -> (usize, Kind) {
    let kind = match tag as u16 {
        256 => Kind::Step,
        257 => Kind::Head,
        258 => Kind::Trim,
        259 => Kind::Check,
        number => Kind::Chunk(number as u8),
    };
    ((tag >> 16) as usize, kind)
}

/// What the answer to [`Sender::probe`] says: whether the lease names the session.
pub(crate) fn is_named(outcome: Outcome) -> Result<bool, Fault> {
    match outcome {
        Ok(_) | Err(Fault::Busy) => Ok(true),
        Err(Fault::Conflict) => Ok(false),
        Err(fault) => Err(fault),
    }
}

/// What all logs together may still have at the store.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    requests: usize,
    bytes: usize,
}

impl Budget {
    pub(crate) fn new(requests: usize, bytes: usize) -> Self {
        Self { requests, bytes }
    }

    /// A request with a buffer of `bytes` has come back.
    pub(crate) fn give_back(&mut self, bytes: usize) {
        (self.requests, self.bytes) = (self.requests + 1, self.bytes + bytes);
    }
}

/// Sends one volume's requests. Each method returns whether the port had a request for it.
pub(crate) struct Sender<'a> {
    host: &'a mut dyn LogHost,
    now: Instant,
    serial: u64,
    slot: usize,
    lease: Option<(VolumeId, Option<Epoch>)>,
    budget: Budget,
    was_short: bool,
}

impl<'a> Sender<'a> {
    /// `serial` is that of the last barrier.
    pub(crate) fn new(
        host: &'a mut dyn LogHost,
        now: Instant,
        serial: u64,
        budget: Budget,
    ) -> Self {
        Self { host, now, serial, slot: 0, lease: None, budget, was_short: false }
    }

    /// Says whom the next requests are for.
    pub(crate) fn serve(
        &mut self,
        slot: usize,
        volume: VolumeId,
        epoch: Option<Epoch>,
    ) -> &mut Self {
        (self.slot, self.lease) = (slot, Some((volume, epoch)));
        self
    }

    pub(crate) fn host(&mut self) -> &mut dyn LogHost {
        self.host
    }

    pub(crate) fn now(&self) -> Instant {
        self.now
    }

    pub(crate) fn serial(&self) -> u64 {
        self.serial
    }

    /// What is left of the budget.
    pub(crate) fn budget(&self) -> Budget {
        self.budget
    }

    /// Whether the budget has room for a request of `bytes`. If not, a reply will make some.
    pub(crate) fn can_afford(&self, bytes: usize) -> bool {
        self.budget.requests > 0 && self.budget.bytes >= bytes
    }

    /// Whether some request could not be sent. Nothing announces that the port has one again.
    pub(crate) fn was_short(&self) -> bool {
        self.was_short
    }

    pub(crate) fn volume(&self) -> VolumeId {
        self.lease.expect("it serves a volume").0
    }

    fn epoch(&self) -> Option<Epoch> {
        self.lease?.1
    }

    fn send(
        &mut self,
        kind: Kind,
        bytes: usize,
        header: Header,
        object: &ObjectName,
        fill: impl Fn(Data<'_>),
    ) -> bool {
        if !self.can_afford(bytes) {
            return false;
        }
        let header = header.under(Some(self.volume()), self.epoch());
        let is_sent = self.host.send(bytes, encode_tag(self.slot, kind), &mut |buffer| {
            fill(buffer);
            (header, object.clone())
        });
        if is_sent {
            self.budget =
                Budget { requests: self.budget.requests - 1, bytes: self.budget.bytes - bytes };
        }
        self.was_short |= !is_sent;
        is_sent
    }

    /// Sends a change under the volume's lease. The peer below may be a cache, so it has FUA.
    pub(crate) fn change(
        &mut self,
        kind: Kind,
        header: Header,
        object: &ObjectName,
        fill: impl Fn(Data<'_>),
    ) -> bool {
        self.send(kind, header.len as usize, header.flags(Flags::FUA), object, fill)
    }

    pub(crate) fn delete(&mut self, kind: Kind, object: &ObjectName) -> bool {
        self.change(kind, Header::new(Op::Delete), object, |_| ())
    }

    pub(crate) fn write_head(&mut self, kind: Kind, head: &Head) -> bool {
        let header = Header::new(Op::Write).range(0, Head::BYTES as u32);
        self.change(kind, header, &Head::object(self.volume()), |buffer| {
            buffer.write(&head.encode())
        })
    }

    pub(crate) fn read_head(&mut self) -> bool {
        let header = Header::new(Op::Read).range(0, Head::BYTES as u32);
        self.send(Kind::Step, Head::BYTES, header, &Head::object(self.volume()), |_| ())
    }

    /// Asks whether the lease names `session`. Without force, and in nobody's name, this changes nothing.
    pub(crate) fn probe(&mut self, kind: Kind, session: SessionId) -> bool {
        self.acquire(kind, Flags::TAKE_OVER, (0, session.get()))
    }

    /// Has the lease name `session`, or none.
    pub(crate) fn register(&mut self, session: Option<SessionId>) -> bool {
        self.acquire(
            Kind::Step,
            Flags::REGISTER_STANDBY,
            (Epoch::encode(self.epoch()), SessionId::encode(session)),
        )
    }

    fn acquire(&mut self, kind: Kind, flags: Flags, (epoch, session): (u64, u64)) -> bool {
        let (header, no_object) =
            (Header::new(Op::Acquire).flags(flags), ObjectName::empty(Namespace::DATA));
        self.send(kind, Lease::BYTES, header, &no_object, |buffer| {
            Lease(buffer).set_holder(b"");
            Lease(buffer).set_session(epoch, session);
        })
    }
}
