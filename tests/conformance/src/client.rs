//! A sender for tests: it panics rather than wait for ever.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use xseg::{Endpoint, Event, ObjectName, Op, Outcome, PortId, PortOptions, Segment};

use crate::{Call, Grant};

/// How long anything is waited for.
pub const PATIENCE: Duration = Duration::from_secs(120);
const GLANCE: Duration = Duration::from_millis(5);
const BUFFER_BYTES: usize = 12 << 20;

/// Waits for `condition`, and panics with `what` once [`PATIENCE`] has run out.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting: {what}");
        // A short wait is noticed soon, and a long one costs little.
        std::thread::sleep((start.elapsed() / 4).clamp(GLANCE / 50, GLANCE));
    }
}

/// What came back.
#[derive(Clone, Debug)]
pub struct Answer {
    /// The number or the fault.
    pub outcome: Outcome,
    /// The whole buffer.
    pub buffer: Vec<u8>,
}

/// A port from which to send to one other.
#[derive(Debug)]
pub struct Client {
    segment: Segment,
    endpoint: Endpoint,
    pub(crate) target: PortId,
    sent: u64,
    arrived: HashMap<u64, Answer>,
}

impl Client {
    /// Binds a port of its own in `segment`.
    pub fn new(segment: &Segment, target: PortId) -> Self {
        let bytes = BUFFER_BYTES.min(segment.geometry().buffer_bytes_per_port());
        let port = segment.bind_any("tester", &PortOptions::default().buffers(bytes));
        let endpoint = port.and_then(|port| port.endpoint()).expect("a port for the client");
        Self { segment: segment.clone(), endpoint, target, sent: 0, arrived: HashMap::new() }
    }

    /// Sends `call` as soon as there is room, and returns the tag to [`finish`](Self::finish) with.
    #[track_caller]
    pub fn send(&mut self, call: &Call) -> u64 {
        let mut request = self.wait(|this| this.endpoint.alloc(call.buffer.len()));
        request.set(call.header, &call.object);
        request.data().write(&call.buffer);
        self.sent += 1;
        self.endpoint.submit(request, self.target, self.sent);
        self.endpoint.flush();
        self.sent
    }

    /// Waits for the answer to a call that was sent.
    #[track_caller]
    pub fn finish(&mut self, tag: u64) -> Answer {
        self.wait(|this| this.arrived.remove(&tag))
    }

    /// Sends `call` and waits for its answer.
    #[track_caller]
    pub fn call(&mut self, call: Call) -> Answer {
        let tag = self.send(&call);
        self.finish(tag)
    }

    /// Has as many of `calls` in flight as there is room for, and returns their answers in order.
    pub fn call_all(&mut self, calls: impl IntoIterator<Item = Call>) -> Vec<Answer> {
        let tags: Vec<_> = calls.into_iter().map(|call| self.send(&call)).collect();
        tags.into_iter().map(|tag| self.finish(tag)).collect()
    }

    /// The outcome of `call`.
    #[track_caller]
    pub fn ask(&mut self, call: Call) -> Outcome {
        self.call(call).outcome
    }

    /// Asserts that `call` is answered with 0, and returns its buffer.
    #[track_caller]
    pub fn ok(&mut self, call: Call) -> Vec<u8> {
        let (header, object) = (call.header, call.object.clone());
        let answer = self.call(call);
        assert_eq!(answer.outcome, Ok(0), "{header:?} of {object:?}");
        answer.buffer
    }

    /// Asserts that the read `call` gives `expected`.
    #[track_caller]
    pub fn expect_read(&mut self, call: Call, expected: &[u8]) {
        let (offset, object) = (call.header.offset as usize, call.object.clone());
        let found = self.ok(call);
        assert_eq!(found.len(), expected.len());
        if let Some(at) = found.iter().zip(expected).position(|(a, b)| a != b) {
            panic!("byte {} of {object:?} is {}, not {}", offset + at, found[at], expected[at]);
        }
    }

    /// Asserts that `object` has `expected` at `offset`.
    #[track_caller]
    pub fn expect(&mut self, object: &ObjectName, offset: usize, expected: &[u8]) {
        self.expect_read(Call::read(object, offset, expected.len()), expected);
    }

    /// The outcome of [`Op::Info`].
    #[track_caller]
    pub fn size(&mut self, object: &ObjectName) -> Outcome {
        self.ask(Call::new(Op::Info, object))
    }

    /// Takes a lease that must be free for `holder`.
    #[track_caller]
    pub fn acquire(&mut self, volume: u64, holder: &str) -> Grant {
        Grant { volume, epoch: self.ask(Call::acquire(volume, holder)).expect("the lease") }
    }

    /// The peer's report.
    #[track_caller]
    pub fn status(&mut self) -> serde_json::Value {
        let answer = self.call(Call::bare(Op::Status).buffer(vec![0; 64 << 10]));
        let len = answer.outcome.expect("a report") as usize;
        serde_json::from_slice(&answer.buffer[..len]).expect("JSON")
    }

    #[track_caller]
    fn wait<T>(&mut self, mut attempt: impl FnMut(&mut Self) -> Option<T>) -> T {
        let deadline = Instant::now() + PATIENCE;
        loop {
            while let Some(event) = self.endpoint.receive() {
                let Event::Reply(reply) = event else { panic!("a request came to the client") };
                let mut buffer = vec![0; reply.request.data().len()];
                reply.request.data().read(&mut buffer);
                self.arrived.insert(reply.tag, Answer { outcome: reply.outcome, buffer });
            }
            if let Some(result) = attempt(self) {
                return result;
            }
            assert!(Instant::now() < deadline, "the peer does not answer");
            self.endpoint.wait(10 * GLANCE);
            self.segment.reap();
        }
    }
}
