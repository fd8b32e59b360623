//! A peer in front of the store, which can make it hang or fail.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use xseg::{Endpoint, Event, Fault, Namespace, Op, Peer, PortId, Request};

/// What happens to requests on their way to the store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Flow {
    #[default]
    Open,
    /// Reads and changes of data wait.
    HoldData,
    HoldAll,
    /// Reads and changes of data fail.
    Fail(Fault),
    FailAll(Fault),
}

#[derive(Debug, Default)]
pub struct State {
    pub flow: Flow,
    pub held: Vec<Request>,
}

pub struct FaultInjector {
    pub endpoint: Endpoint,
    pub store: PortId,
    pub state: Arc<Mutex<State>>,
}

impl Peer for FaultInjector {
    fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    fn poll(&mut self, _: Instant) -> bool {
        let State { flow, held } = &mut *self.state.lock().unwrap();
        while let Some(event) = self.endpoint.receive() {
            match event {
                Event::Request(request) => held.push(request),
                Event::Reply(reply) => self.endpoint.reply(reply.request, reply.outcome),
            }
        }
        for request in std::mem::take(held) {
            let is_data = request.object().namespace() == Namespace::DATA
                && matches!(
                    request.header().op,
                    Op::Read | Op::Write | Op::WriteExtents | Op::Zero
                );
            match (*flow, is_data) {
                (Flow::HoldAll, _) | (Flow::HoldData, true) => held.push(request),
                (Flow::Fail(fault), true) | (Flow::FailAll(fault), _) => {
                    self.endpoint.reply(request, Err(fault))
                }
                _ => self.endpoint.submit(request, self.store, 0),
            }
        }
        false
    }
}
