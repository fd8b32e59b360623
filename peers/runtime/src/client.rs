//! One request at a time, for commands and tests.

use std::time::{Duration, Instant};

use xseg::payload::{Lease, PresenceMap};
use xseg::{
    Endpoint, Event, Fault, Header, MAX_DATA_BYTES, ObjectName, Op, Outcome, PortId, PortOptions,
    Reply, Segment,
};

const STATUS_BYTES: usize = 64 << 10;
const REAP_INTERVAL: Duration = Duration::from_millis(100);

/// What a peer said to a [`Client::call`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// The number or the fault.
    pub outcome: Outcome,
    /// The buffer as it came back. After [`Op::Status`] it is cut to the report's length.
    pub buffer: Vec<u8>,
}

/// Why a [`Client::call`] got no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CallError {
    /// The deadline passed. The request may still be served.
    #[error("the peer did not answer in time; check that it is running")]
    TimedOut,
    /// No buffer of this length can be had.
    #[error("a request of {0} bytes is over the limit of {MAX_DATA_BYTES}")]
    TooLarge(usize),
}

/// A port of its own from which to make blocking calls.
#[derive(Debug)]
pub struct Client {
    segment: Segment,
    endpoint: Endpoint,
    /// Tags the current call, so that a late answer to an earlier one is told apart.
    calls: u64,
}

impl Client {
    /// Binds the first free one of `prefix.0`, `prefix.1` and so on.
    pub fn new(segment: &Segment, prefix: &str) -> Result<Self, xseg::Error> {
        let bytes = Self::capacity(segment);
        let port = segment.bind_any(prefix, &PortOptions::default().buffers(bytes))?;
        Ok(Self { segment: segment.clone(), endpoint: port.endpoint()?, calls: 0 })
    }

    fn capacity(segment: &Segment) -> usize {
        MAX_DATA_BYTES.min(segment.geometry().buffer_bytes_per_port())
    }

    /// Sends a request to `target` and waits for its answer until `deadline`.
    ///
    /// The buffer is `payload`, padded with zeros to what the operation's answer needs: 64 KiB in
    /// the case of [`Op::Status`].
    pub fn call(
        &mut self,
        target: PortId,
        header: Header,
        name: &ObjectName,
        payload: &[u8],
        deadline: Instant,
    ) -> Result<Answer, CallError> {
        let bytes = payload.len().max(answer_bytes(&header));
        if bytes > Self::capacity(&self.segment) {
            return Err(CallError::TooLarge(bytes));
        }
        self.calls += 1;
        let mut request = loop {
            self.collect();
            match self.endpoint.alloc(bytes) {
                Some(request) => break request,
                None => self.sleep(deadline)?,
            }
        };
        request.set(header, name);
        request.data().write(payload);
        request.data().slice(payload.len()..).fill(0);
        self.endpoint.submit(request, target, self.calls);
        self.endpoint.flush();
        let Reply { request, outcome, .. } = loop {
            match self.collect() {
                Some(reply) => break reply,
                None => self.sleep(deadline)?,
            }
        };
        let mut buffer = match (header.op, outcome) {
            (Op::Status, Ok(len)) => vec![0; len.min(bytes as u64) as usize],
            _ => vec![0; bytes],
        };
        request.data().read(&mut buffer);
        Ok(Answer { outcome, buffer })
    }

    /// Clears away what has arrived, up to the answer to the current call.
    fn collect(&mut self) -> Option<Reply> {
        loop {
            match self.endpoint.receive()? {
                Event::Reply(reply) if reply.tag == self.calls => return Some(reply),
                Event::Reply(_late) => {}
                Event::Request(stray) => self.endpoint.reply(stray, Err(Fault::Unsupported)),
            }
        }
    }

    fn sleep(&mut self, deadline: Instant) -> Result<(), CallError> {
        let left = deadline.checked_duration_since(Instant::now()).ok_or(CallError::TimedOut)?;
        self.segment.reap();
        self.endpoint.wait(left.min(REAP_INTERVAL));
        Ok(())
    }
}

fn answer_bytes(header: &Header) -> usize {
    match header.op {
        Op::Read | Op::ReadStored => header.len as usize,
        Op::Scan => PresenceMap::bytes(header.len as usize),
        Op::Acquire | Op::Release => Lease::BYTES,
        Op::Status => STATUS_BYTES,
        _ => 0,
    }
}
