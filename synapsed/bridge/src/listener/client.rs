//! A *client*: what the listener keeps about one connector name, across all of its connections.
//!
//! This is where old writes are kept from overwriting newer ones. A client has one connection at a
//! time, and that connection is welcomed only when the target has no request from an earlier one.

use std::time::{Duration, Instant};

use xseg::{Fault, ObjectName, Outcome, Request};

use super::calls::Calls;
use super::liveness::Liveness;
use super::target::{ClientId, Origin, Target};
use crate::disconnect::Disconnect;
use crate::frame::{Call, Frame, Outgoing};
use crate::link::{FRAMES_PER_POLL, Link};
use crate::names::may_be_predecessor;
use crate::slot::Slot;
use crate::transport::Stream;

/// A connection passes through these stages from top to bottom.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// Waiting until no predecessor under another name can still write. See
    /// [`Client::must_wait_for`].
    AwaitingPredecessors { since: Instant },
    /// Waiting for the target to answer the requests of this client's earlier connections.
    Draining,
    /// Waiting for the target to say which store it serves.
    Pinging,
    /// The welcome has been queued, and calls are accepted.
    Serving,
}

#[derive(Debug)]
enum Connection<S> {
    Open { link: Box<Link<S>>, stage: Stage },
    Closed { since: Instant },
}

#[derive(Debug)]
pub(super) struct Client<S> {
    id: ClientId,
    name: ObjectName,
    connection: Connection<S>,
    calls: Calls,
    liveness: Liveness,
    /// Whether no connection of this client has ever been [admitted](Self::admit).
    is_new: bool,
}

impl<S: Stream> Client<S> {
    pub(super) fn new(id: ClientId, name: ObjectName, now: Instant) -> Self {
        Self {
            id,
            name,
            connection: Connection::Closed { since: now },
            calls: Calls::default(),
            liveness: Liveness::new(now),
            is_new: true,
        }
    }

    pub(super) fn id(&self) -> ClientId {
        self.id
    }

    pub(super) fn name(&self) -> &ObjectName {
        &self.name
    }

    /// The stage of the connection, if there is one.
    fn stage(&self) -> Option<Stage> {
        match self.connection {
            Connection::Open { stage, .. } => Some(stage),
            Connection::Closed { .. } => None,
        }
    }

    /// Whether the client has connected, and waits to be [admitted](Self::admit).
    pub(super) fn awaits_admission(&self) -> bool {
        matches!(self.stage(), Some(Stage::AwaitingPredecessors { .. }))
    }

    /// Whether this client cannot be admitted yet, because `other` may be the same host before a
    /// reboot or a change of release, and may have writes that can still take effect.
    ///
    /// `other` may instead be a twin: another running host with the same name but for the instance.
    /// It has shown that if it is still alive `twin_margin` after this client connected.
    pub(super) fn must_wait_for(
        &self,
        other: &Self,
        target: &Target,
        twin_margin: Duration,
    ) -> bool {
        let Some(Stage::AwaitingPredecessors { since }) = self.stage() else { return false };
        if !may_be_predecessor(other.name.as_bytes(), self.name.as_bytes(), self.is_new) {
            return false;
        }
        let is_connected = other.stage().is_some();
        // A connection that has not been admitted has no welcome, and so carries no calls.
        let may_deliver_calls = is_connected && !other.awaits_admission();
        let may_write = may_deliver_calls || target.has_requests_of(other.id);
        let is_twin = is_connected && other.liveness.has_outlived(since, twin_margin);
        may_write && !is_twin
    }

    /// Lets the connection go on towards its welcome, now that it need wait for no other client.
    pub(super) fn admit(&mut self) {
        let Connection::Open { stage: stage @ Stage::AwaitingPredecessors { .. }, .. } =
            &mut self.connection
        else {
            unreachable!("only a client that awaits admission is admitted");
        };
        *stage = Stage::Draining;
        self.is_new = false;
    }

