//! One client's calls at the listener, and the last answer in each of its slots.

use std::mem;

use arrayvec::ArrayVec;
use xseg::payload::Lease;
use xseg::{Data, Outcome, Request};

use crate::frame::{Outgoing, answer_payload_bytes};
use crate::slot::{CallId, PerSlot, Slot};

/// The longest payload of a cached answer. No operation that changes anything has a longer one, and
/// the others are safe to repeat.
const MAX_CACHED_BYTES: usize = Lease::BYTES;

/// A call passes through these states from top to bottom. One that is answered from the cache skips
/// `AtTarget`, and one that is rejected skips `Receiving` too.
#[derive(Debug, Default)]
enum State {
    #[default]
    Free,
    /// The call's payload is being received into this request.
    Receiving(Request),
    AtTarget {
        serial: u64,
    },
    /// The answer is being sent from this request's buffer. A rejected call has no request.
    Answering(Option<Request>),
}

/// An answer that the connector may not have received. If the call is sent again, it gets this
/// answer and does not reach the target. So a swap does not conflict with its own effect, and a
/// forced lease is not taken twice.
#[derive(Debug)]
struct CachedAnswer {
    serial: u64,
    outcome: Outcome,
    payload: ArrayVec<u8, MAX_CACHED_BYTES>,
}

/// The state of each of a client's slots. It outlasts the client's connections.
#[derive(Debug, Default)]
pub(super) struct Calls {
    states: PerSlot<State>,
    cached_answers: PerSlot<Option<CachedAnswer>>,
}

impl Calls {
    /// Whether `slot` has a call that has been received in full, and not yet answered in full.
    pub(super) fn is_in_use(&self, slot: Slot) -> bool {
        matches!(self.states[slot], State::AtTarget { .. } | State::Answering(_))
    }

