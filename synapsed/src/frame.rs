//! Frames as they are on the wire: a head, a name and a payload. `docs/bridge-protocol.md` is the
//! specification.

use std::mem::offset_of;
use std::time::Duration;

use arrayvec::ArrayVec;
use static_assertions::{const_assert, const_assert_eq};
use xseg::{Fault, Flags, Header, MAX_DATA_BYTES, Namespace, ObjectName, Op, Outcome, Request};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::Config;
use crate::error::Break;

/// How many requests one connector can have at its listener.
pub(crate) const SLOTS: usize = 256;
/// The most bytes that come before a payload.
pub(crate) const MAX_PREFIX_BYTES: usize = size_of::<Head>() + ObjectName::MAX_BYTES;

const HELLO: u8 = 1;
const WELCOME: u8 = 2;
const HEARTBEAT: u8 = 3;
const CALL: u8 = 4;
const ANSWER: u8 = 5;

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Head {
    kind: u8,
    /// A call's operation, or an answer's fault.
    code: u8,
    flags: u8,
    namespace: u8,
    name_bytes: u8,
    reserved: u8,
    slot: U16,
    serial: U64,
    payload_bytes: U32,
    buffer_bytes: U32,
    len: U32,
    reserved_too: U32,
    offset: U64,
    volume: U64,
    epoch: U64,
    value: U64,
}

const_assert!(SLOTS <= 1 << u16::BITS && MAX_DATA_BYTES <= u32::MAX as usize);
const_assert_eq!(size_of::<Head>(), 64);
const_assert_eq!(offset_of!(Head, serial), 8);
const_assert_eq!(offset_of!(Head, payload_bytes), 16);
const_assert_eq!(offset_of!(Head, offset), 32);

/// Names a request for as long as it is unanswered, on every connection that it is sent on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket {
    /// Below [`SLOTS`].
    pub(crate) slot: usize,
    pub(crate) serial: u64,
}

/// A request as the listener sees it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Call {
    pub(crate) ticket: Ticket,
    /// What is asked, or why that cannot be served.
    pub(crate) header: Result<Header, Fault>,
    pub(crate) buffer_bytes: usize,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Frame {
    Hello { link_timeout: Duration },
    Welcome { store: u64 },
    Heartbeat,
    Call(Call),
    Answer { ticket: Ticket, outcome: Outcome, payload_bytes: usize },
}

/// All of a received frame that comes before its payload, checked.
#[derive(Debug)]
pub(crate) struct Incoming {
    pub(crate) frame: Frame,
    pub(crate) name: ObjectName,
    pub(crate) prefix_bytes: usize,
    pub(crate) payload_bytes: usize,
}

impl Incoming {
    /// The frame that `bytes` begin with, or `None` if they are too few to tell.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Option<Self>, Break> {
        let Ok((head, rest)) = Head::read_from_prefix(bytes) else { return Ok(None) };
        let frame = head.frame().map_err(Break::Violation)?;
        let name = rest.get(..head.name_bytes.into());
        let name = name.and_then(|name| ObjectName::new(Namespace(head.namespace), name).ok());
        let prefix_bytes = size_of::<Head>() + usize::from(head.name_bytes);
        let payload_bytes = head.payload_bytes.get() as usize;
        Ok(name.map(|name| Self { frame, name, prefix_bytes, payload_bytes }))
    }
}

impl Head {
    fn new(kind: u8, value: u64) -> Self {
        Self { kind, value: value.into(), ..Self::new_zeroed() }
    }