    /// Since when the client has had no connection, if it has no requests either and so can be
    /// forgotten.
    pub(super) fn evictable_since(&self, target: &Target) -> Option<Instant> {
        match self.connection {
            Connection::Closed { since } if !target.has_requests_of(self.id) => Some(since),
            _ => None,
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match &self.connection {
            Connection::Open { link, .. } => Some(link.deadline()),
            Connection::Closed { .. } => None,
        }
    }

    /// Makes `link` the client's only connection. An earlier one is closed, and the calls that it
    /// has not delivered are never read.
    pub(super) fn connect(&mut self, link: Box<Link<S>>, target: &mut Target, now: Instant) {
        if self.stage().is_some() {
            self.disconnect(&Disconnect::Replaced, target, now);
        }
        tracing::info!("{} connected from {}", self.name, link.stream());
        let stage = Stage::AwaitingPredecessors { since: now };
        self.connection = Connection::Open { link, stage };
    }

    /// Closes the connection, and frees all of the client's requests but those at the target.
    fn disconnect(&mut self, reason: &Disconnect, target: &mut Target, now: Instant) {
        tracing::warn!("lost {}: {reason}", self.name);
        self.connection = Connection::Closed { since: now };
        Slot::all().for_each(|slot| self.free_slot(slot, target));
        target.cancel_alloc(self.id);
    }

    fn free_slot(&mut self, slot: Slot, target: &mut Target) {
        if let Some(request) = self.calls.free(slot) {
            target.free(self.id, request);
        }
    }

    /// Handles the target's reply to the call in `slot`.
    pub(super) fn complete_call(
        &mut self,
        slot: Slot,
        request: Request,
        outcome: Outcome,
        target: &mut Target,
    ) {
        let answer = self.calls.complete(slot, request, outcome);
        match &mut self.connection {
            Connection::Open { link, stage: Stage::Serving } => link.queue(answer),
            // The call came on a connection that is closed. The connector will send it again.
            _ => self.free_slot(slot, target),
        }
    }

    /// Handles the target's reply to a ping, which is the identity of its store.
    pub(super) fn complete_ping(
        &mut self,
        request: Request,
        outcome: Outcome,
        target: &mut Target,
        now: Instant,
    ) {
        target.free(self.id, request);
        // In any other stage, the ping was sent for an earlier connection.
        let Connection::Open { link, stage: stage @ Stage::Pinging } = &mut self.connection else {
            return;
        };
        match outcome {
            Ok(store) => {
                assert!(!target.has_requests_of(self.id), "a welcome overtakes an older request");
                link.queue(Outgoing::welcome(store));
                *stage = Stage::Serving;
            }
            Err(fault) => self.disconnect(&Disconnect::PingFailed(fault), target, now),
        }
    }

    /// Receives calls and sends answers. Returns whether anything happened.
    pub(super) fn poll(&mut self, target: &mut Target, now: Instant) -> bool {
        self.poll_link(target, now).unwrap_or_else(|reason| {
            self.disconnect(&reason, target, now);
            true
        })
    }

    fn poll_link(&mut self, target: &mut Target, now: Instant) -> Result<bool, Disconnect> {
        let Connection::Open { link, stage } = &mut self.connection else { return Ok(false) };
        let mut worked = false;
        if *stage == Stage::Draining && ping_if_drained(self.id, target) {
            *stage = Stage::Pinging;
            worked = true;
        }
        for _ in 0..FRAMES_PER_POLL {
            match link.peek()? {
                None => {
                    self.liveness.note_empty_socket(now);
                    break;
                }
                Some(Frame::Call(call)) if *stage == Stage::Serving => {
                    if !receive_call(self.id, call, link, &mut self.calls, target, now)? {
                        break;
                    }
                    self.liveness.note_call(now);
                }
                Some(Frame::Hello { .. } | Frame::Heartbeat) => {
                    let is_complete = link.receive_payload(None)?;
                    assert!(is_complete, "a hello or a heartbeat has no payload to wait for");
                }
                Some(_) => return Err(Disconnect::UNEXPECTED_FRAME),
            }
            self.liveness.note_frame(now);
            worked = true;
        }
        // Deliver the requests first, so that the target works during the system call below.
        target.endpoint().flush();
        worked |= link.transmit(|slot| self.calls.buffer(slot), now)?;
        while let Some(slot) = link.pop_sent() {
            if let Some(request) = self.calls.free(slot) {
                target.free(self.id, request);
            }
        }
        Ok(worked)
    }
}

/// Pings the target if it has no older request of `client`, and returns whether it did.
///
/// This also waits for the requests of a killed listener: its successor's port allocates no request
/// until the target has answered them all.
fn ping_if_drained(client: ClientId, target: &mut Target) -> bool {
    if target.has_requests_of(client) {
        return false;
    }
    // A new request is a ping until it is set to something else.
    let Some(ping) = target.alloc(client, 0) else { return false };
    target.submit(ping, Origin { client, slot: None });
    true
}

/// Receives as much of the peeked `call` as it can. Once the call is complete, it is submitted or
/// answered, and this returns true.
fn receive_call(
    client: ClientId,
    Call { id, mut header, buffer_bytes }: Call,
    link: &mut Link<impl Stream>,
    calls: &mut Calls,
    target: &mut Target,
    now: Instant,
) -> Result<bool, Disconnect> {
    if calls.is_in_use(id.slot) {
        return Err(Disconnect::Violation("a call's slot is taken"));
    }
    if header.is_ok() && !target.can_ever_alloc(buffer_bytes) {
        header = Err(Fault::Invalid);
    }
    // A rejected call gets no buffer, so its payload is discarded.
    if let Ok(header) = header
        && calls.buffer(id.slot).is_none()
    {
        let Some(mut request) = target.alloc(client, buffer_bytes) else {
            // Leave the payload unread, so that TCP's flow control holds the connector back.
            link.reset_receive_timeout(now);
            return Ok(false);
        };
        request.set(header, link.peeked_name());
        calls.start_receiving(id.slot, request);
    }
    if !link.receive_payload(calls.buffer(id.slot))? {
        return Ok(false);
    }
    let known_outcome = match header {
        Ok(_) => calls.replay(id),
        Err(fault) => Some(Err(fault)),
    };
    match known_outcome {
        Some(outcome) => link.queue(calls.answer_at_once(id, outcome)),
        None => target.submit(calls.submit(id), Origin { client, slot: Some(id.slot) }),
    }
    Ok(true)
}