    /// The buffer that the call in `slot` is being received into, or answered from.
    pub(super) fn buffer(&self, slot: Slot) -> Option<Data<'_>> {
        match &self.states[slot] {
            State::Receiving(request) | State::Answering(Some(request)) => Some(request.data()),
            State::Free | State::AtTarget { .. } | State::Answering(None) => None,
        }
    }

    /// Gives a free slot the request to receive a call into.
    pub(super) fn start_receiving(&mut self, slot: Slot, request: Request) {
        assert!(matches!(self.states[slot], State::Free), "{slot:?} already has a call");
        self.states[slot] = State::Receiving(request);
    }

    /// If the call just received was answered before, copies that answer's payload into its buffer
    /// and returns the outcome.
    pub(super) fn replay(&self, id: CallId) -> Option<Outcome> {
        let State::Receiving(request) = &self.states[id.slot] else {
            unreachable!("only a call that has a request is looked up");
        };
        let cached = self.cached_answers[id.slot].as_ref()?;
        let is_same_call = cached.serial == id.serial
            && cached.payload.len() == answer_payload_bytes(request, cached.outcome);
        is_same_call.then(|| {
            request.data().write(&cached.payload);
            cached.outcome
        })
    }

    /// Takes the request of the call just received, for the caller to submit to the target.
    pub(super) fn submit(&mut self, id: CallId) -> Request {
        match mem::replace(&mut self.states[id.slot], State::AtTarget { serial: id.serial }) {
            State::Receiving(request) => request,
            state => unreachable!("a call is submitted in state {state:?}"),
        }
    }

    /// Returns the answer to a call just received that does not go to the target. The slot stays in
    /// use until it is [freed](Self::free).
    pub(super) fn answer_at_once(&mut self, id: CallId, outcome: Outcome) -> Outgoing {
        let request = match mem::take(&mut self.states[id.slot]) {
            State::Free => None,
            State::Receiving(request) => Some(request),
            state => unreachable!("a call is answered at once in state {state:?}"),
        };
        let payload_bytes = request.as_ref().map_or(0, |it| answer_payload_bytes(it, outcome));
        self.states[id.slot] = State::Answering(request);
        Outgoing::answer(id, outcome, payload_bytes)
    }

    /// Takes a request back from the target, caches its answer, and returns that answer. The slot
    /// stays in use until it is [freed](Self::free).
    pub(super) fn complete(&mut self, slot: Slot, request: Request, outcome: Outcome) -> Outgoing {
        let State::AtTarget { serial } = self.states[slot] else {
            unreachable!("the target replies only to calls that were submitted");
        };
        let payload_bytes = answer_payload_bytes(&request, outcome);
        self.cached_answers[slot] = (payload_bytes <= MAX_CACHED_BYTES).then(|| {
            let mut payload: ArrayVec<_, _> = std::iter::repeat_n(0, payload_bytes).collect();
            request.data().read(&mut payload);
            CachedAnswer { serial, outcome, payload }
        });
        self.states[slot] = State::Answering(Some(request));
        Outgoing::answer(CallId { slot, serial }, outcome, payload_bytes)
    }

    /// Frees `slot`, and returns its request if it has one. A call that is at the target cannot be
    /// taken back, so its slot is left as it is.
    pub(super) fn free(&mut self, slot: Slot) -> Option<Request> {
        match mem::take(&mut self.states[slot]) {
            State::Free => None,
            State::Receiving(request) => Some(request),
            State::Answering(request) => request,
            at_target @ State::AtTarget { .. } => {
                self.states[slot] = at_target;
                None
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use xseg::{Endpoint, Geometry, Header, Namespace, ObjectName, Op, PortOptions, Segment};

    use super::*;

    struct Fixture {
        calls: Calls,
        endpoint: Endpoint,
        _dir: tempfile::TempDir,
    }

    impl Fixture {
        fn new() -> Self {
            let dir = tempfile::tempdir().unwrap();
            let segment = Segment::open_with(&dir, Geometry::new(2, 32, 1 << 20).unwrap()).unwrap();
            let port = segment.bind("port", &PortOptions::default().buffers(1 << 20)).unwrap();
            Self { calls: Calls::default(), endpoint: port.endpoint().unwrap(), _dir: dir }
        }

        /// Receives a read of `len` bytes in slot 3.
        fn receive(&mut self, serial: u64, len: usize) -> CallId {
            let id = CallId { slot: Slot::new(3).unwrap(), serial };
            let mut request = self.endpoint.alloc(len).unwrap();
            let name = ObjectName::empty(Namespace::DATA);
            request.set(Header::new(Op::Read).range(0, len as u32), &name);
            request.data().fill(0);
            self.calls.start_receiving(id.slot, request);
            id
        }

        /// Has the target answer a read with sevens.
        fn serve(&mut self, serial: u64, len: usize) {
            let id = self.receive(serial, len);
            let request = self.calls.submit(id);
            request.data().fill(7);
            self.calls.complete(id.slot, request, Ok(9));
            self.calls.free(id.slot).unwrap();
        }
    }

    #[test]
    fn a_repeated_call_gets_the_cached_answer() {
        let mut fixture = Fixture::new();
        fixture.serve(1, 4);
        let id = fixture.receive(1, 4);
        assert_eq!(fixture.calls.replay(id), Some(Ok(9)));
        assert_eq!(fixture.calls.buffer(id.slot).unwrap().read_array(), [7; 4]);
    }

    #[test]
    fn another_serial_another_length_and_a_long_answer_miss_the_cache() {
        let long = MAX_CACHED_BYTES + 1;
        for (first_len, serial, len) in [(4, 2, 4), (4, 1, 2), (long, 1, long)] {
            let mut fixture = Fixture::new();
            fixture.serve(1, first_len);
            let id = fixture.receive(serial, len);
            assert_eq!(fixture.calls.replay(id), None);
        }
    }

    #[test]
    fn a_slot_whose_call_is_at_the_target_stays_in_use() {
        let mut fixture = Fixture::new();
        let id = fixture.receive(1, 4);
        let _request = fixture.calls.submit(id);
        assert!(fixture.calls.free(id.slot).is_none());
        assert!(fixture.calls.is_in_use(id.slot));
    }
}
