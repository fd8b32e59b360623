//! Encoding and decoding of frames. A frame is a head, a name and a payload; the head and the name
//! together are its *prefix*. `docs/bridge-protocol.md` is the specification.

use std::mem::offset_of;
use std::time::Duration;

use arrayvec::ArrayVec;
use static_assertions::{const_assert, const_assert_eq};
use xseg::{
    Data, ExtendedFlags, Fault, Flags, Header, MAX_DATA_BYTES, Namespace, ObjectName, Op, Outcome,
    Request,
};
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use crate::config::Config;
use crate::disconnect::Disconnect;
use crate::slot::{CallId, Slot};

pub(crate) const MAX_PREFIX_BYTES: usize = size_of::<Head>() + ObjectName::MAX_BYTES;

const HELLO: u8 = 1;
const WELCOME: u8 = 2;
const HEARTBEAT: u8 = 3;
const CALL: u8 = 4;
const ANSWER: u8 = 5;

/// The fixed part of a frame, as it is on the wire.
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
    /// Older connectors send zero here, and older listeners ignore it.
    extended_flags: U16,
    reserved_too: U16,
    offset: U64,
    volume: U64,
    epoch: U64,
    value: U64,
}

const_assert!(MAX_DATA_BYTES <= u32::MAX as usize);
const_assert_eq!(size_of::<Head>(), 64);
const_assert_eq!(offset_of!(Head, serial), 8);
const_assert_eq!(offset_of!(Head, payload_bytes), 16);
const_assert_eq!(offset_of!(Head, extended_flags), 28);
const_assert_eq!(offset_of!(Head, offset), 32);

/// A request as the listener receives it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Call {
    pub(crate) id: CallId,
    /// The request's header, or the fault to answer an unacceptable request with.
    pub(crate) header: Result<Header, Fault>,
    /// The length of the buffer that the request needs.
    pub(crate) buffer_bytes: usize,
}

/// The meaning of a received head.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Frame {
    /// Each end's first frame. A connector's carries its name.
    Hello {
        link_timeout: Duration,
    },
    /// The listener's permission to send calls, with the identity of its target's store.
    Welcome {
        store: u64,
    },
    Heartbeat,
    Call(Call),
    Answer {
        id: CallId,
        outcome: Outcome,
        payload_bytes: usize,
    },
}

/// The checked prefix of a received frame.
#[derive(Debug)]
pub(crate) struct Incoming {
    pub(crate) frame: Frame,
    pub(crate) name: ObjectName,
    pub(crate) prefix_bytes: usize,
    pub(crate) payload_bytes: usize,
}

impl Incoming {
    /// Decodes the prefix that `bytes` begin with, or returns `None` if it is incomplete.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Option<Self>, Disconnect> {
        let Ok((head, rest)) = Head::read_from_prefix(bytes) else { return Ok(None) };
        let frame = head.decode().map_err(Disconnect::Violation)?;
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

    /// The error says which rule of the protocol is broken.
    fn decode(&self) -> Result<Frame, &'static str> {
        let slot = Slot::new(self.slot.get()).ok_or("a slot is out of range")?;
        let id = CallId { slot, serial: self.serial.get() };
        let (payload_bytes, value) = (self.payload_bytes.get() as usize, self.value.get());
        let max_payload_bytes = if matches!(self.kind, CALL | ANSWER) { MAX_DATA_BYTES } else { 0 };
        if payload_bytes > max_payload_bytes {
            return Err("a payload is too long");
        }
        Ok(match self.kind {
            HELLO => {
                let (min, max) = (Config::MIN_LINK_TIMEOUT, Config::MAX_LINK_TIMEOUT);
                Frame::Hello { link_timeout: Duration::from_millis(value).clamp(min, max) }
            }
            WELCOME => Frame::Welcome { store: value },
            HEARTBEAT => Frame::Heartbeat,
            CALL => {
                let buffer_bytes = self.buffer_bytes.get() as usize;
                Frame::Call(Call { id, header: self.request_header(), buffer_bytes })
            }
            ANSWER => {
                let outcome = Fault::from_code(self.code).map_or(Ok(value), Err);
                Frame::Answer { id, outcome, payload_bytes }
            }
            _ => return Err("a frame is of no known kind"),
        })
    }

    fn request_header(&self) -> Result<Header, Fault> {
        let op = Op::from_code(self.code).ok_or(Fault::Unsupported)?;
        let header = Header::new(op)
            .flags(Flags(self.flags))
            .extended_flags(ExtendedFlags(self.extended_flags.get()))
            .range(self.offset.get(), self.len.get())
            .lease(self.volume.get(), self.epoch.get())
            .arg(self.value.get());
        let buffer_bytes = self.buffer_bytes.get() as usize;
        if buffer_bytes > MAX_DATA_BYTES || !header.is_valid(buffer_bytes) {
            return Err(Fault::Invalid);
        }
        let uses_whole_buffer = header.used_bytes(buffer_bytes) == buffer_bytes;
        // A new buffer holds an earlier request's data. If the payload did not overwrite all of it,
        // the target would take the rest for this request's.
        let has_right_payload =
            self.payload_bytes.get() as usize == call_payload_bytes(op, buffer_bytes);
        if uses_whole_buffer && has_right_payload { Ok(header) } else { Err(Fault::Invalid) }
    }
}

/// A frame to send. Its payload is not copied: it stays in the buffer of the request in its slot.
#[derive(Debug)]
pub(crate) struct Outgoing {
    prefix: ArrayVec<u8, MAX_PREFIX_BYTES>,
    slot: Option<Slot>,
    payload_bytes: usize,
}

