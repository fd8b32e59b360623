//! The listener's port: its requests and buffers, which all clients share, and the way to the target.

use fairshare::{Budget, Cost};
use xseg::{Endpoint, Event, Fault, Outcome, Port, PortId, Request};

use crate::error::Error;
use crate::slot::Slot;

/// The most connectors that a listener serves at once.
pub(super) const MAX_CLIENTS: usize = 256;
/// A client may hold as much of the port as it leaves free.
const FAIR_SHARE_ALPHA: usize = 1;

/// A client's position in the listener's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ClientId(u8);

static_assertions::const_assert_eq!(MAX_CLIENTS, 1 << u8::BITS);

impl ClientId {
    /// The id of the client at `index`, unless that is beyond [`MAX_CLIENTS`].
    pub(super) fn new(index: usize) -> Option<Self> {
        index.try_into().ok().map(Self)
    }

    pub(super) fn index(self) -> usize {
        self.0.into()
    }
}

/// Whose request is at the target. It travels with the request as its xseg tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Origin {
    pub(super) client: ClientId,
    /// The slot of the call, or `None` for the ping that precedes a welcome.
    pub(super) slot: Option<Slot>,
}

impl Origin {
    /// The client is in the lowest byte. The slot is above it, and a ping has one that is out of
    /// range.
    fn to_tag(self) -> u64 {
        u64::from(self.slot.map_or(u16::MAX, Slot::number)) << 8 | u64::from(self.client.0)
    }

    fn from_tag(tag: u64) -> Self {
        Self { client: ClientId(tag as u8), slot: Slot::new((tag >> 8) as u16) }
    }
}

/// What [`Target::receive`] found at the port.
pub(super) enum Received {
    Reply {
        origin: Origin,
        request: Request,
        outcome: Outcome,
    },
    /// A request from a local peer. A listener serves none, so it has been refused.
    StrayRequest,
}

/// Allocates requests for clients, and submits them to the target.
///
/// Each request is charged to its client from [`alloc`](Self::alloc) until [`free`](Self::free).
#[derive(Debug)]
pub(super) struct Target {
    endpoint: Endpoint,
    port_id: PortId,
    budget: Budget,
}

impl Target {
    /// The target at `port_id`, as reached from the listener's `own_port`.
    pub(super) fn new(own_port: &Port, port_id: PortId) -> Result<Self, Error> {
        let geometry = own_port.segment().geometry();
        let capacity = Cost {
            requests: geometry.requests_per_port(),
            bytes: geometry.buffer_bytes_per_port(),
        };
        let budget = Budget::new(capacity, MAX_CLIENTS, FAIR_SHARE_ALPHA);
        Ok(Self { endpoint: own_port.endpoint()?, port_id, budget })
    }

    pub(super) fn endpoint(&mut self) -> &mut Endpoint {
        &mut self.endpoint
    }

    /// Whether an idle port would have a buffer of `bytes`.
    pub(super) fn can_ever_alloc(&self, bytes: usize) -> bool {
        Cost::request(bytes).fits_in(self.budget.capacity())
    }

    /// A request with a buffer of `bytes`, if it is within `client`'s fair share and the port has
    /// one. After `None` the client must ask again or [`cancel_alloc`](Self::cancel_alloc), because
    /// others may be queued behind it.
    pub(super) fn alloc(&mut self, client: ClientId, bytes: usize) -> Option<Request> {
        let allocate = || self.endpoint.alloc(bytes);
        self.budget.acquire_in_order(client.index(), Cost::request(bytes), allocate)
    }

    pub(super) fn cancel_alloc(&mut self, client: ClientId) {
        self.budget.cancel_wait(client.index());
    }

    pub(super) fn free(&mut self, client: ClientId, request: Request) {
        self.budget.release(client.index(), Cost::request(request.data().len()));
    }

    /// Whether `client` holds any request, at the listener or at the target.
    pub(super) fn has_requests_of(&self, client: ClientId) -> bool {
        self.budget.held(client.index()).requests > 0
    }

    pub(super) fn submit(&mut self, request: Request, origin: Origin) {
        self.endpoint.submit(request, self.port_id, origin.to_tag());
    }

    pub(super) fn receive(&mut self) -> Option<Received> {
        Some(match self.endpoint.receive()? {
            Event::Reply(reply) => Received::Reply {
                origin: Origin::from_tag(reply.tag),
                request: reply.request,
                outcome: reply.outcome,
            },
            Event::Request(request) => {
                self.endpoint.reply(request, Err(Fault::Unsupported));
                Received::StrayRequest
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_origin_survives_its_tag() {
        for client in (0..MAX_CLIENTS).map(|index| ClientId::new(index).unwrap()) {
            for slot in Slot::all().map(Some).chain([None]) {
                let origin = Origin { client, slot };
                assert_eq!(Origin::from_tag(origin.to_tag()), origin);
            }
        }
    }
}