    fn frame(&self) -> Result<Frame, &'static str> {
        let ticket = Ticket { slot: self.slot.get().into(), serial: self.serial.get() };
        let (payload_bytes, value) = (self.payload_bytes.get() as usize, self.value.get());
        if ticket.slot >= SLOTS {
            return Err("a slot is out of range");
        }
        if payload_bytes > if matches!(self.kind, CALL | ANSWER) { MAX_DATA_BYTES } else { 0 } {
            return Err("a payload is too long");
        }
        Ok(match self.kind {
            HELLO => {
                let (least, most) = (Config::MIN_LINK_TIMEOUT, Config::MAX_LINK_TIMEOUT);
                Frame::Hello { link_timeout: Duration::from_millis(value).clamp(least, most) }
            }
            WELCOME => Frame::Welcome { store: value },
            HEARTBEAT => Frame::Heartbeat,
            CALL => {
                let buffer_bytes = self.buffer_bytes.get() as usize;
                Frame::Call(Call { ticket, header: self.header(), buffer_bytes })
            }
            ANSWER => {
                let outcome = Fault::from_code(self.code).map_or(Ok(value), Err);
                Frame::Answer { ticket, outcome, payload_bytes }
            }
            _ => return Err("a frame is of no known kind"),
        })
    }

    fn header(&self) -> Result<Header, Fault> {
        let op = Op::from_code(self.code).ok_or(Fault::Unsupported)?;
        let header = Header::new(op)
            .flags(Flags(self.flags))
            .range(self.offset.get(), self.len.get())
            .lease(self.volume.get(), self.epoch.get())
            .arg(self.value.get());
        let bytes = self.buffer_bytes.get() as usize;
        // A payload short of the buffer would pass another request's leftovers off as data.
        let is_sound = bytes <= MAX_DATA_BYTES
            && header.is_valid(bytes)
            && header.used_bytes(bytes) == bytes
            && self.payload_bytes.get() as usize == if op.sends_data() { bytes } else { 0 };
        is_sound.then_some(header).ok_or(Fault::Invalid)
    }
}

/// A frame to send. Its payload stays in the buffer of the request in its slot.
#[derive(Debug)]
pub(crate) struct Outgoing {
    pub(crate) prefix: ArrayVec<u8, MAX_PREFIX_BYTES>,
    pub(crate) slot: Option<usize>,
    pub(crate) payload_bytes: usize,
}

impl Outgoing {
    /// `name` is no longer than an object's.
    fn new(mut head: Head, name: &[u8], ticket: Option<Ticket>, payload_bytes: usize) -> Self {
        if let Some(Ticket { slot, serial }) = ticket {
            assert!(slot < SLOTS, "slot {slot} is out of range");
            (head.slot, head.serial) = ((slot as u16).into(), serial.into());
        }
        assert!(
            payload_bytes <= MAX_DATA_BYTES,
            "no request has a buffer of {payload_bytes} bytes"
        );
        head.name_bytes = name.len().try_into().expect("no name is longer than an object's");
        head.payload_bytes = (payload_bytes as u32).into();
        let mut prefix = ArrayVec::new();
        for part in [head.as_bytes(), name] {
            prefix.try_extend_from_slice(part).expect("there is room for the longest name");
        }
        Self { prefix, slot: ticket.map(|ticket| ticket.slot), payload_bytes }
    }

    pub(crate) fn hello(name: &[u8], link_timeout: Duration) -> Self {
        Self::new(Head::new(HELLO, link_timeout.as_millis() as u64), name, None, 0)
    }

    pub(crate) fn welcome(store: u64) -> Self {
        Self::new(Head::new(WELCOME, store), &[], None, 0)
    }

    pub(crate) fn heartbeat() -> Self {
        Self::new(Head::new(HEARTBEAT, 0), &[], None, 0)
    }

    pub(crate) fn call(ticket: Ticket, request: &Request) -> Self {
        let (header, object) = (request.header(), request.object());
        let bytes = header.used_bytes(request.data().len());
        let head = Head {
            code: header.op.code(),
            flags: header.flags.0,
            namespace: object.namespace().0,
            buffer_bytes: (bytes as u32).into(),
            len: header.len.into(),
            offset: header.offset.into(),
            volume: header.volume.into(),
            epoch: header.epoch.into(),
            ..Head::new(CALL, header.arg)
        };
        let payload_bytes = if header.op.sends_data() { bytes } else { 0 };
        Self::new(head, object.as_bytes(), Some(ticket), payload_bytes)
    }

    pub(crate) fn answer(ticket: Ticket, outcome: Outcome, payload_bytes: usize) -> Self {
        let code = outcome.err().map_or(0, Fault::code);
        let head = Head { code, ..Head::new(ANSWER, outcome.unwrap_or(0)) };
        Self::new(head, &[], Some(ticket), payload_bytes)
    }

    pub(crate) fn len(&self) -> usize {
        self.prefix.len() + self.payload_bytes
    }
}

/// How long the payload of an answer to `request` is.
pub(crate) fn answered_bytes(request: &Request, outcome: Outcome) -> usize {
    request.header().answered_bytes(request.data().len(), outcome)
}