impl Outgoing {
    fn new(mut head: Head, name: &[u8], id: Option<CallId>, payload_bytes: usize) -> Self {
        assert!(payload_bytes <= MAX_DATA_BYTES, "no buffer has {payload_bytes} bytes");
        if let Some(CallId { slot, serial }) = id {
            (head.slot, head.serial) = (slot.number().into(), serial.into());
        }
        head.name_bytes = name.len().try_into().expect("no name is longer than an object's");
        head.payload_bytes = (payload_bytes as u32).into();
        let mut prefix = ArrayVec::new();
        for part in [head.as_bytes(), name] {
            prefix.try_extend_from_slice(part).expect("there is room for the longest name");
        }
        Self { prefix, slot: id.map(|id| id.slot), payload_bytes }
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

    pub(crate) fn call(id: CallId, request: &Request) -> Self {
        let (header, object) = (request.header(), request.object());
        let buffer_bytes = header.used_bytes(request.data().len());
        let head = Head {
            code: header.op.code(),
            flags: header.flags.0,
            namespace: object.namespace().0,
            buffer_bytes: (buffer_bytes as u32).into(),
            len: header.len.into(),
            extended_flags: header.extended_flags.0.into(),
            offset: header.offset.into(),
            volume: header.volume.into(),
            epoch: header.epoch.into(),
            ..Head::new(CALL, header.arg)
        };
        Self::new(head, object.as_bytes(), Some(id), call_payload_bytes(header.op, buffer_bytes))
    }

    pub(crate) fn answer(id: CallId, outcome: Outcome, payload_bytes: usize) -> Self {
        let code = outcome.err().map_or(0, Fault::code);
        let head = Head { code, ..Head::new(ANSWER, outcome.unwrap_or(0)) };
        Self::new(head, &[], Some(id), payload_bytes)
    }

    /// The slot of a call or an answer. Other frames have none.
    pub(crate) fn slot(&self) -> Option<Slot> {
        self.slot
    }

    pub(crate) fn len(&self) -> usize {
        self.prefix.len() + self.payload_bytes
    }

    /// The frame's prefix, and its payload, which is the start of its slot's `buffer`.
    pub(crate) fn pieces<'a>(&'a mut self, buffer: Data<'a>) -> [Data<'a>; 2] {
        [Data::from_slice(&mut self.prefix), buffer.slice(..self.payload_bytes)]
    }
}

fn call_payload_bytes(op: Op, buffer_bytes: usize) -> usize {
    if op.sends_data() { buffer_bytes } else { 0 }
}

/// The length of the payload in the answer to `request`.
pub(crate) fn answer_payload_bytes(request: &Request, outcome: Outcome) -> usize {
    request.header().answered_bytes(request.data().len(), outcome)
}

#[cfg(test)]
mod tests {
    use xseg::{Geometry, PortOptions, Segment};

    use super::*;

    fn decode(frame: &Outgoing) -> Frame {
        Incoming::parse(&frame.prefix).unwrap().unwrap().frame
    }

    #[test]
    fn a_prefix_is_decoded_only_when_its_name_is_complete() {
        let hello = Outgoing::hello(b"host", Duration::from_secs(2));
        for len in 0..hello.len() {
            assert!(Incoming::parse(&hello.prefix[..len]).unwrap().is_none());
        }
        let incoming = Incoming::parse(&hello.prefix).unwrap().unwrap();
        assert_eq!((incoming.name.as_bytes(), incoming.prefix_bytes), (&b"host"[..], 68));
    }

    #[test]
    fn the_other_ends_timeout_is_clamped() {
        let cases = [(0, Config::MIN_LINK_TIMEOUT), (u64::MAX, Config::MAX_LINK_TIMEOUT)];
        for (millis, expected) in cases {
            let frame = decode(&Outgoing::hello(b"", Duration::from_millis(millis)));
            assert!(matches!(frame, Frame::Hello { link_timeout } if link_timeout == expected));
        }
    }

    #[test]
    fn a_call_carries_its_extended_flags_and_the_bytes_after_them_are_ignored() {
        let dir = tempfile::tempdir().unwrap();
        let segment = Segment::open_with(&dir, Geometry::new(2, 32, 1 << 20).unwrap()).unwrap();
        let port = segment.bind("port", &PortOptions::default()).unwrap();
        let mut endpoint = port.endpoint().unwrap();
        let mut request = endpoint.alloc(0).unwrap();
        let sent = Header::new(Op::Zero).range(0, 4096).extended_flags(ExtendedFlags(0x8001));
        request.set(sent, &ObjectName::new(Namespace::DATA, b"object").unwrap());

        let mut call = Outgoing::call(CallId { slot: Slot::new(0).unwrap(), serial: 1 }, &request);
        assert_eq!(call.prefix[28..32], [0x01, 0x80, 0, 0]);
        for reserved in [0, 0xff] {
            call.prefix[30..32].fill(reserved);
            let Frame::Call(received) = decode(&call) else { panic!("not a call") };
            assert_eq!(received.header, Ok(sent));
        }
    }

    #[test]
    fn an_answer_keeps_its_id_and_outcome() {
        let sent_id = CallId { slot: Slot::new(255).unwrap(), serial: u64::MAX };
        for sent in [Ok(0), Ok(u64::MAX), Err(Fault::NoSpace)] {
            let frame = decode(&Outgoing::answer(sent_id, sent, 9));
            let Frame::Answer { id, outcome, payload_bytes } = frame else { panic!("{frame:?}") };
            assert_eq!((id, outcome, payload_bytes), (sent_id, sent, 9));
        }
    }
}
